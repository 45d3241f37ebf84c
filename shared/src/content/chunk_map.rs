//! A blob as a list of other blobs.

use std::ops::Range;
use std::sync::Arc;

use idlecache_proto::reapi::chunking_function::Value;

use super::chunking::MIN_CHUNK;
use super::{Digest, HashFn, Hasher, ResumableHash};
use crate::error::{Error, Result};
use crate::limits;

/// Chunks whose sizes add up to the blob's. That their bytes do is only a claim.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ChunkMap {
    digest: Digest,
    chunks: Arc<[Digest]>,
    chunking: Value,
}

/// A map whose chunks were hashed in order, and gave the blob's digest.
#[derive(Clone, Debug)]
pub struct VerifiedMap(ChunkMap);

impl ChunkMap {
    pub fn new(digest: Digest, mut chunks: Vec<Digest>, chunking: Value) -> Result<Self> {
        limits::BLOB_SIZE.check(digest.size())?;
        limits::MAP_CHUNKS.check(chunks.len())?;
        chunks.retain(|chunk| !chunk.is_empty_blob());
        let total = chunks.iter().fold(0_u64, |total, chunk| total.saturating_add(chunk.size()));
        if total != digest.size() {
            return Err(Error::Invalid(format!("the chunks' sizes add up to {total}, not to the size of {digest}")));
        }
        Ok(Self { digest, chunks: chunks.into(), chunking })
    }

    /// A whole blob is its own only chunk.
    pub fn whole(digest: Digest) -> Result<Self> {
        Self::new(digest, vec![digest], Value::FastCdc2020)
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn chunks(&self) -> &[Digest] {
        &self.chunks
    }

    pub fn chunking(&self) -> Value {
        self.chunking
    }

    /// Whether it has clearly more chunks than our own cuts could give.
    pub fn is_fragmented(&self) -> bool {
        self.chunks.len() as u64 > self.digest.size() / MIN_CHUNK as u64 + 16
    }

    /// The index of the chunk that holds byte `offset`, and where in that chunk it is.
    pub fn locate(&self, mut offset: u64) -> (usize, u64) {
        for (index, chunk) in self.chunks.iter().enumerate() {
            match offset.checked_sub(chunk.size()) {
                Some(rest) => offset = rest,
                None => return (index, offset),
            }
        }
        (self.chunks.len(), 0)
    }

    pub fn bytes(&self) -> Range<u64> {
        0..self.digest.size()
    }

    /// The chunking function as one byte, then each chunk's hash and its size as eight little-endian bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut encoded = vec![self.chunking as u8];
        encoded.extend(Digest::encode_list(&self.chunks));
        encoded
    }

    pub fn decode(digest: Digest, encoded: &[u8]) -> Result<Self> {
        let malformed = || Error::Invalid(format!("the chunk map of {digest} is malformed"));
        let (chunking, list) = encoded.split_first().ok_or_else(malformed)?;
        let chunks = Digest::decode_list(digest.function(), list).ok_or_else(malformed)?;
        Self::new(digest, chunks, Value::try_from(i32::from(*chunking)).unwrap_or_default())
    }

    /// `hash` must have been given these chunks' bytes.
    pub(crate) fn verified_by(self, hash: ResumableHash) -> Result<VerifiedMap> {
        hash.verify().map(|()| VerifiedMap(self))
    }
}

impl VerifiedMap {
    /// `hash` must have been given these chunks' bytes.
    pub(crate) fn of(hash: Hasher, chunks: Vec<Digest>, chunking: Value) -> Result<Self> {
        ChunkMap::new(hash.finish(), chunks, chunking).map(Self)
    }

    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    pub fn into_inner(self) -> ChunkMap {
        self.0
    }
}

impl Digest {
    const ENCODED_LEN: usize = 40;

    pub fn encode_list(digests: &[Self]) -> Vec<u8> {
        digests.iter().flat_map(|digest| digest.hash().iter().copied().chain(digest.size().to_le_bytes())).collect()
    }

    pub fn decode_list(function: HashFn, encoded: &[u8]) -> Option<Vec<Self>> {
        let decode = |item: &[u8]| {
            let (hash, size) = item.split_first_chunk()?;
            let size = u64::try_from(i64::from_le_bytes(size.try_into().ok()?)).ok()?;
            Some(Self::new(function, *hash, size))
        };
        encoded.chunks(Self::ENCODED_LEN).map(decode).collect()
    }
}
