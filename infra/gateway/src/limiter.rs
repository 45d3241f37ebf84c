//! How many calls may be under way. It halves when a backend pushes back, and creeps up again while it doesn't.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

/// A body of this size is bulk: it takes a share of the link that a lookup would notice.
pub const BULK: usize = 64 * 1024;
/// Uploads that take less than the first leave room on the link. Those that take more than the second only queue on it,
/// and lookups behind them.
const UPLOAD_TIMES: (Duration, Duration) = (Duration::from_millis(1500), Duration::from_secs(3));
/// Two, so that one long call never holds up all others.
const NARROWEST: usize = 2;
const START: usize = 16;
const START_FOR_UPLOADS: usize = 3;
const WIDEST: usize = 64;

pub struct Limiter {
    permits: Semaphore,
    state: Mutex<State>,
}

struct State {
    width: usize,
    /// Permits that are in use, and won't be returned.
    debt: usize,
    successes: usize,
    /// The number of narrowings. The refusals of one burst count as one.
    round: u64,
}

pub struct Turn<'a> {
    limiter: &'a Limiter,
    permit: Option<SemaphorePermit<'a>>,
    round: u64,
    began: Instant,
}

impl Limiter {
    pub fn new() -> Self {
        Self::of(START)
    }

    /// For bulk uploads, whose turns end with [`Turn::uploaded`].
    pub fn for_uploads() -> Self {
        Self::of(START_FOR_UPLOADS)
    }

    fn of(width: usize) -> Self {
        Self { permits: Semaphore::new(width), state: Mutex::new(State { width, debt: 0, successes: 0, round: 0 }) }
    }

    pub async fn turn(&self) -> Turn<'_> {
        let permit = self.permits.acquire().await.ok();
        Turn { limiter: self, permit, round: self.state.lock().round, began: Instant::now() }
    }
}

impl Turn<'_> {
    pub fn succeeded(self) {
        self.count_successes(1);
    }

    /// The width follows the link's speed, and doubles in a round while that has room.
    pub fn uploaded(self) {
        match self.began.elapsed() {
            time if time > UPLOAD_TIMES.1 => self.pushed_back(),
            // Once it has been too wide, it only creeps up.
            time if time < UPLOAD_TIMES.0 => self.count_successes(if self.round == 0 { WIDEST } else { 1 }),
            _ => {}
        }
    }

    fn count_successes(&self, count: usize) {
        let mut state = self.limiter.state.lock();
        state.successes += count;
        if state.successes >= state.width && state.width < WIDEST {
            (state.width, state.successes) = (state.width + 1, 0);
            self.limiter.permits.add_permits(1);
        }
    }

    pub fn pushed_back(self) {
        let mut state = self.limiter.state.lock();
        if state.round == self.round {
            let cut = state.width - (state.width / 2).max(NARROWEST);
            state.debt += cut - self.limiter.permits.forget_permits(cut);
            (state.width, state.successes, state.round) = (state.width - cut, 0, state.round + 1);
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        if let Some(permit) = self.permit.take_if(|_| state.debt > 0) {
            state.debt -= 1;
            permit.forget();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn all_turns(limiter: &Limiter) -> Vec<Turn<'_>> {
        std::iter::from_fn(|| limiter.turn().now_or_never()).collect()
    }

    #[test]
    fn each_burst_of_refusals_halves_the_width_and_each_round_of_successes_adds_one() {
        let limiter = Limiter::new();
        for width in [16, 8, 4, 2, 2] {
            assert_eq!(all_turns(&limiter).into_iter().map(Turn::pushed_back).count(), width);
        }
        for width in (2..=WIDEST).chain([WIDEST]) {
            assert_eq!(all_turns(&limiter).into_iter().map(Turn::succeeded).count(), width);
        }
    }
}
