//! The Remote Asset API: names for blobs and directories, and a cache for a build's downloads.
//!
//! Any writer can store any record, so none is trusted about a checksum. The content is held against that on each hit.

mod checksum;
mod downloads;
mod origin;
mod record;
mod request;

use std::sync::Arc;
use std::time::Duration;

use idlecache_proto::asset::fetch_server::Fetch;
use idlecache_proto::asset::push_server::Push;
use idlecache_proto::asset::{
    FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, PushBlobRequest,
    PushBlobResponse, PushDirectoryRequest, PushDirectoryResponse, Qualifier,
};
use idlecache_proto::reapi;
use idlecache_shared::access::Caller;
use idlecache_shared::cache::{ClientLookup, Depth, Lookup, Subject};
use idlecache_shared::clock::{Clock, SystemClock};
use idlecache_shared::content::{ActionKey, Digest, Encoding, Instance};
use idlecache_shared::error::{Error, Result, optional};
use idlecache_shared::limits::REQUEST_DIGESTS;
use idlecache_shared::service::Services;
use idlecache_shared::timeouts;
use idlecache_shared::transfer::{Account, Reader};
use tonic::{Extensions, Request, Response, Status};

use self::checksum::{Checksum, Verifier};
pub use self::downloads::Downloads;
pub use self::origin::HostPattern;
use self::request::{Asset, Kind};

/// In seconds. A client that asks for fresh content names the present by its own clock.
const CLOCK_SKEW: i64 = 60;

#[derive(Clone)]
pub struct Assets {
    pub services: Services,
    /// `None` unless `--cache-downloads` is on.
    pub downloads: Option<Arc<Downloads>>,
}

#[derive(Clone)]
struct Found {
    uri: String,
    digest: Digest,
}

/// The fields that all four requests have.
struct Named(String, i32, Vec<String>, Vec<Qualifier>);

impl Assets {
    fn parse(
        &self,
        kind: Kind,
        extensions: &Extensions,
        Named(instance, function, uris, qualifiers): Named,
    ) -> Result<(Caller, Asset)> {
        let caller = self.services.caller(extensions);
        let instance = self.services.instance_for(&caller, Instance::new(&instance)?);
        Ok((caller, Asset::parse(kind, instance, function, uris, qualifiers)?))
    }

    /// What the cache has for the asset, from no earlier than `oldest`.
    async fn find(&self, caller: &Caller, asset: &Asset, oldest: i64, account: &Account) -> Result<Option<Found>> {
        let first = &asset.sources[0];
        let pushed = asset.sources.iter().map(|source| (source, asset.key_of(source)));
        for (source, key) in asset.checksums.iter().map(|it| (first, asset.key_of_checksum(it))).chain(pushed) {
            if let Some(digest) = self.look_up(caller, key, asset.kind, oldest).await?
                && optional(self.has_checksum(digest, &asset.checksums, account).await)? == Some(true)
            {
                return Ok(Some(Found { uri: source.uri.clone(), digest }));
            }
        }
        // A blob can be found by its hash alone, however it came here.
        let (cache, may_search) = (self.services.cache(), !asset.has_canonical_id() && oldest <= 0);
        for hash in asset.checksums.iter().filter(|_| may_search).filter_map(|it| it.as_hash_of(asset.function)) {
            if let Some(digest) = optional(cache.admin.describe(Subject::Blob(hash)).await)?.map(|it| it.digest)
                && cache.writes.find_missing(&[digest], Depth::Objects).await?.is_empty()
            {
                return Ok(Some(Found { uri: first.uri.clone(), digest }));
            }
        }
        Ok(None)
    }

    async fn look_up(&self, caller: &Caller, key: ActionKey, kind: Kind, oldest: i64) -> Result<Option<Digest>> {
        let asked = ClientLookup { lookup: Lookup::new(key, true), caller, build: None };
        Ok(optional(self.services.cache().results.look_up(asked).await)?
            .and_then(|result| record::content(&result, kind, oldest)))
    }

    async fn has_checksum(&self, digest: Digest, checksums: &[Checksum], account: &Account) -> Result<bool> {
        let hashes = Vec::from_iter(checksums.iter().filter_map(|it| it.as_hash_of(digest.function())));
        if checksums.is_empty() || hashes.iter().any(|hash| hash.hash() == digest.hash()) {
            return Ok(true);
        } else if hashes.len() == checksums.len() {
            return Ok(false);
        }
        let (cache, mut verifier) = (self.services.cache().clone(), Verifier::new(checksums));
        let mut reader = Reader::open(cache, digest, 0..digest.size(), Encoding::Plain, account.lease()).await?;
        while let Some(piece) = reader.next().await? {
            verifier.update(&piece);
        }
        Ok(verifier.finish().is_ok())
    }

    async fn push(
        &self,
        extensions: &Extensions,
        caller: &Caller,
        asset: &Asset,
        [blobs, directories]: [Vec<reapi::Digest>; 2],
        expires: Option<i64>,
    ) -> Result<()> {
        caller.permit_write_to(&asset.instance)?;
        REQUEST_DIGESTS.check(asset.sources.len() * (blobs.len() + directories.len()))?;
        let result = record::of(asset.function, blobs, directories, expires)?;
        let results = asset.sources.iter().map(|source| (asset.key_of(source), result.clone()));
        self.services.of_request(extensions).cache().results.put_results(results.collect(), caller.name()).await
    }
}

fn first_of(content: Option<reapi::Digest>, field: &str, others: Vec<reapi::Digest>) -> Result<Vec<reapi::Digest>> {
    Ok([content.ok_or_else(|| Error::Invalid(format!("{field} is missing")))?].into_iter().chain(others).collect())
}

/// A failure is always the call's own status. Bazel 7 ignores one in the reply, and would make an empty file.
#[tonic::async_trait]
impl Fetch for Assets {
    async fn fetch_blob(&self, request: Request<FetchBlobRequest>) -> Result<Response<FetchBlobResponse>, Status> {
        let (_, extensions, it) = request.into_parts();
        let named = Named(it.instance_name, it.digest_function, it.uris, it.qualifiers);
        let (caller, asset) = self.parse(Kind::Blob, &extensions, named)?;
        let oldest = it.oldest_content_accepted.map_or(0, |time| time.seconds);
        // That is how Bazel asks for a file that has no checksum. Only Bazel has all of the user's credentials, and nothing
        // would tell a login page from the file.
        if asset.checksums.is_empty() && oldest > SystemClock.now().cast_signed() + CLOCK_SKEW {
            return Err(Status::not_found("a download without a checksum is not cached, so the client fetches it"));
        }
        let Found { uri, digest } =
            match (self.find(&caller, &asset, oldest, &Account::of(&extensions)).await?, &self.downloads) {
                (Some(found), _) => found,
                (None, Some(downloads)) => {
                    asset.check_downloadable()?;
                    let asked =
                        it.timeout.and_then(|time| u64::try_from(time.seconds).ok()).filter(|seconds| *seconds > 0);
                    let time = asked.map_or(timeouts::DOWNLOAD, Duration::from_secs).min(timeouts::DOWNLOAD);
                    downloads.get(&self.services.of_request(&extensions), caller, asset, time).await?
                }
                (None, None) => {
                    return Err(Status::not_found("the asset is not in the cache, which has no --cache-downloads"));
                }
            };
        let (blob_digest, digest_function) = (Some(digest.to_wire()), digest.function().to_wire());
        let status = Some(Default::default());
        Ok(Response::new(FetchBlobResponse { status, uri, blob_digest, digest_function, ..Default::default() }))
    }

    async fn fetch_directory(
        &self,
        request: Request<FetchDirectoryRequest>,
    ) -> Result<Response<FetchDirectoryResponse>, Status> {
        let (_, extensions, it) = request.into_parts();
        let named = Named(it.instance_name, it.digest_function, it.uris, it.qualifiers);
        let (caller, asset) = self.parse(Kind::Directory, &extensions, named)?;
        let oldest = it.oldest_content_accepted.map_or(0, |time| time.seconds);
        let found = self.find(&caller, &asset, oldest, &Account::of(&extensions)).await?;
        let Found { uri, digest } = found.ok_or_else(|| Error::absent("the directory"))?;
        let (root_directory_digest, digest_function) = (Some(digest.to_wire()), digest.function().to_wire());
        let status = Some(Default::default());
        let reply =
            FetchDirectoryResponse { status, uri, root_directory_digest, digest_function, ..Default::default() };
        Ok(Response::new(reply))
    }
}

#[tonic::async_trait]
impl Push for Assets {
    async fn push_blob(&self, request: Request<PushBlobRequest>) -> Result<Response<PushBlobResponse>, Status> {
        let (_, extensions, it) = request.into_parts();
        self.services.caller(&extensions).permit_write()?;
        let named = Named(it.instance_name, it.digest_function, it.uris, it.qualifiers);
        let (caller, asset) = self.parse(Kind::Blob, &extensions, named)?;
        let content = [first_of(it.blob_digest, "blob_digest", it.references_blobs)?, it.references_directories];
        self.push(&extensions, &caller, &asset, content, it.expire_at.map(|time| time.seconds)).await?;
        Ok(Response::new(PushBlobResponse {}))
    }

    async fn push_directory(
        &self,
        request: Request<PushDirectoryRequest>,
    ) -> Result<Response<PushDirectoryResponse>, Status> {
        let (_, extensions, it) = request.into_parts();
        self.services.caller(&extensions).permit_write()?;
        let named = Named(it.instance_name, it.digest_function, it.uris, it.qualifiers);
        let (caller, asset) = self.parse(Kind::Directory, &extensions, named)?;
        let directories = first_of(it.root_directory_digest, "root_directory_digest", it.references_directories)?;
        self.push(
            &extensions,
            &caller,
            &asset,
            [it.references_blobs, directories],
            it.expire_at.map(|time| time.seconds),
        )
        .await?;
        Ok(Response::new(PushDirectoryResponse {}))
    }
}
