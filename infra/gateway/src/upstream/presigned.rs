//! Reads blobs straight from S3, through presigned URLs. Those are secrets, and appear in no message.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use idlecache_shared::content::{Blob, Digest};
use idlecache_shared::meter::bill::Item;
use idlecache_shared::task::compute;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::Transport;
use super::client::back_off;

const CONCURRENT_READS: usize = 64;
const ATTEMPTS: u32 = 3;
const KEPT_LINKS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// A firewall may let a build reach the functions but not S3.
const AVOID_FOR: Duration = Duration::from_secs(60);

pub struct PresignedReads {
    transport: Arc<dyn Transport>,
    reads: Semaphore,
    /// For the chunks that reads will want next.
    prepared: Mutex<LruCache<Digest, String>>,
    unreachable_at: Mutex<Option<Instant>>,
}

pub enum PresignedFailure {
    /// The URL has expired, or the credentials that signed it have.
    Refused,
    Other,
}

impl PresignedReads {
    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            transport,
            reads: Semaphore::new(CONCURRENT_READS),
            prepared: Mutex::new(LruCache::new(KEPT_LINKS)),
            unreachable_at: Mutex::default(),
        }
    }

    pub fn are_usable(&self) -> bool {
        self.unreachable_at.lock().is_none_or(|at| at.elapsed() >= AVOID_FOR)
    }

    pub fn keep(&self, digest: Digest, url: String) {
        self.prepared.lock().put(digest, url);
    }

    pub fn kept(&self, digest: Digest) -> Option<String> {
        self.prepared.lock().get(&digest).cloned()
    }

    pub async fn read(&self, digest: Digest, url: &str) -> Result<Blob, PresignedFailure> {
        let outcome = match self.download(url, digest.size() as usize).await {
            Ok(packed) => {
                compute(digest.size(), move || Blob::unpack(digest, packed)).await.or(Err(PresignedFailure::Other))
            }
            Err(failure) => Err(failure),
        };
        if outcome.is_err() {
            self.prepared.lock().pop(&digest);
        }
        outcome
    }

    async fn download(&self, url: &str, max_length: usize) -> Result<Bytes, PresignedFailure> {
        let _read = self.reads.acquire().await;
        for attempt in (1..=ATTEMPTS).take_while(|_| self.are_usable()) {
            let reply = self.transport.get(url, max_length).await.inspect(|reply| {
                Item::S3Reads.charge(1);
                Item::BytesOut.charge(reply.body().len());
            });
            match reply.map(|reply| (reply.status(), reply.into_body())) {
                Ok((StatusCode::OK, body)) => return Ok(body),
                Ok((StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN, _)) => return Err(PresignedFailure::Refused),
                Ok((status, _)) if !status.is_server_error() => break,
                Err(cause) if attempt == ATTEMPTS => {
                    tracing::warn!(%cause, "can't reach S3; reading through the functions for a minute");
                    *self.unreachable_at.lock() = Some(Instant::now());
                }
                _ => back_off(attempt).await,
            }
        }
        Err(PresignedFailure::Other)
    }
}
