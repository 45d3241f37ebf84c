//! Counts what the cache achieves, and in [`bill`] what that costs.

pub mod bill;

use std::sync::atomic::{AtomicU64, Ordering};

use crate::content::{Blob, Digest};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// The count since the last call.
    pub fn take(&self) -> u64 {
        self.0.swap(0, Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct Meter {
    pub hits: Counter,
    pub misses: Counter,
    /// The sizes of blobs and chunks that were found present and so needed no upload, and what compression took off
    /// the others.
    pub bytes_saved: Counter,
}

/// The faults that a client was told as a miss, because a fault would have stopped it.
pub static FAULTS_AS_MISSES: Counter = Counter::new();

/// The blobs that this process has written to its storage, and those that it has read.
pub static UP: Flow = Flow::new();
pub static DOWN: Flow = Flow::new();

/// Bytes of blobs and chunks. The three add up to what would have moved whole and plain.
pub struct Flow {
    pub moved: Counter,
    /// What the receiving side had already.
    pub reused: Counter,
    pub compressed_away: Counter,
}

impl Flow {
    const fn new() -> Self {
        let [moved, reused, compressed_away] = [const { Counter::new() }; 3];
        Self { moved, reused, compressed_away }
    }

    /// Counts a blob that moved in its stored form.
    pub fn carry(&self, blob: &Blob) {
        let moved = blob.frame().unwrap_or(blob.plain()).len();
        self.moved.add(moved as u64);
        self.compressed_away.add((blob.plain().len() - moved) as u64);
    }

    pub fn reuse(&self, digests: impl IntoIterator<Item = Digest>) {
        self.reused.add(digests.into_iter().fold(0, |total, digest| digest.size().saturating_add(total)));
    }
}
