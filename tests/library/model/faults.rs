//! Random faults and delays for calls, and stores that suffer them.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_shared::clock::Seconds;
use idlecache_shared::content::Packed;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::store::{Key, Life, Objects, Record, Records, Stamp};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::testing::MemoryStore;

/// The percentage of calls that go wrong.
#[derive(Default)]
pub struct FaultInjector(Mutex<u32>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// It is throttled, and has no effect.
    Refused,
    /// It has its effect, and then times out.
    Unanswered,
    /// It times out, and has its effect afterwards.
    Late,
    /// Part of a batch or a body gets through.
    Partial,
}

impl FaultInjector {
    pub fn set(&self, percent: u32) {
        *self.0.lock() = percent;
    }

    pub fn fault(&self) -> Option<Fault> {
        let fault = fastrand::choice([Fault::Refused, Fault::Unanswered, Fault::Late, Fault::Partial]);
        fault.filter(|_| fastrand::u32(..100) < *self.0.lock())
    }

    /// Now and then past the time that a reply spares for renewals.
    pub async fn travel(&self) {
        sleep(Duration::from_millis(fastrand::u64(..if fastrand::u8(..30) == 0 { 400 } else { 15 }))).await;
    }

    /// Runs a call that suffers this fault, if any. `None` if its caller gets no answer.
    pub async fn pass<T: Send + 'static>(
        &self,
        fault: Option<Fault>,
        call: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        // A task of its own, since a call that is on its way has its effect even if its sender dies.
        let delay = if fault == Some(Fault::Late) { 3000 } else { 15 };
        let effect = (fault != Some(Fault::Refused)).then(|| {
            tokio::spawn(async move {
                sleep(Duration::from_millis(fastrand::u64(..delay))).await;
                call.await
            })
        });
        let outcome = match effect.filter(|_| fault != Some(Fault::Late)) {
            Some(effect) => Some(effect.await.unwrap()),
            None => None,
        };
        self.travel().await;
        outcome.filter(|_| fault != Some(Fault::Unanswered))
    }
}

pub struct Flaky {
    pub memory: Arc<MemoryStore>,
    pub injector: Arc<FaultInjector>,
}

impl Flaky {
    async fn call<T, F>(&self, call: impl FnOnce(Arc<MemoryStore>, bool) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let fault = self.injector.fault();
        let outcome = self.injector.pass(fault, call(self.memory.clone(), fault == Some(Fault::Partial))).await;
        outcome.filter(|_| fault.is_none()).unwrap_or_else(|| Err(Error::Unavailable("an injected fault".into())))
    }
}

#[async_trait]
impl Objects for Flaky {
    async fn put(&self, key: &Key, content: &Packed, now: Seconds) -> Result<()> {
        let (key, content) = (key.clone(), content.clone());
        self.call(|memory, _| async move { Objects::put(&*memory, &key, &content, now).await }).await
    }

    async fn get(&self, key: &Key, max_length: u64) -> Result<Option<Bytes>> {
        let key = key.clone();
        self.call(|memory, _| async move { Objects::get(&*memory, &key, max_length).await }).await
    }

    async fn length(&self, key: &Key) -> Result<Option<u64>> {
        let key = key.clone();
        self.call(|memory, _| async move { memory.length(&key).await }).await
    }

    async fn renew(&self, key: &Key, now: Seconds) -> Result<bool> {
        let key = key.clone();
        self.call(|memory, _| async move { Objects::renew(&*memory, &key, now).await }).await
    }

    async fn link(&self, key: &Key) -> Result<Option<String>> {
        Ok(Some(format!("{}/{}/{key}", super::fake_aws::ENDPOINT, super::fake_aws::NAME)))
    }
}

#[async_trait]
impl Records for Flaky {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>> {
        let keys = keys.to_vec();
        self.call(|memory, _| async move { Records::get(&*memory, &keys).await }).await
    }

    async fn put(&self, mut records: Vec<(Key, Record)>) -> Result<()> {
        self.call(|memory, partial| async move {
            records.retain(|_| !partial || fastrand::bool());
            Records::put(&*memory, records).await
        })
        .await
    }

    async fn renew(&self, key: &Key, stamp: Stamp, life: Life) -> Result<bool> {
        let key = key.clone();
        self.call(|memory, _| async move { Records::renew(&*memory, &key, stamp, life).await }).await
    }

    async fn delete(&self, key: &Key, stamp: Stamp) -> Result<()> {
        let key = key.clone();
        self.call(|memory, _| async move { memory.delete(&key, stamp).await }).await
    }

    async fn retention(&self) -> Result<Option<Seconds>> {
        self.call(|memory, _| async move { memory.retention().await }).await
    }
}
