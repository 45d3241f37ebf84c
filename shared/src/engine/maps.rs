//! The chunk maps of large blobs.

use futures::future::{BoxFuture, FutureExt};

use super::Engine;
use super::entry::{Entry, blob_key};
use super::expiry::ExpiryPolicy;
use super::presence::BlobMetadata;
use crate::content::{ChunkMap, Digest, VerifiedMap};
use crate::error::{Error, Result};
use crate::store::Life;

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
}
