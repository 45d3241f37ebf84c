//! Which chunks a client will read after SplitBlob. Bazel reads them one after another, each in a call of its own.

use std::collections::VecDeque;

use idlecache_shared::content::{ChunkMap, Digest};
use idlecache_shared::limits::MIB;

/// How many blobs that were split are followed at once, and how many chunks they may have together.
const BLOBS: usize = 32;
const ALL_CHUNKS: usize = 200_000;
/// How far a client's next chunk may lie from its last. It passes over those that it has.
const REACH: usize = 256;
/// The bytes that are fetched ahead double with each chunk that is read in turn, from the first of these to the second.
const WINDOW: (u64, u64) = (MIB as u64, 12 * MIB as u64);
/// The chunks that one call gets presigned URLs for.
const CHUNKS_PER_HINT: usize = 400;

struct Split {
    map: ChunkMap,
    /// The chunk that the client should read next, the first that isn't being fetched, and the first without a hint.
    next: usize,
    unfetched: usize,
    unhinted: usize,
    window: u64,
}

/// What to do about a read.
#[derive(Default)]
pub struct Next {
    /// For [`Cache::expect_reads`](idlecache_shared::cache::Cache::expect_reads).
    pub hint: Vec<Digest>,
    pub fetch: Vec<Digest>,
}

/// The latest first.
#[derive(Default)]
pub struct Splits(VecDeque<Split>);

impl Splits {
    pub fn add(&mut self, map: ChunkMap) {
        self.0.retain(|split| split.map.digest() != map.digest());
        self.0.push_front(Split { map, next: 0, unfetched: 0, unhinted: 0, window: 0 });
        while self.0.len() > BLOBS || self.0.iter().map(|split| split.map.chunks().len()).sum::<usize>() > ALL_CHUNKS {
            self.0.pop_back();
        }
    }

    pub fn note_read(&mut self, digest: Digest) -> Next {
        let find = |(index, split): (usize, &Split)| {
            Some((index, split.map.chunks()[split.next..].iter().take(REACH).position(|chunk| *chunk == digest)?))
        };
        let Some((index, skipped)) = self.0.iter().enumerate().find_map(find) else { return Next::default() };
        let next = self.0[index].advance(skipped);
        self.0.retain(|split| split.next < split.map.chunks().len());
        next
    }
}

impl Split {
    fn advance(&mut self, skipped: usize) -> Next {
        let (chunks, read) = (self.map.chunks(), self.next + skipped);
        // A client that skips chunks has most of the blob already.
        self.window = if skipped == 0 { (2 * self.window).clamp(WINDOW.0, WINDOW.1) } else { 0 };
        self.next = read + 1;
        let mut bytes = 0;
        let in_window = chunks[self.next..].iter().take(CHUNKS_PER_HINT / 4).take_while(|chunk| {
            let start = bytes;
            bytes += chunk.size();
            start < self.window
        });
        let end = self.next + in_window.count();
        let fetch = chunks[self.unfetched.clamp(self.next, end)..end].to_vec();
        self.unfetched = self.unfetched.max(end);
        let mut hint = Vec::new();
        if end > self.unhinted {
            hint.extend(chunks[self.unhinted.max(read)..].iter().take(CHUNKS_PER_HINT));
            self.unhinted = self.unhinted.max(read) + hint.len();
        }
        Next { hint, fetch }
    }
}
