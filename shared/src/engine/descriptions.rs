//! What is stored of an entry, without counting as its use.

use super::Engine;
use super::entry::{blob_key, result_key};
use crate::cache::{Content, Description, Subject};
use crate::content::{ActionResult, ChunkMap};
use crate::error::{Error, Result};

impl Engine {
    pub(super) async fn description(&self, subject: Subject) -> Result<Description> {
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
        let (digest, function) = (named.with_size(entry.value.size), named.function());
        let content = match subject {
            Subject::Blob(_) if !digest.is_large() => Content::Whole,
            Subject::Blob(_) => Content::Chunks(
                self.read_document(&entry, function, policy, move |it| ChunkMap::decode(digest, it)).await?,
            ),
            Subject::Result(_) if entry.value.body.is_none() => return Err(Error::invalidated(named.hex())),
            Subject::Result(key) => Content::Result {
                result: self
                    .read_document(&entry, function, policy, move |it| ActionResult::decode(function, it))
                    .await?,
                writer: entry.value.writer.clone(),
                is_invalidated: entry.is_invalidated(self.generations(vec![key.instance()]).await?[0]),
            },
        };
        Ok(Description { digest, renewed: entry.life.written, expires: policy.end(entry.life), content })
    }
}
