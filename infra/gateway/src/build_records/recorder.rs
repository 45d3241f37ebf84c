//! Collects one build's lookups and writes, and stores them when they are due.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::builds::BuildId;
use idlecache_shared::cache::{SharedCache, UploadedCommand};
use idlecache_shared::content::{ActionKey, ActionResult, BuildKey, Digest, HashFn, Instance};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::service::Outcome;
use idlecache_shared::tab::{Charge, Tab};
use idlecache_shared::task::{blocking, compute};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::outline::{self, Outline};
use super::record::{
    self, Entry, FIRST_POINTERS, Pointer, SEGMENT_ENTRIES, SEGMENT_WRITES, Segment, WRITES_PER_PART, Writes,
};
use super::repeats::Repeats;
use super::summary::{Summary, Traffic, run_time};
use super::{CommandLine, Exit, Identity, Shared};

/// A shorter record gets no pointers, which would cost more than they could save. Without an invocation id, `serve`
/// doesn't store it at all: a few calls of a compiler are not a build.
const LEAST_ENTRIES: usize = 8;
/// Lookups are stored once they are a quarter of those stored before, within these bounds. So a gateway that is killed
/// leaves most of its record, and a build makes few calls for it.
const BATCH: (usize, usize) = (16, 4 * SEGMENT_ENTRIES);
/// One build's share of the lookups and writes that may wait to be stored.
const MAX_UNSAVED: usize = 64 * SEGMENT_ENTRIES;
/// A build that has been quiet for this long may be over, so all of it is stored. If it goes on, the time doubles.
const FIRST_QUIET: Duration = Duration::from_secs(2);
/// While a build is busy, its summary is replaced only this often.
const SUMMARY_EVERY: Duration = Duration::from_secs(30);
/// A read is matched with this many of the latest lookups.
const RECENT: usize = 1024;

pub struct Recorder {
    shared: Arc<Shared>,
    pub identity: Identity,
    pub ended: CancellationToken,
    /// That of the last call, whose token is the newest.
    cache: Mutex<SharedCache>,
    first_call: Instant,
    last_call: Mutex<Instant>,
    pub tab: Arc<Tab>,
    state: Mutex<State>,
    /// Held while the record is being stored, so that an earlier summary can't overtake a later one.
    storing: tokio::sync::Mutex<()>,
}

struct UnsavedWrite {
    action: Digest,
    /// Their fingerprint.
    outputs: u64,
    milliseconds: u32,
    /// Encoded after its length, or empty.
    outline: Vec<u8>,
    _room: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

#[derive(Default)]
struct State {
    summary: Summary,
    repeats: Repeats,
    /// Its place in the list of builds, once it has one.
    id: Option<BuildId>,
    /// The number of entries before the unsaved ones.
    saved: usize,
    unsaved: VecDeque<(Entry, OwnedSemaphorePermit)>,
    /// How many of those were there at the last tick. By the next, the build has read what it wants of their outputs.
    settled: usize,
    pointers: Vec<(Digest, Pointer)>,
    writes: Vec<UnsavedWrite>,
    /// Those of the writes that had no lookup.
    only_stored: Vec<Digest>,
    /// Whether it is stored however short it is.
    is_a_build: bool,
    /// How often the build has been quiet.
    pauses: u32,
    /// When the summary was last stored, and whether it has changed since.
    summarized: Option<Instant>,
    has_news: bool,
}

/// A build that is in a list of builds.
pub struct Recorded {
    pub id: BuildId,
    /// Whether that is the list in the machine's own store.
    pub is_own: bool,
    pub summary: Summary,
}

impl Recorder {
    pub(super) fn new(
        identity: &Identity,
        function: HashFn,
        tab: Arc<Tab>,
        shared: Arc<Shared>,
        cache: &SharedCache,
        client: &RequestMetadata,
    ) -> Self {
        let tool = client.tool_details.as_ref().map(|tool| format!("{} {}", tool.tool_name, tool.tool_version));
        let CommandLine { text: command, targets } = shared.settings.command.clone().unwrap_or_default();
        let is_a_build = shared.settings.command.is_some() || !identity.invocation.is_empty();
        let summary = Summary {
            command,
            targets,
            record: getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)),
            digest_function: function.to_wire(),
            started: shared.clock.now(),
            invocation: identity.invocation.clone(),
            tool: record::short(tool.as_ref().unwrap_or(&shared.settings.tool).trim()),
            origin: shared.settings.origin.clone(),
            ..Summary::default()
        };
        let (cache, state) = (Mutex::new(cache.clone()), Mutex::new(State { summary, is_a_build, ..State::default() }));
        let (last_call, ended) = (Mutex::new(Instant::now()), CancellationToken::new());
        let (identity, storing) = (identity.clone(), tokio::sync::Mutex::default());
        Self { shared, identity, ended, cache, first_call: Instant::now(), last_call, tab, state, storing }
    }

    /// Before each of the build's lookups and writes.
    pub fn note_active(&self, cache: &SharedCache) {
        *self.cache.lock() = cache.clone();
        *self.last_call.lock() = Instant::now();
    }

    /// How often its client has started over.
    pub fn restarts(&self) -> usize {
        self.state.lock().repeats.restarts
    }

    pub fn idle_time(&self) -> Duration {
        self.last_call.lock().elapsed()
    }

    pub fn cache(&self) -> SharedCache {
        self.cache.lock().clone()
    }

    pub fn add_lookup(&self, action: Digest, outcome: &Result<ActionResult>, client: &RequestMetadata) {
        let entry = Entry {
            action: Digest::encode_list(&[action]),
            outcome: Outcome::of(outcome) as u32,
            read: 0,
            target: record::short(&client.target_id),
            mnemonic: record::short(&client.action_mnemonic),
            outputs: outcome.as_ref().map_or(0, record::fingerprint_of_outputs),
            invalidated: matches!(outcome, Err(Error::Invalidated(_))),
            milliseconds: outcome.as_ref().map_or(0, run_time) as u32,
        };
        let (has_home, state) = (self.home().is_some(), &mut *self.state.lock());
        // Without an id, a repeat may well be the start of the next build.
        let (is_repeat, command) =
            (state.repeats.note(action) && self.identity.invocation.is_empty(), &self.shared.settings.command);
        if !has_home || (is_repeat && command.is_none()) {
            return;
        }
        state.summary.add(action, outcome, client, &self.identity.instance);
        if command.as_ref().is_none_or(|command| command.targets.is_empty()) {
            state.summary.note_target(&client.target_id);
        }
        if let Some(room) = state.room(state.unsaved.len(), &self.shared).filter(|_| !is_repeat) {
            state.unsaved.push_back((entry, room));
        }
    }

    pub async fn add_write(&self, action: Digest, result: &ActionResult, command: Option<UploadedCommand>) {
        let outline = if let Some(command) = command { self.keep_command(action, command).await } else { Vec::new() };
        let bytes = self.shared.unsaved_outlines.clone().try_acquire_many_owned(outline.len() as u32).ok();
        let outline = if bytes.is_some() { outline } else { Vec::new() };
        let (outputs, state) = (record::fingerprint_of_outputs(result), &mut *self.state.lock());
        state.summary.writes = state.summary.writes.saturating_add(1);
        if let Some(room) = state.room(state.writes.len(), &self.shared) {
            let milliseconds = run_time(result) as u32;
            state.writes.push(UnsavedWrite { action, outputs, milliseconds, outline, _room: (room, bytes) });
            state.only_stored.extend((!state.repeats.has_seen(action)).then_some(action));
        }
    }

    /// Keeps its text on this machine. Returns its encoded outline, or nothing if it is no command.
    async fn keep_command(&self, digest: Digest, uploaded: UploadedCommand) -> Vec<u8> {
        let (size, messages) = (uploaded.command.len() as u64, uploaded.clone());
        let describe = move || {
            let outline =
                outline::decode(&messages).map(|(action, command)| Outline::of_action(digest, &action, &command));
            Ok(outline.map(|outline| outline.encode_length_delimited_to_vec()))
        };
        let Ok(Some(outline)) = compute(size, describe).await else { return Vec::new() };
        if let Some(folder) = self.shared.settings.commands.clone() {
            let record = self.state.lock().summary.record;
            let add = move || folder.add_command(record, digest, &uploaded).map_err(|it| Error::fault("writing", &it));
            if let Err(cause) = blocking(add).await {
                tracing::debug!(%cause, "can't keep a command on this machine");
            }
        }
        outline
    }

    /// Keeps a copy of Bazel's compact execution log on this machine.
    pub async fn keep_log(&self, log: PathBuf) -> Result<()> {
        let Some(folder) = self.shared.settings.commands.clone() else { return Ok(()) };
        let record = self.state.lock().summary.record;
        blocking(move || folder.add_log(record, &log).map_err(|cause| Error::fault("copying it", &cause))).await?;
        let state = &mut *self.state.lock();
        (state.summary.has_kept_log, state.has_news) = (true, true);
        Ok(())
    }

    pub fn note_read(&self, action: Digest, output: u32) {
        let state = &mut *self.state.lock();
        let mut latest = state.unsaved.iter_mut().rev().take(RECENT);
        if let Some((entry, _)) = latest.find(|(entry, _)| entry.action.starts_with(action.hash())) {
            entry.read |= 1 << output;
        }
    }

    pub fn attach_log(&self, log: Digest) {
        let state = &mut *self.state.lock();
        (state.summary.log, state.has_news) = (Digest::encode_list(&[log]), true);
    }

    pub fn lookups(&self) -> u64 {
        self.state.lock().summary.outcomes.iter().copied().map(u64::from).sum()
    }

    /// Adds traffic to its summary.
    pub fn charge(&self, traffic: Traffic) {
        self.state.lock().summary.traffic.add(traffic);
        self.shared.listed.lock().0.add(traffic);
    }

    /// When the server of its command stops. Only a command's only build has lasted as long as that.
    pub fn close(&self, is_the_only: bool) {
        self.charge(Traffic::taken_from(&self.tab));
        let state = &mut *self.state.lock();
        state.has_news = true;
        if let Some(exit) = self.shared.exit.get() {
            state.summary.exit = Some(exit.code);
            state.summary.milliseconds = if is_the_only { exit.after.as_millis() as u64 } else { 0 };
        }
    }

    /// When one of a job's commands has ended. `workspace` is as in a [`Site`](super::summary::Site).
    pub fn note_end(&self, CommandLine { text, targets }: CommandLine, exit: Exit, workspace: u64) {
        let State { summary, has_news, .. } = &mut *self.state.lock();
        *has_news = true;
        summary.command = text;
        summary.exit = Some(exit.code);
        summary.milliseconds = exit.after.as_millis() as u64;
        summary.origin.site.workspace = workspace;
        if !targets.is_empty() {
            summary.targets = targets;
        }
    }

    pub fn has_exit(&self) -> bool {
        self.state.lock().summary.exit.is_some()
    }

    /// Where the record goes. That of a caller who may not write goes to the machine's own store, if there is one.
    pub fn home(&self) -> Option<SharedCache> {
        if self.identity.writer.is_some() { Some(self.cache()) } else { self.shared.settings.own_store.clone() }
    }

    pub fn recorded(&self) -> Option<Recorded> {
        let state = self.state.lock();
        Some(Recorded { id: state.id?, is_own: self.identity.writer.is_none(), summary: state.summary.clone() })
    }

    /// Stores what is due. It is called at each tick, and at the build's end. A failure only leaves a gap.
    pub async fn store(&self, has_ended: bool) {
        let _storing = self.storing.lock().await;
        let (idle_time, writer) = (self.idle_time(), self.identity.writer.as_deref().unwrap_or("anonymous"));
        // A build may read its outputs long after its last lookup.
        self.state.lock().has_news |= self.tab.get(Charge::BytesUp) + self.tab.get(Charge::BytesDown) > 0;
        let Some(((entries, summarizes), home)) = self.state.lock().due(has_ended, idle_time).zip(self.home()) else {
            return;
        };
        let has_pointers = self.shared.settings.leaves_pointers && self.identity.writer.is_some();
        let parts = self.state.lock().take(entries, &self.identity.instance, has_pointers);
        let store_parts = async {
            let parts = parts?;
            if parts.is_empty() { Ok(()) } else { home.results.put_results(parts, writer).await }
        };
        // The summary comes second, so that it names no part which is still on its way.
        let stored = store_parts.await;
        let summarized = if summarizes { self.store_summary(&home, writer).await } else { Ok(()) };
        if let Err(cause) = stored.and(summarized) {
            tracing::debug!(%cause, "can't store a build's record");
        }
    }

    async fn store_summary(&self, home: &SharedCache, writer: &str) -> Result<()> {
        self.charge(Traffic::taken_from(&self.tab));
        let calling = *self.last_call.lock() - self.first_call;
        let (id, summary) = {
            let state = &mut *self.state.lock();
            state.summary.milliseconds = state.summary.milliseconds.max(calling.as_millis() as u64);
            state.summarized = Some(Instant::now());
            (state.id, state.summary.clone().encode_to_fit())
        };
        let build = BuildKey::new(writer, &self.identity.instance, &self.identity.invocation);
        let id = home.admin.build_list()?.put(id, &build, summary).await;
        let state = &mut *self.state.lock();
        state.has_news |= id.as_ref().is_err_and(Error::is_fault);
        id.map(|id| state.id = Some(id))
    }
}

impl State {
    /// Notes a call of the build, for a list that has this length.
    fn room(&mut self, length: usize, shared: &Shared) -> Option<OwnedSemaphorePermit> {
        let room = shared.unsaved.clone().try_acquire_owned().ok().filter(|_| length < MAX_UNSAVED);
        self.has_news = true;
        self.summary.is_cut |= room.is_none();
        room
    }

    fn is_long(&self) -> bool {
        self.saved + self.unsaved.len() >= LEAST_ENTRIES
    }

    /// How many entries to store now, and whether the summary too. `None` if nothing is due.
    fn due(&mut self, has_ended: bool, idle_time: Duration) -> Option<(usize, bool)> {
        let settled = std::mem::replace(&mut self.settled, self.unsaved.len());
        if !self.has_news || !self.is_long() && !self.is_a_build {
            return None;
        }
        if has_ended || idle_time >= FIRST_QUIET.saturating_mul(2_u32.saturating_pow(self.pauses)) {
            (self.pauses, self.has_news) = (self.pauses + 1, false);
            return Some((self.unsaved.len(), true));
        }
        let entries = if settled >= (self.saved / 4).clamp(BATCH.0, BATCH.1) { settled } else { 0 };
        let summarizes = self.summarized.is_none_or(|at| at.elapsed() >= SUMMARY_EVERY);
        (entries > 0 || self.full_part().is_some()).then_some((entries, summarizes))
    }

    /// How many of the writes fill a part, if there are enough.
    fn full_part(&self) -> Option<usize> {
        let mut bytes = 0;
        let fills_it = |(index, write): (usize, &UnsavedWrite)| {
            bytes += write.outline.len();
            index + 1 == WRITES_PER_PART || bytes >= outline::BYTES_PER_PART
        };
        self.writes.iter().enumerate().position(fills_it).map(|last| last + 1)
    }

    /// Takes this many entries and all writes, as the results that store them.
    fn take(
        &mut self,
        count: usize,
        instance: &Instance,
        has_pointers: bool,
    ) -> Result<Vec<(ActionKey, ActionResult)>> {
        let (mut results, end) = (Vec::new(), self.saved + count);
        self.settled = self.settled.saturating_sub(count);
        if !has_pointers || !self.is_long() {
            self.only_stored.clear();
        }
        while self.saved < end || !self.only_stored.is_empty() {
            let only_stored = Vec::from_iter(self.only_stored.drain(..SEGMENT_WRITES.min(self.only_stored.len())));
            let entries: Vec<Entry> =
                self.unsaved.drain(..SEGMENT_ENTRIES.min(end - self.saved)).map(|(entry, _)| entry).collect();
            let Summary { record, segments, invocation, tool, started, .. } = &mut self.summary;
            let pointer = Pointer { record: *record, segment: *segments };
            // A key takes only the hash, so any hash function will do.
            for (number, action) in (self.saved..).zip(entries.iter().filter_map(|entry| entry.action(HashFn::Sha256)))
            {
                if has_pointers && (number < FIRST_POINTERS || record::always_has_pointer(action)) {
                    self.pointers.push((action, pointer));
                }
            }
            (self.saved, *segments) = (self.saved + entries.len(), *segments + 1);
            let (invocation, only_stored) = (invocation.clone(), Digest::encode_list(&only_stored));
            let segment = Segment { entries, invocation, tool: tool.clone(), started: *started, only_stored };
            results.push((record::segment_key(instance, pointer), record::to_result(&segment)?));
        }
        if self.is_long() {
            for (action, pointer) in self.pointers.drain(..) {
                results.push((record::pointer_key(instance, action), record::to_result(&pointer)?));
            }
        }
        while !self.writes.is_empty() {
            let count = self.full_part().unwrap_or(self.writes.len());
            let part = Vec::from_iter(self.writes.drain(..count));
            let (record, number) = (self.summary.record, self.summary.parts_with_writes);
            let outlines = Vec::from_iter(part.iter().flat_map(|write| &write.outline).copied());
            let writes = Writes {
                actions: Digest::encode_list(&Vec::from_iter(part.iter().map(|write| write.action))),
                outputs: part.iter().map(|write| write.outputs).collect(),
                milliseconds: part.iter().map(|write| write.milliseconds).collect(),
                has_outlines: !outlines.is_empty(),
            };
            results.push((record::writes_key(instance, record, number), record::to_result(&writes)?));
            if writes.has_outlines {
                results.push((record::outlines_key(instance, record, number), outline::to_result(&outlines)?));
            }
            self.summary.parts_with_writes += 1;
        }
        Ok(results)
    }
}
