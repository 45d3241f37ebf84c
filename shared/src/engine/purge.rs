//! Removes blobs for good, with every copy and every record that would still vouch for them.
//!
//! Nothing leads from a blob to those, so this reads all records. It is for an operator's own credentials: no function
//! may scan, or delete an object.

use std::collections::HashSet;

use async_trait::async_trait;

use super::Engine;
use super::entry::{Body, Entry, PACK_PREFIX, Value, blob_key};
use crate::content::{ActionResult, ChunkMap, Digest, HashFn};
use crate::error::{Result, optional};
use crate::store::{Key, OBJECT_PREFIX, Record};
use crate::task::concurrently;

pub(super) const CONCURRENT_DELETIONS: usize = 32;

/// What purging needs beyond the usual stores.
#[async_trait]
pub trait Erasable: Send + Sync {
    /// One page of all the records, and where the next starts.
    async fn records(&self, after: Option<Key>) -> Result<(Vec<(Key, Record)>, Option<Key>)>;

    /// Deletes the objects whose keys start so, and counts them.
    async fn erase_objects(&self, prefix: &str) -> Result<usize>;
}

#[derive(Debug, Default)]
pub struct Purged {
    /// The hashes of the blobs and their chunks.
    pub hashes: HashSet<Digest>,
    /// Of those.
    pub records: usize,
    pub objects: usize,
    pub packs: usize,
    /// Other large blobs, which had one of the chunks.
    pub other_blobs: usize,
    /// Results that held the bytes themselves.
    pub results: usize,
}

/// The hash in a key like `cas/v1/sha256/HASH` or `ac/v1/sha256/HASH/INSTANCE`.
fn subject(key: &Key) -> Option<Digest> {
    let mut parts = key.as_str().split('/').skip(2);
    Digest::parse(HashFn::from_name(parts.next()?).ok()?, parts.next()?, 0).ok()
}

fn entry((key, Record { life, stamp, value }): (Key, Record)) -> Option<Entry> {
    Value::parse(&key, &value).map(|value| Entry { key, life, stamp, value })
}

impl Engine {
    /// The sizes of `blobs` are ignored. It is safe to run again, and then finds what a call under way has put back.
    pub async fn purge(&self, blobs: &[Digest], store: &dyn Erasable) -> Result<Purged> {
        let mut purged = Purged::default();
        let hashes = Vec::from_iter(blobs.iter().map(|blob| blob.with_size(0)));
        // Also an expired record, which lingers for days.
        let records = self.stores.records.get(&Vec::from_iter(hashes.iter().copied().map(blob_key))).await?;
        let mut chunks = Vec::new();
        for found in hashes.iter().zip(records).filter_map(|(hash, record)| entry((blob_key(*hash), record?))) {
            chunks.extend(self.chunks_of(&found).await?);
        }
        // Chunks go first, so that an attempt that fails leaves the map which names them.
        for batch in [chunks, hashes] {
            let batch = Vec::from_iter(batch.into_iter().filter(|hash| purged.hashes.insert(*hash)).map(blob_key));
            let found = self.stores.records.get(&batch).await?;
            let erase = |(key, record): (Key, Option<Record>)| async move {
                if let Some(record) = &record {
                    self.stores.records.delete(&key, record.stamp).await?;
                }
                Ok((usize::from(record.is_some()), store.erase_objects(key.as_str()).await?))
            };
            for (records, objects) in concurrently(CONCURRENT_DELETIONS, batch.into_iter().zip(found), erase).await? {
                (purged.records, purged.objects) = (purged.records + records, purged.objects + objects);
            }
        }
        // A pack doesn't say whose bytes it has. All are only copies, and the next reads write them again.
        purged.packs = store.erase_objects(PACK_PREFIX).await?;
        let mut after = None;
        loop {
            let (page, next) = store.records(after).await?;
            let mut doomed = Vec::new();
            for found in page.into_iter().filter_map(entry).map(Entry::before_invalidation) {
                if self.is_tainted(&found, &mut purged, store).await? {
                    doomed.push(found);
                }
            }
            let delete = |it: Entry| async move { self.stores.records.delete(&it.key, it.stamp).await };
            concurrently(CONCURRENT_DELETIONS, doomed, delete).await?;
            match next {
                Some(next) => after = Some(next),
                None => return Ok(purged),
            }
        }
    }

    /// The hashes of a large blob's chunks, or none.
    pub(super) async fn chunks_of(&self, found: &Entry) -> Result<Vec<Digest>> {
        let Some(blob) = subject(&found.key).map(|hash| hash.with_size(found.value.size)).filter(|it| it.is_large())
        else {
            return Ok(Vec::new());
        };
        let map = self
            .read_document(found, blob.function(), self.expiry_policy().await?, move |it| ChunkMap::decode(blob, it));
        Ok(optional(map.await)?.iter().flat_map(ChunkMap::chunks).map(|chunk| chunk.with_size(0)).collect())
    }

    async fn is_tainted(&self, found: &Entry, purged: &mut Purged, store: &dyn Erasable) -> Result<bool> {
        let key = found.key.as_str();
        // A note would let a result hit without a look at its files, and a splice's holds some of the bytes.
        if key.starts_with("checked/") || key.starts_with("splice/") {
            return Ok(true);
        }
        if key.starts_with(OBJECT_PREFIX) {
            let is_broken = self.chunks_of(found).await?.iter().any(|chunk| purged.hashes.contains(chunk));
            purged.other_blobs += usize::from(is_broken);
            return Ok(is_broken);
        }
        let Some(function) = subject(&found.key).filter(|_| found.value.body.is_some()).map(Digest::function) else {
            return Ok(false);
        };
        let result = self
            .read_document(found, function, self.expiry_policy().await?, move |it| ActionResult::decode(function, it));
        let Some(result) = optional(result.await)? else { return Ok(false) };
        let message = result.message();
        let mut inline =
            message.output_files.iter().map(|file| &file.contents).chain([&message.stdout_raw, &message.stderr_raw]);
        let holds_it =
            inline.any(|bytes| !bytes.is_empty() && purged.hashes.contains(&function.digest(bytes).with_size(0)));
        if let Some(Body::Parts(list)) = found.value.body.as_ref().filter(|_| holds_it) {
            for key in Digest::decode_list(function, list).into_iter().flatten().map(blob_key) {
                if let Some(record) = self.stores.records.get(std::slice::from_ref(&key)).await?.pop().flatten() {
                    self.stores.records.delete(&key, record.stamp).await?;
                }
                store.erase_objects(key.as_str()).await?;
            }
        }
        purged.results += usize::from(holds_it);
        Ok(holds_it)
    }
}
