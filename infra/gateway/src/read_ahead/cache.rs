//! The [`Cache`] that puts read-ahead in front of another. It passes on every call that it has nothing to add to.

use std::sync::Arc;

use async_trait::async_trait;
use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::access::Caller;
use idlecache_shared::builds::BuildList;
use idlecache_shared::cache::{
    Cache, ClientLookup, ClientWrite, Depth, Description, Lookup, ResultAhead, SharedCache, Subject, only,
};
use idlecache_shared::content::{ActionKey, ActionResult, Blob, ChunkMap, Digest, Instance, VerifiedMap};
use idlecache_shared::error::{Error, Result};

use super::build::{Build, Identity};
use super::outputs::Output;
use super::{HitOutput, ReadAhead, record};

pub struct ReadingAhead {
    pub read_ahead: Arc<ReadAhead>,
    pub cache: SharedCache,
}

/// Drops what was read ahead for some actions once their write ends, however it does.
struct Replacing<'a>(&'a ReadAhead, Vec<ActionKey>);

impl Drop for Replacing<'_> {
    fn drop(&mut self) {
        self.0.all_builds().iter().for_each(|build| build.drop_replaced(&self.1));
    }
}

impl ReadingAhead {
    fn reads_ahead(&self) -> bool {
        self.read_ahead.shared.settings.reads_ahead
    }

    /// A deployment of an earlier release has no list of builds, but keeps their records.
    fn keeps_records(&self) -> bool {
        !matches!(self.cache.build_list(), Err(Error::Denied(_)))
    }

    /// Tells the build that had a hit for this blob, if one did, and returns that build.
    fn note_read(&self, digest: Digest) -> Option<Arc<Build>> {
        let HitOutput { build, entry, output } = self.read_ahead.hit_outputs.lock().pop(&digest)?;
        build.upgrade().inspect(|build| build.note_read(entry, output))
    }

    async fn fetch_next_chunks(&self, chunk: Digest) {
        let (next, shared) = (self.read_ahead.splits.lock().note_read(chunk), &self.read_ahead.shared);
        if !next.hint.is_empty() {
            self.cache.expect_reads(&next.hint).await;
        }
        // Each by itself, so that the first doesn't wait for the last.
        next.fetch.into_iter().for_each(|chunk| shared.spawn(shared.blobs.fetch(self.cache.clone(), &[chunk])));
    }
}

fn identity(key: &ActionKey, ensure_outputs: bool, caller: &Caller, client: &RequestMetadata) -> Identity {
    // recc is one process for each action, and may name each as an invocation.
    let is_recc = client.tool_details.as_ref().is_some_and(|tool| tool.tool_name == "recc");
    Identity {
        invocation: if is_recc { String::new() } else { record::short(&client.tool_invocation_id) },
        instances: [key.instance().clone()].into_iter().chain(caller.fallback(key.instance())).collect(),
        function: key.action().function(),
        ensure_outputs,
        writer: caller.permit_write_to(key.instance()).ok().map(|()| caller.name().to_owned()),
    }
}

fn note_loss<T>(build: Option<Arc<Build>>, read: &Result<T>) {
    if let (Some(build), Err(Error::NotFound(_))) = (build, read) {
        build.drop_all();
    }
}

#[async_trait]
impl Cache for ReadingAhead {
    async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        let ClientLookup { lookup: Lookup { key, ensure_outputs }, caller, build: Some(client) } = &asked else {
            return self.cache.look_up(asked).await;
        };
        if !self.keeps_records() {
            return self.cache.look_up(asked).await;
        }
        let build = self.read_ahead.build(identity(key, *ensure_outputs, caller, client), &self.cache, client);
        let (outcome, entry) = build.look_up(&self.cache, key.action(), client).await;
        if !self.reads_ahead() {
            return outcome;
        }
        let mut hit_outputs = self.read_ahead.hit_outputs.lock();
        for output in outcome.iter().flat_map(Output::all) {
            hit_outputs.put(output.digest, HitOutput { build: Arc::downgrade(&build), entry, output });
        }
        outcome
    }

    async fn update(&self, ClientWrite { key, result, caller, build: client }: ClientWrite<'_>) -> Result<()> {
        if self.keeps_records() {
            // A write doesn't say whether its build's lookups ensure outputs.
            let [usual, other] = [true, false].map(|ensure_outputs| identity(&key, ensure_outputs, caller, &client));
            let known = self.read_ahead.known_build(&usual).or_else(|| self.read_ahead.known_build(&other));
            let is_named = !usual.invocation.is_empty();
            let build = known.or_else(|| is_named.then(|| self.read_ahead.build(usual, &self.cache, &client)));
            build.into_iter().for_each(|build| build.note_write(&self.cache, key.action(), &result));
        }
        self.put_results(vec![(key, result)], caller.name()).await
    }

    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>> {
        if !self.reads_ahead() {
            return self.cache.get_blobs(digests).await;
        }
        let builds: Vec<_> = digests.iter().map(|digest| self.note_read(*digest)).collect();
        if let [chunk] = digests {
            self.fetch_next_chunks(*chunk).await;
        }
        let (mut held, mut others) = (Vec::new(), Vec::new());
        for digest in digests {
            let blob = self.read_ahead.shared.blobs.take(*digest).await;
            others.extend(blob.is_none().then_some(*digest));
            held.push(blob);
        }
        let mut others = if others.is_empty() { Vec::new() } else { self.cache.get_blobs(&others).await? }.into_iter();
        let outcome = |blob: Option<Blob>| blob.map_or_else(|| only(Ok(Vec::from_iter(others.next()))), Ok);
        let outcomes: Vec<_> = held.into_iter().map(outcome).collect();
        builds.into_iter().zip(&outcomes).for_each(|(build, read)| note_loss(build, read));
        Ok(outcomes)
    }

    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        let build = self.note_read(digest);
        let map = self.cache.get_map(digest, depth).await;
        note_loss(build, &map);
        // Only SplitBlob looks this deep. A plain read fetches ahead by itself.
        if let (Ok(map), Depth::Objects, true) = (&map, depth, self.reads_ahead()) {
            self.read_ahead.splits.lock().add(map.clone());
        }
        map
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        let _replacing = Replacing(&self.read_ahead, results.iter().map(|(key, _)| key.clone()).collect());
        self.cache.put_results(results, writer).await
    }

    fn caller(&self) -> Caller {
        self.cache.caller()
    }

    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>> {
        self.cache.find_missing(digests, depth).await
    }

    async fn needs_upload(&self, digest: Digest) -> Result<bool> {
        self.cache.needs_upload(digest).await
    }

    async fn expect_reads(&self, chunks: &[Digest]) {
        self.cache.expect_reads(chunks).await
    }

    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        self.cache.put_blobs(blobs).await
    }

    async fn put_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        self.cache.put_chunks(chunks).await
    }

    async fn expect_map(&self, start: &[Digest]) {
        self.cache.expect_map(start).await
    }

    fn check_size(&self, size: u64) -> Result<()> {
        self.cache.check_size(size)
    }

    async fn put_map(&self, map: VerifiedMap) -> Result<()> {
        self.cache.put_map(map).await
    }

    async fn splice(&self, map: ChunkMap) -> Result<()> {
        self.cache.splice(map).await
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        self.cache.get_results(lookups).await
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        self.cache.get_results_ahead(lookups).await
    }

    async fn describe(&self, subject: Subject) -> Result<Description> {
        self.cache.describe(subject).await
    }

    async fn invalidate(&self, instance: Instance) -> Result<()> {
        self.cache.invalidate(instance).await
    }

    async fn invalidate_results(&self, instance: Instance, actions: &[Digest]) -> Result<()> {
        self.cache.invalidate_results(instance, actions).await
    }

    fn build_list(&self) -> Result<&dyn BuildList> {
        self.cache.build_list()
    }
}
