//! Which blobs are held back for whom, and which ones their senders have named as outputs.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use idlecache_shared::content::{ChunkMap, Digest};
use lru::LruCache;
use tokio::time::Instant;

use super::shelf::Shelved;

/// Past these two limits, the owner who has the most loses its oldest blob, so that none can crowd out the others. If
/// that blob was an output after all, its result is a miss.
const MOST_BLOBS: usize = 65_536;
const MOST_BYTES: u64 = 3 << 30;
const LONGEST: Duration = Duration::from_secs(3600);
const MOST_NAMES: NonZeroUsize = NonZeroUsize::new(131_072).unwrap();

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

/// One owner's blobs, oldest first.
struct Owned {
    /// By their digests without the size, since HTTP names an action by its hash alone.
    entries: LruCache<Digest, Entry>,
    bytes: u64,
}

pub struct Held {
    /// Only those that have a blob.
    owners: HashMap<u64, Owned>,
    /// Recent outputs, as in [`name`]. The value is true for a tree whose files were all added after it.
    names: LruCache<(u64, u128), bool>,
}

/// Half of a hash is too much to forge, and halves the memory.
fn name(owner: u64, digest: Digest) -> (u64, u128) {
    (owner, u128::from_le_bytes(digest.hash().as_chunks().0[0]))
}

impl Default for Held {
    fn default() -> Self {
        Self { owners: HashMap::new(), names: LruCache::sparse(MOST_NAMES) }
    }
}

impl Held {
    pub fn add(&mut self, owner: u64, digest: Digest, content: Content) {
        let bytes = match &content {
            Content::Whole(_) => digest.size(),
            Content::Large(map) => size_of_val(map.chunks()) as u64,
        };
        let arrivals = self.remove(owner, digest).map_or(0, |(_, earlier)| earlier).saturating_add(1);
        let owned = self.owners.entry(owner).or_insert_with(|| Owned { entries: LruCache::unbounded(), bytes: 0 });
        owned.entries.put(digest.with_size(0), Entry { content, bytes, arrivals, since: Instant::now() });
        owned.bytes += bytes;
        while let Some((owner, oldest)) = self.next_to_drop() {
            self.remove(owner, oldest);
        }
    }

    /// Drops the oldest blob of the owner who has the most. False if there is none.
    pub fn make_room(&mut self) -> bool {
        let largest = self.owners.iter().max_by_key(|(_, owned)| owned.bytes);
        let oldest = largest.and_then(|(owner, owned)| Some((*owner, *owned.entries.peek_lru()?.0)));
        oldest.and_then(|(owner, digest)| self.remove(owner, digest)).is_some()
    }

    fn next_to_drop(&self) -> Option<(u64, Digest)> {
        let all = || self.owners.iter();
        let is_too_old = |owned: &Owned| owned.entries.peek_lru().is_some_and(|(_, it)| it.since.elapsed() > LONGEST);
        let (owner, owned) = if all().map(|(_, owned)| owned.entries.len()).sum::<usize>() > MOST_BLOBS {
            all().max_by_key(|(_, owned)| owned.entries.len())?
        } else if all().map(|(_, owned)| owned.bytes).sum::<u64>() > MOST_BYTES {
            all().max_by_key(|(_, owned)| owned.bytes)?
        } else {
            all().find(|(_, owned)| is_too_old(owned))?
        };
        Some((*owner, *owned.entries.peek_lru()?.0))
    }

    pub fn get(&self, owner: u64, digest: Digest) -> Option<Content> {
        Some(self.owners.get(&owner)?.entries.peek(&digest.with_size(0))?.content.clone())
    }

    /// The same, for one of the times that it has arrived.
    pub fn claim(&mut self, owner: u64, digest: Digest) -> Option<Content> {
        let entry = self.owners.get_mut(&owner)?.entries.peek_mut(&digest.with_size(0))?;
        entry.arrivals -= 1;
        if entry.arrivals > 0 { Some(entry.content.clone()) } else { Some(self.remove(owner, digest)?.0) }
    }

    /// Returns it with its count of arrivals.
    pub fn remove(&mut self, owner: u64, digest: Digest) -> Option<(Content, u32)> {
        let owned = self.owners.get_mut(&owner)?;
        let entry = owned.entries.pop(&digest.with_size(0))?;
        owned.bytes -= entry.bytes;
        if owned.entries.is_empty() {
            self.owners.remove(&owner);
        }
        Some((entry.content, entry.arrivals))
    }

    pub fn has_any(&self, owner: u64) -> bool {
        self.owners.contains_key(&owner)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sha256;

    #[tokio::test(start_paused = true)]
    async fn an_owner_who_sends_too_much_loses_only_its_own_blobs_and_all_go_after_an_hour() {
        let (mut held, digest) = (Held::default(), |number: usize| sha256(&number.to_le_bytes()));
        let content = || Content::Large(ChunkMap::whole(digest(0)).unwrap());
        held.add(1, digest(0), content());
        (0..MOST_BLOBS).for_each(|number| held.add(2, digest(number), content()));
        let has =
            |held: &Held| [(1, 0), (2, 0), (2, 1)].map(|(owner, number)| held.get(owner, digest(number)).is_some());
        assert_eq!(has(&held), [true, false, true]);
        tokio::time::advance(2 * LONGEST).await;
        held.add(2, digest(0), content());
        assert_eq!(has(&held), [false, true, false]);
    }
}
