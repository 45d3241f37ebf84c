//! Unfinished uploads, kept so that they can resume. Those that nobody resumes are dropped, oldest first.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

use crate::clock::{Clock, MINUTE, Seconds};
use crate::limits::MIB;
use crate::transfer::Writer;

const MAX_PARKED: usize = 256;
const MAX_PARKED_MEMORY: usize = 64 * MIB;
const KEEP_FOR: Seconds = 15 * MINUTE;

pub struct ResumableUploads {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
}

struct State {
    streams: HashMap<Arc<str>, Arc<Stream>>,
    /// With the time when each was parked.
    parked: LruCache<Arc<str>, (Writer, Seconds)>,
}

#[derive(Default)]
struct Stream {
    received: AtomicU64,
    contested: CancellationToken,
    ended: CancellationToken,
}

/// The right to write under one name.
pub struct Claim {
    uploads: Arc<ResumableUploads>,
    name: Arc<str>,
    stream: Arc<Stream>,
}

impl ResumableUploads {
    pub fn new(clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self { clock, state: Mutex::new(State { streams: HashMap::new(), parked: LruCache::unbounded() }) })
    }

    /// Takes the name, and what was written under it. A retry may come before its first try is known to be dead, so
    /// a stream that has the name is asked to stop.
    pub async fn claim(self: &Arc<Self>, name: &str) -> (Claim, Option<Writer>) {
        loop {
            let rival = {
                let mut state = self.state();
                let Some(rival) = state.streams.get(name).cloned() else {
                    let claim = Claim { uploads: self.clone(), name: name.into(), stream: Arc::default() };
                    let writer = state.parked.pop(name).map(|(writer, _)| writer);
                    state.streams.insert(claim.name.clone(), claim.stream.clone());
                    return (claim, writer);
                };
                rival
            };
            rival.contested.cancel();
            rival.ended.cancelled().await;
        }
    }

    /// How many of the blob's bytes have arrived under this name.
    pub fn received(&self, name: &str) -> u64 {
        let state = self.state();
        let parked = state.parked.peek(name).map(|(writer, _)| writer.received());
        parked.or_else(|| Some(state.streams.get(name)?.received.load(Ordering::Relaxed))).unwrap_or(0)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let (mut state, now) = (self.state.lock(), self.clock.now());
        while state.parked.peek_lru().is_some_and(|(_, (_, since))| since + KEEP_FOR <= now) {
            state.parked.pop_lru();
        }
        state
    }
}

impl Claim {
    pub fn report(&self, received: u64) {
        self.stream.received.store(received, Ordering::Relaxed);
    }

    /// Waits until another stream wants the name.
    pub async fn contested(&self) {
        self.stream.contested.cancelled().await;
    }

    /// Keeps a paused writer for the next claim.
    pub fn park(self, writer: Writer) {
        if writer.received() == 0 {
            return;
        }
        let parked = &mut self.uploads.state().parked;
        parked.put(self.name.clone(), (writer, self.uploads.clock.now()));
        let mut memory: usize = parked.iter().map(|(_, (writer, _))| writer.memory()).sum();
        while (parked.len() > MAX_PARKED || memory > MAX_PARKED_MEMORY)
            && let Some((_, (oldest, _))) = parked.pop_lru()
        {
            memory -= oldest.memory();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.uploads.state.lock().streams.remove(&self.name);
        self.stream.ended.cancel();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::DAY;
    use crate::content::{Digest, Encoding, HashFn};
    use crate::engine::{Billing, Engine};
    use crate::testing::{MemoryStore, TestClock};
    use crate::transfer::Lease;

    /// Abandons `count` uploads of `bytes` each, and returns which of them can resume.
    async fn abandon(uploads: &Arc<ResumableUploads>, count: usize, bytes: usize) -> Vec<usize> {
        let engine = Engine::new(MemoryStore::with_retention(3 * DAY).stores(), TestClock::new(), Billing::Free, 0);
        let (digest, data) = (Digest::parse(HashFn::Sha256, &"0".repeat(64), 2 << 20).unwrap(), vec![0; bytes]);
        for index in 0..count {
            let mut writer = Writer::new(engine.as_cache(), digest).unwrap();
            writer.begin(0, Encoding::Plain, Lease::default()).unwrap();
            writer.write(data.clone().into()).await.unwrap();
            uploads.claim(&index.to_string()).await.0.park(writer);
        }
        (0..count).filter(|index| uploads.received(&index.to_string()) == bytes as u64).collect()
    }

    #[tokio::test]
    async fn abandoned_uploads_are_bounded_in_number_memory_and_age() {
        let clock = TestClock::new();
        assert_eq!(abandon(&ResumableUploads::new(clock.clone()), 300, 10).await, Vec::from_iter(44..300));
        let uploads = ResumableUploads::new(clock.clone());
        assert_eq!(abandon(&uploads, 70, MIB).await, Vec::from_iter(6..70));
        clock.advance(KEEP_FOR - 1);
        assert_eq!(uploads.received("69"), MIB as u64);
        clock.advance(1);
        assert_eq!(uploads.received("69"), 0);
        assert!(uploads.state().parked.is_empty());
    }
}
