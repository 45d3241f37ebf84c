//! Reads blobs straight from S3, through presigned URLs. Those are secrets, and appear in no message.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::StatusCode;
use idlecache_shared::content::{Blob, Digest};
use idlecache_shared::error::Result;
use idlecache_shared::meter::bill::Item;
use idlecache_shared::task::compute;
use idlecache_shared::timeouts::{self, back_off};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Transport;
use crate::breaker::{Breaker, Health, Probe};

const CONCURRENT_READS: usize = 64;
const ATTEMPTS: u32 = 3;
const KEPT_LINKS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

pub struct PresignedReads {
    transport: Arc<dyn Transport>,
    reads: Semaphore,
    /// For the chunks that reads will want next.
    prepared: Mutex<LruCache<Digest, String>>,
    /// A firewall may let a build reach the functions but not S3.
    breaker: Arc<Breaker>,
}

pub enum PresignedFailure {
    /// The URL has expired, or the credentials that signed it have.
    Refused,
    Unreachable,
    Other,
}

/// Asks for an object without the signature. Any answer will do, and a refusal isn't billed.
#[derive(Clone)]
struct Unsigned(Arc<dyn Transport>, Arc<str>);

impl Probe for Unsigned {
    fn probe(&self) -> BoxFuture<'_, Health> {
        let health = |reply: Result<http::Response<Bytes>>| match reply {
            Ok(reply) if reply.status().is_server_error() => {
                Health::Busy(format!("S3 answered HTTP {}", reply.status()))
            }
            Ok(_) => Health::Up,
            Err(cause) => Health::Down(cause.to_string()),
        };
        self.0.get(&self.1, 0).map(health).boxed()
    }
}

impl PresignedReads {
    pub fn new(transport: Arc<dyn Transport>) -> Self {
        Self {
            transport,
            reads: Semaphore::new(CONCURRENT_READS),
            prepared: Mutex::new(LruCache::new(KEPT_LINKS)),
            breaker: Breaker::new("the way to S3", "reading through the functions"),
        }
    }

    pub fn are_usable(&self) -> bool {
        self.breaker.check().is_ok()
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
        let probe = Unsigned(self.transport.clone(), url.split('?').next().unwrap_or_default().into());
        for attempt in 1..=ATTEMPTS {
            let began = tokio::time::Instant::now();
            let reply =
                self.breaker.call(&probe, timeouts::SLOW, self.transport.get(url, max_length)).await.inspect(|reply| {
                    Item::S3Reads.charge(1);
                    Item::BytesOut.charge(reply.body().len());
                });
            match reply.map(|reply| (reply.status(), reply.into_body())) {
                Ok((StatusCode::OK, body)) => return Ok(body),
                Ok((StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN, _)) => return Err(PresignedFailure::Refused),
                Ok((status, _)) if !status.is_server_error() => break,
                // A function can read it sooner than a second slow attempt would.
                Err(_) if attempt == ATTEMPTS || began.elapsed() >= timeouts::SLOW || !self.are_usable() => {
                    return Err(PresignedFailure::Unreachable);
                }
                _ => back_off(attempt).await,
            }
        }
        Err(PresignedFailure::Other)
    }
}
