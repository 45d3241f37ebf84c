//! The content-addressable storage service.

use futures::StreamExt;
use idlecache_proto::reapi::content_addressable_storage_server::ContentAddressableStorage;
use idlecache_proto::reapi::{
    self, BatchReadBlobsRequest, BatchReadBlobsResponse, BatchUpdateBlobsRequest, BatchUpdateBlobsResponse,
    FindMissingBlobsRequest, FindMissingBlobsResponse, GetChunkMappingRequest, GetChunkMappingResponse, GetTreeRequest,
    GetTreeResponse, RegisterChunkMappingRequest, RegisterChunkMappingResponse, SpliceBlobRequest, SpliceBlobResponse,
    SplitBlobRequest, SplitBlobResponse, chunking_function,
};
use tonic::{Request, Response, Streaming};

use super::{Replies, Reply, Services};
use crate::cache::Depth;
use crate::content::{ChunkMap, Digest, HashFn, total_size};
use crate::error::{Error, Result};
use crate::limits;
use crate::meter::UP;
use crate::transfer::Account;

/// About 1.5 MB.
const CHUNKS_PER_MESSAGE: usize = 20_000;

#[tonic::async_trait]
impl ContentAddressableStorage for Services {
    type GetTreeStream = Replies<GetTreeResponse>;
    type GetChunkMappingStream = Replies<GetChunkMappingResponse>;

    async fn find_missing_blobs(&self, request: Request<FindMissingBlobsRequest>) -> Reply<FindMissingBlobsResponse> {
        let request = request.into_inner();
        let digests = parse_all(HashFn::from_wire(request.digest_function)?, &request.blob_digests)?;
        drop(request);
        let missing = self.cache.writes.find_missing(&digests, Depth::Records).await?;
        if !missing.is_empty() {
            // Uploads come next. Bazel prints this call's error once, but a line without a cause for each failed upload.
            self.cache.results.check_writes()?;
        }
        UP.reused.add(total_size(digests.into_iter()).saturating_sub(total_size(missing.iter().copied())));
        Ok(Response::new(FindMissingBlobsResponse { missing_blob_digests: to_wire(&missing) }))
    }

    async fn batch_update_blobs(&self, request: Request<BatchUpdateBlobsRequest>) -> Reply<BatchUpdateBlobsResponse> {
        self.caller(request.extensions()).permit_write()?;
        let (services, account) = (self.of_request(request.extensions()), Account::of(request.extensions()));
        Ok(Response::new(services.update_batch(request.into_inner(), &account).await?))
    }

    async fn batch_read_blobs(&self, request: Request<BatchReadBlobsRequest>) -> Reply<BatchReadBlobsResponse> {
        let account = Account::of(request.extensions());
        Ok(Response::new(self.read_batch(request.into_inner(), &account).await?))
    }

    async fn get_tree(&self, request: Request<GetTreeRequest>) -> Reply<Self::GetTreeStream> {
        Ok(Response::new(self.tree_pages(request.get_ref()).await?))
    }

    async fn split_blob(&self, request: Request<SplitBlobRequest>) -> Reply<SplitBlobResponse> {
        let request = request.into_inner();
        let map = self.split(blob_digest(request.digest_function, request.blob_digest.as_ref())?).await?;
        Ok(Response::new(SplitBlobResponse {
            chunk_digests: to_wire(map.chunks()),
            chunking_function: map.chunking().into(),
        }))
    }

    async fn get_chunk_mapping(&self, request: Request<GetChunkMappingRequest>) -> Reply<Self::GetChunkMappingStream> {
        let request = request.into_inner();
        let map = self.split(blob_digest(request.digest_function, request.blob_digest.as_ref())?).await?;
        let count = map.chunks().len();
        let message = move |start| {
            let chunk_digests = to_wire(&map.chunks()[start..count.min(start + CHUNKS_PER_MESSAGE)]);
            let chunking_function = if start == 0 { map.chunking().into() } else { 0 };
            Ok(GetChunkMappingResponse { chunk_digests, chunking_function })
        };
        Ok(Response::new(futures::stream::iter((0..count.max(1)).step_by(CHUNKS_PER_MESSAGE).map(message)).boxed()))
    }

    async fn splice_blob(&self, request: Request<SpliceBlobRequest>) -> Reply<SpliceBlobResponse> {
        self.caller(request.extensions()).permit_write()?;
        let services = self.of_request(request.extensions());
        let request = request.into_inner();
        let digest = blob_digest(request.digest_function, request.blob_digest.as_ref())?;
        let chunks = parse_all(digest.function(), &request.chunk_digests)?;
        services.cache.writes.splice(claim(digest, chunks, request.chunking_function)?).await?;
        Ok(Response::new(SpliceBlobResponse { blob_digest: request.blob_digest }))
    }

    async fn register_chunk_mapping(
        &self,
        request: Request<Streaming<RegisterChunkMappingRequest>>,
    ) -> Reply<RegisterChunkMappingResponse> {
        self.caller(request.extensions()).permit_write()?;
        let services = self.of_request(request.extensions());
        let mut messages = request.into_inner();
        let first = messages.message().await?.unwrap_or_default();
        let digest = blob_digest(first.digest_function, first.blob_digest.as_ref())?;
        let mut chunks = parse_all(digest.function(), &first.chunk_digests)?;
        while let Some(message) = messages.message().await? {
            chunks.extend(parse_all(digest.function(), &message.chunk_digests)?);
            limits::MAP_CHUNKS.check(chunks.len())?;
        }
        services.cache.writes.splice(claim(digest, chunks, first.chunking_function)?).await?;
        Ok(Response::new(RegisterChunkMappingResponse { blob_digest: first.blob_digest }))
    }
}

impl Services {
    /// Looks at every chunk: Bazel writes a corrupt file if one of those named here is absent.
    async fn split(&self, digest: Digest) -> Result<ChunkMap> {
        if digest.is_large() {
            return self.cache.reads.get_map(digest, Depth::Objects).await;
        }
        match self.cache.writes.find_missing(&[digest], Depth::Objects).await?[..] {
            [] => ChunkMap::whole(digest),
            _ => Err(Error::absent(digest)),
        }
    }
}

pub(super) fn blob_digest(function: i32, wire: Option<&reapi::Digest>) -> Result<Digest> {
    Digest::required(HashFn::from_wire(function)?, wire, "blob_digest")
}

fn claim(digest: Digest, chunks: Vec<Digest>, chunking: i32) -> Result<ChunkMap> {
    ChunkMap::new(digest, chunks, chunking_function::Value::try_from(chunking).unwrap_or_default())
}

pub(super) fn parse_all(function: HashFn, wire: &[reapi::Digest]) -> Result<Vec<Digest>> {
    limits::REQUEST_DIGESTS.check(wire.len())?;
    wire.iter().map(|digest| Digest::from_wire(function, digest)).collect()
}

fn to_wire(digests: &[Digest]) -> Vec<reapi::Digest> {
    digests.iter().copied().map(Digest::to_wire).collect()
}
