//! Records for the length of one call that does many things at once: reads that begin together go to the store
//! together, and none is made twice.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::{FutureExt, Shared};
use parking_lot::Mutex;

use super::{Key, Life, Record, Records, Stamp};
use crate::clock::Seconds;
use crate::error::Result;
use crate::limits::MIB;
use crate::task::Task;

const MEMORY: usize = 8 * MIB;
/// Of a key and a record, beside its value.
const ENTRY_MEMORY: usize = 256;

type Found = HashMap<Key, Option<Record>>;
type Read = Shared<Task<Arc<Found>>>;
/// A read's keys, until it starts.
type Waiting = Arc<Mutex<Option<Vec<Key>>>>;

pub struct BatchedRecords {
    records: Arc<dyn Records>,
    next: Mutex<Option<(Read, Waiting)>>,
    /// With the room that is left. There is none after a write, which a read under way may predate.
    known: Mutex<(Found, usize)>,
}

impl BatchedRecords {
    pub fn new(records: Arc<dyn Records>) -> Self {
        Self { records, next: Mutex::default(), known: Mutex::new((Found::new(), MEMORY)) }
    }

    /// A read that has not started yet, and will include `keys`.
    fn join(&self, mut keys: Vec<Key>) -> Read {
        let mut next = self.next.lock();
        if let Some((read, waiting)) = &*next
            && let Some(waiting) = &mut *waiting.lock()
        {
            waiting.append(&mut keys);
            return read.clone();
        }
        let (records, waiting) = (self.records.clone(), Arc::new(Mutex::new(Some(keys))));
        let keys = waiting.clone();
        // A task of its own, so that it starts only once the call's task has nothing more to add.
        let read = Task::spawn(async move {
            tokio::task::yield_now().await;
            let keys = keys.lock().take().unwrap_or_default();
            let found = records.get(&keys).await?;
            Ok(Arc::new(keys.into_iter().zip(found).collect()))
        });
        next.insert((read.shared(), waiting)).0.clone()
    }

    fn forget(&self) -> &dyn Records {
        *self.known.lock() = (Found::new(), 0);
        &*self.records
    }
}

#[async_trait]
impl Records for BatchedRecords {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>> {
        let remembered: Vec<_> = keys.iter().map(|key| self.known.lock().0.get(key).cloned()).collect();
        let unknown: Vec<Key> =
            keys.iter().zip(&remembered).filter(|(_, it)| it.is_none()).map(|(key, _)| key.clone()).collect();
        let found = if unknown.is_empty() { Arc::default() } else { self.join(unknown).await? };
        let (known, room) = &mut *self.known.lock();
        let mut learn = |key: &Key| {
            let record = found.get(key).cloned().flatten();
            if let Some(rest) = room.checked_sub(ENTRY_MEMORY + record.as_ref().map_or(0, |it| it.value.len())) {
                *room = rest;
                known.insert(key.clone(), record.clone());
            }
            record
        };
        Ok(keys.iter().zip(remembered).map(|(key, record)| record.unwrap_or_else(|| learn(key))).collect())
    }

    async fn put(&self, records: Vec<(Key, Record)>) -> Result<()> {
        self.forget().put(records).await
    }

    async fn renew(&self, key: &Key, stamp: Stamp, life: Life) -> Result<bool> {
        self.forget().renew(key, stamp, life).await
    }

    async fn delete(&self, key: &Key, stamp: Stamp) -> Result<()> {
        self.forget().delete(key, stamp).await
    }

    async fn count(&self, key: &Key, life: Life) -> Result<Stamp> {
        self.forget().count(key, life).await
    }

    async fn retention(&self) -> Result<Option<Seconds>> {
        self.records.retention().await
    }
}
