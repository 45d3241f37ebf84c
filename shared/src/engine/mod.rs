//! The rules of the cache: verification, chunk maps, completeness, expiry and repair. They exist once, here.

mod admin;
mod blobs;
mod builds;
mod check;
mod directories;
mod documents;
mod entry;
mod erase;
mod expiry;
mod invalidations;
mod maps;
mod packs;
mod presence;
pub mod probes;
mod purge;
mod renewals;
mod results;
mod splices;

use std::sync::Arc;

use async_trait::async_trait;
use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use self::blobs::Promise;
pub use self::entry::{blob_key, has_object, pack_key, result_key, seal};
pub use self::erase::Erased;
pub use self::expiry::PROTECTED_AFTER_WRITE;
use self::expiry::{Backdating, ExpiryPolicy};
use self::invalidations::KnownInvalidations;
use self::packs::KnownPacks;
pub use self::purge::{Erasable, Purged};
use self::renewals::Renewals;
pub use self::results::{Looked, Purpose};
use crate::cache::{BlobReads, BlobWrites, Cache, Depth, SharedCache};
use crate::clock::{Clock, MINUTE, Seconds};
use crate::content::pack::FileGroup;
use crate::content::{ActionKey, Blob, ChunkMap, Digest, VerifiedMap, distinct};
use crate::error::{Error, Result};
use crate::limits::{BLOB_SIZE, MIN_RETENTION};
use crate::meter::Meter;
use crate::singleflight::SingleFlight;
use crate::store::Stores;
use crate::store::batched::BatchedRecords;

const RETENTION_REREAD: Seconds = MINUTE;
const CONCURRENT_HEAVY_LOOKUPS: usize = 4;

/// Whether calls to the stores are billed, which decides how freely the engine makes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Billing {
    /// Entries are renewed about twice in a retention, and directories have notes and packs.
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
    invalidations: KnownInvalidations,
    backdating: Backdating,
    renewals: Renewals,
    packs: KnownPacks,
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
            invalidations: KnownInvalidations::default(),
            backdating: Backdating::default(),
            renewals: Renewals::default(),
            packs: KnownPacks::default(),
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
        let it = Arc::new(self.clone());
        Arc::new(Cache { reads: it.clone(), writes: it.clone(), results: it.clone(), admin: it, diversion: None })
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
impl BlobReads for Engine {
    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>> {
        self.use_blobs(digests, self.expiry_policy().await?).await
    }

    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        let policy = self.expiry_policy().await?;
        let map = match depth {
            Depth::Records => self.use_map(digest, policy).await,
            Depth::Objects => self.check_map(digest, check::CheckReuse::Never, policy).await,
        };
        Ok(self.mended(map?).await)
    }

    async fn get_group(&self, group: &FileGroup) -> Result<Vec<Option<Blob>>> {
        self.read_group(group).await
    }
}

#[async_trait]
impl BlobWrites for Engine {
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

    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        self.store_blobs(blobs, Promise::Now).await
    }

    async fn put_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        self.store_blobs(chunks, if self.billing == Billing::Free { Promise::WithMap } else { Promise::Now }).await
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
}
