//! Sends upstream the blobs and maps that it lacks.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;

use async_trait::async_trait;
use idlecache_proto::extension::{SpliceStepRequest, SpliceStepResponse};
use idlecache_proto::reapi::compressor::Value as Compressor;
use idlecache_proto::reapi::{BatchUpdateBlobsRequest, BatchUpdateBlobsResponse, batch_update_blobs_request};
use idlecache_proto::routes::{self, Feature};
use idlecache_proto::rpc;
use idlecache_shared::cache::{BlobWrites, Depth, UploadHint};
use idlecache_shared::content::{Blob, ChunkMap, Digest, HashFn, VerifiedMap, total_size};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::limits::{KIB, MIB};
use idlecache_shared::meter::UP;
use idlecache_shared::singleflight::SingleFlight;
use idlecache_shared::task::{compute, concurrently};
use idlecache_shared::{status, wire};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Code;

use super::batcher::{Batcher, one_each};
use super::deltas::{Delta, Deltas};
use super::presence::Presence;
use super::siblings::Siblings;
use super::{Class, Client};

/// Sending a smaller blob is cheaper than asking whether it is needed.
const ASK_ABOVE: u64 = 4 * KIB as u64;
const BLOBS_PER_CALL: usize = 500;
/// A function expands what it gets, and takes 16 MiB of that in a call.
const MAX_EXPANSION: usize = 4;
/// A step verifies 64 MiB at the very least.
const MAX_SPLICE_STEPS: usize = 300;
const HEAVY_SPLICE: u64 = 64 * MIB as u64;
const STARTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub struct Uploads {
    client: Arc<Client>,
    presence: Arc<Presence>,
    deltas: Arc<Deltas>,
    batches: Batcher<HashFn, Blob, Result<()>>,
    blobs: SingleFlight<Digest, ()>,
    maps: SingleFlight<ChunkMap, ()>,
    /// By a blob's first chunk: how many of its chunks a function has hashed. A wrong count only costs time.
    hashed: Mutex<LruCache<Digest, usize>>,
    siblings: Siblings,
}

/// Whether sending these blobs takes less time than a call to ask if upstream has them. It stores none of them twice.
fn is_cheaper_to_send(digests: &[Digest]) -> bool {
    const BLOBS: usize = 16;
    const BYTES: u64 = 128 * 1024;
    digests.len() <= BLOBS && digests.iter().map(|digest| digest.size().min(BYTES + 1)).sum::<u64>() <= BYTES
}

pub fn request(function: HashFn, blobs: Vec<Blob>) -> BatchUpdateBlobsRequest {
    let item = |blob: Blob| {
        let (data, compressor) = blob.frame().map_or((blob.plain(), Compressor::Identity), |it| (it, Compressor::Zstd));
        batch_update_blobs_request::Request {
            digest: Some(blob.digest().to_wire()),
            data: data.to_vec(),
            compressor: compressor.into(),
        }
    };
    let requests = blobs.into_iter().map(item).collect();
    BatchUpdateBlobsRequest { requests, digest_function: function.to_wire(), ..Default::default() }
}

async fn send(client: Arc<Client>, function: HashFn, blobs: Vec<Blob>) -> Result<Vec<Result<()>>> {
    let (count, request) = (blobs.len(), request(function, blobs));
    let reply: BatchUpdateBlobsResponse = client.call(Class::Write, routes::BATCH_UPDATE_BLOBS, request).await?;
    let outcome = |rpc::Status { code, message, .. }| match Code::from(code) {
        Code::Ok => Ok(()),
        code => Err(client.note_item(routes::BATCH_UPDATE_BLOBS, status::to_error(code, message))),
    };
    Ok(one_each(reply.responses, count)?.into_iter().map(|it| outcome(it.status.unwrap_or_default())).collect())
}

#[async_trait]
impl BlobWrites for Uploads {
    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>> {
        let follows_a_miss = depth == Depth::Records && self.presence.recent.take_miss(digests);
        let mut digests = self.presence.in_doubt(digests, depth);
        if follows_a_miss && is_cheaper_to_send(&digests) {
            self.presence.recent.assume_absent(&digests);
        } else {
            let missing = self.presence.ask_missing(&digests, depth).await?;
            digests.retain(|digest| missing.contains(digest));
        }
        if depth == Depth::Records {
            self.siblings.expect(&digests);
        }
        Ok(digests)
    }

    async fn needs_upload(&self, digest: Digest) -> Result<bool> {
        match self.presence.recent.says(digest) {
            Some(present) => Ok(!present),
            None => Ok(!self.find_missing(&[digest], Depth::Objects).await?.is_empty()),
        }
    }

    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        let blobs: HashMap<Digest, Blob> = blobs.into_iter().map(|blob| (blob.digest(), blob)).collect();
        let digests: Vec<Digest> = blobs.keys().copied().filter(|digest| !digest.is_empty_blob()).collect();
        self.blobs.share(&digests, |digests| self.upload_absent(digests, &blobs)).await.map(drop)
    }

    async fn hint(&self, hint: UploadHint<'_>) {
        match hint {
            UploadHint::MapFollows(chunks) => self.hash_start(chunks).await,
            UploadHint::NotComing(digests) if self.siblings.arrived(digests).is_none() => self.batches.stop_waiting(),
            UploadHint::NotComing(_) => {}
        }
    }

    /// Only functions write, so upstream verifies it again.
    async fn put_map(&self, map: VerifiedMap) -> Result<()> {
        self.splice(map.into_inner()).await
    }

    async fn splice(&self, map: ChunkMap) -> Result<()> {
        self.presence.after_read(self.maps.share_one(map.clone(), || self.splice_in_steps(&map)).await)
    }
}

impl Uploads {
    pub fn new(client: &Arc<Client>, presence: Arc<Presence>, deltas: Arc<Deltas>) -> Arc<Self> {
        let (batches, (blobs, maps)) = (Batcher::new(client, send), Default::default());
        let (hashed, siblings) = (Mutex::new(LruCache::new(STARTS)), Siblings::new());
        Arc::new(Self { client: client.clone(), presence, deltas, batches, blobs, maps, hashed, siblings })
    }

    /// Has a function hash the chunks so far, so that little is left to do when the map comes. If that fails, more is.
    async fn hash_start(&self, chunks: &[Digest]) {
        let Some(first) = chunks.first().filter(|_| self.client.has(Feature::Deltas) == Some(true)) else { return };
        let size = chunks.iter().map(|chunk| chunk.size()).sum();
        let step = async {
            let start = ChunkMap::new(first.with_size(size), chunks.to_vec(), Default::default())?;
            self.splice_step(&start, true).await
        };
        if step.await == Ok(true) {
            self.hashed.lock().put(*first, chunks.len());
        }
    }

    async fn upload_absent(&self, digests: Vec<Digest>, blobs: &HashMap<Digest, Blob>) -> Result<Vec<()>> {
        let losses = self.presence.recent.losses();
        let (mut absent, mut unknown, mut stored) = (Vec::new(), Vec::new(), Vec::new());
        for digest in &digests {
            match self.presence.recent.says(*digest) {
                Some(true) => stored.push(blobs[digest].clone()),
                None if digest.size() > ASK_ABOVE => unknown.push(*digest),
                _ => absent.push(blobs[digest].clone()),
            }
        }
        // What the local cache lacks is most likely new upstream too, so it is made ready while upstream is asked.
        let likely_new =
            if let Some(local) = self.deltas.local() { local.lacking(unknown.clone()).await } else { Vec::new() };
        absent.extend(likely_new.iter().map(|digest| blobs[digest].clone()));
        let (missing, mut ready) =
            futures::try_join!(self.presence.ask_missing(&unknown, Depth::Objects), self.prepare(absent))?;
        let present: HashSet<Digest> = unknown.into_iter().filter(|digest| !missing.contains(digest)).collect();
        ready.retain(|(blob, _)| !present.contains(&blob.digest()));
        stored.extend(present.iter().map(|digest| blobs[digest].clone()));
        let likely_new = HashSet::from_iter(likely_new);
        let others = missing.difference(&likely_new);
        ready.extend(self.prepare(others.map(|digest| blobs[digest].clone()).collect()).await?);

        let (absent, wait) = (Vec::from_iter(ready.iter().map(|it| it.0.clone())), self.siblings.arrived(&digests));
        let (mut whole, mut deltas) = (Vec::new(), Vec::new());
        for (blob, delta) in ready {
            if let Some(delta) = delta { deltas.push((blob, delta)) } else { whole.push(blob) }
        }
        let as_deltas = async { self.send_whole(self.deltas.send(deltas).await?, None).await };
        futures::try_join!(self.send_whole(whole, wait), as_deltas)?;
        UP.reuse(stored.iter().map(Blob::digest));
        self.presence.recent.note(losses, absent.iter().map(|blob| (blob.digest(), true)));
        self.deltas.keep_locally(stored.into_iter().chain(absent).collect()).await?;
        Ok(vec![(); digests.len()])
    }

    /// Compresses each blob, and makes its delta if that is the better way to send it.
    async fn prepare(&self, blobs: Vec<Blob>) -> Result<Vec<(Blob, Option<Delta>)>> {
        let blobs = concurrently(8, blobs, |blob| compute(blob.digest().size(), || blob.packed())).await?;
        let mut deltas = self.deltas.make(&blobs).await?;
        Ok(blobs.iter().map(|blob| (blob.clone(), deltas.remove(&blob.digest()))).collect())
    }

    async fn send_whole(&self, blobs: Vec<Blob>, wait: Option<Instant>) -> Result<()> {
        let item = |blob: &Blob| {
            let bytes = blob.stored().len().max(blob.plain().len().div_ceil(MAX_EXPANSION));
            (blob.digest().function(), blob.clone(), (bytes + KIB / 8).max(wire::ROOM / BLOBS_PER_CALL))
        };
        self.batches.run_after(wait, blobs.iter().map(item).collect()).await?.into_iter().collect::<Result<()>>()?;
        blobs.iter().for_each(|blob| UP.carry(blob));
        Ok(())
    }

    async fn splice_in_steps(&self, map: &ChunkMap) -> Result<()> {
        let (digest, losses) = (map.digest(), self.presence.recent.losses());
        for _ in 0..MAX_SPLICE_STEPS {
            if self.splice_step(map, false).await? {
                self.presence.recent.note(losses, [(digest, true)]);
                return Ok(());
            }
        }
        Err(Error::Unavailable(format!("upstream makes no progress in verifying {digest}")))
    }

    /// Whether it is done.
    async fn splice_step(&self, map: &ChunkMap, is_start: bool) -> Result<bool> {
        let (digest, function) = (wire::from_digests(&[map.digest()]), map.digest().function());
        let (document, parts) = wire::from_document(function, map.encode().into()).await?;
        self.put_blobs(parts).await?;
        let hashed = map.chunks().first().and_then(|first| self.hashed.lock().get(first).copied());
        let unhashed = total_size(map.chunks().iter().skip(hashed.unwrap_or(0)).copied());
        let class = if unhashed > HEAVY_SPLICE { Class::Heavy } else { Class::Long };
        let hashed_chunks = hashed.unwrap_or(0) as u32;
        let (digest_function, map) = (function.to_wire(), Some(document));
        let request = SpliceStepRequest { digest_function, digest, map, is_start, hashed_chunks };
        Ok(self.client.call::<SpliceStepResponse>(class, routes::SPLICE_STEP, request).await?.done)
    }
}
