//! Chunk maps and action results as they are stored: in their record, or, if too long for that, in blobs.

use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt};

use super::Engine;
use super::blobs::Promise;
use super::entry::{Body, Entry, Value};
use super::expiry::ExpiryPolicy;
use crate::content::{Blob, Digest, HashFn, MAX_CHUNK, compression, distinct};
use crate::error::{Error, Result, optional};
use crate::limits::{KIB, RESULT_SIZE};
use crate::store::Life;
use crate::task::compute;

/// Writing 8 KiB to DynamoDB costs as much as one PUT to S3, but a lookup in S3 is slow and happens many times.
const MAX_IN_RECORD: usize = 32 * KIB;

impl Value {
    /// The blobs that hold the document, if its record doesn't.
    pub(super) fn parts(&self, function: HashFn) -> Vec<Digest> {
        match &self.body {
            Some(Body::Parts(list)) => Digest::decode_list(function, list).unwrap_or_default(),
            _ => Vec::new(),
        }
    }
}

impl Engine {
    /// Stores any parts of the document about `subject`. Returns its record's value, and a life within that of the
    /// parts and of the `needed` blobs.
    pub(super) async fn write_document(
        &self,
        subject: Digest,
        document: Bytes,
        needed: &[Digest],
    ) -> Result<(Value, Life)> {
        let (value, parts) = compute(document.len() as u64, move || pack(subject, &document)).await?;
        if !parts.is_empty() {
            self.store_blobs(parts, Promise::Now).await?;
        }
        let needed = distinct(needed.iter().copied().chain(value.parts(subject.function())));
        Ok((value, self.life_within(&needed, self.expiry_policy().await?).await?))
    }

    /// Parses the document of an entry, and drops the entry if it is lost or can't be parsed.
    pub(super) fn read_document<'a, T: Send + 'static>(
        &'a self,
        entry: &'a Entry,
        function: HashFn,
        policy: ExpiryPolicy,
        parse: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
    ) -> BoxFuture<'a, Result<T>> {
        async move {
            let length = entry.value.document_length.min(RESULT_SIZE.max);
            let document = match entry.value.body.clone() {
                Some(Body::Document(packed)) if (packed.len() as u64) < length => {
                    compute(length, move || Ok(compression::decompress(&packed, length as usize).ok())).await?
                }
                Some(Body::Document(plain)) => Some(plain),
                Some(Body::Parts(_)) => optional(
                    self.unmetered().use_blobs(&entry.value.parts(function), policy).await.and_then(Blob::joined),
                )?,
                _ => None,
            };
            let parsed = compute(length, move || Ok(document.and_then(|document| parse(&document).ok()))).await?;
            if parsed.is_none() {
                self.discard(&entry.key, entry.stamp).await?;
            }
            parsed.ok_or_else(|| Error::NotFound(format!("{} was lost or corrupt, and has been dropped", entry.key)))
        }
        .boxed()
    }

    /// Renews an entry together with its parts and the `needed` blobs, and drops it if one of those is lost.
    pub(super) async fn renew_document(
        &self,
        entry: &Entry,
        function: HashFn,
        needed: &[Digest],
        policy: ExpiryPolicy,
    ) -> Result<Life> {
        let needed = distinct(needed.iter().copied().chain(entry.value.parts(function)));
        let life = match self.life_within(&needed, policy).await {
            Err(lost @ Error::NotFound(_)) => return self.discard(&entry.key, entry.stamp).await.and(Err(lost)),
            life => life?,
        };
        let life = Life { expires: life.expires.max(entry.life.expires), ..life };
        self.extend(entry.key.clone(), entry.stamp, life, policy).await?.ok_or_else(|| Error::absent(&entry.key))
    }
}

fn pack(subject: Digest, document: &Bytes) -> Result<(Value, Vec<Blob>)> {
    let packed = if document.len() <= MAX_CHUNK { compression::pack(document)? } else { document.clone() };
    let (body, parts) = if packed.len() <= MAX_IN_RECORD {
        (Body::Document(packed), Vec::new())
    } else {
        let parts = Blob::parts_of(subject.function(), document);
        let digests: Vec<Digest> = parts.iter().map(Blob::digest).collect();
        (Body::Parts(Digest::encode_list(&digests).into()), parts)
    };
    Ok((Value { document_length: document.len() as u64, ..Value::new(subject.size(), body) }, parts))
}
