//! The gRPC services of the Remote Execution API's cache half, over any [`Cache`](crate::cache::Cache).

mod action_cache;
mod batches;
mod capabilities;
mod cas;
mod deltas;
mod extension;
mod extras;
mod messages;
mod metadata;
mod needed_reads;
mod outcome;
mod read;
mod resource;
mod resumable;
mod tree;
mod write;

use std::sync::Arc;

use futures::stream::BoxStream;
use idlecache_proto::bytestream::byte_stream_server::{ByteStream, ByteStreamServer};
use idlecache_proto::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use idlecache_proto::reapi::action_cache_server::ActionCacheServer;
use idlecache_proto::reapi::capabilities_server::CapabilitiesServer;
use idlecache_proto::reapi::content_addressable_storage_server::ContentAddressableStorageServer;
use tokio_util::task::TaskTracker;
use tonic::{Extensions, Request, Response, Status, Streaming};

pub use self::extension::Extension;
pub use self::messages::{COPIES, ENTRY_MEMORY, MAX_MESSAGE, Undecoded, count_entries};
pub use self::metadata::{METADATA_HEADER, from_header as request_metadata, invocation, is_bazel};
use self::needed_reads::NeededReads;
pub use self::outcome::{LookupOutcome, Outcome, OutcomeSlot};
pub use self::read::pieces;
use self::resumable::ResumableUploads;
use crate::access::Caller;
use crate::cache::{Administration, ClientLookup, SharedCache};
use crate::clock::SystemClock;
use crate::content::{ActionResult, Instance};
use crate::error::{Error, Result};
use crate::transfer::{Account, Budget};

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone)]
pub struct Services {
    cache: SharedCache,
    /// Whether a hit requires its outputs when the request doesn't say so.
    ensure_outputs: bool,
    budget: Arc<Budget>,
    uploads: Arc<ResumableUploads>,
    /// Writes outlive a cancelled call, for as long as it takes to keep their progress.
    writes: TaskTracker,
    /// A function can do nothing after its reply, and its next call may go to another process.
    is_function: bool,
    is_within_own_scope: bool,
    needed_reads: Arc<NeededReads>,
}

impl Services {
    pub fn new(cache: SharedCache, ensure_outputs: bool) -> Self {
        Self {
            cache,
            ensure_outputs,
            budget: Arc::default(),
            uploads: ResumableUploads::new(Arc::new(SystemClock)),
            writes: TaskTracker::new(),
            is_function: false,
            is_within_own_scope: false,
            needed_reads: Arc::default(),
        }
    }

    pub fn in_function(cache: SharedCache, ensure_outputs: bool) -> Self {
        Self { is_function: true, ..Self::new(cache, ensure_outputs) }
    }

    /// The same services, with the same bounds on memory, over one caller's own way to the cache.
    pub fn over(&self, cache: SharedCache) -> Self {
        Self { cache, ..self.clone() }
    }

    /// The same over the cache that a server has put into this request, if it has. Every call that writes starts here.
    pub fn of_request(&self, extensions: &Extensions) -> Self {
        self.over(extensions.get().unwrap_or(&self.cache).clone())
    }

    /// Puts the caller's scope in front of each instance name that lacks it. So a client keeps the name that its own
    /// settings give it.
    pub fn within_own_scope(self) -> Self {
        Self { is_within_own_scope: true, ..self }
    }

    /// The instance that a name from this caller stands for.
    pub fn instance_for(&self, caller: &Caller, named: Instance) -> Instance {
        self.is_within_own_scope.then(|| caller.own(&named).ok()).flatten().unwrap_or(named)
    }

    pub fn cache(&self) -> &SharedCache {
        &self.cache
    }

    /// Every lookup that a client makes comes through here.
    pub async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        // A build record would tell an anonymous reader digests that it doesn't know.
        let is_hidden = asked.lookup.key.is_of_build_record() && asked.caller.is_anonymous_reader();
        if is_hidden { Err(Error::absent("that result")) } else { self.cache.results.look_up(asked).await }
    }

    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Whether a hit requires its outputs when the request doesn't say so.
    pub fn ensures_outputs(&self) -> bool {
        self.ensure_outputs
    }

    pub fn caller(&self, extensions: &Extensions) -> Caller {
        caller(&*self.cache.admin, extensions)
    }

    pub fn capabilities(&self) -> CapabilitiesServer<Self> {
        CapabilitiesServer::new(self.clone())
    }

    pub fn action_cache(&self) -> ActionCacheServer<Self> {
        ActionCacheServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    pub fn cas(&self) -> ContentAddressableStorageServer<Self> {
        ContentAddressableStorageServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    pub fn byte_stream(&self) -> ByteStreamServer<Self> {
        ByteStreamServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    /// Waits for the writes whose calls have ended.
    pub async fn drain(&self) {
        self.writes.close();
        self.writes.wait().await;
    }
}

/// Who the request's own token says, where that was checked, or else whoever this process is.
fn caller(admin: &dyn Administration, extensions: &Extensions) -> Caller {
    extensions.get().cloned().unwrap_or_else(|| admin.caller())
}

#[tonic::async_trait]
impl ByteStream for Services {
    type ReadStream = Replies<ReadResponse>;

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let read = || self.read_blob(request.get_ref(), Account::of(request.extensions()));
        Ok(Response::new(self.needed_reads.run(&request, read).await?))
    }

    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Reply<WriteResponse> {
        self.caller(request.extensions()).permit_write()?;
        let committed_size = self.of_request(request.extensions()).write_blob(request).await?;
        Ok(Response::new(WriteResponse { committed_size }))
    }

    async fn query_write_status(&self, request: Request<QueryWriteStatusRequest>) -> Reply<QueryWriteStatusResponse> {
        Ok(Response::new(self.write_status(&request.get_ref().resource_name).await?))
    }
}
