//! The stored form of a build record: what one build looked up, in order. docs/internals/format.md describes it.
//!
//! Its parts are stored as action results, so they expire, and are scoped and invalidated, as any result is. Any writer
//! can store anything under their keys, so nothing read from here is more than a hint.

use idlecache_proto::reapi;
use idlecache_shared::content::{ActionKey, ActionResult, Digest, HashFn, Instance};
use idlecache_shared::error::Result;
use idlecache_shared::limits::KIB;
use prost::Message;

/// The most entries in a segment.
pub const SEGMENT_ENTRIES: usize = 256;
/// The most actions in [`Segment::only_stored`].
pub const SEGMENT_WRITES: usize = 256;
/// A build's first actions all get a pointer, so that the next build finds the record at once.
pub const FIRST_POINTERS: usize = 24;
/// Of the others, one in this many does.
const POINTER_EVERY: u8 = 32;
/// The most bytes that are kept of a name that a client chose.
const NAME_BYTES: usize = 200;
/// The most writes in one part of a record.
pub const WRITES_PER_PART: usize = 1024;
/// The bit of [`Entry::read`] that is set if the build read most files of one of the result's directories.
pub const FILES_READ: u32 = 32;
/// Over the largest segment that we write.
const MAX_PART: usize = 128 * KIB;

/// A stretch of a record.
#[derive(Clone, PartialEq, Message)]
pub struct Segment {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Entry>,
    #[prost(string, tag = "2")]
    pub invocation: String,
    #[prost(string, tag = "3")]
    pub tool: String,
    /// When the build began, in seconds since 1970.
    #[prost(uint64, tag = "4")]
    pub started: u64,
    /// A digest list: the actions whose results the build stored meanwhile without looking them up. A build that hits
    /// may well do so. Go, for one, asks for a compiler's messages only after a hit on its output.
    #[prost(bytes = "vec", tag = "5")]
    pub only_stored: Vec<u8>,
}

/// One lookup.
#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    /// A digest list of one.
    #[prost(bytes = "vec", tag = "1")]
    pub action: Vec<u8>,
    /// 0 for a hit, 1 for no result, 2 for a result that lacks an output, and 3 for a fault.
    #[prost(uint32, tag = "2")]
    pub outcome: u32,
    /// A bit for each of the first 32 blobs that the result names, set if the build read it, and [`FILES_READ`].
    #[prost(uint64, tag = "3")]
    pub read: u64,
    #[prost(string, tag = "4")]
    pub target: String,
    #[prost(string, tag = "5")]
    pub mnemonic: String,
    /// Of a hit: the [`fingerprint_of_outputs`].
    #[prost(fixed64, tag = "6")]
    pub outputs: u64,
    /// With the outcome 1: there was a result, but it had been invalidated.
    #[prost(bool, tag = "7")]
    pub invalidated: bool,
    /// Of a hit: how long the action once took to run.
    #[prost(uint32, tag = "8")]
    pub milliseconds: u32,
}

/// Some of the results that a build stored.
#[derive(Clone, PartialEq, Message)]
pub struct Writes {
    /// A digest list.
    #[prost(bytes = "vec", tag = "1")]
    pub actions: Vec<u8>,
    /// For each action, the [`fingerprint_of_outputs`].
    #[prost(fixed64, repeated, tag = "2")]
    pub outputs: Vec<u64>,
    /// For each action, how long it took to run.
    #[prost(uint32, repeated, tag = "3")]
    pub milliseconds: Vec<u32>,
    /// Whether a part with the same number has [outlines](super::outline) of their commands.
    #[prost(bool, tag = "4")]
    pub has_outlines: bool,
}

/// Names a segment. It is stored under a key that an action of that segment gives.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Pointer {
    /// Random, and the same for all the segments of a build.
    #[prost(fixed64, tag = "1")]
    pub record: u64,
    /// Counted from 0.
    #[prost(uint32, tag = "2")]
    pub segment: u32,
}

impl Pointer {
    /// The segment that is this many further on in the same record.
    pub fn plus(self, segments: i32) -> Self {
        Self { segment: self.segment.wrapping_add_signed(segments), ..self }
    }
}

impl Entry {
    pub fn action(&self, function: HashFn) -> Option<Digest> {
        Digest::decode_list(function, &self.action)?.pop()
    }
}

/// Whether every record that has this action points to it. Both ends can tell that from the hash alone.
pub fn always_has_pointer(action: Digest) -> bool {
    action.hash()[31].is_multiple_of(POINTER_EVERY)
}

pub fn pointer_key(instance: &Instance, action: Digest) -> ActionKey {
    ActionKey::of_build_record(instance.clone(), &[&b"v1/pointer/"[..], action.hash()].concat())
}

pub fn segment_key(instance: &Instance, Pointer { record, segment }: Pointer) -> ActionKey {
    ActionKey::of_build_record(instance.clone(), format!("v1/segment/{record:016x}/{segment}").as_bytes())
}

pub fn writes_key(instance: &Instance, record: u64, part: u32) -> ActionKey {
    ActionKey::of_build_record(instance.clone(), format!("v1/writes/{record:016x}/{part}").as_bytes())
}

pub fn outlines_key(instance: &Instance, record: u64, part: u32) -> ActionKey {
    ActionKey::of_build_record(instance.clone(), format!("v1/outlines/{record:016x}/{part}").as_bytes())
}

/// Tells lists of values apart, in 64 bits that are never 0.
pub fn fingerprint(parts: impl IntoIterator<Item: AsRef<[u8]>>) -> u64 {
    let mut joined = Vec::new();
    for part in parts {
        joined.extend((part.as_ref().len() as u32).to_le_bytes());
        joined.extend(part.as_ref());
    }
    u64::from_le_bytes(blake3::hash(&joined).as_bytes().as_chunks().0[0]).max(1)
}

/// It leaves out what the action printed, on which no other action depends.
pub fn fingerprint_of_outputs(result: &ActionResult) -> u64 {
    let files = result.message().output_files.len();
    let outputs = result.blobs().take(files).chain(result.trees().iter().chain(result.roots()).copied());
    fingerprint(outputs.map(|digest| *digest.hash()))
}

pub fn to_result(part: &impl Message) -> Result<ActionResult> {
    ActionResult::new(HashFn::Sha256, reapi::ActionResult { stdout_raw: part.encode_to_vec(), ..Default::default() })
}

/// `None` if it holds something else.
pub fn from_result<T: Message + Default>(result: &ActionResult) -> Option<T> {
    let encoded = &result.message().stdout_raw[..];
    (1..=MAX_PART).contains(&encoded.len()).then(|| T::decode(encoded).ok())?
}

pub fn short(name: &str) -> String {
    name[..name.floor_char_boundary(NAME_BYTES)].to_owned()
}
