//! The interfaces between the wire protocols and whatever keeps the data.
//!
//! A blob of up to [`MAX_CHUNK`](crate::content::MAX_CHUNK) bytes is always kept whole, and a larger one always as a
//! chunk map. So no call here carries a large blob: [`crate::transfer`] streams those.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use idlecache_proto::reapi::RequestMetadata;

use crate::access::Caller;
use crate::builds::BuildList;
use crate::clock::Seconds;
use crate::content::pack::FileGroup;
use crate::content::{ActionKey, ActionResult, Blob, BuildKey, ChunkMap, Digest, Instance, Packed, VerifiedMap};
use crate::error::{Error, Result};
use crate::limits::BLOB_SIZE;
use crate::store::Stamp;
use crate::usage::Line;

pub type SharedCache = Arc<Cache>;

/// A cache, part by part, so that a layer replaces only the parts that it changes. Whatever a call reports as present
/// or stored stays readable for the promised time.
#[derive(Clone)]
pub struct Cache {
    pub reads: Arc<dyn BlobReads>,
    pub writes: Arc<dyn BlobWrites>,
    pub results: Arc<dyn ActionResults>,
    pub admin: Arc<dyn Administration>,
    pub diversion: Option<Arc<dyn Diversion>>,
}

/// How hard to look before calling a blob present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Depth {
    /// Trust the blob's record.
    Records,
    /// Also look at the record of each chunk, and at each object.
    Objects,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub key: ActionKey,
    /// Whether a hit requires everything that the result names.
    pub ensure_outputs: bool,
    /// Whether the note of an earlier check may stand for a directory's files. Only a caller that stops asking for this
    /// when a read finds nothing may set it.
    pub trusts_notes: bool,
}

/// A lookup as a client makes it.
pub struct ClientLookup<'a> {
    pub lookup: Lookup,
    pub caller: &'a Caller,
    /// What the client says about its build. `None` if it only asks whether there is an entry, and won't use it.
    pub build: Option<RequestMetadata>,
}

/// A result as a client stores it.
pub struct ClientWrite<'a> {
    pub key: ActionKey,
    pub result: ActionResult,
    pub caller: &'a Caller,
    /// What the client says about its build.
    pub build: RequestMetadata,
    /// If the server has kept it out of the cache.
    pub command: Option<UploadedCommand>,
}

/// What an action runs: its `Action` message and its `Command` message, as a client has uploaded them.
#[derive(Clone, prost::Message)]
pub struct UploadedCommand {
    #[prost(bytes = "bytes", tag = "1")]
    pub action: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    pub command: Bytes,
}

/// What a cache can use to save time, and is free to ignore.
pub enum UploadHint<'a> {
    /// These chunks are stored, and start a blob whose map will follow.
    MapFollows(&'a [Digest]),
    /// These blobs were reported missing, and won't be sent.
    NotComing(&'a [Digest]),
}

/// The stamp of an instance's last invalidation. `None` if it has had none that a stored result can predate.
pub type Generation = Option<Stamp>;

/// An invalidation waits this long before it returns. So a generation may be relied on for this long from the moment at
/// which its read began.
pub const GENERATION_LEASE: Duration = Duration::from_secs(1);

/// The outcome of a lookup that no client has made yet.
pub struct ResultAhead {
    pub outcome: Result<ActionResult>,
    /// Read during the call. It changes with each invalidation in the lookup's instance, be it only of one result, and
    /// the outcome holds only until then.
    pub generation: Generation,
}

/// Something to describe. The size in its digest is ignored.
#[derive(Clone, Debug)]
pub enum Subject {
    Blob(Digest),
    Result(ActionKey),
}

#[derive(Clone, Debug)]
pub struct Description {
    /// Of the blob or the action, with the size that was stored.
    pub digest: Digest,
    pub renewed: Seconds,
    pub expires: Seconds,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Whole,
    Chunks(ChunkMap),
    Result { result: ActionResult, is_invalidated: bool, writer: String },
}

/// How a gateway can get a blob.
pub enum Located {
    Stored(Packed),
    /// A presigned URL.
    Link(String),
    /// It didn't fit the reply, so the gateway has to ask again.
    NoRoom,
}

#[async_trait]
pub trait BlobReads: Send + Sync + 'static {
    /// One outcome for each digest of a whole blob.
    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>>;

    /// The chunks of a large blob. Only [`Depth::Objects`] promises that they are present.
    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap>;

    /// For each of the files, its blob if that is easy to get. It may leave out any, and need not renew them.
    async fn get_group(&self, group: &FileGroup) -> Result<Vec<Option<Blob>>> {
        Ok(self.get_blobs(&group.files).await?.into_iter().map(Result::ok).collect())
    }

    /// A hint that these chunks will be read next, a few at a time.
    async fn expect_reads(&self, _chunks: &[Digest]) {}
}

/// Uploads, and the questions that come before them.
#[async_trait]
pub trait BlobWrites: Send + Sync + 'static {
    /// The absent ones among `digests`, once each, in the order given.
    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>>;

    /// Whether a client should go on sending a blob. A wrong "yes" only costs the transfer.
    async fn needs_upload(&self, digest: Digest) -> Result<bool> {
        Ok(!self.find_missing(&[digest], Depth::Objects).await?.is_empty())
    }

    /// Refuses a blob of this size if the cache could never hold it.
    fn check_size(&self, size: u64) -> Result<()> {
        BLOB_SIZE.check(size)
    }

    /// Stores those that are absent.
    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()>;

    /// The same for the chunks of a blob that is still arriving. They are promised only by its map.
    async fn put_chunks(&self, chunks: Vec<Blob>) -> Result<()> {
        self.put_blobs(chunks).await
    }

    async fn hint(&self, _hint: UploadHint<'_>) {}

    /// Stores a large blob whose chunks were just stored.
    async fn put_map(&self, map: VerifiedMap) -> Result<()>;

    /// Stores the blob if the chunks are present and concatenate to it. A retry carries on where the last try ended.
    async fn splice(&self, map: ChunkMap) -> Result<()>;
}

/// Takes large blobs in place of [`BlobWrites`]. Only a blob's first bytes show what it is, so the decision is made
/// before any of its chunks is stored.
#[async_trait]
pub trait Diversion: Send + Sync + 'static {
    fn takes(&self, start: &[u8]) -> bool;

    async fn take_chunks(&self, chunks: Vec<Blob>) -> Result<()>;

    async fn take_map(&self, map: VerifiedMap) -> Result<()>;
}

#[async_trait]
pub trait ActionResults: Send + Sync + 'static {
    /// One outcome for each lookup. A miss is an error too: see [`Error::is_miss`].
    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>>;

    /// The same for lookups that are only guesses. One that would be slow or costly to check is left out, as `None`.
    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>>;

    /// Looks in both places at once where the caller has an instance to fall back to: most of its hits are there.
    async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        first_hit(self.get_results(&asked.lookup.with_fallback(asked.caller)).await?)
    }

    /// A deployment records the caller that it has checked itself, and not this `writer`. Of the build that a result
    /// names, only the invocation id counts.
    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()>;

    async fn update(&self, ClientWrite { key, result, caller, .. }: ClientWrite<'_>) -> Result<()> {
        self.put_results(vec![(key, result)], caller.name()).await
    }

    /// Fails while a circuit breaker refuses writes, so that an action's outputs needn't be sent. It makes no request.
    fn check_writes(&self) -> Result<()>;
}

/// What the commands and pages need beyond that.
#[async_trait]
pub trait Administration: Send + Sync + 'static {
    /// What this process may do with the cache.
    fn caller(&self) -> Caller;

    /// It renews and promises nothing.
    async fn describe(&self, subject: Subject) -> Result<Description>;

    /// Renews a whole blob now, to show that renewals work. False if this cache can't be made to.
    async fn try_renewal(&self, _digest: Digest) -> Result<bool>;

    /// Once it returns, every result that the instance had before the call is a miss.
    async fn invalidate(&self, instance: Instance) -> Result<()>;

    /// The same for the results that name this build, also those that it stores later. An empty writer stands for any.
    /// False if the cache is of an earlier release, in which no result names its build.
    async fn invalidate_build(&self, build: &BuildKey) -> Result<bool>;

    /// The same for the results of these actions only. They all have one hash function.
    async fn invalidate_results(&self, instance: Instance, actions: &[Digest]) -> Result<()>;

    /// [`Error::Denied`] if history is turned off. Then the cache keeps no build records either.
    fn build_list(&self) -> Result<&dyn BuildList>;

    /// The usage from this day on, as far as the caller may see it.
    async fn usage(&self, _first_day: u32) -> Result<Vec<Line>> {
        Err(Error::Invalid("only a deployment's functions count usage; pass --upstream".into()))
    }
}

impl Lookup {
    pub fn new(key: ActionKey, ensure_outputs: bool) -> Self {
        Self { key, ensure_outputs, trusts_notes: false }
    }

    /// This lookup, and then the same in the instance that the caller's misses fall back to, if it has one.
    pub fn with_fallback(&self, caller: &Caller) -> Vec<Self> {
        let elsewhere = |instance| Self { key: ActionKey::at(instance, self.key.action()), ..self.clone() };
        [self.clone()].into_iter().chain(caller.fallback(self.key.instance()).map(elsewhere)).collect()
    }
}

/// What the outcomes of [`Lookup::with_fallback`] come to.
pub fn first_hit(mut outcomes: Vec<Result<ActionResult>>) -> Result<ActionResult> {
    let fallback = outcomes.split_off(outcomes.len().min(1)).pop();
    match (only(Ok(outcomes)), fallback) {
        (own @ Err(Error::Incomplete(_)), Some(Err(Error::NotFound(_) | Error::Invalidated(_)))) => own,
        (Err(own), Some(fallback)) if own.is_miss() => fallback,
        (own, _) => own,
    }
}

/// The outcome of a batch of one.
pub fn only<T>(outcomes: Result<Vec<Result<T>>>) -> Result<T> {
    outcomes?.pop().unwrap_or_else(|| Err(Error::Unavailable("a batch came back without its outcome".into())))
}
