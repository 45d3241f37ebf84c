//! Blobs that were fetched before anybody asked. Each is given out once.

use std::sync::Arc;
use std::time::Duration;

use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, Seconds};
use idlecache_shared::content::{Blob, Digest};
use idlecache_shared::error::Error;
use idlecache_shared::limits::MIB;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::Instant;

use super::{BYTES, HOLD_FOR};

const MEMORY: usize = 64 * MIB;
/// Of the entry that holds a blob.
const OVERHEAD: u32 = 512;
/// A blob that has been unread for this long makes room for a newer guess.
const YIELDS_AFTER: Duration = Duration::from_secs(10);

struct Slot {
    arrival: oneshot::Receiver<(Blob, OwnedSemaphorePermit)>,
    /// When the blob was asked for, by the timer and by the clock that expiry follows.
    since: Instant,
    asked: Seconds,
}

pub struct HeldBlobs {
    clock: Arc<dyn Clock>,
    memory: Arc<Semaphore>,
    /// Oldest first.
    slots: Mutex<LruCache<Digest, Slot>>,
}

impl HeldBlobs {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, memory: Arc::new(Semaphore::new(MEMORY)), slots: Mutex::new(LruCache::unbounded()) }
    }

    /// Makes room for as many of these whole blobs as fit. Returns the work of fetching them, which says whether one of
    /// them turned out to be lost.
    pub fn fetch(&self, cache: SharedCache, digests: &[Digest]) -> impl Future<Output = bool> + use<> {
        let (mut slots, mut wanted, mut senders) = (self.slots.lock(), Vec::new(), Vec::new());
        for digest in digests {
            // A blob is in memory both as stored and expanded.
            let bytes = 2 * digest.size() as u32 + OVERHEAD;
            while self.memory.available_permits() < bytes as usize
                && slots.peek_lru().is_some_and(|(_, slot)| slot.since.elapsed() >= YIELDS_AFTER)
            {
                slots.pop_lru();
            }
            if !slots.contains(digest)
                && let Ok(memory) = self.memory.clone().try_acquire_many_owned(bytes)
            {
                let (sender, arrival) = oneshot::channel();
                slots.put(*digest, Slot { arrival, since: Instant::now(), asked: self.clock.now() });
                wanted.push(*digest);
                senders.push((sender, memory));
            }
        }
        async move {
            let blobs = if wanted.is_empty() { Vec::new() } else { cache.get_blobs(&wanted).await.unwrap_or_default() };
            let has_loss = blobs.iter().any(|blob| matches!(blob, Err(Error::NotFound(_))));
            for ((sender, memory), blob) in senders.into_iter().zip(blobs) {
                if let Ok(blob) = blob {
                    BYTES.fetched.add(blob.digest().size());
                    _ = sender.send((blob, memory));
                }
            }
            has_loss
        }
    }

    /// The blob, once it has arrived. `None` if it isn't being fetched, or that fails.
    pub async fn take(&self, digest: Digest) -> Option<Blob> {
        let Slot { arrival, asked, .. } = self.slots.lock().pop(&digest)?;
        let (blob, _) = arrival.await.ok().filter(|_| self.clock.now().abs_diff(asked) < HOLD_FOR)?;
        BYTES.used.add(digest.size());
        Some(blob)
    }

    pub fn drop_expired(&self) {
        let (mut slots, now) = (self.slots.lock(), self.clock.now());
        while slots.peek_lru().is_some_and(|(_, slot)| now.abs_diff(slot.asked) >= HOLD_FOR) {
            slots.pop_lru();
        }
    }
}
