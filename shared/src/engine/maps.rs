//! Large blobs: their chunk maps, and the verification of a map that a client claims.

use std::collections::HashMap;

use futures::future::{BoxFuture, FutureExt};

use super::Engine;
use super::check::CheckReuse;
use super::entry::{Body, Entry, Value, blob_key, note_key};
use super::expiry::ExpiryPolicy;
use super::presence::BlobMetadata;
use crate::clock::{HOUR, Seconds};
use crate::content::{Blob, ChunkMap, Digest, Encoding, ResumableHash, VerifiedMap, distinct};
use crate::error::{Error, Result};
use crate::limits::{MAP_CHUNKS, MIB};
use crate::store::{Key, Life};
use crate::task::compute;
use crate::transfer::{Lease, Reader};

/// A splice notes its progress this often, so that a call that runs out of time loses little.
const STEP: u64 = 64 * MIB as u64;
const KEEP_PROGRESS_FOR: Seconds = HOUR;

impl Engine {
    pub(super) async fn read_map(&self, digest: Digest, policy: ExpiryPolicy) -> Result<(Entry, ChunkMap)> {
        let entry = self.load_blobs(&[digest]).await?.pop().flatten().filter(|_| digest.is_large());
        let entry = entry.ok_or_else(|| Error::absent(digest))?;
        let map = self.read_document(&entry, digest.function(), policy, move |it| ChunkMap::decode(digest, it)).await?;
        Ok((entry, map))
    }

    /// Reads a map, and extends its life.
    pub(super) async fn use_map(&self, digest: Digest, policy: ExpiryPolicy) -> Result<ChunkMap> {
        let (entry, map) = self.read_map(digest, policy).await?;
        self.renew_after_read(vec![BlobMetadata::of(digest, &entry)], policy).await;
        Ok(map)
    }

    pub(super) fn renew_map(&self, digest: Digest, policy: ExpiryPolicy) -> BoxFuture<'_, Result<Life>> {
        async move {
            let (entry, map) = self.read_map(digest, policy).await?;
            self.renew_document(&entry, digest.function(), map.chunks(), policy).await
        }
        .boxed()
    }

    pub(super) async fn store_map(&self, map: VerifiedMap) -> Result<()> {
        let map = map.into_inner();
        let (value, life) = self.write_document(map.digest(), map.encode().into(), map.chunks()).await?;
        self.stores.records.put(vec![value.into_record(blob_key(map.digest()), life)]).await
    }

    pub(super) async fn verify_and_store(&self, claim: &ChunkMap) -> Result<()> {
        let (digest, policy) = (claim.digest(), self.expiry_policy().await?);
        if digest.is_empty_blob() || self.check(&[digest], CheckReuse::Never, policy).await?.is_empty() {
            return Ok(());
        }
        let map = self.flatten(claim, policy).await?;
        if !digest.is_large() {
            let reader = Reader::over(self.as_cache(), map.clone(), map.bytes(), Encoding::Plain, Lease::default());
            let plain = reader.read_to_end().await?;
            let blob = compute(digest.size(), move || Blob::verify(digest, plain.into())).await?;
            return self.store_blobs(vec![blob]).await;
        }
        let hash = self.hash_in_steps(&map).await?;
        self.store_map(map.verified_by(hash)?).await
    }

    /// Makes sure of the chunks, and replaces each large one by its own chunks. So stored maps never nest.
    async fn flatten(&self, map: &ChunkMap, policy: ExpiryPolicy) -> Result<ChunkMap> {
        let missing = self.check_records(&distinct(map.chunks().iter().copied()), policy).await?;
        if let Some(chunk) = map.chunks().iter().find(|chunk| missing.contains(chunk)) {
            return Err(Error::absent(format_args!("the chunk {chunk}")));
        }
        let (mut chunks, mut inner) = (Vec::new(), HashMap::new());
        for chunk in map.chunks() {
            if chunk.is_large() && !inner.contains_key(chunk) {
                inner.insert(*chunk, self.read_map(*chunk, policy).await?.1);
            }
            chunks.extend_from_slice(inner.get(chunk).map_or(std::slice::from_ref(chunk), ChunkMap::chunks));
            MAP_CHUNKS.check(chunks.len())?;
        }
        ChunkMap::new(map.digest(), chunks, map.chunking())
    }

    async fn hash_in_steps(&self, map: &ChunkMap) -> Result<ResumableHash> {
        let (digest, key) = (map.digest(), progress_key(map));
        let progress = if digest.size() > STEP { self.load_one(key.clone()).await? } else { None };
        let saved = progress.and_then(|entry| match entry.value.body {
            Some(Body::Document(saved)) => ResumableHash::restore(digest, &saved),
            _ => None,
        });
        let mut hash = saved.unwrap_or_else(|| ResumableHash::new(digest));
        let mut noted = hash.position();
        let mut reader =
            Reader::over(self.as_cache(), map.clone(), noted..digest.size(), Encoding::Plain, Lease::default());
        while let Some(piece) = reader.next().await? {
            hash = compute(piece.len() as u64, move || {
                hash.update(&piece);
                Ok(hash)
            })
            .await?;
            if hash.position() >= noted + STEP && hash.position() < digest.size() {
                let now = self.clock.now();
                let note = Value::new(digest.size(), Body::Document(hash.save().into()));
                let life = Life { written: now, expires: now + KEEP_PROGRESS_FOR };
                self.stores.records.put(vec![note.into_record(key.clone(), life)]).await?;
                noted = hash.position();
            }
        }
        Ok(hash)
    }
}

/// Progress holds for one list of chunks, and for one release: the hashers' saved forms aren't stable.
fn progress_key(map: &ChunkMap) -> Key {
    let mut subject = blake3::Hasher::new();
    subject.update(env!("CARGO_PKG_VERSION").as_bytes()).update(blob_key(map.digest()).as_str().as_bytes());
    note_key("splice", subject.update(&map.encode()).finalize())
}
