//! The store on this machine in which builds that can only read a deployment keep their records.

use std::sync::Arc;

use idlecache_gateway::embedded::{self, Embedded, Tenant};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{DAY, Seconds, SystemClock};
use idlecache_shared::engine::{Billing, Engine, PROTECTED_AFTER_WRITE};
use idlecache_shared::settings;

use crate::environment::cache_home;

const MAX_SIZE: u64 = 256 << 20;
const RETENTION: Seconds = 30 * DAY;

/// Only a build creates it.
pub fn open(tenant: Tenant) -> Option<SharedCache> {
    let dir = cache_home()?.join("idlecache-builds");
    if tenant == Tenant::Tool && !dir.exists() {
        return None;
    }
    let clock = Arc::new(SystemClock);
    let (max_size, retention, protected_for) = (MAX_SIZE, RETENTION, PROTECTED_AFTER_WRITE);
    let open = || {
        let store = Embedded::open(embedded::Settings {
            dir,
            max_size,
            retention,
            protected_for,
            clock: clock.clone(),
            tenant,
        })?;
        crate::suspension::wait_for_commits(&store)?;
        anyhow::Ok(Engine::new(store.stores(), clock, Billing::Free, settings::DEFAULT_INLINE_LIMIT).as_cache())
    };
    open().inspect_err(|cause| tracing::info!(%cause, "can't keep the records of builds on this machine")).ok()
}
