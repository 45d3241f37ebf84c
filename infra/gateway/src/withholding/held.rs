//! Which blobs are held back for whom, and which ones their senders have named as outputs.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use idlecache_shared::content::{ChunkMap, Digest};
use lru::LruCache;
use tokio::time::Instant;

use super::shelf::Shelved;

/// Past any of these limits, the oldest blob is dropped. If it was an output after all, its result is a miss.
const MOST_BLOBS: usize = 65_536;
const MOST_BYTES: u64 = 4 << 30;
const LONGEST: Duration = Duration::from_secs(3600);
const MOST_NAMES: NonZeroUsize = NonZeroUsize::new(131_072).unwrap();

/// The owner, and a digest without its size, since HTTP names an action by its hash alone.
type Key = (u64, Digest);

#[derive(Clone)]
pub enum Content {
    Whole(Shelved),
    /// Its chunks are held by themselves, or are in the cache.
    Large(ChunkMap),
}

struct Entry {
    content: Content,
    /// What it takes on the shelf.
    bytes: u64,
    /// How many uploads of it no result has claimed yet. Two builds may run the same action at once.
    arrivals: u32,
    since: Instant,
}

pub struct Held {
    entries: LruCache<Key, Entry>,
    bytes: u64,
    counts_by_owner: HashMap<u64, usize>,
    /// Recent outputs, as in [`name`]. The value is true for a tree whose files were all added after it.
    names: LruCache<(u64, u128), bool>,
}

fn key(owner: u64, digest: Digest) -> Key {
    (owner, digest.with_size(0))
}

/// Half of a hash is too much to forge, and halves the memory.
fn name(owner: u64, digest: Digest) -> (u64, u128) {
    (owner, u128::from_le_bytes(digest.hash().as_chunks().0[0]))
}

impl Default for Held {
    fn default() -> Self {
        let names = LruCache::sparse(MOST_NAMES);
        Self { entries: LruCache::unbounded(), bytes: 0, counts_by_owner: HashMap::new(), names }
    }
}

impl Held {
    pub fn add(&mut self, owner: u64, digest: Digest, content: Content) {
        let bytes = match &content {
            Content::Whole(_) => digest.size(),
            Content::Large(map) => size_of_val(map.chunks()) as u64,
        };
        let earlier = self.remove_key(key(owner, digest)).map_or(0, |entry| entry.arrivals);
        let entry = Entry { content, bytes, arrivals: earlier.saturating_add(1), since: Instant::now() };
        self.entries.put(key(owner, digest), entry);
        self.bytes += bytes;
        *self.counts_by_owner.entry(owner).or_default() += 1;
        while let Some((&oldest, entry)) = self.entries.peek_lru()
            && (self.entries.len() > MOST_BLOBS || self.bytes > MOST_BYTES || entry.since.elapsed() > LONGEST)
        {
            self.remove_key(oldest);
        }
    }

    pub fn get(&self, owner: u64, digest: Digest) -> Option<Content> {
        self.entries.peek(&key(owner, digest)).map(|entry| entry.content.clone())
    }

    /// The same, for one of the times that it has arrived.
    pub fn claim(&mut self, owner: u64, digest: Digest) -> Option<Content> {
        let entry = self.entries.peek_mut(&key(owner, digest))?;
        entry.arrivals -= 1;
        if entry.arrivals > 0 {
            return Some(entry.content.clone());
        }
        self.remove_key(key(owner, digest)).map(|entry| entry.content)
    }

    pub fn remove(&mut self, owner: u64, digest: Digest) {
        self.remove_key(key(owner, digest));
    }

    fn remove_key(&mut self, key: Key) -> Option<Entry> {
        let entry = self.entries.pop(&key)?;
        self.bytes -= entry.bytes;
        let count = self.counts_by_owner.remove(&key.0).unwrap_or(1) - 1;
        self.counts_by_owner.extend((count > 0).then_some((key.0, count)));
        Some(entry)
    }

    pub fn has_any(&self, owner: u64) -> bool {
        self.counts_by_owner.contains_key(&owner)
    }

    /// Notes that these are outputs, so that they are stored at once if they arrive later.
    pub fn note_outputs(&mut self, owner: u64, outputs: &[Digest]) {
        for output in outputs {
            // A tree keeps its place, which shows that its files are still known.
            if !self.knows_tree(owner, *output) {
                self.names.put(name(owner, *output), false);
            }
        }
    }

    /// The tree is forgotten before any of its files.
    pub fn note_tree(&mut self, owner: u64, tree: Digest, files: &[Digest]) {
        self.names.put(name(owner, tree), true);
        self.note_outputs(owner, files);
    }

    pub fn is_output(&self, owner: u64, digest: Digest) -> bool {
        self.names.contains(&name(owner, digest))
    }

    /// Whether all its files have been known as outputs since it arrived.
    pub fn knows_tree(&self, owner: u64, tree: Digest) -> bool {
        self.names.peek(&name(owner, tree)) == Some(&true)
    }
}
