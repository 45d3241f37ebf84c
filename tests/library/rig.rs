//! Parts of a gateway, set up for tests.

use std::path::Path;
use std::sync::Arc;

use idlecache_gateway::embedded::{Embedded, Settings, Tenant};
use idlecache_gateway::upstream::Credentials;
use idlecache_shared::access::Token;
use idlecache_shared::clock::Seconds;
use idlecache_shared::engine::PROTECTED_AFTER_WRITE;

use crate::testing::TestClock;

pub fn embedded(dir: &Path, max_size: u64, retention: Seconds, clock: &Arc<TestClock>) -> Arc<Embedded> {
    Embedded::open(Settings {
        dir: dir.to_owned(),
        max_size,
        retention,
        protected_for: PROTECTED_AFTER_WRITE,
        clock: clock.clone(),
        tenant: Tenant::Build,
    })
    .unwrap()
}

pub fn credentials() -> Credentials {
    Credentials::new(Box::new(Token::read(b"token").unwrap()), TestClock::new())
}
