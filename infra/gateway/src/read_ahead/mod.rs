//! Fetches what a build will ask for before it asks, so that its few jobs don't each wait for a call.
//!
//! Consecutive builds look up nearly the same actions in nearly the same order. So each build's lookups are stored in
//! the cache as a [`record`], and a later build follows that. docs/internals/read-ahead.md has the design.
//! [`crate::history`] reads the same records.

mod blobs;
mod build;
mod cache;
mod chunks;
mod outputs;
mod plan;
pub mod record;
mod recorder;
pub mod summary;
mod traffic;

use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, MINUTE, Seconds};
use idlecache_shared::content::Digest;
use idlecache_shared::error::Result;
use idlecache_shared::limits::MIB;
use idlecache_shared::meter::Counter;
use idlecache_shared::timeouts;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use self::blobs::HeldBlobs;
use self::build::{Build, Identity};
use self::cache::ReadingAhead;
use self::chunks::Splits;
use self::outputs::Output;
pub use self::recorder::Recorded;
use self::summary::Origin;
use self::traffic::Shares;

/// How long a result or a blob is held at most. So for this long, a result that another machine has replaced may still
/// be served. It is far inside the margin that the engine leaves on its promise.
pub const HOLD_FOR: Seconds = 2 * MINUTE;
const RESULT_MEMORY: usize = 32 * MIB;
const BUILDS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const HIT_OUTPUTS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const TICK: Duration = Duration::from_secs(1);
/// A build is over after this long without a lookup: one that has an invocation id, and one that hasn't.
const END_AFTER: Duration = Duration::from_secs(10 * 60);
const END_UNNAMED_AFTER: Duration = Duration::from_secs(30);

/// What this process has read ahead: the number of results, and the bytes of outputs and chunks.
pub static RESULTS: Guesses = Guesses::new();
pub static BYTES: Guesses = Guesses::new();

pub struct Guesses {
    pub fetched: Counter,
    pub used: Counter,
}

impl Guesses {
    const fn new() -> Self {
        Self { fetched: Counter::new(), used: Counter::new() }
    }
}

pub struct Settings {
    /// If not, it only records.
    pub reads_ahead: bool,
    pub origin: Origin,
    /// Stands for the name of a client that gives none.
    pub tool: String,
    /// A store on this machine, for the records of builds that may not write to the cache.
    pub own_store: Option<SharedCache>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { reads_ahead: true, origin: Origin::default(), tool: String::new(), own_store: None }
    }
}

/// A server's one read-ahead, which all its callers share. Its work ends when it is dropped.
pub struct ReadAhead {
    shared: Arc<Shared>,
    /// Dropping a build's guard ends the build.
    builds: Mutex<LruCache<Identity, (Arc<Build>, DropGuard)>>,
    /// The outputs of the latest hits. A read doesn't say which build it is for.
    hit_outputs: Mutex<LruCache<Digest, HitOutput>>,
    splits: Mutex<Splits>,
    /// Each stores one build's record as it grows.
    recording: TaskTracker,
    _stop: DropGuard,
}

/// What the builds use too.
struct Shared {
    settings: Settings,
    shares: Mutex<Shares>,
    clock: Arc<dyn Clock>,
    result_memory: Arc<Semaphore>,
    blobs: HeldBlobs,
    stopped: CancellationToken,
}

struct HitOutput {
    build: Weak<Build>,
    /// In the build's record.
    entry: Option<usize>,
    output: Output,
}

impl Shared {
    fn spawn(&self, work: impl Future<Output: Send> + Send + 'static) {
        let work = self.stopped.clone().run_until_cancelled_owned(work);
        tokio::spawn(async { _ = work.await });
    }
}

impl ReadAhead {
    pub fn new(clock: Arc<dyn Clock>, settings: Settings) -> Arc<Self> {
        let result_memory = Arc::new(Semaphore::new(RESULT_MEMORY));
        let (stopped, blobs) = (CancellationToken::new(), HeldBlobs::new(clock.clone()));
        Arc::new(Self {
            _stop: stopped.clone().drop_guard(),
            shared: Arc::new(Shared { settings, shares: Mutex::default(), clock, result_memory, blobs, stopped }),
            builds: Mutex::new(LruCache::new(BUILDS)),
            hit_outputs: Mutex::new(LruCache::sparse(HIT_OUTPUTS)),
            splits: Mutex::default(),
            recording: TaskTracker::new(),
        })
    }

    /// The same cache, reading ahead.
    pub fn over(self: &Arc<Self>, cache: SharedCache) -> SharedCache {
        Arc::new(ReadingAhead { read_ahead: self.clone(), cache })
    }

    /// Ends every build, and stores the rest of their records.
    pub async fn finish(&self) -> Vec<Recorded> {
        let builds = self.all_builds();
        self.builds.lock().clear();
        self.recording.close();
        _ = timeout(timeouts::LAST_RECORDS, self.recording.wait()).await;
        builds.iter().filter_map(|build| build.recorder.as_ref()?.recorded()).collect()
    }

    pub fn own_store(&self) -> Option<SharedCache> {
        self.shared.settings.own_store.clone()
    }

    /// Has `store` put an execution log where the invocation's record is, and names it in that. Bazel 7 gives no id in
    /// its log, so an empty one stands for the only invocation that there is.
    pub async fn attach_log(
        &self,
        invocation: &str,
        store: impl AsyncFnOnce(SharedCache) -> Result<Digest>,
    ) -> Result<()> {
        let mut builds = self.all_builds();
        builds.retain(|it| {
            !it.identity.invocation.is_empty() && (invocation.is_empty() || it.identity.invocation == invocation)
        });
        if let [build] = &builds[..]
            && let Some(recorder) = &build.recorder
        {
            recorder.attach_log(store(recorder.home(build.cache())).await?);
        }
        Ok(())
    }

    fn known_build(&self, identity: &Identity) -> Option<Arc<Build>> {
        self.builds.lock().get(identity).map(|(build, _)| build.clone())
    }

    fn build(self: &Arc<Self>, identity: Identity, cache: &SharedCache, client: &RequestMetadata) -> Arc<Build> {
        let mut builds = self.builds.lock();
        if let Some((build, _)) = builds.get(&identity).filter(|(build, _)| !build.has_started_over()) {
            return build.clone();
        }
        let build = Build::new(identity.clone(), self.shared.clone(), cache.clone(), client);
        let ended = CancellationToken::new();
        builds.put(identity, (build.clone(), ended.clone().drop_guard()));
        self.shared.spawn(self.recording.track_future(attend(Arc::downgrade(self), build.clone(), ended)));
        build
    }

    fn all_builds(&self) -> Vec<Arc<Build>> {
        self.builds.lock().iter().map(|(_, (build, _))| build.clone()).collect()
    }
}

/// Looks after a build until it has `ended`, and ends one that is idle.
async fn attend(read_ahead: Weak<ReadAhead>, build: Arc<Build>, ended: CancellationToken) {
    let end_after = if build.identity.invocation.is_empty() { END_UNNAMED_AFTER } else { END_AFTER };
    while ended.run_until_cancelled(sleep(TICK)).await.is_some() {
        build.tick().await;
        let Some(read_ahead) = read_ahead.upgrade() else { return };
        read_ahead.shared.blobs.drop_expired();
        let mut builds = read_ahead.builds.lock();
        if build.idle_time() >= end_after && !ended.is_cancelled() {
            builds.pop(&build.identity);
        }
    }
    build.end().await;
}
