//! The gateway's cache: a client of the functions that sends as few calls and bytes as it can.

mod batcher;
mod builds;
mod client;
mod credentials;
mod deltas;
mod diagnosis;
mod downloads;
mod greeting;
mod grpc_web;
mod link;
mod local;
mod presigned;
mod recent;
mod results;
mod siblings;
mod transport;
mod uploads;

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use idlecache_proto::extension::{
    CheckRequest, CheckResponse, DescribeRequest, DescribeResponse, GetMapRequest, GetMapResponse, InvalidateRequest,
    InvalidateResponse, InvalidateResultsRequest,
};
use idlecache_proto::reapi::{FindMissingBlobsRequest, FindMissingBlobsResponse};
use idlecache_proto::routes;
use idlecache_shared::access::{Caller, Token};
use idlecache_shared::builds::{BuildList, history_is_off};
use idlecache_shared::cache::{Cache, Content, Depth, Description, Lookup, ResultAhead, Subject};
use idlecache_shared::clock::Clock;
use idlecache_shared::content::{
    ActionKey, ActionResult, Blob, ChunkMap, Digest, HashFn, Instance, VerifiedMap, distinct,
};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::singleflight::SingleFlight;
use idlecache_shared::task::concurrently;
use idlecache_shared::wire;

use self::batcher::Batcher;
use self::client::Class;
pub use self::client::Client;
pub use self::credentials::{Credentials, TokenSource};
pub use self::deltas::DeltaMode;
use self::deltas::{Bases, Deltas};
use self::downloads::Downloader;
pub use self::greeting::{Greeting, StoreNames, parse_url};
pub use self::local::LocalCache;
use self::presigned::PresignedReads;
use self::recent::Recent;
use self::results::Results;
pub use self::transport::{Https, Transport, crypto_provider};
use self::uploads::Uploader;

/// API Gateway bills by the 512 KB.
const DIGESTS_PER_FIND: usize = 6000;
const DIGESTS_PER_CHECK: usize = 1000;
const CONCURRENT_INVALIDATIONS: usize = 4;

pub struct Upstream {
    client: Arc<Client>,
    local: Option<LocalCache>,
    /// `None` without a local cache.
    deltas: Option<Deltas>,
    recent: Arc<Recent>,
    /// Each says whether a blob is present.
    finders: Batcher<(HashFn, Depth), Digest, bool>,
    finding: SingleFlight<(Digest, Depth), bool>,
    mapping: SingleFlight<(Digest, Depth), ChunkMap>,
    downloads: Downloader,
    uploads: Uploader,
    results: Results,
}

impl Upstream {
    pub fn new(client: Arc<Client>, local: Option<LocalCache>, deltas: DeltaMode, clock: Arc<dyn Clock>) -> Self {
        let links = Arc::new(PresignedReads::new(client.transport()));
        let bases = local.clone().map(|local| Bases::new(deltas, local));
        Self::sharing(client, local, bases, Arc::new(Recent::new(clock)), links)
    }

    /// The same cache for another caller, whose calls go in batches of their own. The two share only what they know of
    /// blobs, which every reader may read. So it may be used only once upstream has accepted the token.
    pub fn with_token(&self, token: Token) -> Self {
        let client = Arc::new(self.client.with_token(token));
        let bases = self.deltas.as_ref().map(|deltas| deltas.bases.clone());
        Self::sharing(client, self.local.clone(), bases, self.recent.clone(), self.downloads.links.clone())
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    fn sharing(
        client: Arc<Client>,
        local: Option<LocalCache>,
        bases: Option<Arc<Bases>>,
        recent: Arc<Recent>,
        links: Arc<PresignedReads>,
    ) -> Self {
        Self {
            local,
            deltas: bases.map(|bases| Deltas::new(&client, bases)),
            recent,
            finders: Batcher::new(&client, find),
            finding: SingleFlight::default(),
            mapping: SingleFlight::default(),
            downloads: Downloader::new(&client, links),
            uploads: Uploader::new(&client),
            results: Results::new(&client),
            client,
        }
    }

    /// Asks upstream, whatever is remembered.
    async fn ask_missing(&self, digests: &[Digest], depth: Depth) -> Result<HashSet<Digest>> {
        let losses = self.recent.losses();
        let keys: Vec<_> = digests.iter().map(|digest| (*digest, depth)).collect();
        let weight = wire::ROOM / if depth == Depth::Records { DIGESTS_PER_FIND } else { DIGESTS_PER_CHECK };
        let ask = |keys: Vec<(Digest, Depth)>| {
            self.finders
                .run(keys.into_iter().map(|(digest, ..)| ((digest.function(), depth), digest, weight)).collect())
        };
        let present = self.finding.share_lasting(&keys, ask, |present| *present).await?;
        self.recent.note(losses, digests.iter().copied().zip(present.iter().copied()));
        Ok(digests.iter().zip(present).filter(|(_, present)| !present).map(|(digest, _)| *digest).collect())
    }

    /// Whatever upstream found lost, it has dropped, and that may be more than it says.
    fn after_read<T>(&self, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(Error::NotFound(_))) {
            self.recent.forget_present();
        }
        outcome
    }

    async fn ask_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        let (digest_function, check) = (digest.function().to_wire(), depth == Depth::Objects);
        let request = GetMapRequest { digest_function, digest: wire::from_digests(&[digest]), check };
        let reply: GetMapResponse =
            self.client.call(if check { Class::Long } else { Class::Read }, routes::GET_MAP, request).await?;
        let map = ChunkMap::decode(digest, &wire::to_document(self, digest.function(), reply.map).await?);
        map.map_err(garbled)
    }
}

async fn find(client: Arc<Client>, (function, depth): (HashFn, Depth), digests: Vec<Digest>) -> Result<Vec<bool>> {
    let digest_function = function.to_wire();
    let missing: Result<Vec<Digest>> = if depth == Depth::Records {
        let blob_digests = distinct(digests.iter().copied()).into_iter().map(Digest::to_wire).collect();
        let request = FindMissingBlobsRequest { blob_digests, digest_function, ..Default::default() };
        let reply: FindMissingBlobsResponse = client.call(Class::Lookup, routes::FIND_MISSING_BLOBS, request).await?;
        reply.missing_blob_digests.iter().map(|digest| Digest::from_wire(function, digest)).collect()
    } else {
        let request = CheckRequest { digest_function, digests: wire::from_digests(&digests), ..Default::default() };
        wire::to_digests(function, &client.call::<CheckResponse>(Class::Write, routes::CHECK, request).await?.missing)
    };
    let missing: HashSet<Digest> = missing.map_err(garbled)?.into_iter().collect();
    Ok(digests.iter().map(|digest| !missing.contains(digest)).collect())
}

/// Whether sending these blobs takes less time than a call to ask if upstream has them. It stores none of them twice.
fn is_cheaper_to_send(digests: &[Digest]) -> bool {
    const BLOBS: usize = 16;
    const BYTES: u64 = 128 * 1024;
    digests.len() <= BLOBS && digests.iter().map(|digest| digest.size().min(BYTES + 1)).sum::<u64>() <= BYTES
}

fn too_old(task: &str) -> Error {
    Error::Invalid(format!("the deployment is of an earlier release, which can't {task}; upgrade it"))
}

/// A bad reply is a fault of upstream, not of the caller's request.
fn garbled(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("upstream's reply is garbled: {cause}"))
}

#[async_trait]
impl Cache for Upstream {
    fn caller(&self) -> Caller {
        self.client.caller()
    }

    async fn find_missing(&self, digests: &[Digest], depth: Depth) -> Result<Vec<Digest>> {
        let known = |digest: &Digest| {
            digest.is_empty_blob() || (depth == Depth::Records && self.recent.says(*digest) == Some(true))
        };
        let follows_a_miss = depth == Depth::Records && self.recent.take_miss(digests);
        let mut digests = distinct(digests.iter().copied().filter(|digest| !known(digest)));
        if follows_a_miss && is_cheaper_to_send(&digests) {
            self.recent.assume_absent(&digests);
        } else {
            let missing = self.ask_missing(&digests, depth).await?;
            digests.retain(|digest| missing.contains(digest));
        }
        if depth == Depth::Records {
            self.uploads.siblings.expect(&digests);
        }
        Ok(digests)
    }

    async fn needs_upload(&self, digest: Digest) -> Result<bool> {
        match self.recent.says(digest) {
            Some(present) => Ok(!present),
            None => Ok(!self.find_missing(&[digest], Depth::Objects).await?.is_empty()),
        }
    }

    async fn expect_reads(&self, digests: &[Digest]) {
        self.prepare_links(digests).await;
    }

    async fn get_blobs(&self, digests: &[Digest]) -> Result<Vec<Result<Blob>>> {
        self.read_blobs(digests).await
    }

    async fn put_blobs(&self, blobs: Vec<Blob>) -> Result<()> {
        self.upload_blobs(blobs).await
    }

    async fn expect_map(&self, start: &[Digest]) {
        self.upload_start(start).await;
    }

    async fn get_map(&self, digest: Digest, depth: Depth) -> Result<ChunkMap> {
        self.after_read(self.mapping.share_one((digest, depth), || self.ask_map(digest, depth)).await)
    }

    /// Only functions write, so upstream verifies it again.
    async fn put_map(&self, map: VerifiedMap) -> Result<()> {
        self.splice(map.into_inner()).await
    }

    async fn splice(&self, map: ChunkMap) -> Result<()> {
        self.after_read(self.upload_map(&map).await)
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        self.look_up_batched(lookups).await
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        self.look_up_ahead(lookups).await
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, _writer: &str) -> Result<()> {
        self.upload_results(results).await
    }

    async fn describe(&self, subject: Subject) -> Result<Description> {
        let (key, is_blob) = match subject {
            Subject::Blob(digest) => (ActionKey::new("", digest)?, true),
            Subject::Result(key) => (key, false),
        };
        let (request, function) =
            (DescribeRequest { subject: Some(wire::from_key(&key)), is_blob }, key.action().function());
        let reply: DescribeResponse = self.client.call(Class::Lookup, routes::DESCRIBE, request).await?;
        let digest = wire::to_digest(function.to_wire(), &reply.digest).map_err(garbled)?;
        let document = wire::to_document(self, function, reply.document).await?;
        let content = match (is_blob, digest.is_large()) {
            (true, false) => Content::Whole,
            (true, true) => Content::Chunks(ChunkMap::decode(digest, &document).map_err(garbled)?),
            (false, _) => Content::Result {
                result: ActionResult::decode(function, &document).map_err(garbled)?,
                is_invalidated: reply.invalidated,
                writer: reply.writer,
            },
        };
        Ok(Description { digest, renewed: reply.renewed, expires: reply.expires, content })
    }

    async fn try_renewal(&self, digest: Digest) -> Result<bool> {
        let (digest_function, digests) = (digest.function().to_wire(), wire::from_digests(&[digest]));
        let request = CheckRequest { digest_function, digests, try_renewal: true, probe_stores: false };
        Ok(self.client.call::<CheckResponse>(Class::Write, routes::CHECK, request).await?.renewed)
    }

    async fn invalidate(&self, instance: Instance) -> Result<()> {
        let request = InvalidateRequest { instance_name: instance.as_str().to_owned() };
        self.client.call(Class::Long, routes::INVALIDATE, request).await.map(|InvalidateResponse {}| ())
    }

    async fn invalidate_results(&self, instance: Instance, actions: &[Digest]) -> Result<()> {
        self.client.keeps_history().ok_or_else(|| too_old("invalidate less than an instance"))?;
        let request = |actions: &[Digest]| InvalidateResultsRequest {
            instance_name: instance.as_str().to_owned(),
            digest_function: actions[0].function().to_wire(),
            digests: wire::from_digests(actions),
        };
        let requests: Vec<_> = actions.chunks(wire::INVALIDATIONS_PER_CALL).map(request).collect();
        let call = |request| self.client.call::<InvalidateResponse>(Class::Long, routes::INVALIDATE_RESULTS, request);
        concurrently(CONCURRENT_INVALIDATIONS, requests, call).await.map(drop)
    }

    fn build_list(&self) -> Result<&dyn BuildList> {
        match self.client.keeps_history() {
            Some(true) => Ok(&*self.client),
            Some(false) => Err(history_is_off()),
            None => Err(too_old("list builds")),
        }
    }
}
