//! The layer that answers lookups and reads from what was fetched ahead.

use std::sync::Arc;

use async_trait::async_trait;
use idlecache_shared::cache::{ActionResults, BlobReads, ClientLookup, Depth, Lookup, ResultAhead, SharedCache, only};
use idlecache_shared::content::{ActionKey, ActionResult, Blob, ChunkMap, Digest};
use idlecache_shared::error::{Error, Result};

use super::follower::{Follower, Scope};
use super::outputs::Output;
use super::{HitOutput, ReadAhead};
use crate::build_records::Identity;

pub struct ReadingAhead {
    pub read_ahead: Arc<ReadAhead>,
    pub cache: SharedCache,
}

/// Drops what was read ahead for some actions once their write ends, however it does.
struct Replacing<'a>(&'a ReadAhead, Vec<ActionKey>);

impl Drop for Replacing<'_> {
    fn drop(&mut self) {
        self.0.followers.lock().iter().for_each(|(_, follower)| follower.drop_replaced(&self.1));
    }
}

impl ReadingAhead {
    fn follower(&self, ClientLookup { lookup, caller, build }: &ClientLookup) -> Option<Arc<Follower>> {
        let Lookup { key, ensure_outputs, .. } = lookup;
        let build = Identity::of(key.instance(), caller, build.as_ref()?);
        let recorder = self.read_ahead.recorders.known(&build)?;
        let instances = [key.instance().clone()].into_iter().chain(caller.fallback(key.instance())).collect();
        let scope = Scope { build, instances, function: key.action().function(), ensure_outputs: *ensure_outputs };
        self.read_ahead.follower(scope, recorder)
    }

    /// Tells the build that had a hit for this blob, if one did, and returns that build.
    fn note_read(&self, digest: Digest) -> Option<Arc<Follower>> {
        let HitOutput { build, action, output } = self.read_ahead.hit_outputs.lock().pop(&digest)?;
        build.upgrade().inspect(|build| build.note_read(action, output))
    }

    async fn fetch_next_chunks(&self, chunk: Digest) {
        let Some((hint, fetch)) = self.read_ahead.splits.lock().note_read(chunk) else { return };
        if let Some(hint) = hint {
            self.cache.reads.expect_reads(&hint).await;
        }
        // Each by itself, so that the first doesn't wait for the last.
        let shared = &self.read_ahead.shared;
        fetch.into_iter().for_each(|chunk| shared.spawn(shared.blobs.guess(self.cache.clone(), &[chunk])));
    }
}

fn note_loss<T>(build: Option<Arc<Follower>>, read: &Result<T>) {
    if let (Some(build), Err(Error::NotFound(_))) = (build, read) {
        build.drop_all();
    }
}

#[async_trait]
impl ActionResults for ReadingAhead {
    async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        let Some(build) = self.follower(&asked) else { return self.cache.results.look_up(asked).await };
        let action = asked.lookup.key.action();
        let result = build.look_up(&self.cache, action).await?;
        let mut hit_outputs = self.read_ahead.hit_outputs.lock();
        for output in Output::all(&result) {
            hit_outputs.put(output.digest, HitOutput { build: Arc::downgrade(&build), action, output });
        }
        Ok(result)
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        let _replacing = Replacing(&self.read_ahead, results.iter().map(|(key, _)| key.clone()).collect());
        self.cache.results.put_results(results, writer).await
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        self.cache.results.get_results(lookups).await
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        self.cache.results.get_results_ahead(lookups).await
    }

    fn check_writes(&self) -> Result<()> {
        self.cache.results.check_writes()
    }
}

#[async_trait]
impl BlobReads for ReadingAhead {
    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>> {
        let builds: Vec<_> = digests.iter().map(|digest| self.note_read(*digest)).collect();
        if let [chunk] = digests {
            self.fetch_next_chunks(*chunk).await;
        }
        let (mut held, mut others) = (Vec::new(), Vec::new());
        for digest in digests {
            let blob = self.read_ahead.shared.blobs.take_guessed(*digest).await;
            others.extend(blob.is_none().then_some(*digest));
            held.push(blob);
        }
        let mut others =
            if others.is_empty() { Vec::new() } else { self.cache.reads.get_blobs(&others).await? }.into_iter();
        let outcome = |blob: Option<Blob>| blob.map_or_else(|| only(Ok(Vec::from_iter(others.next()))), Ok);
        let outcomes: Vec<_> = held.into_iter().map(outcome).collect();
        builds.into_iter().zip(&outcomes).for_each(|(build, read)| note_loss(build, read));
        Ok(outcomes)
    }

    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        let build = self.note_read(digest);
        let map = self.cache.reads.get_map(digest, depth).await;
        note_loss(build, &map);
        // Only SplitBlob looks this deep. A plain read fetches ahead by itself.
        if let (Ok(map), Depth::Objects) = (&map, depth) {
            let hint = self.read_ahead.splits.lock().add(map.clone());
            self.cache.reads.expect_reads(&hint).await;
        }
        map
    }

    async fn expect_reads(&self, chunks: &[Digest]) {
        self.cache.reads.expect_reads(chunks).await
    }
}
