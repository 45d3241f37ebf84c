//! One build: answers its lookups from what was read ahead, and starts the calls that its plan asks for.

use std::sync::Arc;
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::cache::{GENERATION_LEASE, Generation, Lookup, ResultAhead, SharedCache, first_hit};
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::{ActionKey, ActionResult, Digest, HashFn, Instance};
use idlecache_shared::error::Result;
use idlecache_shared::wire::RESULTS_PER_CALL;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::outputs::{Output, Outputs};
use super::plan::{self, Plan, SEGMENTS_PER_LOAD, Slot, Source};
use super::record::{self, Pointer};
use super::recorder::Recorder;
use super::{HOLD_FOR, RESULTS, Shared};

/// Calls for results, and groups of outputs, that one build may have under way.
const MAX_FETCHES: usize = 4;
const MAX_GROUPS: usize = 4;
/// How long a lookup waits for the call that has its guess, before it asks by itself.
const WAIT_FOR_GUESS: Duration = Duration::from_secs(1);
/// A hit renews a lease that is this old, so that the next hits don't wait for that.
const RENEW_LEASE_AFTER: Duration = Duration::from_millis(650);
/// After this many repeated lookups in a row, the client is taken to have started another build.
const REPEATS_OF_A_NEW_BUILD: usize = 8;

/// What all the lookups of one build have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity {
    /// Empty for a client that names none. Its builds are told apart only by the pauses between them.
    pub invocation: String,
    /// Its own, and then the one that it falls back to.
    pub instances: Vec<Instance>,
    pub function: HashFn,
    pub ensure_outputs: bool,
    /// Who stores the record. `None` for a caller that may not write there.
    pub writer: Option<String>,
}

pub struct Build {
    pub identity: Identity,
    /// `None` if there is no place for its record.
    pub recorder: Option<Recorder>,
    shared: Arc<Shared>,
    state: Mutex<State>,
    /// Wakes the lookups that wait for a call.
    call_ended: Notify,
}

struct State {
    /// That of the last call, whose token is the newest.
    cache: SharedCache,
    plan: Plan<Held>,
    outputs: Outputs,
    lease: Option<Lease>,
    last_call: Instant,
    repeats: usize,
    /// What is under way.
    fetches: usize,
    groups: usize,
    is_loading: bool,
    is_renewing: bool,
}

/// The generations of the build's instances, and when the call that read them began.
#[derive(Clone)]
struct Lease {
    generations: Vec<Generation>,
    began: Instant,
    /// The same by the wall clock, since the other stands still while a machine sleeps.
    began_at: Seconds,
}

/// A hit that was read ahead.
struct Held {
    result: ActionResult,
    checked: Lease,
    _memory: OwnedSemaphorePermit,
}

enum Answer {
    Hit(ActionResult),
    Wait,
    Ask,
}

impl Build {
    pub fn new(identity: Identity, shared: Arc<Shared>, cache: SharedCache, client: &RequestMetadata) -> Arc<Self> {
        let state = State {
            cache,
            plan: Plan::new(),
            outputs: Outputs::new(),

            lease: None,
            last_call: Instant::now(),
            repeats: 0,
            fetches: 0,
            groups: 0,
            is_loading: false,
            is_renewing: false,
        };
        let recorder = Recorder::new(&identity, shared.clone(), client);
        Arc::new(Self { identity, recorder, shared, state: Mutex::new(state), call_ended: Notify::new() })
    }

    /// Also returns the number of the lookup's entry in the record.
    pub async fn look_up(
        self: &Arc<Self>,
        cache: &SharedCache,
        action: Digest,
        client: &RequestMetadata,
    ) -> (Result<ActionResult>, Option<usize>) {
        self.recorder.iter().for_each(Recorder::note_active);
        let kind = self.update(|state| {
            let kind = state.plan.note(action);
            state.repeats = if kind == plan::Lookup::Repeated { state.repeats + 1 } else { 0 };
            (state.cache, state.last_call) = (cache.clone(), Instant::now());
            kind
        });
        let held = if kind == plan::Lookup::Foreseen { self.take_held(action).await } else { None };
        let wants_pointer =
            self.shared.settings.reads_ahead && kind == plan::Lookup::Unforeseen { wants_pointer: true };
        let outcome = match held {
            Some(result) => Ok(result),
            None => self.ask(cache, action, wants_pointer).await,
        };
        if let (Ok(result), true) = (&outcome, self.shared.settings.reads_ahead) {
            let outputs = &mut self.state.lock().outputs;
            Output::all(result).for_each(|output| outputs.note_hit(output));
        }
        let recorder = self.recorder.as_ref().filter(|_| kind != plan::Lookup::Repeated);
        let entry = recorder.and_then(|recorder| recorder.add_lookup(action, &outcome, client));
        (outcome, entry)
    }

    /// Before the write, since one that fails may have been stored all the same.
    pub fn note_write(&self, cache: &SharedCache, action: Digest, result: &ActionResult) {
        let Some(recorder) = &self.recorder else { return };
        recorder.note_active();
        recorder.add_write(action, result);
        let state = &mut *self.state.lock();
        (state.cache, state.last_call) = (cache.clone(), Instant::now());
    }

    async fn take_held(self: &Arc<Self>, action: Digest) -> Option<ActionResult> {
        let (arrived, arrived_at) = (Instant::now(), self.shared.clock.now());
        let mut may_renew = true;
        loop {
            let call_ended = self.call_ended.notified();
            let answer = self.answer(action, (arrived, arrived_at), &mut may_renew);
            match answer {
                Answer::Hit(result) => return Some(result),
                Answer::Wait if timeout_at(arrived + WAIT_FOR_GUESS, call_ended).await.is_ok() => {}
                Answer::Wait | Answer::Ask => break,
            }
        }
        self.state.lock().plan.guess(action)?.slot = Slot::Used;
        None
    }

    /// A held result is a hit only under a lease that hadn't ended when its lookup arrived. An invalidation that the
    /// lease doesn't show had then not returned yet.
    fn answer(self: &Arc<Self>, action: Digest, arrived: (Instant, Seconds), may_renew: &mut bool) -> Answer {
        let state = &mut *self.state.lock();
        let (Some(guess), lease) = (state.plan.guess(action), &state.lease) else { return Answer::Ask };
        let (held, lease) = match (&guess.slot, lease) {
            (Slot::Fetching, _) => return Answer::Wait,
            (Slot::Held(held), Some(lease)) => (held, lease),
            _ => return Answer::Ask,
        };
        if held.checked.generations != lease.generations || self.has_expired(held) {
            return Answer::Ask;
        }
        let is_covered = arrived.0 < lease.began + GENERATION_LEASE && arrived.1 <= lease.began_at + 1;
        if !is_covered {
            if !state.is_renewing && !std::mem::take(may_renew) {
                return Answer::Ask;
            }
            self.renew_lease(state);
            return Answer::Wait;
        }
        let (result, is_aging) = (held.result.clone(), lease.began.elapsed() >= RENEW_LEASE_AFTER);
        guess.slot = Slot::Used;
        RESULTS.used.add(1);
        if is_aging && state.fetches == 0 {
            self.renew_lease(state);
        }
        Answer::Hit(result)
    }

    fn has_expired(&self, held: &Held) -> bool {
        self.shared.clock.now().abs_diff(held.checked.began_at) >= HOLD_FOR
    }

    /// A lookup as it would be without reading ahead. The search for a pointer goes in the same call.
    async fn ask(self: &Arc<Self>, cache: &SharedCache, action: Digest, wants_pointer: bool) -> Result<ActionResult> {
        let instances = &self.identity.instances;
        let pointers = instances.iter().filter(|_| wants_pointer).map(|it| hint(record::pointer_key(it, action)));
        let mut outcomes = cache.get_results(&self.lookups(action).chain(pointers).collect::<Vec<_>>()).await?;
        let pointers = outcomes.split_off(instances.len().min(outcomes.len()));
        let source = |(instance, pointer): (usize, Result<ActionResult>)| {
            Some(Source { instance, pointer: record::from_result(&pointer.ok()?)? })
        };
        if let Some(source) = pointers.into_iter().enumerate().find_map(source) {
            self.update(|state| state.plan.follow(source));
        }
        first_hit(outcomes)
    }

    fn lookups(&self, action: Digest) -> impl Iterator<Item = Lookup> {
        let Identity { instances, ensure_outputs, .. } = &self.identity;
        instances
            .iter()
            .map(move |it| Lookup { key: ActionKey::at(it.clone(), action), ensure_outputs: *ensure_outputs })
    }

    /// Makes a change, and then starts whatever has become due.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let outcome = change(state);
        self.start_due_calls(state);
        outcome
    }

    fn start_due_calls(self: &Arc<Self>, state: &mut State) {
        if !state.is_loading
            && let Some(source) = state.plan.next_load()
        {
            state.is_loading = true;
            self.shared.spawn(self.clone().load(state.cache.clone(), source));
        }
        while state.fetches < MAX_FETCHES {
            let actions = state.plan.next_batch(RESULTS_PER_CALL / self.identity.instances.len(), state.fetches > 0);
            if actions.is_empty() {
                break;
            }
            state.fetches += 1;
            self.shared.spawn(self.clone().fetch(state.cache.clone(), actions));
        }
        while state.groups < MAX_GROUPS {
            let is_held = |action| state.plan.guess(action).is_some_and(|guess| matches!(guess.slot, Slot::Held(_)));
            let group = state.outputs.next_group(is_held);
            if group.is_empty() {
                break;
            }
            state.groups += 1;
            let (build, fetch) = (self.clone(), self.shared.blobs.fetch(state.cache.clone(), &group));
            self.shared.spawn(async move {
                if fetch.await {
                    build.drop_all();
                }
                build.update(|state| state.groups -= 1);
            });
        }
    }

    async fn load(self: Arc<Self>, cache: SharedCache, first: Source) {
        let instance = &self.identity.instances[first.instance];
        let sources: Vec<Source> = (0..SEGMENTS_PER_LOAD).map(|step| first.plus(step)).collect();
        let lookups: Vec<Lookup> = sources.iter().map(|it| hint(record::segment_key(instance, it.pointer))).collect();
        let mut found = cache.get_results_ahead(&lookups).await.unwrap_or_default().into_iter();
        self.update(|state| {
            for source in sources {
                let segment = found.next().and_then(|found| record::from_result(&found?.outcome.ok()?));
                state.plan.add(source, &segment.unwrap_or_default(), self.identity.function);
            }
            state.is_loading = false;
        });
    }

    /// What each action comes to over the build's instances, under a new lease. `None` where that isn't known.
    async fn look_up_ahead(
        &self,
        cache: &SharedCache,
        actions: &[Digest],
    ) -> Vec<Option<(Result<ActionResult>, Lease)>> {
        let (began, began_at) = (Instant::now(), self.shared.clock.now());
        let lookups: Vec<Lookup> = actions.iter().flat_map(|action| self.lookups(*action)).collect();
        let mut found = cache.get_results_ahead(&lookups).await.unwrap_or_default().into_iter();
        let combine = |_| {
            let found: Vec<_> = self.identity.instances.iter().map(|_| found.next().flatten()).collect();
            let found: Vec<ResultAhead> = found.into_iter().collect::<Option<_>>()?;
            let (outcomes, generations) = found.into_iter().map(|it| (it.outcome, it.generation)).unzip();
            Some((first_hit(outcomes), Lease { generations, began, began_at }))
        };
        let outcomes: Vec<_> = actions.iter().map(combine).collect();
        if let Some((_, lease)) = outcomes.iter().flatten().next() {
            let known = &mut self.state.lock().lease;
            *known = known.take().filter(|known| known.began > began).or_else(|| Some(lease.clone()));
        }
        outcomes
    }

    async fn fetch(self: Arc<Self>, cache: SharedCache, actions: Vec<Digest>) {
        let outcomes = self.look_up_ahead(&cache, &actions).await;
        RESULTS.fetched.add(outcomes.iter().flatten().count() as u64);
        self.update(|state| {
            for (action, outcome) in actions.into_iter().zip(outcomes) {
                let Some(guess) = state.plan.guess(action).filter(|it| matches!(it.slot, Slot::Fetching)) else {
                    continue;
                };
                // A miss is never held: the result may be stored a moment later, and must hit then.
                let held = outcome.and_then(|(outcome, checked)| self.hold(outcome.ok()?, checked));
                held.iter().for_each(|held| state.outputs.consider(action, &held.result, guess.read));
                guess.slot = held.map_or(Slot::Dropped, |held| Slot::Held(Box::new(held)));
            }
            state.fetches -= 1;
        });
        self.call_ended.notify_waiters();
    }

    fn hold(&self, result: ActionResult, checked: Lease) -> Option<Held> {
        // Decoded, a result takes about four times its bytes.
        let bytes = u32::try_from(4 * result.message().encoded_len() + 1024).ok()?;
        Some(Held { result, checked, _memory: self.shared.result_memory.clone().try_acquire_many_owned(bytes).ok()? })
    }

    fn renew_lease(self: &Arc<Self>, state: &mut State) {
        if std::mem::replace(&mut state.is_renewing, true) {
            return;
        }
        let (build, cache) = (self.clone(), state.cache.clone());
        self.shared.spawn(async move {
            // Any lookup brings the generations, and that of a segment which no record has costs the least.
            let nothing = record::segment_key(&build.identity.instances[0], Pointer::default()).action();
            build.look_up_ahead(&cache, &[nothing]).await;
            build.state.lock().is_renewing = false;
            build.call_ended.notify_waiters();
        });
    }

    pub fn note_read(self: &Arc<Self>, entry: Option<usize>, output: Output) {
        self.recorder.iter().zip(entry).for_each(|(recorder, entry)| recorder.note_read(entry, output.index));
        self.update(|state| state.outputs.note_read(output));
    }

    /// Drops what is held or on its way for actions that this gateway has just written.
    pub fn drop_replaced(&self, keys: &[ActionKey]) {
        let mut state = self.state.lock();
        for key in keys.iter().filter(|key| self.identity.instances.contains(key.instance())) {
            if let Some(guess) = state.plan.guess(key.action()) {
                drop_fetched(&mut guess.slot);
            }
        }
    }

    /// Drops every result that is held or on its way. Once a blob is found lost, any of them may name it.
    pub fn drop_all(&self) {
        self.state.lock().plan.slots().for_each(drop_fetched);
    }

    pub fn has_started_over(&self) -> bool {
        self.state.lock().repeats >= REPEATS_OF_A_NEW_BUILD
    }

    pub fn idle_time(&self) -> Duration {
        self.state.lock().last_call.elapsed()
    }

    /// Frees what has been held for too long, and stores the part of the record that is due.
    pub async fn tick(&self) {
        {
            let state = &mut *self.state.lock();
            let expired = state.plan.slots().filter(|slot| matches!(slot, Slot::Held(held) if self.has_expired(held)));
            expired.for_each(drop_fetched);
        }
        self.store_record(false).await;
    }

    pub async fn end(&self) {
        self.drop_all();
        self.store_record(true).await;
    }

    pub fn cache(&self) -> SharedCache {
        self.state.lock().cache.clone()
    }

    async fn store_record(&self, has_ended: bool) {
        if let Some(recorder) = &self.recorder {
            recorder.store(self.cache(), has_ended).await;
        }
    }
}

fn drop_fetched(slot: &mut Slot<Held>) {
    if matches!(slot, Slot::Fetching | Slot::Held(_)) {
        *slot = Slot::Dropped;
    }
}

/// The lookup of a part of a record, which names no outputs.
fn hint(key: ActionKey) -> Lookup {
    Lookup { key, ensure_outputs: false }
}
