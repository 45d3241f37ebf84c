//! Invalidation. Each one starts a new generation of its instance, and a result is a hit only in the generation that it
//! was written in. So it takes one write, and depends on no two clocks agreeing. Single results are invalidated by
//! replacing their records.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::Engine;
use super::entry::{Body, Entry, Value, generation_key, result_key, revision_key};
use crate::cache::{GENERATION_LEASE, Generation};
use crate::clock::{DAY, HOUR, Seconds};
use crate::content::{ActionKey, Digest, Instance};
use crate::error::Result;
use crate::singleflight::SingleFlight;
use crate::store::{Life, Stamp};

const KNOWN: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// The record must outlast every earlier result, so it lasts longer than the longest retention.
const LIFETIME: Seconds = 3651 * DAY;
/// The embedded store drops its oldest records first. Dated ahead, this one also outlasts a result that was being
/// renewed at the same time.
const POSTDATED_BY: Seconds = HOUR;

/// Each is cached until the end of the second in which its read began, so that an instance's lookups don't all read the
/// same item.
pub struct Generations {
    known: Mutex<LruCache<Instance, (Generation, Seconds)>>,
    reads: SingleFlight<(Instance, Seconds), Generation>,
}

impl Default for Generations {
    fn default() -> Self {
        Self { known: Mutex::new(LruCache::new(KNOWN)), reads: SingleFlight::default() }
    }
}

impl Entry {
    pub(super) fn is_invalidated(&self, generation: Generation) -> bool {
        self.value.body.is_none() || (generation.is_some() && self.value.generation != generation)
    }
}

impl Engine {
    /// The generation of each instance.
    pub(super) async fn generations(&self, instances: Vec<&Instance>) -> Result<Vec<Generation>> {
        let (Generations { known, reads }, now) = (&self.shared.generations, self.clock.now());
        let recall = |instance: &&Instance| known.lock().get(*instance).filter(|(_, at)| *at == now).map(|it| it.0);
        if let Some(generations) = instances.iter().map(recall).collect() {
            return Ok(generations);
        }
        let read = |wanted: Vec<(Instance, Seconds)>| async move {
            let generations = self.read_generations(wanted.iter().map(|(instance, _)| instance).collect()).await?;
            wanted
                .into_iter()
                .zip(&generations)
                .for_each(|((instance, _), generation)| _ = known.lock().put(instance, (*generation, now)));
            Ok(generations)
        };
        let wanted: Vec<_> = instances.into_iter().map(|instance| (instance.clone(), now)).collect();
        reads.share(&wanted, read).await
    }

    /// The generation of each instance, from the store.
    async fn read_generations(&self, instances: Vec<&Instance>) -> Result<Vec<Generation>> {
        let entries = self.load(instances.into_iter().map(generation_key).collect()).await?;
        Ok(entries.into_iter().map(|entry| Some(entry?.stamp)).collect())
    }

    /// The same, each with the stamp of the instance's last invalidation of single results.
    pub(super) async fn read_revisions(&self, instances: Vec<&Instance>) -> Result<Vec<(Generation, Option<Stamp>)>> {
        let keys = instances.into_iter().flat_map(|it| [generation_key(it), revision_key(it)]).collect();
        let stamps: Vec<_> = self.load(keys).await?.into_iter().map(|entry| Some(entry?.stamp)).collect();
        Ok(stamps.as_chunks().0.iter().map(|&[generation, revision]| (generation, revision)).collect())
    }

    /// A tombstone is a result's record without a body. An earlier release takes it for a damaged one: also a miss.
    pub(super) async fn replace_with_tombstones(&self, instance: &Instance, actions: &[Digest]) -> Result<()> {
        let life = self.expiry_policy().await?.fresh();
        let keys = actions.iter().map(|action| result_key(&ActionKey::at(instance.clone(), *action))).collect();
        let stored = self.load(keys).await?.into_iter().flatten();
        let tombstone = |entry: Entry| {
            let value = Value { size: entry.value.size, ..Value::default() };
            value.into_record(entry.key, life)
        };
        self.stores.records.put(stored.map(tombstone).collect()).await?;
        // Gateways may hold the results that they have read ahead, until they see this change.
        let revision = Value::new(0, Body::Document(Bytes::new())).into_record(revision_key(instance), life);
        self.stores.records.put(vec![revision]).await?;
        tokio::time::sleep(GENERATION_LEASE).await;
        Ok(())
    }

    pub(super) async fn start_generation(&self, instance: &Instance) -> Result<()> {
        let now = self.clock.now();
        let life = Life { written: now + POSTDATED_BY, expires: now + LIFETIME };
        let record = Value::new(0, Body::Document(Bytes::new())).into_record(generation_key(instance), life);
        self.stores.records.put(vec![record]).await?;
        tokio::time::sleep(GENERATION_LEASE).await;
        Ok(())
    }
}
