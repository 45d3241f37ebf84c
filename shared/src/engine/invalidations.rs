//! Invalidation, of an instance, a build or single results. docs/internals/invalidation.md has the design.
//!
//! Invalidating an instance starts a new generation of it, and a result is a hit only in the generation that it was
//! written in. Invalidating a build writes a record for it, which the lookups of its results find. So each takes a few
//! writes however many results it covers, and depends on no two clocks agreeing.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::Engine;
use super::entry::{
    Body, Entry, Value, generation_key, invalidated_build_key, invalidated_builds_key, result_key, revision_key,
};
use crate::builds::Listed;
use crate::cache::Generation;
use crate::clock::{DAY, HOUR, Seconds};
use crate::content::{ActionKey, BuildKey, Digest, Instance};
use crate::error::Result;
use crate::singleflight::SingleFlight;
use crate::store::{Key, Life, Record, Stamp};

const KNOWN_INSTANCES: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const KNOWN_BUILDS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
/// An invalidation must outlast every earlier result, so it lasts longer than the longest retention.
const LIFETIME: Seconds = 3651 * DAY;
/// The embedded store drops its oldest records first. Dated ahead, an invalidation also outlasts a result that was
/// being renewed at the same time.
const POSTDATED_BY: Seconds = HOUR;
/// A counter's stamp stays below this, and a random one all but never is.
const MAX_COUNT: Stamp = u32::MAX as Stamp;

/// The stamps of an instance's last invalidation of each kind.
#[derive(Clone, Copy, Default)]
pub struct Invalidations {
    pub generation: Generation,
    builds: Option<Stamp>,
    /// Of single results. Only guesses need it.
    revision: Option<Stamp>,
}

impl Invalidations {
    /// A number that each invalidation changes.
    pub fn combined(self) -> Generation {
        [self.generation, self.builds, self.revision].into_iter().flatten().reduce(|one, other| one ^ other)
    }
}

/// What a process remembers, so that an instance's lookups don't all read the same items.
pub struct KnownInvalidations {
    /// Each holds until the end of the second in which its read began.
    instances: Mutex<LruCache<Instance, (Invalidations, Seconds)>>,
    reads: SingleFlight<(Instance, Seconds), Invalidations>,
    /// Whether a build's record exists. That holds until another of the instance's builds is invalidated.
    builds: Mutex<LruCache<Key, (bool, Stamp)>>,
}

impl Default for KnownInvalidations {
    fn default() -> Self {
        let (instances, builds) = (LruCache::new(KNOWN_INSTANCES), LruCache::sparse(KNOWN_BUILDS));
        Self { instances: Mutex::new(instances), reads: SingleFlight::default(), builds: Mutex::new(builds) }
    }
}

/// A counter in a generation's place is no generation, unless it has counted on from the stamp of one.
fn generation(key: &Key, record: &Record) -> Generation {
    let is_one =
        if record.value.is_empty() { record.stamp > MAX_COUNT } else { Value::parse(key, &record.value).is_some() };
    is_one.then_some(record.stamp)
}

/// The record's life won't do, since invalidating a build renews that. Earlier releases have left no other time.
fn invalidated_at(key: &Key, record: &Record) -> Seconds {
    let noted = Value::parse(key, &record.value).map_or(0, |value| value.size);
    if noted > 0 { noted } else { record.life.written.saturating_sub(POSTDATED_BY) }
}

/// A record of which only the stamp, or that it exists, matters.
fn marker(key: Key, life: Life) -> Vec<(Key, Record)> {
    vec![Value::new(0, Body::Document(Bytes::new())).into_record(key, life)]
}

impl Engine {
    /// Those of each instance, without the revision.
    pub(super) async fn invalidations(&self, instances: Vec<&Instance>) -> Result<Vec<Invalidations>> {
        let (KnownInvalidations { instances: known, reads, .. }, now) = (&self.shared.invalidations, self.clock.now());
        let recall = |instance: &&Instance| known.lock().get(*instance).filter(|(_, at)| *at == now).map(|it| it.0);
        if let Some(all) = instances.iter().map(recall).collect() {
            return Ok(all);
        }
        let read = |wanted: Vec<(Instance, Seconds)>| async move {
            let all = self.read_invalidations(wanted.iter().map(|(instance, _)| instance).collect(), false).await?;
            for ((instance, _), invalidations) in wanted.into_iter().zip(&all) {
                known.lock().put(instance, (*invalidations, now));
            }
            Ok(all)
        };
        let wanted: Vec<_> = instances.into_iter().map(|instance| (instance.clone(), now)).collect();
        reads.share(&wanted, read).await
    }

    /// The same from the store. Only an instance with a record in its generation's place can have invalidated builds.
    pub(super) async fn read_invalidations(
        &self,
        of: Vec<&Instance>,
        with_revision: bool,
    ) -> Result<Vec<Invalidations>> {
        let instances = Vec::from_iter(HashSet::<&Instance>::from_iter(of.iter().copied()));
        let revisions = instances.iter().filter(|_| with_revision).map(|it| revision_key(it));
        let keys: Vec<Key> = instances.iter().map(|it| generation_key(it)).chain(revisions).collect();
        let (now, mut records) = (self.clock.now(), self.stores.records.get(&keys).await?);
        records.iter_mut().for_each(|record| _ = record.take_if(|it| it.life.expires <= now));
        let marked = instances.iter().zip(&records).filter(|(_, record)| record.is_some());
        let builds = self.load(marked.map(|(instance, _)| invalidated_builds_key(instance)).collect()).await?;
        let (mut builds, mut found) = (builds.into_iter(), HashMap::new());
        for (index, instance) in instances.iter().enumerate() {
            let invalidations = Invalidations {
                generation: records[index].as_ref().and_then(|record| generation(&keys[index], record)),
                builds: records[index].as_ref().and_then(|_| Some(builds.next()??.stamp)),
                revision: records.get(instances.len() + index).and_then(|record| Some(record.as_ref()?.stamp)),
            };
            found.insert(*instance, invalidations);
        }
        Ok(of.into_iter().map(|instance| found[instance]).collect())
    }

    /// For each result of an instance, whether it has been invalidated in any of the three ways.
    pub(super) async fn are_invalidated(&self, results: &[(&Instance, &Entry, Invalidations)]) -> Result<Vec<bool>> {
        let records_of = |(instance, entry, invalidations): &(&Instance, &Entry, Invalidations)| {
            let stamp = invalidations.builds.filter(|_| !entry.value.invocation.is_empty())?;
            let any_writers = BuildKey::new("", instance, &entry.value.invocation);
            Some([entry.build(instance), any_writers].map(|build| (invalidated_build_key(&build), stamp)))
        };
        let (records, known) = (Vec::from_iter(results.iter().map(records_of)), &self.shared.invalidations.builds);
        let (mut exists, mut unknown) = (HashMap::new(), HashMap::new());
        for (key, stamp) in records.iter().flatten().flatten() {
            match known.lock().get(key).filter(|(_, as_of)| as_of == stamp) {
                Some((is_there, _)) => _ = exists.insert(key, *is_there),
                None => _ = unknown.insert(key, *stamp),
            }
        }
        let entries = self.load(unknown.keys().copied().cloned().collect()).await?;
        for ((key, stamp), entry) in unknown.iter().zip(entries) {
            known.lock().put((*key).clone(), (entry.is_some(), *stamp));
            exists.insert(key, entry.is_some());
        }
        let verdict = |((_, entry, Invalidations { generation, .. }), records): (&(_, &Entry, _), &Option<[_; 2]>)| {
            entry.value.body.is_none()
                || (generation.is_some() && entry.value.generation != *generation)
                || records.iter().flatten().any(|(key, _)| exists[key])
        };
        Ok(results.iter().zip(&records).map(verdict).collect())
    }

    /// For people only, so unlike a lookup it may go by clocks.
    pub(super) async fn mark_invalidated(&self, builds: &mut [Listed]) -> Result<()> {
        let instances = Vec::from_iter(HashSet::<&Instance>::from_iter(builds.iter().map(|it| &it.build.instance)));
        let keys = Vec::from_iter(instances.iter().flat_map(|it| [generation_key(it), invalidated_builds_key(it)]));
        if keys.is_empty() {
            return Ok(());
        }
        let (records, mut last_times, mut with_marks) =
            (self.stores.records.get(&keys).await?, HashMap::new(), HashSet::new());
        for ((instance, [key, _]), [last, marks]) in
            instances.into_iter().zip(keys.as_chunks().0).zip(records.as_chunks().0)
        {
            let last = last.as_ref().filter(|record| generation(key, record).is_some());
            last_times.extend(last.map(|record| (instance.clone(), invalidated_at(key, record))));
            with_marks.extend(marks.as_ref().map(|_| instance.clone()));
        }
        let keys_of = |build: &BuildKey| {
            [build, &BuildKey::new("", &build.instance, &build.invocation)].map(invalidated_build_key)
        };
        let suspects = builds
            .iter()
            .map(|it| &it.build)
            .filter(|it| !it.invocation.is_empty() && with_marks.contains(&it.instance));
        let marks = self.load(HashSet::<Key>::from_iter(suspects.flat_map(keys_of)).into_iter().collect()).await?;
        let marks = HashSet::<Key>::from_iter(marks.into_iter().flatten().map(|entry| entry.key));
        for Listed { build, written, is_invalidated, .. } in builds {
            *is_invalidated = last_times.get(&build.instance).is_some_and(|time| *time >= *written)
                || keys_of(build).iter().any(|key| marks.contains(key));
        }
        Ok(())
    }

    fn lasting(&self) -> Life {
        let now = self.clock.now();
        Life { written: now + POSTDATED_BY, expires: now + LIFETIME }
    }

    pub(super) async fn start_generation(&self, instance: &Instance) -> Result<()> {
        let with_time = Value::new(self.clock.now(), Body::Document(Bytes::new()));
        self.stores.records.put(vec![with_time.into_record(generation_key(instance), self.lasting())]).await
    }

    /// The stamp comes after the build's record, so that whoever sees the new stamp finds that.
    pub(super) async fn mark_build(&self, build: &BuildKey) -> Result<()> {
        let (records, life, key) = (&self.stores.records, self.lasting(), [generation_key(&build.instance)]);
        records.put(marker(invalidated_build_key(build), life)).await?;
        records.put(marker(invalidated_builds_key(&build.instance), life)).await?;
        if let Some(record) = records.get(&key).await?.pop().flatten()
            && (records.renew(&key[0], record.stamp, life).await? || records.get(&key).await?[0].is_some())
        {
            return Ok(());
        }
        // A counter can't undo a generation that has just been started, as a plain write would. It only hides that one
        // from earlier releases, which take a counter for no record.
        if records.count(&key[0], life).await? > MAX_COUNT {
            self.start_generation(&build.instance).await
        } else {
            Ok(())
        }
    }

    /// A tombstone is a result's record without a body. An earlier release takes it for a damaged one: also a miss.
    pub(super) async fn replace_with_tombstones(&self, instance: &Instance, actions: &[Digest]) -> Result<()> {
        let life = self.expiry_policy().await?.fresh();
        let keys = actions.iter().map(|action| result_key(&ActionKey::at(instance.clone(), *action))).collect();
        let stored = self.load(keys).await?.into_iter().flatten();
        let tombstone = |Entry { key, value, .. }| {
            Value { size: value.size, replaced: Some(Box::new(value)), ..Value::default() }.into_record(key, life)
        };
        self.stores.records.put(stored.map(Entry::before_invalidation).map(tombstone).collect()).await?;
        // Gateways may hold the results that they have read ahead, until they see this change.
        self.stores.records.put(marker(revision_key(instance), life)).await
    }
}
