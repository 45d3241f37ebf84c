//! What a build is, and how its record is stored. [`crate::read_ahead`] follows those records, and [`crate::history`]
//! reads them. docs/internals/build-records.md has the design.

mod command_folder;
mod layer;
pub mod outline;
pub mod record;
mod recorder;
mod repeats;
pub mod summary;
mod tabs;
pub mod words;

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::access::Caller;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::Clock;
use idlecache_shared::content::Instance;
use idlecache_shared::limits::MIB;
use idlecache_shared::service::invocation;
use idlecache_shared::{tab, timeouts};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use self::command_folder::CommandFolder;
pub use self::recorder::{Recorded, Recorder};
use self::summary::{Origin, Traffic};
use self::tabs::Tabs;

/// With more at once, the one that has been idle longest is stored, and goes on as a new part if it calls again.
const BUILDS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Of all builds together. If the cache can't keep up, further lookups and writes are left out of their records.
const MAX_UNSAVED: usize = 65_536;
/// The same for the bytes of outlines.
const MAX_UNSAVED_OUTLINES: usize = 16 * MIB;
pub(crate) const TICK: Duration = Duration::from_secs(1);
/// A server stops waiting for a build after this long without a call: one that has an invocation id, and one that hasn't.
const END_AFTER: Duration = Duration::from_secs(10 * 60);
const END_UNNAMED_AFTER: Duration = Duration::from_secs(30);

/// What all the lookups and writes of one build have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Identity {
    /// Empty for a client that names none. Its builds are told apart only by the pauses between them.
    pub invocation: String,
    /// The tool, for a client that names no invocation. So ccache and Go in one job are two builds.
    pub tool: String,
    pub instance: Instance,
    /// Who stores the record. `None` for a caller that may not write there.
    pub writer: Option<String>,
}

impl Identity {
    pub fn of(instance: &Instance, caller: &Caller, client: &RequestMetadata) -> Self {
        let tool = client.tool_details.as_ref().filter(|_| invocation(client).is_empty());
        Self {
            invocation: record::short(invocation(client)),
            tool: tool.map(|tool| record::short(&tool.tool_name)).unwrap_or_default(),
            instance: instance.clone(),
            writer: caller.permit_write_to(instance).ok().map(|()| caller.name().to_owned()),
        }
    }
}

#[derive(Default)]
pub struct Settings {
    /// Whether later builds are to find the records, in order to read ahead.
    pub leaves_pointers: bool,
    pub origin: Origin,
    /// Stands for the name of a client that gives none.
    pub tool: String,
    /// A store on this machine, for the records of builds that may not write to the cache.
    pub own_store: Option<SharedCache>,
    /// Where the text of commands stays. `None` on a shared server, which discards it.
    pub commands: Option<CommandFolder>,
    /// Whether invocations stay open until the server stops or their command has ended, to get their logs and outcomes.
    pub awaits_ends: bool,
    /// `None` unless the server lives only for these builds. Then even the smallest is listed, and all of the server's
    /// traffic is theirs.
    pub command: Option<CommandLine>,
}

/// As in a [`Summary`](summary::Summary). It is empty for a job.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct CommandLine {
    pub text: String,
    pub targets: Vec<String>,
}

/// How the command ended.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Exit {
    /// As in a [`Summary`](summary::Summary).
    pub code: i32,
    pub after: Duration,
}

/// What all of a server's recorders use.
struct Shared {
    settings: Settings,
    clock: Arc<dyn Clock>,
    /// A permit for each lookup or write that waits to be stored.
    unsaved: Arc<Semaphore>,
    /// A permit for each byte.
    unsaved_outlines: Arc<Semaphore>,
    exit: OnceLock<Exit>,
    /// What has gone into the summaries, and whether that is all of the server's traffic.
    listed: Mutex<(Traffic, bool)>,
}

/// A server's builds that are under way. Its work ends when it is dropped.
pub struct Recorders {
    pub tabs: Tabs,
    shared: Arc<Shared>,
    /// Dropping a build's guard ends the build.
    builds: Mutex<LruCache<Identity, (Arc<Recorder>, DropGuard)>>,
    /// Each stores one build's record as it grows.
    tasks: TaskTracker,
    stopped: (CancellationToken, DropGuard),
}

impl Recorders {
    pub fn new(clock: Arc<dyn Clock>, settings: Settings) -> Arc<Self> {
        let (unsaved, stop) = (Arc::new(Semaphore::new(MAX_UNSAVED)), CancellationToken::new());
        let unsaved_outlines = Arc::new(Semaphore::new(MAX_UNSAVED_OUTLINES));
        let shared = Arc::new(Shared {
            settings,
            clock,
            unsaved,
            unsaved_outlines,
            exit: OnceLock::new(),
            listed: Mutex::default(),
        });
        let (builds, stopped) = (Mutex::new(LruCache::sparse(BUILDS)), (stop.clone(), stop.drop_guard()));
        Arc::new(Self { tabs: Tabs::new(), shared, builds, tasks: TaskTracker::new(), stopped })
    }

    /// Ends every build, and stores the rest of their records.
    pub async fn finish(&self) -> Vec<Recorded> {
        let builds = self.all();
        if self.shared.settings.command.is_some() {
            self.close_accounts(&builds);
        }
        self.builds.lock().clear();
        self.tasks.close();
        _ = timeout(timeouts::LAST_RECORDS, self.tasks.wait()).await;
        builds.iter().filter_map(|build| build.recorded()).collect()
    }

    /// Gives the largest build what no call has named a build for, such as the greeting.
    fn close_accounts(&self, builds: &[Arc<Recorder>]) {
        builds.iter().for_each(|build| build.close(builds.len() == 1));
        if let Some(largest) = builds.iter().filter(|build| build.home().is_some()).max_by_key(|build| build.lookups())
        {
            let rest = Traffic::of_process().without(self.shared.listed.lock().0);
            largest.charge(rest);
            self.shared.listed.lock().1 = true;
        }
    }

    pub fn note_exit(&self, exit: Exit) {
        _ = self.shared.exit.set(exit);
    }

    /// After [`Self::finish`]: the sum of what the builds are listed with, if that accounts for the whole server. It
    /// lacks only the calls that stored those very figures.
    pub fn listed_traffic(&self) -> Option<Traffic> {
        let (traffic, is_whole) = *self.shared.listed.lock();
        is_whole.then_some(traffic)
    }

    pub fn own_store(&self) -> Option<SharedCache> {
        self.shared.settings.own_store.clone()
    }

    pub fn command_folder(&self) -> Option<CommandFolder> {
        self.shared.settings.commands.clone()
    }

    /// The builds under way that have an invocation id.
    pub fn named(&self) -> Vec<Arc<Recorder>> {
        self.all().into_iter().filter(|build| !build.identity.invocation.is_empty()).collect()
    }

    fn all(&self) -> Vec<Arc<Recorder>> {
        self.builds.lock().iter().map(|(_, (build, _))| build.clone()).collect()
    }

    pub(crate) fn known(&self, identity: &Identity) -> Option<Arc<Recorder>> {
        self.builds.lock().get(identity).map(|(build, _)| build.clone())
    }

    /// The identity's build, which `start` makes if there is none.
    fn join(self: &Arc<Self>, identity: &Identity, start: impl FnOnce() -> Recorder) -> Arc<Recorder> {
        let mut builds = self.builds.lock();
        // Without an id, starting over is all that shows a new build.
        let goes_on = |build: &Recorder| !identity.invocation.is_empty() || build.restarts() == 0;
        if let Some((build, _)) = builds.get(identity).filter(|(build, _)| goes_on(build)) {
            return build.clone();
        }
        let build = Arc::new(start());
        builds.put(identity.clone(), (build.clone(), build.ended.clone().drop_guard()));
        let work = tab::on(Some(build.tab.clone()), attend(Arc::downgrade(self), build.clone()));
        self.tasks.spawn(self.stopped.0.clone().run_until_cancelled_owned(work));
        build
    }
}

/// Stores a build's record until it has ended, and ends one that is idle.
async fn attend(recorders: Weak<Recorders>, build: Arc<Recorder>) {
    let end_after = if build.identity.invocation.is_empty() { END_UNNAMED_AFTER } else { END_AFTER };
    while build.ended.run_until_cancelled(sleep(TICK)).await.is_some() {
        build.store(false).await;
        let Some(recorders) = recorders.upgrade() else { return };
        let mut builds = recorders.builds.lock();
        let is_named = !build.identity.invocation.is_empty();
        let awaits_end = recorders.shared.settings.awaits_ends && is_named && !build.has_exit();
        if build.idle_time() >= end_after && !awaits_end && !build.ended.is_cancelled() {
            builds.pop(&build.identity);
        }
    }
    build.store(true).await;
}
