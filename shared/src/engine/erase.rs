//! Deletes single entries by their keys, for the removal of a build. Unlike [`Engine::purge`], it reads no others, and
//! so is only for entries that no pack or note copies.

use std::collections::HashSet;

use super::Engine;
use super::entry::{Body, Entry, Value, blob_key, build_ids_key, result_key, summary_key};
use super::purge::{CONCURRENT_DELETIONS, Erasable};
use crate::builds::{BuildId, BuildList};
use crate::content::{ActionKey, BuildKey, Digest, HashFn, distinct};
use crate::error::Result;
use crate::store::{Key, Record};
use crate::task::concurrently;

const KEYS_PER_READ: usize = 1000;

pub struct Erased {
    /// How many of the blobs were there.
    pub blobs: usize,
    /// Of all the blobs, and of their chunks.
    pub hashes: HashSet<Digest>,
}

impl Engine {
    /// The sizes of `blobs` are ignored.
    pub async fn erase_blobs(&self, blobs: &[Digest], store: &dyn Erasable) -> Result<Erased> {
        let mut hashes = HashSet::from_iter(blobs.iter().map(|blob| blob.with_size(0)));
        let found = self.stored(hashes.iter().copied().map(blob_key).collect()).await?;
        for entry in &found {
            let chunks = distinct(self.chunks_of(entry).await?);
            // Chunks go first, so that an attempt that fails leaves the map which names them.
            self.erase(self.stored(chunks.iter().copied().map(blob_key).collect()).await?, store).await?;
            hashes.extend(chunks);
        }
        let blobs = found.len();
        self.erase(found, store).await.map(|()| Erased { blobs, hashes })
    }

    /// For the parts of a build's record.
    pub async fn erase_results(&self, keys: &[ActionKey], store: &dyn Erasable) -> Result<()> {
        let found = self.stored(keys.iter().map(result_key).collect()).await?;
        let parts = Vec::from_iter(found.iter().flat_map(|entry| entry.value.parts(HashFn::Sha256)));
        self.erase_blobs(&parts, store).await?;
        self.erase(found, store).await
    }

    /// Takes a build out of the list, with all its parts. `id` is that of its first.
    pub async fn unlist(&self, id: BuildId, build: &BuildKey) -> Result<()> {
        let named = Vec::from_iter(Some(build.clone()).filter(|build| !build.invocation.is_empty()));
        let others = self.find(&named).await?.into_iter().map(|part| part.id).filter(|other| *other != id);
        let keys = others.map(summary_key).chain(named.iter().map(build_ids_key)).chain([summary_key(id)]);
        for entry in self.stored(keys.collect()).await? {
            self.stores.records.delete(&entry.key, entry.stamp).await?;
        }
        Ok(())
    }

    /// Also those that have expired, which linger for days.
    async fn stored(&self, keys: Vec<Key>) -> Result<Vec<Entry>> {
        let mut found = Vec::new();
        for keys in keys.chunks(KEYS_PER_READ) {
            for (key, record) in keys.iter().zip(self.stores.records.get(keys).await?) {
                let Some(Record { life, stamp, value }) = record else { continue };
                found.push(Entry {
                    key: key.clone(),
                    life,
                    stamp,
                    value: Value::parse(key, &value).unwrap_or_default(),
                });
            }
        }
        Ok(found)
    }

    async fn erase(&self, entries: Vec<Entry>, store: &dyn Erasable) -> Result<()> {
        let erase = |Entry { key, stamp, value, .. }| async move {
            // A damaged record may have had an object too.
            if matches!(value.body, Some(Body::Object(_)) | None) {
                store.erase_objects(key.as_str()).await?;
            }
            self.stores.records.delete(&key, stamp).await
        };
        concurrently(CONCURRENT_DELETIONS, entries, erase).await.map(drop)
    }
}
