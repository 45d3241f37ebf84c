//! Tells an upstream that is down from one that is busy. A build should wait for the second, but not for the first.

use std::time::Duration;

use idlecache_shared::error::Error;
use parking_lot::Mutex;
use tokio::time::Instant;

/// After this long without a call, nothing is known.
const FORGET_AFTER: Duration = Duration::from_secs(30);

pub struct Health(Mutex<State>);

struct State {
    last_success: Instant,
    /// The start and the end of the failures since then.
    failing: Option<(Instant, Instant)>,
    outage: Option<Error>,
}

impl Health {
    pub fn new() -> Self {
        Self(Mutex::new(State { last_success: Instant::now(), failing: None, outage: None }))
    }

    /// The cause, while upstream is down.
    pub fn outage(&self) -> Option<Error> {
        let state = self.0.lock();
        state.outage.clone().filter(|_| state.failing.is_some_and(|(_, last)| last.elapsed() < FORGET_AFTER))
    }

    pub fn succeeded(&self) {
        let mut state = self.0.lock();
        if state.outage.is_some() {
            tracing::info!("upstream is back");
        }
        *state = State { last_success: Instant::now(), failing: None, outage: None };
    }

    /// Notes an attempt that `began` then. Returns whether upstream is down: whether nothing has succeeded for as
    /// long as this kind of failure deserves.
    pub fn failed(&self, began: Instant, patience: Duration, cause: &Error) -> bool {
        let mut state = self.0.lock();
        let since = match state.failing.filter(|(_, last)| began < *last + FORGET_AFTER) {
            Some((since, _)) => since,
            None => {
                state.outage = None;
                began.max(state.last_success)
            }
        };
        state.failing = Some((since, Instant::now()));
        if since.elapsed() >= patience && state.outage.replace(cause.clone()).is_none() {
            tracing::warn!(%cause, "upstream is down; builds go on without the cache");
        }
        state.outage.is_some()
    }
}
