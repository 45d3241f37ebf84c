//! The layer that holds blobs back, and stores those that turn out to be outputs.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_proto::reapi::Action;
use idlecache_shared::cache::{
    ActionResults, BlobWrites, ClientLookup, ClientWrite, Depth, Diversion, Lookup, ResultAhead, SharedCache,
    UploadHint, UploadedCommand, only,
};
use idlecache_shared::content::{
    ActionKey, ActionResult, Blob, ChunkMap, Digest, OutputDirectory, VerifiedMap, total_size,
};
use idlecache_shared::error::Result;
use idlecache_shared::limits::MIB;
use idlecache_shared::task::compute;
use idlecache_shared::timeouts;
use idlecache_shared::transfer::blobs_in;
use prost::Message;
use tokio::sync::SemaphorePermit;

use super::held::Content;
use super::recognize::{Extent, files_of_directory, files_of_tree, is_bazel_log, is_plain_output, may_be_command};
use super::{Sender, Withholding};
use crate::build_records::outline::{MAX_ACTION, MAX_COMMAND};

/// Held blobs are stored in batches that end at this size.
const BATCH: u64 = 4 * MIB as u64;
/// Looking at a blob takes at most about this fraction of the time that hashing it does, and mostly ends at once.
const SCAN_IS_FASTER: u64 = 16;

pub struct Layer {
    pub shared: Arc<Withholding>,
    pub next: SharedCache,
    /// For reads of blobs that nobody has promised, which the other layers would take for losses.
    pub storage: SharedCache,
    pub sender: Sender,
}

/// The blobs of one upload.
#[derive(Default)]
struct Sorted {
    suspects: Vec<Blob>,
    others: Vec<Blob>,
    /// Those of the others that are trees, each with its files.
    trees: Vec<(Digest, Vec<Digest>)>,
    files_of_directories: Vec<Digest>,
}

impl Sender {
    /// Build events may name any file, so of those only what looks like an output goes through.
    fn may_leak(self, bytes: &[u8], extent: Extent) -> bool {
        may_be_command(bytes, extent) || is_bazel_log(bytes) || self.sends_build_events && !is_plain_output(bytes)
    }

    fn sort(self, blobs: Vec<Blob>) -> Sorted {
        let mut sorted = Sorted::default();
        for blob in blobs {
            let (digest, bytes) = (blob.digest(), blob.plain());
            if self.may_leak(bytes, Extent::Whole) {
                sorted.suspects.push(blob);
                continue;
            }
            match files_of_tree(digest.function(), bytes) {
                Some(files) => sorted.trees.push((digest, files)),
                None => {
                    sorted.files_of_directories.extend(files_of_directory(digest.function(), bytes).unwrap_or_default())
                }
            }
            sorted.others.push(blob);
        }
        sorted
    }
}

impl Layer {
    /// Returns those that are known as outputs, and so are to be stored.
    async fn hold(&self, blobs: Vec<Blob>) -> Vec<Blob> {
        let (owner, mut outputs) = (self.sender.owner, Vec::new());
        for blob in blobs {
            let mut shelved = self.shared.shelf.put(blob.clone()).await;
            // The disk is full, or can't be used.
            while shelved.is_err() && self.shared.held.lock().make_room() {
                shelved = self.shared.shelf.put(blob.clone()).await;
            }
            // Under one lock, so that a tree which arrives at this moment either finds the blob or has named it.
            let mut held = self.shared.held.lock();
            match shelved {
                _ if held.is_output(owner, blob.digest()) => outputs.push(blob),
                Ok(shelved) => held.add(owner, blob.digest(), Content::Whole(shelved)),
                // It is most likely a command, whose loss is no reason to fail the upload.
                Err(cause) => tracing::warn!(%cause, "dropping a blob that may be a command"),
            }
        }
        outputs
    }

    fn held_among(&self, digests: &[Digest]) -> Vec<(Digest, Content)> {
        let (held, owner) = (self.shared.held.lock(), self.sender.owner);
        if !held.has_any(owner) {
            return Vec::new();
        }
        let mut seen = HashSet::new();
        let found = digests.iter().filter_map(|digest| Some((*digest, held.get(owner, *digest)?)));
        found.filter(|(digest, _)| seen.insert(*digest)).collect()
    }

    /// Stores those of these outputs that are held. Each stays held until it is stored, so that a call which names it
    /// meanwhile doesn't go on without it.
    async fn release(&self, outputs: &[Digest]) -> Result<()> {
        self.release_whole(outputs).await?;
        for (digest, content) in self.held_among(outputs) {
            if let Content::Large(map) = content {
                self.release_whole(map.chunks()).await?;
                self.next.writes.splice(map).await?;
                self.shared.held.lock().remove(self.sender.owner, digest);
            }
        }
        Ok(())
    }

    async fn release_whole(&self, outputs: &[Digest]) -> Result<()> {
        let mut waiting = self.held_among(outputs).into_iter().peekable();
        while waiting.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some((_, content)) = waiting.next_if(|_| bytes < BATCH) {
                let Content::Whole(shelved) = content else { continue };
                let blob = shelved.read().await?;
                bytes += blob.digest().size();
                batch.push(blob);
            }
            let digests = Vec::from_iter(batch.iter().map(Blob::digest));
            self.next.writes.put_blobs(batch).await?;
            let mut held = self.shared.held.lock();
            digests.into_iter().for_each(|digest| _ = held.remove(self.sender.owner, digest));
        }
        Ok(())
    }

    async fn note_and_release(&self, outputs: &[Digest]) -> Result<()> {
        self.shared.held.lock().note_outputs(self.sender.owner, outputs);
        self.release(outputs).await
    }

    async fn release_outputs_of(&self, result: &ActionResult) -> Result<()> {
        self.note_and_release(&Vec::from_iter(result.blobs())).await?;
        for directory in result.directories() {
            if !self.may_hold_files_of(directory) {
                continue;
            }
            match blobs_in(&self.storage, directory).await {
                Ok(files) => self.note_and_release(&files).await?,
                Err(fault) if fault.is_fault() => return Err(fault),
                // An absent or malformed directory makes its result a miss anyway.
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// A tree that has just come through here needn't be read back.
    fn may_hold_files_of(&self, directory: OutputDirectory) -> bool {
        let (held, owner) = (self.shared.held.lock(), self.sender.owner);
        held.has_any(owner) && !matches!(directory, OutputDirectory::Tree(tree) if held.knows_tree(owner, tree))
    }

    fn claim(&self, digest: Digest) -> Option<Content> {
        self.shared.held.lock().claim(self.sender.owner, digest)
    }

    /// `None` if a part of it is not held.
    async fn read_claimed(&self, content: Content) -> Option<Bytes> {
        let contents = match content {
            Content::Large(map) => Vec::from_iter(map.chunks().iter().map(|chunk| self.claim(*chunk))),
            whole => vec![Some(whole)],
        };
        let mut blobs = Vec::new();
        for content in contents {
            let Content::Whole(shelved) = content? else { return None };
            blobs.push(shelved.read().await);
        }
        Blob::joined(blobs).ok()
    }

    /// Stops holding an action's two messages, and returns them with the memory that they count as.
    async fn take_command(&self, digest: Digest) -> Option<(UploadedCommand, SemaphorePermit<'_>)> {
        let Content::Whole(action) = self.claim(digest)? else { return None };
        let action = action.read().await.ok().filter(|blob| blob.digest().size() <= MAX_ACTION)?.plain().clone();
        let named = Action::decode(&action[..]).ok()?.command_digest;
        let digest = Digest::required(digest.function(), named.as_ref(), "command").ok()?;
        let size = Some(digest.size()).filter(|size| *size <= MAX_COMMAND)?;
        let memory = self.shared.command_memory.acquire_many(size as u32).await.ok()?;
        let command = match self.claim(digest) {
            Some(Content::Large(map)) if map.digest() != digest => return None,
            Some(content) => self.read_claimed(content).await?,
            None => self.stored_command(digest).await?,
        };
        Some((UploadedCommand { action, command }, memory))
    }

    /// A client doesn't upload a command that the cache has from a build which shared it.
    async fn stored_command(&self, digest: Digest) -> Option<Bytes> {
        let digests = [Some(digest).filter(|digest| !digest.is_large())?];
        let read = tokio::time::timeout(timeouts::OPTIONAL, self.storage.reads.get_blobs(&digests));
        Some(only(read.await.ok()?).ok()?.plain().clone())
    }

    async fn hold_map(&self, map: ChunkMap) -> Result<()> {
        let (digest, owner) = (map.digest(), self.sender.owner);
        self.shared.held.lock().add(owner, digest, Content::Large(map));
        let is_output = self.shared.held.lock().is_output(owner, digest);
        if is_output { self.release(&[digest]).await } else { Ok(()) }
    }
}

#[async_trait]
impl BlobWrites for Layer {
    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        let (sender, bytes) = (self.sender, total_size(blobs.iter().map(Blob::digest)));
        let Sorted { suspects, mut others, trees, files_of_directories: mut files } =
            compute(bytes / SCAN_IS_FASTER, move || Ok(sender.sort(blobs))).await?;
        self.shared.held.lock().note_outputs(sender.owner, &files);
        for (tree, its_files) in trees {
            self.shared.held.lock().note_tree(sender.owner, tree, &its_files);
            files.extend(its_files);
        }
        let suspected = Vec::from_iter(suspects.iter().map(Blob::digest));
        others.extend(self.hold(suspects).await);
        if !suspected.is_empty() {
            self.next.writes.hint(UploadHint::NotComing(&suspected)).await;
        }
        self.release(&files).await?;
        if others.is_empty() { Ok(()) } else { self.next.writes.put_blobs(others).await }
    }

    async fn splice(&self, map: ChunkMap) -> Result<()> {
        if self.sender.sends_build_events && !self.held_among(map.chunks()).is_empty() {
            return self.hold_map(map).await;
        }
        self.release(map.chunks()).await?;
        self.next.writes.splice(map).await
    }

    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>> {
        self.next.writes.find_missing(digests, depth).await
    }

    async fn needs_upload(&self, digest: Digest) -> Result<bool> {
        self.next.writes.needs_upload(digest).await
    }

    fn check_size(&self, size: u64) -> Result<()> {
        self.next.writes.check_size(size)
    }

    async fn put_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        self.next.writes.put_chunks(chunks).await
    }

    async fn hint(&self, hint: UploadHint<'_>) {
        self.next.writes.hint(hint).await
    }

    async fn put_map(&self, map: VerifiedMap) -> Result<()> {
        self.next.writes.put_map(map).await
    }
}

#[async_trait]
impl Diversion for Layer {
    fn takes(&self, start: &[u8]) -> bool {
        self.sender.may_leak(start, Extent::Start)
    }

    async fn take_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        let outputs = self.hold(chunks).await;
        if outputs.is_empty() { Ok(()) } else { self.next.writes.put_blobs(outputs).await }
    }

    async fn take_map(&self, map: VerifiedMap) -> Result<()> {
        self.hold_map(map.into_inner()).await
    }
}

#[async_trait]
impl ActionResults for Layer {
    async fn update(&self, write: ClientWrite<'_>) -> Result<()> {
        // An output may have the very bytes of its action's command, so the outputs come first.
        self.release_outputs_of(&write.result).await?;
        let (command, _memory) = self.take_command(write.key.action()).await.unzip();
        self.next.results.update(ClientWrite { command, ..write }).await
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        for (_, result) in &results {
            self.release_outputs_of(result).await?;
        }
        self.next.results.put_results(results, writer).await
    }

    async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        self.next.results.look_up(asked).await
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        self.next.results.get_results(lookups).await
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        self.next.results.get_results_ahead(lookups).await
    }

    fn check_writes(&self) -> Result<()> {
        self.next.results.check_writes()
    }
}
