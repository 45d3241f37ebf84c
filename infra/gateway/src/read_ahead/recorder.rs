//! Collects one build's lookups and writes, and stores them when they are due.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::builds::BuildId;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::{ActionKey, ActionResult, Digest, HashFn, Instance};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::service::Outcome;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;

use super::Shared;
use super::build::Identity;
use super::record::{self, Entry, FIRST_POINTERS, Pointer, SEGMENT_ENTRIES, Segment, WRITES_PER_PART, Writes};
use super::summary::Summary;
use super::traffic::Share;

/// A shorter record gets no pointers, which would cost more than they could save. Without an invocation id, it isn't
/// stored at all: a few calls of a compiler are not a build.
const LEAST_ENTRIES: usize = 8;
/// Lookups are stored once they are a quarter of those stored before, within these bounds. So a gateway that is killed
/// leaves most of its record, and a build makes few calls for it.
const BATCH: (usize, usize) = (16, 4 * SEGMENT_ENTRIES);
/// If the cache can't keep up, further lookups and writes are left out.
const MAX_UNSAVED: usize = 64 * SEGMENT_ENTRIES;
/// A build that has been quiet for this long may be over, so all of it is stored. If it goes on, the time doubles.
const FIRST_QUIET: Duration = Duration::from_secs(2);
/// While a build is busy, its summary is replaced only this often.
const SUMMARY_EVERY: Duration = Duration::from_secs(30);

pub struct Recorder {
    shared: Arc<Shared>,
    instance: Instance,
    /// `None` for a caller that may not write there. Its record goes to the machine's own store.
    writer: Option<String>,
    traffic: Share,
    state: Mutex<State>,
}

struct State {
    summary: Summary,
    /// Its place in the list of builds, once it has one.
    id: Option<BuildId>,
    /// The number of entries before the unsaved ones.
    saved: usize,
    unsaved: VecDeque<Entry>,
    /// How many of those were there at the last tick. By the next, the build has read what it wants of their outputs.
    settled: usize,
    pointers: Vec<(Digest, Pointer)>,
    writes: Vec<(Digest, u64)>,
    last_call: Instant,
    quiet: Duration,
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
    /// `None` if there is no place for the record.
    pub fn new(identity: &Identity, shared: Arc<Shared>, client: &RequestMetadata) -> Option<Self> {
        if identity.writer.is_none() && shared.settings.own_store.is_none() {
            return None;
        }
        let tool = client.tool_details.as_ref().map(|tool| format!("{} {}", tool.tool_name, tool.tool_version));
        let summary = Summary {
            record: getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)),
            digest_function: identity.function.to_wire(),
            started: shared.clock.now(),
            invocation: identity.invocation.clone(),
            tool: record::short(tool.as_ref().unwrap_or(&shared.settings.tool).trim()),
            origin: shared.settings.origin.clone(),
            ..Summary::default()
        };
        let state = Mutex::new(State {
            summary,
            id: None,
            saved: 0,
            unsaved: VecDeque::new(),
            settled: 0,
            pointers: Vec::new(),
            writes: Vec::new(),
            last_call: Instant::now(),
            quiet: FIRST_QUIET,
            summarized: None,
            has_news: false,
        });
        let (instance, writer) = (identity.instances[0].clone(), identity.writer.clone());
        Some(Self { shared, instance, writer, traffic: Share::default(), state })
    }

    /// Before each of the build's lookups and writes.
    pub fn note_active(&self) {
        self.shared.shares.lock().note_active(&self.traffic);
    }

    /// Returns the entry's number.
    pub fn add_lookup(
        &self,
        action: Digest,
        outcome: &Result<ActionResult>,
        client: &RequestMetadata,
    ) -> Option<usize> {
        let entry = Entry {
            action: Digest::encode_list(&[action]),
            outcome: Outcome::of(outcome) as u32,
            read: 0,
            target: record::short(&client.target_id),
            mnemonic: record::short(&client.action_mnemonic),
            outputs: outcome.as_ref().map_or(0, record::fingerprint_of_outputs),
            invalidated: outcome.as_ref().is_err_and(Error::is_invalidated),
        };
        let state = &mut *self.state.lock();
        state.summary.add(action, outcome, client);
        state.has_room(state.unsaved.len()).then(|| {
            state.unsaved.push_back(entry);
            state.saved + state.unsaved.len() - 1
        })
    }

    pub fn add_write(&self, action: Digest, result: &ActionResult) {
        let (outputs, state) = (record::fingerprint_of_outputs(result), &mut *self.state.lock());
        state.summary.writes = state.summary.writes.saturating_add(1);
        if state.has_room(state.writes.len()) {
            state.writes.push((action, outputs));
        }
    }

    pub fn note_read(&self, entry: usize, output: u32) {
        let state = &mut *self.state.lock();
        if let Some(entry) = entry.checked_sub(state.saved).and_then(|index| state.unsaved.get_mut(index)) {
            entry.read |= 1 << output;
        }
    }

    pub fn attach_log(&self, log: Digest) {
        let state = &mut *self.state.lock();
        (state.summary.log, state.has_news) = (Digest::encode_list(&[log]), true);
    }

    /// Where the record goes, given the cache that the build uses.
    pub fn home(&self, cache: SharedCache) -> SharedCache {
        self.shared.settings.own_store.clone().filter(|_| self.writer.is_none()).unwrap_or(cache)
    }

    pub fn recorded(&self) -> Option<Recorded> {
        let state = self.state.lock();
        Some(Recorded { id: state.id?, is_own: self.writer.is_none(), summary: state.summary.clone() })
    }

    /// Stores what is due. It is called at each tick, and at the build's end. A failure only leaves a gap.
    pub async fn store(&self, cache: SharedCache, has_ended: bool) {
        let Some((entries, summarizes)) = self.state.lock().due(has_ended) else { return };
        let (home, writer) = (self.home(cache), self.writer.as_deref().unwrap_or("anonymous"));
        let has_pointers = self.shared.settings.reads_ahead && self.writer.is_some();
        let parts = self.state.lock().take(entries, &self.instance, has_pointers);
        let store_parts = async {
            let parts = parts?;
            if parts.is_empty() { Ok(()) } else { home.put_results(parts, writer).await }
        };
        // The summary comes second, so that it names no part which is still on its way.
        let stored = store_parts.await;
        let summarized = if summarizes { self.store_summary(&home, writer).await } else { Ok(()) };
        if let Err(cause) = stored.and(summarized) {
            tracing::debug!(%cause, "can't store a build's record");
        }
    }

    async fn store_summary(&self, home: &SharedCache, writer: &str) -> Result<()> {
        self.shared.shares.lock().settle();
        let (id, summary) = {
            let state = &mut *self.state.lock();
            (state.summary.traffic, state.summarized) = (*self.traffic.lock(), Some(Instant::now()));
            (state.id, state.summary.encode_to_vec())
        };
        let id = home.build_list()?.put(id, &self.instance, summary.into(), writer).await;
        let state = &mut *self.state.lock();
        state.has_news |= id.as_ref().is_err_and(Error::is_fault);
        id.map(|id| state.id = Some(id))
    }
}

impl State {
    /// Notes a call of the build, for a list that has this length.
    fn has_room(&mut self, length: usize) -> bool {
        (self.last_call, self.has_news) = (Instant::now(), true);
        self.summary.is_cut |= length >= MAX_UNSAVED;
        length < MAX_UNSAVED
    }

    fn is_long(&self) -> bool {
        self.saved + self.unsaved.len() >= LEAST_ENTRIES
    }

    /// How many entries to store now, and whether the summary too. `None` if nothing is due.
    fn due(&mut self, has_ended: bool) -> Option<(usize, bool)> {
        let settled = std::mem::replace(&mut self.settled, self.unsaved.len());
        if !self.has_news || !self.is_long() && self.summary.invocation.is_empty() {
            return None;
        }
        if has_ended || self.last_call.elapsed() >= self.quiet {
            (self.quiet, self.has_news) = (self.quiet.saturating_mul(2), false);
            return Some((self.unsaved.len(), true));
        }
        let entries = if settled >= (self.saved / 4).clamp(BATCH.0, BATCH.1) { settled } else { 0 };
        let summarizes = self.summarized.is_none_or(|at| at.elapsed() >= SUMMARY_EVERY);
        (entries > 0 || self.writes.len() >= WRITES_PER_PART).then_some((entries, summarizes))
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
        while self.saved < end {
            let entries: Vec<Entry> = self.unsaved.drain(..SEGMENT_ENTRIES.min(end - self.saved)).collect();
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
            let segment = Segment { entries, invocation: invocation.clone(), tool: tool.clone(), started: *started };
            results.push((record::segment_key(instance, pointer), record::to_result(&segment)?));
        }
        if self.is_long() {
            for (action, pointer) in self.pointers.drain(..) {
                results.push((record::pointer_key(instance, action), record::to_result(&pointer)?));
            }
        }
        for part in std::mem::take(&mut self.writes).chunks(WRITES_PER_PART) {
            let (actions, outputs): (Vec<Digest>, _) = part.iter().copied().unzip();
            let key = record::writes_key(instance, self.summary.record, self.summary.parts_with_writes);
            results.push((key, record::to_result(&Writes { actions: Digest::encode_list(&actions), outputs })?));
            self.summary.parts_with_writes += 1;
        }
        Ok(results)
    }
}
