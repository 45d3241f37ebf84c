//! Describes entries without counting as their use, and invalidates results.

use async_trait::async_trait;

use super::Engine;
use super::entry::{blob_key, result_key};
use crate::access::{Caller, Rights};
use crate::builds::{BuildList, history_is_off};
use crate::cache::{Administration, Content, Description, GENERATION_LEASE, Subject};
use crate::content::{ActionResult, BuildKey, ChunkMap, Digest, Instance};
use crate::error::{Error, Result};

/// Returns once no process can rely on what it read before the write.
async fn and_wait(write: impl Future<Output = Result<()>>) -> Result<()> {
    write.await?;
    tokio::time::sleep(GENERATION_LEASE).await;
    Ok(())
}

#[async_trait]
impl Administration for Engine {
    fn caller(&self) -> Caller {
        Caller::anonymous(Rights::Write)
    }

    fn build_list(&self) -> Result<&dyn BuildList> {
        if self.keeps_history { Ok(self) } else { Err(history_is_off()) }
    }

    async fn try_renewal(&self, digest: Digest) -> Result<bool> {
        let policy = self.expiry_policy().await?;
        let record = self.load_metadata(&[digest], policy).await?.0.pop().filter(|_| !digest.is_large());
        let record = record.ok_or_else(|| Error::absent(digest))?;
        self.renew_whole(record, policy).await?.map(|_| true).ok_or_else(|| Error::absent(digest))
    }

    async fn describe(&self, subject: Subject) -> Result<Description> {
        let policy = self.expiry_policy().await?;
        let (key, named) = match &subject {
            Subject::Blob(digest) => (blob_key(*digest), *digest),
            Subject::Result(key) if !self.may_have(key) => return Err(Error::absent(key.action().hex())),
            Subject::Result(key) => (result_key(key), key.action()),
        };
        if matches!(subject, Subject::Blob(_)) && named.with_size(0).is_empty_blob() {
            let (digest, life) = (named.with_size(0), policy.fresh());
            return Ok(Description { digest, renewed: life.written, expires: life.expires, content: Content::Whole });
        }
        let entry = self.load_one(key).await?.ok_or_else(|| Error::absent(named.hex()))?;
        let is_tombstone = entry.value.body.is_none();
        let entry = entry.before_invalidation();
        let (digest, function) = (named.with_size(entry.value.size), named.function());
        let content = match subject {
            Subject::Blob(_) if !digest.is_large() => Content::Whole,
            Subject::Blob(_) => Content::Chunks(
                self.read_document(&entry, function, policy, move |it| ChunkMap::decode(digest, it)).await?,
            ),
            Subject::Result(_) if entry.value.body.is_none() => return Err(Error::Invalidated(named.hex())),
            Subject::Result(key) => {
                let result = self.read_document(&entry, function, policy, move |it| ActionResult::decode(function, it));
                let (instance, writer) = (key.instance(), entry.value.writer.clone());
                let invalidations = self.invalidations(vec![instance]).await?[0];
                let is_invalidated =
                    is_tombstone || self.are_invalidated(&[(instance, &entry, invalidations)]).await?[0];
                Content::Result { result: result.await?.written_by(entry.build(instance)), is_invalidated, writer }
            }
        };
        Ok(Description { digest, renewed: entry.life.written, expires: policy.end(entry.life), content })
    }

    async fn invalidate(&self, instance: Instance) -> Result<()> {
        and_wait(self.start_generation(&instance)).await
    }

    async fn invalidate_build(&self, build: &BuildKey) -> Result<bool> {
        and_wait(self.mark_build(build)).await.map(|()| true)
    }

    async fn invalidate_results(&self, instance: Instance, actions: &[Digest]) -> Result<()> {
        and_wait(self.replace_with_tombstones(&instance, actions)).await
    }
}
