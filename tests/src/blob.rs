//! Test contents. Every generated blob is new, so a suite can run again on a used cache.

use fastcdc::v2020::{FastCDC, Normalization};
use idlecache_proto::reapi::{Digest, digest_function};
use sha2::{Digest as _, Sha256};

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// How a client hashes, and what it says about that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    Sha256,
    Blake3,
    /// SHA-256 with the request's field left unset, as Buck2 sends it.
    Unstated,
}

impl Function {
    pub fn digest(self, data: &[u8]) -> Digest {
        let hash = match self {
            Self::Sha256 | Self::Unstated => hex::encode(Sha256::digest(data)),
            Self::Blake3 => blake3::hash(data).to_string(),
        };
        Digest { hash, size_bytes: data.len() as i64 }
    }

    pub fn number(self) -> i32 {
        let value = match self {
            Self::Sha256 => digest_function::Value::Sha256,
            Self::Blake3 => digest_function::Value::Blake3,
            Self::Unstated => digest_function::Value::Unknown,
        };
        value.into()
    }
}

#[derive(Clone)]
pub struct Blob {
    pub data: Vec<u8>,
    pub digest: Digest,
    function: Function,
}

impl Blob {
    pub fn new(data: Vec<u8>) -> Self {
        Self::hashed(Function::Sha256, data)
    }

    pub fn hashed(function: Function, data: Vec<u8>) -> Self {
        Self { digest: function.digest(&data), data, function }
    }

    pub fn empty() -> Self {
        Self::new(Vec::new())
    }

    /// Incompressible contents.
    pub fn random(size: usize) -> Self {
        Self::new(random_bytes(size))
    }

    /// Contents that zstd shrinks to about a quarter.
    pub fn compressible(size: usize) -> Self {
        let mut data = Vec::with_capacity(size + 4 * KIB);
        for piece in random_bytes(size / 4 + 256).chunks(256) {
            data.extend_from_slice(&piece.repeat(4));
        }
        data.truncate(size);
        Self::new(data)
    }

    pub fn message(message: &impl prost::Message) -> Self {
        Self::new(message.encode_to_vec())
    }

    pub fn size(&self) -> i64 {
        self.digest.size_bytes
    }

    /// The chunks that Bazel would cut.
    pub fn chunks(&self) -> Vec<Blob> {
        FastCDC::with_level(&self.data, 128 * KIB, 512 * KIB, 2 * MIB, Normalization::Level2)
            .map(|cut| Self::hashed(self.function, self.data[cut.offset..][..cut.length].to_vec()))
            .collect()
    }

    /// Pieces of one size, as a client with a chunker of its own might cut them.
    pub fn pieces(&self, size: usize) -> Vec<Blob> {
        self.data.chunks(size).map(|piece| Self::hashed(self.function, piece.to_vec())).collect()
    }

    pub fn with_insertion(&self, at: usize, bytes: &[u8]) -> Self {
        Self::hashed(self.function, [&self.data[..at], bytes, &self.data[at..]].concat())
    }
}

pub fn digests(blobs: &[Blob]) -> Vec<Digest> {
    blobs.iter().map(|blob| blob.digest.clone()).collect()
}

pub fn random_bytes(size: usize) -> Vec<u8> {
    let mut data = vec![0; size];
    getrandom::fill(&mut data).expect("the system has a random source");
    data
}

/// Sixteen hex digits that no other run uses.
pub fn random_name() -> String {
    hex::encode(random_bytes(8))
}

pub fn compress(data: &[u8]) -> Vec<u8> {
    zstd::encode_all(data, 1).expect("compressing in memory can't fail")
}

pub fn decompress(data: &[u8]) -> Vec<u8> {
    zstd::decode_all(data).expect("the server sends whole, valid zstd frames")
}

/// A blob of 5,000 bytes that ends in new ones, and a frame of it that states its size and a window of 2 GiB.
pub fn with_a_huge_window() -> (Blob, Vec<u8>) {
    let tail = random_bytes(16);
    let header = b"\x28\xb5\x2f\xfd\x80\xa8\x88\x13\0\0";
    let (repeated_sevens, last_block) = (b"\xc2\x9b\0\x07", b"\x81\0\0");
    (Blob::new([&[7; 4984][..], &tail].concat()), [&header[..], repeated_sevens, last_block, &tail].concat())
}

/// Expands zstd a little at a time with the usual limit on its window, as Bazel does.
pub fn decompress_as_a_stream(frames: &[u8]) -> Vec<u8> {
    let (mut decoder, mut plain) =
        (zstd::stream::write::Decoder::new(Vec::new()).expect("a decoder"), frames.chunks(4));
    plain
        .try_for_each(|piece| std::io::Write::write_all(&mut decoder, piece))
        .expect("zstd that any client can decode");
    std::io::Write::flush(&mut decoder).expect("a whole frame");
    decoder.into_inner()
}
