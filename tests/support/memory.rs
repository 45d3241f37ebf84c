//! A fake of S3 and DynamoDB, for tests of time and faults. It passes the same contract as the real stores.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_shared::clock::{DAY, Seconds};
use idlecache_shared::content::Packed;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::store::{Key, Life, Objects, Record, Records, Stamp, Stores};
use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
pub struct MemoryStore(Mutex<State>);

#[derive(Default)]
pub struct State {
    /// With the time of their last write.
    pub objects: HashMap<Key, (Seconds, Bytes)>,
    pub records: HashMap<Key, Record>,
    pub retention: Option<Seconds>,
    /// How many more calls succeed, if not all.
    pub calls_left: Option<usize>,
    pub calls: HashMap<&'static str, usize>,
}

impl MemoryStore {
    pub fn with_retention(retention: Seconds) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { retention: Some(retention), ..State::default() })))
    }

    pub fn stores(self: &Arc<Self>) -> Stores {
        Stores { objects: self.clone(), records: self.clone() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Deletes all that TTL and a lifecycle rule for `retention` may delete by `now`.
    pub fn expire(&self, now: Seconds, retention: Seconds) {
        let mut state = self.state();
        state.objects.retain(|_, (written, _)| now < *written + retention + 2 * DAY);
        state.records.retain(|_, record| now < record.life.expires);
    }

    /// Lets other tasks run first, as a real call would.
    async fn call(&self, name: &'static str) -> Result<MutexGuard<'_, State>> {
        tokio::task::yield_now().await;
        let mut state = self.state();
        *state.calls.entry(name).or_default() += 1;
        match &mut state.calls_left {
            Some(0) => return Err(Error::Unavailable(format!("{name} failed"))),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(state)
    }
}

#[async_trait]
impl Objects for MemoryStore {
    async fn put(&self, key: &Key, content: &Packed, now: Seconds) -> Result<()> {
        self.call("put object").await?.objects.insert(key.clone(), (now, content.bytes().clone()));
        Ok(())
    }

    async fn get(&self, key: &Key, _max_length: u64) -> Result<Option<Bytes>> {
        Ok(self.call("get object").await?.objects.get(key).map(|(_, content)| content.clone()))
    }

    async fn length(&self, key: &Key) -> Result<Option<u64>> {
        Ok(self.call("head object").await?.objects.get(key).map(|(_, content)| content.len() as u64))
    }

    async fn renew(&self, key: &Key, now: Seconds) -> Result<bool> {
        Ok(self.call("copy object").await?.objects.get_mut(key).map(|(written, _)| *written = now).is_some())
    }
}

#[async_trait]
impl Records for MemoryStore {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>> {
        let state = self.call("get records").await?;
        Ok(keys.iter().map(|key| state.records.get(key).cloned()).collect())
    }

    async fn put(&self, records: Vec<(Key, Record)>) -> Result<()> {
        self.call("put records").await?.records.extend(records);
        Ok(())
    }

    async fn renew(&self, key: &Key, stamp: Stamp, life: Life) -> Result<bool> {
        let mut state = self.call("renew record").await?;
        let record = state.records.get_mut(key).filter(|it| it.stamp == stamp && it.life.written <= life.written);
        Ok(record.map(|record| record.life = life).is_some())
    }

    async fn delete(&self, key: &Key, stamp: Stamp) -> Result<()> {
        self.call("delete record").await?.records.retain(|held, record| held != key || record.stamp != stamp);
        Ok(())
    }

    async fn count(&self, key: &Key, life: Life) -> Result<Stamp> {
        let mut state = self.call("count").await?;
        let stamp = state.records.get(key).map_or(0, |record| record.stamp) + 1;
        state.records.insert(key.clone(), Record { life, stamp, value: Bytes::new() });
        Ok(stamp)
    }

    async fn retention(&self) -> Result<Option<Seconds>> {
        Ok(self.call("get retention").await?.retention)
    }
}
