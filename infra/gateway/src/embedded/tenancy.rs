//! How processes share one directory. Only one can have the database open, so they take turns: whoever waits for it
//! holds a second lock, which the one who has it looks at.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use idlecache_shared::error::{Error, Result};

use super::{DRAFTS, if_exists};

/// All tenants share it. A server of a release that takes no turns has it alone.
const DIRECTORY: &str = "lock";
const SERVER: &str = "server.lock";
const TURN: &str = "turn.lock";
const QUEUE: &str = "queue.lock";
const CLEANING_TIME: Duration = Duration::from_secs(2);
const TURN_TIME: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenant {
    /// A directory has only one of these.
    Server,
    Build,
    /// It doesn't sweep, as it may not know the directory's limits.
    Tool,
}

/// Takes the locks that a tenant holds for as long as it runs.
pub fn move_in(dir: &Path, tenant: Tenant) -> Result<Vec<File>> {
    let locks = || {
        fs::create_dir_all(dir)?;
        let server = (tenant == Tenant::Server).then(|| locked(dir, SERVER, Duration::ZERO)).transpose()?;
        let directory = open(dir, DIRECTORY)?;
        if directory.try_lock().is_ok() {
            if_exists(fs::remove_dir_all(dir.join(DRAFTS)))?;
        }
        wait(CLEANING_TIME, || directory.try_lock_shared())?;
        io::Result::Ok(server.into_iter().chain([directory]).collect())
    };
    locks().map_err(|cause| match (cause.kind(), dir.display()) {
        (ErrorKind::WouldBlock, dir) => {
            Error::Unavailable(format!("{dir} is in use by another server; stop it, or pick another --dir"))
        }
        (_, dir) => Error::fault(format_args!("can't use the directory {dir}"), &cause),
    })
}

/// The right to open the database, until the file is closed.
pub fn take_turn(dir: &Path) -> Result<File> {
    let turn = locked(dir, QUEUE, TURN_TIME).and_then(|_place| locked(dir, TURN, TURN_TIME));
    turn.map_err(|cause| match (cause.kind(), dir.display()) {
        (ErrorKind::WouldBlock, dir) => Error::Unavailable(format!(
            "another idlecache doesn't let go of {dir}; if it is suspended, resume or end it"
        )),
        (_, dir) => Error::fault(format_args!("can't use the directory {dir}"), &cause),
    })
}

pub fn is_anyone_waiting(dir: &Path) -> bool {
    locked(dir, QUEUE, Duration::ZERO).is_err_and(|cause| cause.kind() == ErrorKind::WouldBlock)
}

fn open(dir: &Path, name: &str) -> io::Result<File> {
    File::options().read(true).append(true).create(true).open(dir.join(name))
}

fn locked(dir: &Path, name: &str, patience: Duration) -> io::Result<File> {
    let file = open(dir, name)?;
    wait(patience, || file.try_lock()).map(|()| file)
}

fn wait(patience: Duration, lock: impl Fn() -> Result<(), TryLockError>) -> io::Result<()> {
    let start = Instant::now();
    loop {
        match lock() {
            Err(TryLockError::WouldBlock) if start.elapsed() < patience => std::thread::sleep(Duration::from_millis(1)),
            outcome => return Ok(outcome?),
        }
    }
}
