//! Sends upstream the blobs and maps that it lacks.

use std::collections::HashMap;
use std::sync::Arc;

use idlecache_proto::extension::{SpliceStepRequest, SpliceStepResponse};
use idlecache_proto::reapi::compressor::Value as Compressor;
use idlecache_proto::reapi::{BatchUpdateBlobsRequest, BatchUpdateBlobsResponse, batch_update_blobs_request};
use idlecache_proto::routes;
use idlecache_shared::cache::Depth;
use idlecache_shared::content::{Blob, ChunkMap, Digest, HashFn};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::limits::KIB;
use idlecache_shared::meter::UP;
use idlecache_shared::singleflight::SingleFlight;
use idlecache_shared::task::{compute, concurrently};
use idlecache_shared::{status, wire};
use tonic::Code;

use super::batcher::{Batcher, one_each};
use super::siblings::Siblings;
use super::{Class, Client, Upstream};

/// Sending a smaller blob is cheaper than asking whether it is needed.
const ASK_ABOVE: u64 = 4 * KIB as u64;
const BLOBS_PER_CALL: usize = 500;
/// A function expands what it gets, and takes 16 MiB of that in a call.
const MAX_EXPANSION: usize = 4;
/// A step verifies 64 MiB at the very least.
const MAX_SPLICE_STEPS: usize = 300;

pub struct Uploader {
    batches: Batcher<HashFn, Blob, Result<()>>,
    blobs: SingleFlight<Digest, ()>,
    maps: SingleFlight<ChunkMap, ()>,
    pub siblings: Siblings,
}

impl Uploader {
    pub fn new(client: &Arc<Client>) -> Self {
        Self {
            batches: Batcher::new(client, send),
            blobs: SingleFlight::default(),
            maps: SingleFlight::default(),
            siblings: Siblings::new(),
        }
    }
}

async fn send(client: Arc<Client>, function: HashFn, blobs: Vec<Blob>) -> Result<Vec<Result<()>>> {
    let count = blobs.len();
    let item = |blob: Blob| {
        let (data, compressor) = blob.frame().map_or((blob.plain(), Compressor::Identity), |it| (it, Compressor::Zstd));
        batch_update_blobs_request::Request {
            digest: Some(blob.digest().to_wire()),
            data: data.to_vec(),
            compressor: compressor.into(),
        }
    };
    let requests = blobs.into_iter().map(item).collect();
    let request = BatchUpdateBlobsRequest { requests, digest_function: function.to_wire(), ..Default::default() };
    let reply: BatchUpdateBlobsResponse = client.call(Class::Write, routes::BATCH_UPDATE_BLOBS, request).await?;
    let outcomes = one_each(reply.responses, count)?.into_iter().map(|response| response.status.unwrap_or_default());
    Ok(outcomes
        .map(
            |it| {
                if Code::from(it.code) == Code::Ok { Ok(()) } else { Err(status::to_error(it.code.into(), it.message)) }
            },
        )
        .collect())
}

impl Upstream {
    pub(super) async fn upload_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        let blobs: HashMap<Digest, Blob> = blobs.into_iter().map(|blob| (blob.digest(), blob)).collect();
        let digests: Vec<Digest> = blobs.keys().copied().filter(|digest| !digest.is_empty_blob()).collect();
        self.uploads.blobs.share(&digests, |digests| self.upload_absent(digests, &blobs)).await.map(drop)
    }

    async fn upload_absent(&self, digests: Vec<Digest>, blobs: &HashMap<Digest, Blob>) -> Result<Vec<()>> {
        let losses = self.recent.losses();
        let (mut absent, mut unknown, mut stored) = (Vec::new(), Vec::new(), Vec::new());
        for digest in &digests {
            match self.recent.says(*digest) {
                Some(true) => stored.push(blobs[digest].clone()),
                None if digest.size() > ASK_ABOVE => unknown.push(*digest),
                _ => absent.push(blobs[digest].clone()),
            }
        }
        let missing = self.ask_missing(&unknown, Depth::Objects).await?;
        for digest in unknown {
            if missing.contains(&digest) { &mut absent } else { &mut stored }.push(blobs[&digest].clone());
        }

        let absent = concurrently(8, absent, |blob| compute(blob.digest().size(), || blob.packed())).await?;
        let item = |blob: &Blob| {
            let bytes = blob.frame().unwrap_or(blob.plain()).len().max(blob.plain().len().div_ceil(MAX_EXPANSION));
            (blob.digest().function(), blob.clone(), (bytes + KIB / 8).max(wire::ROOM / BLOBS_PER_CALL))
        };
        let (items, wait) = (absent.iter().map(item).collect(), self.uploads.siblings.arrived(&digests));

        self.uploads.batches.run_after(wait, items).await?.into_iter().collect::<Result<()>>()?;
        UP.reuse(stored.iter().map(Blob::digest));
        absent.iter().for_each(|blob| UP.carry(blob));
        self.recent.note(losses, absent.iter().map(|blob| (blob.digest(), true)));
        if let Some(local) = &self.local {
            local.put(stored.into_iter().chain(absent).collect()).await;
        }
        Ok(vec![(); digests.len()])
    }

    pub(super) async fn upload_map(&self, map: &ChunkMap) -> Result<()> {
        self.uploads.maps.share_one(map.clone(), || self.splice_in_steps(map)).await
    }

    async fn splice_in_steps(&self, map: &ChunkMap) -> Result<()> {
        let (digest, losses) = (map.digest(), self.recent.losses());
        let (document, parts) = wire::from_document(digest.function(), map.encode().into()).await?;
        self.upload_blobs(parts).await?;
        let digest_function = digest.function().to_wire();
        let request = SpliceStepRequest { digest_function, digest: wire::from_digests(&[digest]), map: Some(document) };
        for _ in 0..MAX_SPLICE_STEPS {
            if self.client.call::<SpliceStepResponse>(Class::Long, routes::SPLICE_STEP, request.clone()).await?.done {
                self.recent.note(losses, [(digest, true)]);
                return Ok(());
            }
        }
        Err(Error::Unavailable(format!("upstream makes no progress in verifying {digest}")))
    }
}
