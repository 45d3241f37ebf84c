//! The stored format: keys, and the values of records. docs/internals/format.md describes it.

use bytes::Bytes;
use prost::Message;

use super::Engine;
use crate::builds::BuildId;
use crate::content::pack::FileGroup;
use crate::content::{ActionKey, BuildKey, Digest, HashFn, Instance};
use crate::error::Result;
use crate::store::{GENERATION_PREFIX, Key, Life, OBJECT_PREFIX, Record, Stamp};

const VERSION: u8 = 1;
pub const PACK_PREFIX: &str = "cas/v1/pack/";
const CHECKSUM_LENGTH: usize = 8;

pub fn blob_key(digest: Digest) -> Key {
    // Without `format!`, as FindMissingBlobs makes thousands.
    let mut hash = hex::Buffer::<32>::new();
    Key::new([OBJECT_PREFIX, "v1/", digest.function().name(), "/", hash.format(digest.hash())].concat())
}

/// Of an object that has no record.
pub fn pack_key(group: &FileGroup) -> Key {
    Key::new(format!("{PACK_PREFIX}{}", group.hash()))
}

/// What probes read and write. No blob has this hash.
pub fn probe_key() -> Key {
    Key::new(format!("{OBJECT_PREFIX}v{VERSION}/sha256/{}", "0".repeat(64)))
}

pub fn result_key(key: &ActionKey) -> Key {
    let (action, instance) = (key.action(), instance_part(key.instance()));
    Key::new(format!("ac/v{VERSION}/{}/{}/{instance}", action.function().name(), action.hex()))
}

pub fn generation_key(instance: &Instance) -> Key {
    Key::new(format!("{GENERATION_PREFIX}{}", instance_part(instance)))
}

/// Its stamp changes whenever some of the instance's results are invalidated.
pub fn revision_key(instance: &Instance) -> Key {
    Key::new(format!("{}/revision", generation_key(instance)))
}

/// Its stamp changes whenever one of the instance's builds is invalidated.
pub fn invalidated_builds_key(instance: &Instance) -> Key {
    Key::new(format!("{}/builds", generation_key(instance)))
}

/// It exists if the build has been invalidated.
pub fn invalidated_build_key(build: &BuildKey) -> Key {
    Key::new(format!("{}/{}", invalidated_builds_key(&build.instance), build_part(build)))
}

/// It has the ids under which the build is listed.
pub fn build_ids_key(build: &BuildKey) -> Key {
    Key::new(format!("ac/v{VERSION}/builds/ids/{}/{}", instance_part(&build.instance), build_part(build)))
}

pub fn build_counter_key(day: u32) -> Key {
    Key::new(format!("ac/v{VERSION}/builds/{day}"))
}

pub fn summary_key(BuildId { day, number }: BuildId) -> Key {
    Key::new(format!("{}/{number}", build_counter_key(day)))
}

fn instance_part(instance: &Instance) -> String {
    hex::encode(&HashFn::Sha256.digest(instance.as_str().as_bytes()).hash()[..16])
}

fn build_part(BuildKey { writer, invocation, .. }: &BuildKey) -> String {
    hex::encode(&HashFn::Sha256.digest(format!("{}:{writer}{invocation}", writer.len()).as_bytes()).hash()[..16])
}

/// For notes that only save work, and may be lost at any time.
pub fn note_key(kind: &str, subject: blake3::Hash) -> Key {
    Key::new(format!("{kind}/v{VERSION}/{subject}"))
}

/// What a record says.
#[derive(Clone, PartialEq, Message)]
pub struct Value {
    /// Of the blob, or of the action. A directory's note has the retention here.
    #[prost(uint64, tag = "1")]
    pub size: u64,
    /// `None` in the record that takes the place of an invalidated result, or of a failed directory's note.
    #[prost(oneof = "Body", tags = "2, 3, 4, 5")]
    pub body: Option<Body>,
    /// Of a [`Body::Document`], once expanded.
    #[prost(uint64, tag = "6")]
    pub document_length: u64,
    /// Of a result: the generation of its instance when it was written. The stored format calls it `era`.
    #[prost(fixed64, optional, tag = "7")]
    pub generation: Option<Stamp>,
    /// Of a result or a build.
    #[prost(string, tag = "8")]
    pub writer: String,
    /// Of a build.
    #[prost(string, tag = "9")]
    pub instance: String,
    /// Of a result or a build.
    #[prost(string, tag = "10")]
    pub invocation: String,
    /// Of a build: whether its invocation had been listed before.
    #[prost(bool, tag = "11")]
    pub is_continuation: bool,
    /// Of the record that takes the place of an invalidated result: what that said, for people to look into.
    #[prost(message, optional, boxed, tag = "12")]
    pub replaced: Option<Box<Value>>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Body {
    /// The length of the object that holds a blob's stored form.
    #[prost(uint64, tag = "2")]
    Object(u64),
    /// A blob's stored form.
    #[prost(bytes = "bytes", tag = "3")]
    Inline(Bytes),
    /// A chunk map, an action result or a note, as zstd if that is shorter.
    #[prost(bytes = "bytes", tag = "4")]
    Document(Bytes),
    /// The digests of the blobs that hold a longer document.
    #[prost(bytes = "bytes", tag = "5")]
    Parts(Bytes),
}

impl Value {
    pub fn new(size: u64, body: Body) -> Self {
        Self { size, body: Some(body), ..Self::default() }
    }

    pub fn into_record(self, key: Key, life: Life) -> (Key, Record) {
        let mut value = vec![VERSION];
        value.extend(self.encode_to_vec());
        let value = seal(&key, value);
        // Not `fastrand` alone: it is seeded from the time, which functions that start together may share.
        let stamp = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        (key, Record { life, stamp, value })
    }

    /// `None` for a damaged value, and for one of another version.
    pub(super) fn parse(key: &Key, stored: &Bytes) -> Option<Self> {
        let (content, sum) = stored.split_last_chunk::<CHECKSUM_LENGTH>()?;
        let intact = content.first() == Some(&VERSION) && *sum == checksum(key, content);
        intact.then(|| Self::decode(stored.slice(1..content.len())).ok())?
    }
}

pub fn seal(key: &Key, mut content: Vec<u8>) -> Bytes {
    content.extend(checksum(key, &content));
    content.into()
}

/// Whether this is the record of a blob whose bytes are in an object.
pub fn has_object(key: &Key, record: &Record) -> bool {
    Value::parse(key, &record.value).is_some_and(|value| matches!(value.body, Some(Body::Object(_))))
}

/// A cut protobuf still parses, and an action result has no digest to show it.
fn checksum(key: &Key, content: &[u8]) -> [u8; CHECKSUM_LENGTH] {
    let mut sum = [0; CHECKSUM_LENGTH];
    blake3::Hasher::new().update(key.as_str().as_bytes()).update(content).finalize_xof().fill(&mut sum);
    sum
}

/// A record as it was read.
#[derive(Clone)]
pub struct Entry {
    pub key: Key,
    pub life: Life,
    pub stamp: Stamp,
    pub value: Value,
}

impl Entry {
    /// A tombstone as the result that it has replaced, and any other entry as it is.
    pub fn before_invalidation(mut self) -> Self {
        let replaced = self.value.replaced.take();
        Self { value: replaced.map_or(self.value, |value| *value), ..self }
    }

    /// The build that wrote this result of that instance.
    pub fn build(&self, instance: &Instance) -> BuildKey {
        BuildKey::new(&self.value.writer, instance, &self.value.invocation)
    }
}

impl Engine {
    /// The unexpired entries of `keys`. One that can't be parsed is absent, until an upload replaces it.
    pub(super) async fn load(&self, keys: Vec<Key>) -> Result<Vec<Option<Entry>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let (policy, records) = (self.expiry_policy().await?, self.stores.records.get(&keys).await?);
        let entry = |(key, record): (Key, Option<Record>)| {
            let Record { life, stamp, value } = record.filter(|record| policy.is_readable(record.life))?;
            Value::parse(&key, &value).map(|value| Entry { key, life, stamp, value })
        };
        Ok(keys.into_iter().zip(records).map(entry).collect())
    }

    pub(super) async fn load_one(&self, key: Key) -> Result<Option<Entry>> {
        Ok(self.load(vec![key]).await?.pop().flatten())
    }

    /// A hash with the wrong size names no blob.
    pub(super) async fn load_blobs(&self, digests: &[Digest]) -> Result<Vec<Option<Entry>>> {
        let entries = self.load(digests.iter().copied().map(blob_key).collect()).await?;
        let of_its_size = |(entry, digest): (Option<Entry>, &Digest)| entry.filter(|it| it.value.size == digest.size());
        Ok(entries.into_iter().zip(digests).map(of_its_size).collect())
    }

    /// Drops the record of something lost or corrupt, so that clients upload it again. A newer upload stays.
    pub(super) async fn discard(&self, key: &Key, stamp: Stamp) -> Result<()> {
        tracing::warn!(%key, "dropping an entry whose content is lost or corrupt");
        self.stores.records.delete(key, stamp).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sha256;

    #[test]
    fn a_value_that_is_cut_changed_or_moved_does_not_parse() {
        let value = Value::new(5, Body::Inline("hello".into()));
        let (key, Record { value: stored, .. }) = value.clone().into_record(blob_key(sha256(b"hello")), LIFE);
        assert_eq!(Value::parse(&key, &stored), Some(value));
        assert_eq!(Value::parse(&blob_key(sha256(b"other")), &stored), None);
        for index in 0..stored.len() {
            let mut changed = stored.to_vec();
            changed[index] ^= 2;
            assert_eq!(Value::parse(&key, &changed.into()), None);
            assert_eq!(Value::parse(&key, &stored.slice(..index)), None);
        }
    }

    const LIFE: Life = Life { written: 0, expires: 1 };
}
