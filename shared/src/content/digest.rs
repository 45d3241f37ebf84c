//! A blob's identity: hash function, hash and size.

use std::collections::HashSet;
use std::fmt;

use idlecache_proto::reapi::digest_function::Value;
use idlecache_proto::reapi::{self};
use sha2::{Digest as _, Sha256};

use super::MAX_CHUNK;
use crate::error::{Error, Result, quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum HashFn {
    Sha256,
    Blake3,
}

impl HashFn {
    pub const ALL: [Self; 2] = [Self::Sha256, Self::Blake3];

    pub fn from_wire(value: i32) -> Result<Self> {
        match Value::try_from(value) {
            // The specification lets clients leave SHA-256 unset, and Buck2 does.
            Ok(Value::Unknown | Value::Sha256) => Ok(Self::Sha256),
            Ok(Value::Blake3) => Ok(Self::Blake3),
            Ok(other) => Err(Self::unsupported(other.as_str_name())),
            Err(_) => Err(Self::unsupported(&value.to_string())),
        }
    }

    pub fn from_name(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|function| function.name() == name).ok_or_else(|| Self::unsupported(name))
    }

    fn unsupported(name: &str) -> Error {
        Error::Invalid(format!("the digest function {} is not supported; use SHA-256 or BLAKE3", quoted(name)))
    }

    pub fn to_wire(self) -> i32 {
        match self {
            Self::Sha256 => Value::Sha256.into(),
            Self::Blake3 => Value::Blake3.into(),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Blake3 => "blake3",
        }
    }

    pub fn digest(self, data: &[u8]) -> Digest {
        let mut hasher = Hasher::new(self);
        hasher.update(data);
        hasher.finish()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Digest {
    function: HashFn,
    hash: [u8; 32],
    size: u64,
}

impl Digest {
    pub(super) fn new(function: HashFn, hash: [u8; 32], size: u64) -> Self {
        Self { function, hash, size }
    }

    pub fn parse(function: HashFn, hex: &str, size: i64) -> Result<Self> {
        let mut hash = [0; 32];
        // The decoder alone would also take capitals, and a leading `0x`.
        let is_lowercase = hex.len() == 64 && !hex.bytes().fold(false, |any, byte| any | byte.is_ascii_uppercase());
        if !is_lowercase || hex::decode_to_slice(hex, &mut hash).is_err() {
            return Err(Error::Invalid(format!("the hash {} is not 64 lowercase hexadecimal digits", quoted(hex))));
        }
        let size = u64::try_from(size).map_err(|_| Error::Invalid(format!("the size {size} of {hex} is negative")))?;
        Ok(Self { function, hash, size })
    }

    pub fn from_wire(function: HashFn, wire: &reapi::Digest) -> Result<Self> {
        Self::parse(function, &wire.hash, wire.size_bytes)
    }

    /// Reads a field that the request must have.
    pub fn required(function: HashFn, wire: Option<&reapi::Digest>, field: &str) -> Result<Self> {
        Self::from_wire(function, wire.ok_or_else(|| Error::Invalid(format!("{field} is missing")))?)
    }

    pub fn to_wire(self) -> reapi::Digest {
        reapi::Digest { hash: self.hex(), size_bytes: self.size.cast_signed() }
    }

    pub fn function(self) -> HashFn {
        self.function
    }

    pub fn hash(&self) -> &[u8; 32] {
        &self.hash
    }

    pub fn hex(self) -> String {
        hex::encode(self.hash)
    }

    pub fn size(self) -> u64 {
        self.size
    }

    /// The same hash, for a protocol that tells the size apart from it.
    pub fn with_size(self, size: u64) -> Self {
        Self { size, ..self }
    }

    /// The empty blob is always present and never stored.
    pub fn is_empty_blob(self) -> bool {
        self.size == 0 && self == self.function.digest(&[])
    }

    /// Whether the blob is kept as a chunk map rather than whole.
    pub fn is_large(self) -> bool {
        self.size > MAX_CHUNK as u64
    }

    /// Holds the digest of some content against this one.
    pub fn verify(self, actual: Self) -> Result<()> {
        if actual == self {
            return Ok(());
        }
        let part = if actual.size == self.size { "hash" } else { "size" };
        Err(Error::Invalid(format!("{part} mismatch: the content's digest is {actual}, not the declared {self}")))
    }
}

/// In two writes where the derived one makes four. A client chooses both parts, so neither may be left out.
impl std::hash::Hash for Digest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.hash);
        state.write_u64(self.size);
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.hex(), self.size)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{self}", self.function.name())
    }
}

/// Each digest once, in the order of first appearance.
pub fn distinct(digests: impl IntoIterator<Item = Digest>) -> Vec<Digest> {
    let mut digests: Vec<Digest> = digests.into_iter().collect();
    if digests.len() > 1 {
        let mut seen = HashSet::with_capacity(digests.len());
        digests.retain(|digest| seen.insert(*digest));
    }
    digests
}

pub fn total_size(digests: impl Iterator<Item = Digest>) -> u64 {
    digests.fold(0, |total, digest| total.saturating_add(digest.size()))
}

#[derive(Clone)]
pub struct Hasher {
    state: State,
    size: u64,
}

#[derive(Clone)]
enum State {
    Sha256(Sha256),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    pub fn new(function: HashFn) -> Self {
        let state = match function {
            HashFn::Sha256 => State::Sha256(Sha256::new()),
            HashFn::Blake3 => State::Blake3(Box::default()),
        };
        Self { state, size: 0 }
    }

    pub fn update(&mut self, data: &[u8]) {
        self.size += data.len() as u64;
        match &mut self.state {
            State::Sha256(state) => state.update(data),
            State::Blake3(state) => _ = state.update(data),
        }
    }

    pub fn finish(self) -> Digest {
        match self.state {
            State::Sha256(state) => Digest::new(HashFn::Sha256, state.finalize().into(), self.size),
            State::Blake3(state) => Digest::new(HashFn::Blake3, state.finalize().into(), self.size),
        }
    }
}
