//! Where the bytes of held blobs lie: in memory, and past that in temporary files that have no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use idlecache_shared::content::{Blob, Digest};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::limits::MIB;
use idlecache_shared::task::blocking;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MEMORY: usize = 16 * MIB;
/// A file is shared by many blobs, and its space comes back when the last of them is dropped.
const FILE_SIZE: u64 = 64 * MIB as u64;

pub struct Shelf {
    memory: Arc<Semaphore>,
    /// The file that is being filled, and its length.
    open: Arc<Mutex<Option<(Arc<File>, u64)>>>,
}

/// Dropping the last copy frees its place.
#[derive(Clone)]
pub enum Shelved {
    InMemory { blob: Blob, _memory: Arc<OwnedSemaphorePermit> },
    OnDisk { digest: Digest, file: Arc<File>, offset: u64 },
}

impl Shelf {
    pub fn new() -> Self {
        Self { memory: Arc::new(Semaphore::new(MEMORY)), open: Arc::default() }
    }

    pub async fn put(&self, blob: Blob) -> Result<Shelved> {
        let digest = blob.digest();
        if let Ok(memory) = self.memory.clone().try_acquire_many_owned(digest.size() as u32) {
            // A copy, since these bytes may be a slice that keeps a far larger buffer alive.
            let blob = Blob::verify(digest, Bytes::copy_from_slice(blob.plain()))?;
            return Ok(Shelved::InMemory { blob, _memory: Arc::new(memory) });
        }
        let open = self.open.clone();
        let write = move || {
            let (file, offset) = reserve(&mut open.lock(), digest.size())?;
            file.write_all_at(blob.plain(), offset).map(|()| Shelved::OnDisk { digest, file, offset })
        };
        blocking(move || write().map_err(|cause| Error::fault("writing a temporary file", &cause))).await
    }
}

fn reserve(open: &mut Option<(Arc<File>, u64)>, length: u64) -> io::Result<(Arc<File>, u64)> {
    let (file, offset) = match open.take().filter(|(_, filled)| *filled < FILE_SIZE) {
        Some(current) => current,
        None => (Arc::new(tempfile::tempfile()?), 0),
    };
    *open = Some((file.clone(), offset + length));
    Ok((file, offset))
}

impl Shelved {
    pub async fn read(self) -> Result<Blob> {
        match self {
            Self::InMemory { blob, .. } => Ok(blob),
            Self::OnDisk { digest, file, offset } => {
                blocking(move || {
                    let mut bytes = vec![0; digest.size() as usize];
                    let read = file.read_exact_at(&mut bytes, offset);
                    read.map_err(|cause| Error::fault("reading a temporary file", &cause))?;
                    Blob::verify(digest, bytes.into())
                })
                .await
            }
        }
    }
}
