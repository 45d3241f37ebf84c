//! Keeps the commands of actions out of the cache, since their arguments and variables may be secrets.
//!
//! Nothing in an upload says what its blob is for. So a blob that looks like a command is held back, and is stored only
//! if a result, a directory or a splice names it. docs/internals/commands.md has the design.

mod held;
mod layer;
mod recognize;
mod shelf;

use std::path::PathBuf;
use std::sync::Arc;

use idlecache_shared::cache::{Cache, SharedCache};
use idlecache_shared::limits::MIB;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::held::Held;
use self::layer::Layer;
pub(crate) use self::recognize::{Extent, may_be_command};
use self::shelf::Shelf;
use crate::build_records::record::fingerprint;

/// The action id under which Bazel uploads the files that its build events name.
const BUILD_EVENTS: &str = "bes-upload";
/// For the commands that are on their way to the builds' records.
const COMMAND_MEMORY: usize = 64 * MIB;

/// What one server holds back, for all its callers.
pub struct Withholding {
    held: Mutex<Held>,
    shelf: Shelf,
    command_memory: Semaphore,
}

/// Where an upload comes from. The default is the user of a server that checks no tokens.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sender {
    /// Only the caller who has sent a blob can have it stored. Otherwise any writer could publish another's command,
    /// by naming its digest as an output.
    owner: u64,
    sends_build_events: bool,
}

impl Sender {
    /// `caller` is `None` on a server that checks no tokens.
    pub fn new(caller: Option<&str>, action_id: &str) -> Self {
        Self { owner: caller.map_or(0, |name| fingerprint([name])), sends_build_events: action_id == BUILD_EVENTS }
    }
}

impl Withholding {
    /// `folder` is for temporary files.
    pub fn new(folder: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            held: Mutex::default(),
            shelf: Shelf::new(folder),
            command_memory: Semaphore::new(COMMAND_MEMORY),
        })
    }

    /// The same cache, without this sender's commands. `storage` is that cache without any layers.
    pub fn over(self: &Arc<Self>, cache: &SharedCache, storage: &SharedCache, sender: Sender) -> SharedCache {
        let layer = Arc::new(Layer { shared: self.clone(), next: cache.clone(), storage: storage.clone(), sender });
        Arc::new(Cache { writes: layer.clone(), results: layer.clone(), diversion: Some(layer), ..(**cache).clone() })
    }
}
