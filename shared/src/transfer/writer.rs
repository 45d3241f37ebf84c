//! Writes a blob as its bytes arrive. A large one is cut on the way, and its chunks are stored in parallel.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use idlecache_proto::reapi::chunking_function::Value as Chunking;
use tokio::sync::oneshot;

use super::Lease;
use crate::cache::{Diversion, SharedCache, UploadHint};
use crate::content::compression::Decoder;
use crate::content::{Blob, Digest, Encoding, HashFn, Hasher, MAX_CHUNK, VerifiedMap, cut};
use crate::error::{Error, Result};
use crate::limits::{self, KIB, MIB};
use crate::task::{Task, compute};

/// Bytes gathered before they are cut and stored as one batch. Being over [`MAX_CHUNK`], it always holds a cut, and
/// a whole blob never reaches it.
const BATCH: usize = 3 * MIB + MIB / 2;
const MAX_BATCHES_STORING: usize = 4;
/// About 12 MiB.
const CHUNKS_PER_HINT: usize = 20;
/// The most that one step adds to the buffer.
const STEP: usize = 128 * KIB;

pub struct Writer {
    cache: SharedCache,
    /// The cache's, once that has taken this blob.
    diversion: Option<Arc<dyn Diversion>>,
    function: HashFn,
    /// `None` if the content is to name itself.
    declared: Option<Digest>,
    lease: Lease,
    received: u64,
    /// The bytes after the last cut.
    buffer: Vec<u8>,
    /// Of the bytes before the last cut, once the last batch's task has added its own.
    hash: oneshot::Receiver<Hasher>,
    chunks: Vec<Digest>,
    storing: VecDeque<Task<Vec<Digest>>>,
    /// The last hint of the map to come, and the number of chunks in it.
    hint: Option<(Task<()>, usize)>,
    /// Bytes at the start of this stream that an earlier stream delivered.
    overlap: u64,
    decoder: Option<Decoder>,
}

impl Writer {
    pub fn new(cache: SharedCache, digest: Digest) -> Result<Self> {
        cache.writes.check_size(digest.size())?;
        Ok(Self { declared: Some(digest), ..Self::unnamed(cache, digest.function()) })
    }

    /// For a blob whose digest is known only at its end.
    pub fn unnamed(cache: SharedCache, function: HashFn) -> Self {
        let (start, hash) = oneshot::channel();
        _ = start.send(Hasher::new(function));
        Self {
            cache,
            diversion: None,
            function,
            declared: None,
            lease: Lease::default(),
            received: 0,
            buffer: Vec::new(),
            hash,
            chunks: Vec::new(),
            storing: VecDeque::new(),
            hint: None,
            overlap: 0,
            decoder: None,
        }
    }

    /// Goes on through another way to the same cache. Whoever resumes an upload does so with their own token.
    pub fn through(self, cache: SharedCache) -> Self {
        Self { cache, ..self }
    }

    fn max_size(&self) -> u64 {
        self.declared.map_or(limits::BLOB_SIZE.max, Digest::size)
    }

    /// The number of the blob's bytes that it has.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// Starts a stream that holds the blob from byte `offset`, which is at most [`received`](Self::received).
    pub fn begin(&mut self, offset: u64, encoding: Encoding, lease: Lease) -> Result<()> {
        let zstd = encoding == Encoding::Zstd;
        self.lease = lease;
        self.overlap = self.received.saturating_sub(offset);
        self.decoder = zstd.then(|| Decoder::new(self.max_size().saturating_sub(offset))).transpose()?;
        Ok(())
    }

    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        let mut more = !data.is_empty();
        while more {
            let start = self.buffer.len();
            self.make_room();
            more = match self.decoder.take() {
                Some(decoder) => self.expand(decoder, &mut data).await?,
                None => {
                    self.buffer.extend_from_slice(&data.split_to(data.len().min(STEP)));
                    !data.is_empty()
                }
            };
            let repeated = self.overlap.min((self.buffer.len() - start) as u64);
            self.buffer.drain(start..start + repeated as usize);
            self.overlap -= repeated;
            self.received += (self.buffer.len() - start) as u64;
            if let Some(digest) = self.declared.filter(|digest| self.received > digest.size()) {
                return Err(Error::Invalid(format!("size mismatch: more bytes were sent than {digest} has")));
            }
            self.cache.writes.check_size(self.received)?;
            if self.buffer.len() >= BATCH {
                self.store_batch(false).await?;
            }
            // A slow sender would otherwise hold the memory of batches that were stored long ago.
            self.settle(MAX_BATCHES_STORING).await?;
            self.lease.hold(self.memory()).await;
        }
        Ok(())
    }

    /// One step of the decoder. Returns whether `data` may hold more.
    async fn expand(&mut self, mut decoder: Decoder, data: &mut Bytes) -> Result<bool> {
        let (input, mut buffer) = (std::mem::take(data), std::mem::take(&mut self.buffer));
        let step = move || {
            let mut rest = &input[..];
            let more = decoder.expand(&mut rest, &mut buffer, STEP)?;
            Ok((more, input.slice_ref(rest), buffer, Some(decoder)))
        };
        let more;
        (more, *data, self.buffer, self.decoder) = compute(self.max_size() - self.received, step).await?;
        Ok(more)
    }

    /// Grows the buffer by doubling, but never past what it can come to hold.
    fn make_room(&mut self) {
        let length = self.buffer.len();
        if self.buffer.capacity() <= length + STEP.min((self.max_size() - self.received) as usize) {
            let most = (self.max_size() - self.received).min((BATCH + STEP).saturating_sub(length).max(STEP) as u64);
            self.buffer.reserve_exact((length + STEP).min(most as usize) + 1);
        }
    }

    /// The memory in use, roughly.
    pub fn memory(&self) -> usize {
        let stream = self.decoder.as_ref().map_or(0, Decoder::memory);
        // A batch that is being stored is in memory both plain and compressed.
        self.buffer.len() + 2 * BATCH * self.storing.len() + size_of_val(&self.chunks[..]) + stream
    }

    /// Ends a stream that didn't finish the blob, keeping only what the next stream needs.
    pub async fn pause(&mut self) -> Result<()> {
        self.decoder = None;
        if self.buffer.len() > MAX_CHUNK {
            self.store_batch(false).await?;
        }
        self.settle(0).await?;
        self.buffer.shrink_to_fit();
        self.lease = Lease::default();
        Ok(())
    }

    /// Verifies the blob and makes it visible.
    pub async fn finish(self) -> Result<Digest> {
        let declared = self.declared;
        self.finish_if(|actual| declared.map_or(Ok(()), |declared| declared.verify(actual))).await
    }

    /// Makes the blob visible if its digest passes `verify`.
    pub async fn finish_if(mut self, verify: impl FnOnce(Digest) -> Result<()>) -> Result<Digest> {
        if let Some(decoder) = self.decoder.take() {
            decoder.finish()?;
        }
        if let Some(digest) = self.declared.filter(|digest| self.received < digest.size()) {
            return Err(Error::Invalid(format!("size mismatch: only {} bytes of {digest} were sent", self.received)));
        }
        if self.received <= MAX_CHUNK as u64 {
            // The buffer of an unnamed blob has room to spare, which no lease covers.
            self.buffer.shrink_to(self.buffer.len() + 1);
            let (function, plain) = (self.function, self.buffer.into());
            let blob = compute(self.received, move || Ok(Blob::of(function, plain))).await?;
            let digest = blob.digest();
            verify(digest)?;
            return self.cache.writes.put_blobs(vec![blob]).await.map(|()| digest);
        }
        self.store_batch(true).await?;
        self.settle(0).await?;
        drop(self.lease);
        if let Some((hint, _)) = self.hint {
            hint.await?;
        }
        let map = VerifiedMap::of(self.hash.await.map_err(hash_is_lost)?, self.chunks, Chunking::FastCdc2020)?;
        let digest = map.digest();
        verify(digest)?;
        if let Some(diversion) = self.diversion {
            return diversion.take_map(map).await.map(|()| digest);
        }
        self.cache.writes.put_map(map).await.map(|()| digest).map_err(|error| match error {
            Error::NotFound(cause) => Error::Unavailable(format!("a chunk was lost on the way; upload again: {cause}")),
            other => other,
        })
    }

    async fn store_batch(&mut self, last: bool) -> Result<()> {
        self.settle(MAX_BATCHES_STORING - 1).await?;
        if self.received == self.buffer.len() as u64 {
            self.diversion = self.cache.diversion.clone().filter(|diversion| diversion.takes(&self.buffer));
        }
        if !last && self.diversion.is_none() {
            self.hint_at_map();
        }
        let data = Bytes::from(std::mem::take(&mut self.buffer));
        let pieces;
        (pieces, self.buffer) = compute(data.len() as u64, move || {
            let (mut pieces, mut next) = (cut(&data), Vec::new());
            if let Some(rest) = pieces.pop_if(|_| !last) {
                // All at once, since growing would copy it.
                next.reserve_exact(BATCH + STEP + 1);
                next.extend_from_slice(&rest);
            }
            Ok((pieces, next))
        })
        .await?;
        let (hashed, hash) = oneshot::channel();
        let hash = add_to_hash(std::mem::replace(&mut self.hash, hash), pieces.clone(), hashed);
        let store = store(self.cache.clone(), self.diversion.clone(), self.function, pieces);
        self.storing.push_back(Task::spawn(async { Ok(futures::try_join!(hash, store)?.1) }));
        Ok(())
    }

    /// Lets a cache that verifies maps itself begin while the rest of the blob is still arriving.
    fn hint_at_map(&mut self) {
        let hinted = self.hint.as_ref().map_or(Some(0), |(hint, count)| hint.is_finished().then_some(*count));
        if hinted.is_some_and(|count| self.chunks.len() >= count + CHUNKS_PER_HINT) {
            let (cache, start) = (self.cache.clone(), self.chunks.clone());
            let hint = Task::spawn(async move {
                cache.writes.hint(UploadHint::MapFollows(&start)).await;
                Ok(())
            });
            self.hint = Some((hint, self.chunks.len()));
        }
    }

    /// Collects the finished batches, and waits until at most `unfinished` are left.
    async fn settle(&mut self, unfinished: usize) -> Result<()> {
        loop {
            let must_wait = self.storing.len() > unfinished;
            match self.storing.pop_front_if(|batch| must_wait || batch.is_finished()) {
                Some(batch) => self.chunks.extend(batch.await?),
                None => return Ok(()),
            }
        }
    }
}

/// Each batch hands the blob's hash on to the next, so that more can be received meanwhile.
async fn add_to_hash(
    before: oneshot::Receiver<Hasher>,
    pieces: Vec<Bytes>,
    after: oneshot::Sender<Hasher>,
) -> Result<()> {
    let mut hash = before.await.map_err(hash_is_lost)?;
    compute(BATCH as u64, move || {
        pieces.iter().for_each(|piece| hash.update(piece));
        _ = after.send(hash);
        Ok(())
    })
    .await
}

fn hash_is_lost(_: oneshot::error::RecvError) -> Error {
    Error::Unavailable("an earlier part of the upload has failed".into())
}

async fn store(
    cache: SharedCache,
    diversion: Option<Arc<dyn Diversion>>,
    function: HashFn,
    pieces: Vec<Bytes>,
) -> Result<Vec<Digest>> {
    let hash = move || Ok(pieces.into_iter().map(|piece| Blob::of(function, piece)).collect());
    let blobs: Vec<Blob> = compute(BATCH as u64, hash).await?;
    let digests = blobs.iter().map(Blob::digest).collect();
    match diversion {
        Some(diversion) => diversion.take_chunks(blobs).await?,
        None => cache.writes.put_chunks(blobs).await?,
    }
    Ok(digests)
}

/// Stores a blob of any size that is already in memory.
pub async fn write_all(cache: &SharedCache, digest: Digest, data: Bytes, encoding: Encoding) -> Result<()> {
    let mut writer = Writer::new(cache.clone(), digest)?;
    writer.begin(0, encoding, Lease::default())?;
    writer.write(data).await?;
    writer.finish().await.map(drop)
}
