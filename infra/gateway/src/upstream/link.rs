//! What the requests so far have shown of the link to upstream.

use std::time::Duration;

use idlecache_shared::limits::{KIB, MIB};
use parking_lot::Mutex;

/// Inside the region, the way through API Gateway to a function and back should take less.
const NEAR: Duration = Duration::from_millis(25);
/// In bytes a second. At about this speed, making a delta takes as long as sending the compressed bytes.
const FAST: f64 = 25e6;
/// A shorter body says little about speed, and the speed is judged only once this much has been timed.
const TIMED_FROM: usize = 128 * KIB;
const ENOUGH_TIMED: usize = 8 * MIB;

/// It keeps only the best that it has seen, since whatever else goes on can only slow a request.
#[derive(Default)]
pub struct Link(Mutex<Best>);

#[derive(Default)]
struct Best {
    round_trip: Option<Duration>,
    speed: f64,
    timed: usize,
}

impl Link {
    /// Notes a call with a body of `sent` bytes, which spent this long outside its function before the reply began.
    pub fn note_call(&self, sent: usize, on_the_way: Duration) {
        let mut best = self.0.lock();
        let round_trip = *best.round_trip.get_or_insert(on_the_way);
        best.round_trip = Some(round_trip.min(on_the_way));
        drop(best);
        self.note_body(sent, on_the_way.saturating_sub(round_trip));
    }

    pub fn note_body(&self, bytes: usize, time: Duration) {
        if bytes >= TIMED_FROM {
            let mut best = self.0.lock();
            best.speed = best.speed.max(bytes as f64 / time.as_secs_f64());
            best.timed = best.timed.saturating_add(bytes);
        }
    }

    pub fn is_near_and_fast(&self) -> bool {
        let best = self.0.lock();
        best.round_trip.is_some_and(|time| time < NEAR) && (best.timed < ENOUGH_TIMED || best.speed >= FAST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_judged_by_the_best_that_it_has_done() {
        let (link, milliseconds) = (Link::default(), Duration::from_millis);
        link.note_call(100, milliseconds(400));
        assert!(!link.is_near_and_fast());
        link.note_call(100, milliseconds(12));
        link.note_call(4 * MIB, milliseconds(350));
        assert!(link.is_near_and_fast());
        link.note_body(4 * MIB, milliseconds(340));
        assert!(!link.is_near_and_fast());
        link.note_body(MIB, milliseconds(10));
        assert!(link.is_near_and_fast());
    }
}
