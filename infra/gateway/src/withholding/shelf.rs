//! Where the bytes of held blobs lie: in memory, and past that in temporary files that have no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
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
/// A few blobs can keep many files open, so this bounds the disk that they take.
const MOST_FILES: usize = 56;

pub struct Shelf {
    memory: Arc<Semaphore>,
    files: Arc<Mutex<Files>>,
}

struct Files {
    folder: PathBuf,
    places: Arc<Semaphore>,
    /// The one that is being filled, and its length.
    open: Option<(Arc<TemporaryFile>, u64)>,
}

pub struct TemporaryFile {
    file: File,
    _place: OwnedSemaphorePermit,
}

/// Dropping the last copy frees its place.
#[derive(Clone)]
pub enum Shelved {
    InMemory { blob: Blob, _memory: Arc<OwnedSemaphorePermit> },
    OnDisk { digest: Digest, file: Arc<TemporaryFile>, offset: u64 },
}

impl Shelf {
    pub fn new(folder: PathBuf) -> Self {
        let files = Files { folder, places: Arc::new(Semaphore::new(MOST_FILES)), open: None };
        Self { memory: Arc::new(Semaphore::new(MEMORY)), files: Arc::new(Mutex::new(files)) }
    }

    pub async fn put(&self, blob: Blob) -> Result<Shelved> {
        let digest = blob.digest();
        if let Ok(memory) = self.memory.clone().try_acquire_many_owned(digest.size() as u32) {
            // A copy, since these bytes may be a slice that keeps a far larger buffer alive.
            let blob = Blob::verify(digest, Bytes::copy_from_slice(blob.plain()))?;
            return Ok(Shelved::InMemory { blob, _memory: Arc::new(memory) });
        }
        let files = self.files.clone();
        let write = move || {
            let (file, offset) = files.lock().reserve(digest.size())?;
            file.file.write_all_at(blob.plain(), offset).map(|()| Shelved::OnDisk { digest, file, offset })
        };
        blocking(move || write().map_err(|cause| Error::fault("writing a temporary file", &cause))).await
    }
}

impl Files {
    /// The file and the offset for this many bytes.
    fn reserve(&mut self, length: u64) -> io::Result<(Arc<TemporaryFile>, u64)> {
        let (file, offset) = match self.open.take().filter(|(_, filled)| *filled < FILE_SIZE) {
            Some(current) => current,
            None => {
                let _place =
                    self.places.clone().try_acquire_owned().map_err(|_| io::Error::other("there are too many"))?;
                (Arc::new(TemporaryFile { file: tempfile::tempfile_in(&self.folder)?, _place }), 0)
            }
        };
        self.open = Some((file.clone(), offset + length));
        Ok((file, offset))
    }
}

impl Shelved {
    pub async fn read(self) -> Result<Blob> {
        match self {
            Self::InMemory { blob, .. } => Ok(blob),
            Self::OnDisk { digest, file, offset } => {
                blocking(move || {
                    let mut bytes = vec![0; digest.size() as usize];
                    let read = file.file.read_exact_at(&mut bytes, offset);
                    read.map_err(|cause| Error::fault("reading a temporary file", &cause))?;
                    Blob::verify(digest, bytes.into())
                })
                .await
            }
        }
    }
}
