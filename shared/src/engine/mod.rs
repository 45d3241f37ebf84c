//! The rules of the cache: verification, chunk maps, completeness, expiry and repair. They exist once, here.

mod blobs;
mod builds;
mod check;
mod descriptions;
mod documents;
mod entry;
mod expiry;
mod generations;
mod maps;
mod presence;
mod renewals;
mod results;
mod splices;

use std::sync::Arc;

use async_trait::async_trait;
use bytesize::ByteSize;
use futures::StreamExt;
use futures::future::try_join;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::blobs::Promise;
pub use self::entry::{blob_key, has_object, probe_key, result_key, seal};
pub use self::expiry::PROTECTED_AFTER_WRITE;
use self::expiry::{Backdating, ExpiryPolicy};
use self::generations::Generations;
use self::renewals::Renewals;
pub use self::results::Purpose;
use crate::builds::{BuildList, history_is_off};
use crate::cache::{Cache, Depth, Description, Lookup, ResultAhead, SharedCache, Subject};
use crate::clock::{Clock, MINUTE, Seconds};
use crate::content::{ActionKey, ActionResult, Blob, ChunkMap, Digest, Instance, VerifiedMap, distinct};
use crate::error::{Error, Result};
use crate::limits::{BLOB_SIZE, MIN_RETENTION};
use crate::meter::Meter;
use crate::singleflight::SingleFlight;
use crate::store::Stores;
use crate::store::batched::BatchedRecords;
use crate::timeouts;

const RETENTION_REREAD: Seconds = MINUTE;
const CONCURRENT_HEAVY_LOOKUPS: usize = 4;

/// Whether calls to the stores are billed, which decides how freely the engine makes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Billing {
    /// Entries are renewed about twice in a retention, and large checks are remembered.
    PerRequest,
    /// Entries are renewed as they are used, which lets a store with a size cap drop the least recently used.
    Free,
}

#[derive(Clone)]
pub struct Engine {
    stores: Stores,
    clock: Arc<dyn Clock>,
    billing: Billing,
    /// A blob whose stored form is no longer than this lives in its record.
    inline_limit: usize,
    /// Whether the blobs that it moves count as moved for a client.
    is_metered: bool,
    /// Without history, it neither stores nor serves build records.
    keeps_history: bool,
    shared: Arc<Shared>,
}

struct Shared {
    /// With the time when it was read.
    retention: Mutex<Option<(Seconds, Seconds)>>,
    retention_reads: SingleFlight<(), Seconds>,
    generations: Generations,
    backdating: Backdating,
    renewals: Renewals,
    uploads: SingleFlight<(Digest, Promise), ()>,
    /// By the whole map, so that nobody waits for another's wrong claim about the same blob.
    splices: SingleFlight<ChunkMap, ()>,
    /// Bounds the memory of lookups that read large results or directories.
    heavy_lookups: Semaphore,
    meter: Meter,
}

impl Engine {
    pub fn new(stores: Stores, clock: Arc<dyn Clock>, billing: Billing, inline_limit: usize) -> Self {
        let shared = Shared {
            retention: Mutex::default(),
            retention_reads: SingleFlight::default(),
            generations: Generations::default(),
            backdating: Backdating::default(),
            renewals: Renewals::default(),
            uploads: SingleFlight::default(),
            splices: SingleFlight::default(),
            heavy_lookups: Semaphore::new(CONCURRENT_HEAVY_LOOKUPS),
            meter: Meter::default(),
        };
        Self { stores, clock, billing, inline_limit, is_metered: true, keeps_history: true, shared: Arc::new(shared) }
    }

    pub fn with_history(self, keeps_history: bool) -> Self {
        Self { keeps_history, ..self }
    }

    fn may_have(&self, key: &ActionKey) -> bool {
        self.keeps_history || !key.is_of_build_record()
    }

    pub fn as_cache(&self) -> SharedCache {
        Arc::new(self.clone())
    }

    /// The same engine, for the reads and writes that it makes for itself.
    pub fn unmetered(&self) -> Self {
        Self { is_metered: false, ..self.clone() }
    }

    /// The same engine, but merging its reads of records and making each only once. It must not outlive its call.
    pub fn for_one_call(&self) -> Self {
        let records = Arc::new(BatchedRecords::new(self.stores.records.clone()));
        Self { stores: Stores { records, objects: self.stores.objects.clone() }, ..self.clone() }
    }

    /// Whether both stores answer.
    pub async fn probe_stores(&self) -> Result<()> {
        let keys = [probe_key()];
        let both = try_join(self.stores.records.get(&keys), self.stores.objects.length(&keys[0]));
        let silent = |_| Error::Unavailable("S3 or DynamoDB doesn't answer the function".into());
        tokio::time::timeout(timeouts::STORE_PROBE, both).await.map_err(silent)?.map(drop)
    }

    /// A function calls this before it replies, since it is frozen afterwards.
    pub async fn finish_renewals(&self) {
        self.shared.renewals.finish().await;
    }

    pub fn meter(&self) -> &Meter {
        &self.shared.meter
    }

    async fn expiry_policy(&self) -> Result<ExpiryPolicy> {
        let now = self.clock.now();
        let known = self.shared.retention.lock().filter(|(_, read)| now.abs_diff(*read) < RETENTION_REREAD);
        let retention = match known {
            Some((retention, _)) => retention,
            None => self.shared.retention_reads.share_one((), || self.read_retention(now)).await?,
        };
        Ok(ExpiryPolicy { now, retention, billing: self.billing })
    }

    /// Without a setting, only the least retention is safe under any lifecycle rule.
    async fn read_retention(&self, now: Seconds) -> Result<Seconds> {
        let retention = self.stores.records.retention().await?.unwrap_or(0).clamp(MIN_RETENTION, u32::MAX.into());
        *self.shared.retention.lock() = Some((retention, now));
        Ok(retention)
    }
}

#[async_trait]
impl Cache for Engine {
    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>> {
        let mut digests = distinct(digests.iter().copied().filter(|digest| !digest.is_empty_blob()));
        let policy = self.expiry_policy().await?;
        let missing = match depth {
            Depth::Records if self.billing == Billing::Free => self.check_with_sample(&digests, policy).await?,
            Depth::Records => self.check_records(&digests, policy).await?,
            Depth::Objects => self.check(&digests, check::CheckReuse::Never, policy).await?,
        };
        let present = digests.extract_if(.., |digest| !missing.contains(digest));
        self.meter().bytes_saved.add(present.map(Digest::size).sum());
        Ok(digests)
    }

    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>> {
        self.use_blobs(digests, self.expiry_policy().await?).await
    }

    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        self.store_blobs(blobs, Promise::Now).await
    }

    async fn put_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        self.store_blobs(chunks, if self.billing == Billing::Free { Promise::WithMap } else { Promise::Now }).await
    }

    fn check_size(&self, size: u64) -> Result<()> {
        BLOB_SIZE.check(size)?;
        match self.stores.objects.capacity().filter(|cap| size > *cap).map(ByteSize) {
            Some(cap) => Err(Error::Full(format!(
                "the cache is full for a blob of {}, as it holds {cap} in all; raise --max-size",
                ByteSize(size)
            ))),
            None => Ok(()),
        }
    }

    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        let policy = self.expiry_policy().await?;
        let map = match depth {
            Depth::Records => self.use_map(digest, policy).await,
            Depth::Objects => self.check_map(digest, check::CheckReuse::Never, policy).await,
        };
        Ok(self.mended(map?).await)
    }

    async fn put_map(&self, map: VerifiedMap) -> Result<()> {
        self.store_map(map).await.map_err(|error| match error {
            Error::NotFound(_) if self.stores.objects.capacity().is_some() => Error::Full(
                "the cache is full: it had to drop the start of this blob before its end came; raise --max-size".into(),
            ),
            other => other,
        })
    }

    async fn splice(&self, map: ChunkMap) -> Result<()> {
        self.splice_after(map, 0).await
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        let mut outcomes: Vec<_> = self.look_up_each(lookups, Purpose::Demand).await?.collect().await;
        outcomes.sort_unstable_by_key(|(index, _)| *index);
        Ok(outcomes.into_iter().map(|(_, found)| found.outcome).collect())
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        let (engine, mut outcomes) = (self.for_one_call(), Vec::from_iter(lookups.iter().map(|_| None)));
        let mut each = engine.look_up_each(lookups, Purpose::ReadAhead).await?;
        while let Some((index, found)) = each.next().await {
            outcomes[index] = Some(found);
        }
        Ok(outcomes)
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        self.store_results(results, writer).await
    }

    async fn describe(&self, subject: Subject) -> Result<Description> {
        self.description(subject).await
    }

    async fn try_renewal(&self, digest: Digest) -> Result<bool> {
        self.renew_at_once(digest).await.map(|()| true)
    }

    async fn invalidate(&self, instance: Instance) -> Result<()> {
        self.start_generation(&instance).await
    }

    async fn invalidate_results(&self, instance: Instance, actions: &[Digest]) -> Result<()> {
        self.replace_with_tombstones(&instance, actions).await
    }

    fn build_list(&self) -> Result<&dyn BuildList> {
        if self.keeps_history { Ok(self) } else { Err(history_is_off()) }
    }
}
