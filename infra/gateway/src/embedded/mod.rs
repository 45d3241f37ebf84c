//! Objects as files and records in a database, in one directory that sweeps itself and keeps to a size.

mod database;
mod disk;
mod ledger;
mod tenancy;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_shared::clock::{Clock, Seconds};
use idlecache_shared::content::Packed;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::store::{Key, Life, Objects, Record, Records, Stamp, Stores};

use self::database::Database;
use self::disk::Disk;
use self::ledger::Change;
pub use self::tenancy::Tenant;

#[derive(Clone)]
pub struct Settings {
    pub dir: PathBuf,
    pub max_size: u64,
    pub retention: Seconds,
    /// At its size cap, the store keeps whatever was written within this time.
    pub protected_for: Seconds,
    pub clock: Arc<dyn Clock>,
    pub tenant: Tenant,
}

impl Settings {
    fn object_path(&self, key: &str) -> PathBuf {
        let shard = key.get(key.len().saturating_sub(2)..).unwrap_or_default();
        self.dir.join("objects").join(shard).join(key.replace('/', "."))
    }
}

pub struct Embedded {
    settings: Settings,
    database: Database,
    disk: Disk,
    /// The next draft's name. It starts anywhere, since other processes write drafts too.
    drafts: AtomicU64,
    /// Last, so that they are released after the database is closed.
    _locks: Vec<File>,
}

impl Embedded {
    pub fn open(settings: Settings) -> Result<Arc<Self>> {
        let locks = tenancy::move_in(&settings.dir, settings.tenant)?;
        let database = Database::open(settings.clone())?;
        let drafts = AtomicU64::new(getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)));
        Ok(Arc::new(Self { settings, database, disk: Disk::default(), drafts, _locks: locks }))
    }

    pub fn stores(self: &Arc<Self>) -> Stores {
        Stores { objects: self.clone(), records: self.clone() }
    }

    /// Drops what is past its retention. The store also does so by itself, every minute.
    pub async fn sweep(&self) -> Result<()> {
        while self.database.apply(Change::Sweep).await? {}
        Ok(())
    }
}

const DRAFTS: &str = "idlecache-drafts";
/// About the mean.
const RECORD_BYTES: u64 = 512;

/// A file that is deleted unless it is moved into place.
struct Draft(PathBuf);

impl Drop for Draft {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

#[async_trait]
impl Objects for Embedded {
    /// The file is not synced. After a power cut it may be short, which the engine notices and repairs.
    async fn put(&self, key: &Key, content: &Packed, now: Seconds) -> Result<()> {
        let number = self.drafts.fetch_add(1, Ordering::Relaxed);
        let draft = Draft(self.settings.dir.join(DRAFTS).join(number.to_string()));
        let (content, length) = (content.bytes().clone(), content.bytes().len() as u64);
        let draft = self.disk.run(length, move || {
            let written = in_folder(&draft.0, || File::create(&draft.0)?.write_all(&content));
            written.map_err(|cause| disk_error("writing", &draft.0, cause)).map(|()| draft)
        });
        let draft = draft.await?;
        // The entry comes first, so that no crash leaves a file that the sweep doesn't know.
        self.database.apply(Change::AddObject { key: key.clone(), length, now }).await?;
        let path = self.settings.object_path(key.as_str());
        let publish =
            move || in_folder(&path, || fs::rename(&draft.0, &path)).map_err(|e| disk_error("writing", &path, e));
        self.disk.run(0, publish).await
    }

    async fn get(&self, key: &Key, max_length: u64) -> Result<Option<Bytes>> {
        let path = self.settings.object_path(key.as_str());
        let read = move |file: File| {
            let mut content = Vec::with_capacity(max_length as usize + 1);
            file.take(max_length + 1).read_to_end(&mut content).map(|_| content.into())
        };
        let open = move || if_exists(File::open(&path).and_then(read)).map_err(|e| disk_error("reading", &path, e));
        self.disk.run(max_length, open).await
    }

    async fn length(&self, key: &Key) -> Result<Option<u64>> {
        let path = self.settings.object_path(key.as_str());
        let look = move || if_exists(fs::metadata(&path)).map_err(|e| disk_error("reading", &path, e));
        Ok(self.disk.run(0, look).await?.map(|file| file.len()))
    }

    async fn renew(&self, key: &Key, now: Seconds) -> Result<bool> {
        let known = self.database.apply(Change::RenewObject { key: key.clone(), now }).await?;
        Ok(known && self.length(key).await?.is_some())
    }
}

#[async_trait]
impl Records for Embedded {
    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>> {
        let bytes = if self.database.is_open() { keys.len() as u64 * RECORD_BYTES } else { u64::MAX };
        self.disk.run(bytes, self.database.reading(keys.to_vec())).await
    }

    async fn put(&self, records: Vec<(Key, Record)>) -> Result<()> {
        self.database.apply(Change::PutRecords(records)).await.map(drop)
    }

    async fn renew(&self, key: &Key, stamp: Stamp, life: Life) -> Result<bool> {
        self.database.apply(Change::RenewRecord { key: key.clone(), stamp, life }).await
    }

    async fn delete(&self, key: &Key, stamp: Stamp) -> Result<()> {
        self.database.apply(Change::DeleteRecord { key: key.clone(), stamp }).await.map(drop)
    }

    async fn retention(&self) -> Result<Option<Seconds>> {
        Ok(Some(self.settings.retention))
    }
}

pub(crate) fn if_exists<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Creates the file at `path`, and its folder first if that is missing.
fn in_folder(path: &Path, create: impl Fn() -> io::Result<()>) -> io::Result<()> {
    if if_exists(create())?.is_some() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| create())
}

pub(crate) fn disk_error(doing: &str, path: &Path, cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            Error::Full(format!("the disk is full while {doing} {}; free space or lower --max-size", path.display()))
        }
        _ => Error::fault(format_args!("{doing} {}", path.display()), &cause),
    }
}
