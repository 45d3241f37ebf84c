//! The database and its one writer, who commits all the changes that are waiting with a single sync.

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use idlecache_shared::error::{Error, Result};
use idlecache_shared::limits::MIB;
use idlecache_shared::store::{Key, Record};
use parking_lot::{RwLock, RwLockWriteGuard};
use redb::ReadableDatabase;
use tokio::sync::oneshot;

use super::ledger::{self, Change, Ledger};
use super::{Settings, Tenant, disk_error, tenancy};

const FILE: &str = "records.redb";
const CACHE_SIZE: usize = 32 * MIB;
const CHANGES_PER_COMMIT: usize = 1024;
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// How soon another process gets its turn.
const TURN: Duration = Duration::from_millis(25);

type Job = (Change, oneshot::Sender<Result<bool>>);

pub struct Database {
    shared: Arc<Shared>,
    writer: Option<(mpsc::Sender<Job>, JoinHandle<()>)>,
}

struct Shared {
    settings: Settings,
    /// `None` during another process's turn, and after an I/O error: redb then refuses all until it is opened again.
    open: RwLock<Option<Open>>,
}

struct Open {
    database: redb::Database,
    /// Last, so that it ends after the database is closed.
    _turn: File,
}

impl Database {
    pub fn open(settings: Settings) -> Result<Self> {
        let shared = Arc::new(Shared { settings, open: RwLock::new(None) });
        *shared.open.write() = Some(shared.open_file()?);
        let (jobs, queue) = mpsc::channel();
        let writer = shared.clone();
        let thread = std::thread::Builder::new().name("database".into()).spawn(move || writer.write_all(&queue));
        let thread = thread.map_err(|cause| Error::fault("starting the database's thread", &cause))?;
        Ok(Self { shared, writer: Some((jobs, thread)) })
    }

    /// If not, a read may wait for another process.
    pub fn is_open(&self) -> bool {
        self.shared.open.try_read().is_some_and(|open| open.is_some())
    }

    /// The work of reading these records, which may wait for the disk.
    pub fn reading(&self, keys: Vec<Key>) -> impl FnOnce() -> Result<Vec<Option<Record>>> + use<> {
        let shared = self.shared.clone();
        move || shared.read(&keys)
    }

    /// Returns once the change is on disk.
    pub async fn apply(&self, change: Change) -> Result<bool> {
        let (reply, outcome) = oneshot::channel();
        if let Some((jobs, _)) = &self.writer {
            _ = jobs.send((change, reply));
        }
        outcome.await.unwrap_or_else(|_| Err(Error::Unavailable("the database's writer has stopped".into())))
    }
}

impl Drop for Database {
    /// A database that wasn't closed has to be checked from end to end at the next start.
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.writer.take() {
            drop(jobs);
            _ = thread.join();
        }
        self.shared.open.write().take();
    }
}

impl Shared {
    fn open_file(&self) -> Result<Open> {
        let (path, turn) = (self.settings.dir.join(FILE), tenancy::take_turn(&self.settings.dir)?);
        let opened = (|| {
            let database = redb::Builder::new().set_cache_size(CACHE_SIZE).create(&path)?;
            Ok((ledger::prepare(&database)?, database))
        })();
        let (format, database) = opened.map_err(|cause| match self.error(cause) {
            Error::Unavailable(cause) => Error::Unavailable(format!("{cause}; if it is damaged, delete its directory")),
            full => full,
        })?;
        if format != ledger::FORMAT {
            let path = path.display();
            return Err(Error::Unavailable(format!("{path} has format {format}, from a newer release; upgrade")));
        }
        Ok(Open { database, _turn: turn })
    }

    fn read(&self, keys: &[Key]) -> Result<Vec<Option<Record>>> {
        let read = |open: &Open| ledger::read(&open.database.begin_read()?, keys);
        if let Some(Ok(records)) = self.open.read().as_ref().map(read) {
            return Ok(records);
        }
        // A commit that finds the disk full fails the reads beside it too. None can run while this lock is held.
        let mut open = self.open.write();
        if let Some(Ok(records)) = open.as_ref().map(read) {
            return Ok(records);
        }
        *open = None;
        read(open.insert(self.open_file()?)).map_err(|cause| self.error(cause))
    }

    /// Runs `work`, and leaves the database to be opened anew if it fails.
    fn write<T>(&self, work: impl FnOnce(&redb::Database) -> Result<T, redb::Error>) -> Result<T> {
        let mut open = self.open.read();
        if open.is_none() {
            drop(open);
            let mut exclusive = self.open.write();
            if exclusive.is_none() {
                *exclusive = Some(self.open_file()?);
            }
            open = RwLockWriteGuard::downgrade(exclusive);
        }
        let outcome = open.as_ref().map_or(Err(redb::Error::PreviousIo), |open| work(&open.database));
        drop(open);
        outcome.map_err(|cause| {
            self.open.write().take();
            self.error(cause)
        })
    }

    fn error(&self, cause: redb::Error) -> Error {
        let path = self.settings.dir.join(FILE);
        match cause {
            redb::Error::Io(cause) => disk_error("using", &path, cause),
            other => Error::fault(format_args!("using {}", path.display()), &other),
        }
    }

    fn write_all(&self, queue: &mpsc::Receiver<Job>) {
        let (mut next_sweep, mut next_look) = (Instant::now(), Instant::now() + TURN);
        loop {
            if Instant::now() >= next_look {
                self.give_way();
                next_look = Instant::now() + TURN;
            }
            if Instant::now() >= next_sweep && self.settings.tenant != Tenant::Tool {
                let unfinished = self.commit(vec![Change::Sweep]).pop() == Some(Ok(true));
                next_sweep = Instant::now() + if unfinished { Duration::from_millis(50) } else { SWEEP_INTERVAL };
            }
            let first = match queue.recv_timeout(next_look.saturating_duration_since(Instant::now())) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let (changes, replies): (Vec<_>, Vec<_>) =
                std::iter::once(first).chain(queue.try_iter()).take(CHANGES_PER_COMMIT).unzip();
            for (reply, outcome) in replies.into_iter().zip(self.commit(changes)) {
                _ = reply.send(outcome);
            }
        }
    }

    fn give_way(&self) {
        let is_wanted = |open: &Option<Open>| open.is_some() && tenancy::is_anyone_waiting(&self.settings.dir);
        if self.open.try_read().is_some_and(|open| is_wanted(&open)) {
            self.open.write().take();
        }
    }

    fn commit(&self, changes: Vec<Change>) -> Vec<Result<bool>> {
        let count = changes.len();
        let outcomes = self.write(|database| {
            let transaction = database.begin_write()?;
            let mut ledger = Ledger::open(&transaction, &self.settings)?;
            let outcomes = changes.into_iter().map(|change| ledger.apply(change)).collect::<Result<_, _>>()?;
            if ledger.close()? {
                transaction.commit()?
            } else {
                transaction.abort()?
            }
            Ok(outcomes)
        });
        outcomes.unwrap_or_else(|error| vec![Err(error); count])
    }
}
