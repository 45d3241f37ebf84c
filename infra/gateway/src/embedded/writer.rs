//! A process's one writer, who commits all the changes that are waiting with a single sync.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use idlecache_shared::error::Result;
use idlecache_shared::store::Key;
use idlecache_shared::timeouts;
use redb::{TransactionError, WriteTransaction};
use tokio::sync::oneshot;

use super::Settings;
use super::database::Database;
use super::ledger::{Change, Ledger};
use super::tables::{OBJECT, RECORD, Stored};

const CHANGES_PER_COMMIT: usize = 1024;
const SNAPSHOT_LIFE: Duration = Duration::from_millis(50);
const MAX_UNSAVED: usize = 100_000;
/// After a commit has failed, renewals alone try another only this often.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub type Job = (Change, oneshot::Sender<Result<bool>>);

pub struct Writer<'a> {
    database: &'a Database,
    settings: &'a Settings,
    /// Renewals whose commit failed, as on a disk that something else has filled. They count as made, so that hits go
    /// on. That is safe because each later commit makes them before it drops anything.
    unsaved: HashMap<(u8, Key), Change>,
    /// When the last commit ended, if it failed.
    failed: Option<Instant>,
}

fn renewed(change: &Change) -> Option<(u8, Key)> {
    match change {
        Change::RenewRecord { key, .. } => Some((RECORD, key.clone())),
        Change::RenewObject { key, .. } => Some((OBJECT, key.clone())),
        _ => None,
    }
}

impl<'a> Writer<'a> {
    pub fn new(database: &'a Database, settings: &'a Settings) -> Self {
        Self { database, settings, unsaved: HashMap::new(), failed: None }
    }

    /// Returns when the queue has no sender left.
    pub fn serve(mut self, queue: &Receiver<Job>) {
        loop {
            let first = queue.recv_timeout(SNAPSHOT_LIFE);
            self.database.drop_snapshot();
            let is_last = matches!(first, Err(RecvTimeoutError::Disconnected));
            let jobs: Vec<Job> = first.into_iter().chain(queue.try_iter()).take(CHANGES_PER_COMMIT).collect();
            let can_wait = !is_last
                && self.failed.is_some_and(|at| at.elapsed() < RETRY_AFTER)
                && self.unsaved.len() + jobs.len() <= MAX_UNSAVED
                && jobs.iter().all(|(change, _)| renewed(change).is_some());
            if can_wait {
                jobs.into_iter().for_each(|job| self.defer(job, Ok(true)));
            } else if !jobs.is_empty() || !self.unsaved.is_empty() {
                self.commit(jobs);
            }
            if is_last {
                return;
            }
        }
    }

    /// Keeps a renewal for the next commit. Any other change gets `otherwise`.
    fn defer(&mut self, (change, reply): Job, otherwise: Result<bool>) {
        let subject = renewed(&change).filter(|_| self.unsaved.len() < MAX_UNSAVED);
        _ = reply.send(if subject.is_some() { Ok(true) } else { otherwise });
        self.unsaved.extend(subject.map(|subject| (subject, change)));
    }

    fn commit(&mut self, jobs: Vec<Job>) {
        let outcomes = self.database.using(|open| {
            let transaction = self.begin(&open.database)?;
            let mut ledger = Ledger::open(&transaction, &open.file, self.settings)?;
            self.unsaved.values().try_for_each(|renewal| ledger.apply(renewal).map(drop))?;
            let outcomes: Vec<_> = jobs.iter().map(|(change, _)| ledger.apply(change)).collect::<Stored<_>>()?;
            if ledger.close()? {
                transaction.commit()?
            } else {
                transaction.abort()?
            }
            self.database.check_in_place(open).map(|()| outcomes)
        });
        self.failed = outcomes.is_err().then(Instant::now);
        match outcomes {
            Ok(outcomes) => {
                self.unsaved.clear();
                jobs.into_iter().zip(outcomes).for_each(|((_, reply), outcome)| _ = reply.send(outcome));
            }
            Err(error) => jobs.into_iter().for_each(|job| self.defer(job, Err(error.clone()))),
        }
    }

    /// Waits for another process's commit, which never ends if that process was stopped in the middle of it.
    fn begin(&self, database: &redb::Database) -> Stored<WriteTransaction> {
        let (start, patience) = (Instant::now(), if self.failed.is_some() { SNAPSHOT_LIFE } else { timeouts::STALL });
        loop {
            match database.try_begin_write() {
                Err(TransactionError::WouldBlock) if start.elapsed() < patience => {
                    std::thread::sleep(Duration::from_micros(200));
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}
