//! Tells from a blob's bytes whether it may be a command, or lists files.
//!
//! A wrong "yes" only delays an output until its result. A wrong "no" would leak, so only the form counts here, and
//! never what the words are.

use std::io::Read;

use idlecache_proto::reapi;
use idlecache_shared::content::directory::{Listing, next_field};
use idlecache_shared::content::{Digest, HashFn};
use idlecache_shared::limits::KIB;
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};

/// Field 1 is the command's digest in an `Action`, an argument in a `Command`, and the root in a `Tree`.
const FIRST_FIELD: u32 = 1;
const VARIABLES: u32 = 2;
const TREE_CHILDREN: u32 = 2;
/// It leaves room for later versions of the protocol.
const LAST_FIELD: u32 = 31;
/// moon sends no `Command`. In place of an `Action` it uploads what it has hashed, as JSON with the task's arguments
/// and variables.
const MOON_MANIFESTS: [&[u8]; 2] = [br#"[{"command":"#, br#"[{"cacheKey":"#];
/// How Bazel starts each `test.log` and `test.xml`, and the archive of a test's undeclared outputs.
const TEST_OUTPUTS: [&[u8]; 3] = [b"exec ${PAGER:-/usr/bin/less}", b"<?xml", b"PK\x03\x04"];
/// Of the chunks that Bazel cuts a file into, only the last is smaller.
const LEAST_CHUNK: usize = 128 * KIB;
/// How Bazel starts its profile, and its execution log as JSON.
const JSON_LOGS: [&[u8]; 2] = [br#"{"otherData":"#, b"{\n  \"commandArgs\""];
/// The first entry of a compact execution log has this field, which starts with the name of the hash function.
const INVOCATION: u32 = 2;
/// Of a compressed blob, this much is expanded.
const PEEK: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// The first bytes of a large blob, which may end within a field.
    Start,
}

/// Whether it has the form of an `Action`, of a `Command`, or of moon's manifest.
pub fn may_be_command(bytes: &[u8], extent: Extent) -> bool {
    if MOON_MANIFESTS.iter().any(|start| bytes.starts_with(start)) {
        return true;
    }
    let starts_so = match next_field(&mut &*bytes) {
        Some((FIRST_FIELD, Some(field))) => is_text(field) || is_digest(field),
        Some((VARIABLES, Some(variable))) => is_variable(variable),
        _ => false,
    };
    starts_so && has_only_fields(bytes, extent)
}

/// Whether it is Bazel's profile, or an execution log in any of its formats. Bazel also marks their uploads, but in a
/// header that some proxies drop.
pub fn is_bazel_log(bytes: &[u8]) -> bool {
    let mut start = Vec::new();
    _ = match bytes {
        [0x1f, 0x8b, ..] => flate2::bufread::GzDecoder::new(bytes).take(PEEK).read_to_end(&mut start),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            zstd::Decoder::with_buffer(bytes).and_then(|frames| frames.take(PEEK).read_to_end(&mut start))
        }
        _ => Ok(0),
    };
    let mut plain = if start.is_empty() { bytes } else { &start };
    if JSON_LOGS.iter().any(|json| plain.starts_with(json)) {
        return true;
    }
    let entry = prost::decode_length_delimiter(&mut plain).ok().and_then(|length| plain.get(..length));
    let Some(entry) = entry.filter(|entry| has_only_fields(entry, Extent::Whole)) else { return false };
    match next_field(&mut &*entry) {
        Some((FIRST_FIELD, Some(program))) => program.len() > 1 && is_text(program),
        Some((INVOCATION, Some(mut invocation))) => {
            matches!(next_field(&mut invocation), Some((1, Some(b"SHA-256" | b"BLAKE3"))))
        }
        _ => false,
    }
}

/// Of a file that build events name: whether it is a test's output, or plain text such as a failed action has printed.
/// A log in JSON is text too, but it and its last chunk end in a brace.
pub fn is_plain_output(bytes: &[u8]) -> bool {
    TEST_OUTPUTS.iter().any(|start| bytes.starts_with(start))
        || bytes.len() < LEAST_CHUNK && str::from_utf8(bytes).is_ok_and(|text| !text.trim_end().ends_with('}'))
}

/// A nested message starts with a control character instead.
fn is_text(field: &[u8]) -> bool {
    str::from_utf8(field).is_ok_and(|text| text.starts_with(|first: char| !first.is_control()))
}

fn is_digest(field: &[u8]) -> bool {
    reapi::Digest::decode(field).is_ok_and(|it| !it.hash.is_empty() && it.hash.bytes().all(|it| it.is_ascii_hexdigit()))
}

/// A `Directory` that has no files starts alike, but with a digest in place of the value.
fn is_variable(mut field: &[u8]) -> bool {
    let has_name = matches!(next_field(&mut field), Some((1, Some(name))) if is_text(name));
    has_name && (field.is_empty() || matches!(next_field(&mut field), Some((2, Some(value))) if !is_digest(value)))
}

fn has_only_fields(mut message: &[u8], extent: Extent) -> bool {
    while !message.is_empty() {
        let rest = message;
        match next_field(&mut message) {
            Some((..=LAST_FIELD, _)) => {}
            Some(_) => return false,
            None => return extent == Extent::Start && is_cut_field(rest),
        }
    }
    true
}

/// Whether it is the start of a field that a command could have. Its length may be cut too.
fn is_cut_field(mut field: &[u8]) -> bool {
    const LONGEST_HEAD: usize = 12;
    /// Far more than any system lets a program be started with.
    const LONGEST_FIELD: u64 = 1 << 30;
    field.len() < LONGEST_HEAD
        || matches!(decode_key(&mut field), Ok((..=LAST_FIELD, WireType::LengthDelimited)))
            && decode_varint(&mut field).is_ok_and(|length| length <= LONGEST_FIELD)
}

/// The files of a `Tree` message.
pub fn files_of_tree(function: HashFn, mut message: &[u8]) -> Option<Vec<Digest>> {
    let mut files = Vec::new();
    while !message.is_empty() {
        let (FIRST_FIELD | TREE_CHILDREN, directory) = next_field(&mut message)? else { return None };
        files.extend(Listing::scan(function, directory?)?.files);
    }
    Some(files)
}

/// The files of a `Directory` message. They come first in it.
pub fn files_of_directory(function: HashFn, message: &[u8]) -> Option<Vec<Digest>> {
    next_field(&mut &*message).filter(|(number, _)| *number == FIRST_FIELD)?;
    Some(Listing::scan(function, message)?.files)
}

#[cfg(test)]
mod tests {
    use idlecache_proto::reapi::command::EnvironmentVariable;
    use idlecache_proto::reapi::{Action, Command, Directory, DirectoryNode, FileNode, Tree};
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, sha256};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_command_is_recognized_whole_and_by_any_start_past_its_program(
            program in "[^\\p{Cc}]{1,200}",
            arguments in prop::collection::vec(any::<String>(), 0..20),
            variables in prop::collection::vec(("[A-Za-z_]{1,20}", any::<String>()), 1..5),
            cut in any::<prop::sample::Index>(),
        ) {
            let variables = variables.into_iter().map(|(name, value)| EnvironmentVariable { name, value }).collect();
            let mut command = Command { environment_variables: variables, ..Default::default() };
            prop_assert!(may_be_command(&command.encode_to_vec(), Extent::Whole));
            let first = program.len() + 3;
            command.arguments = [vec![program], arguments].concat();
            let encoded = command.encode_to_vec();
            prop_assert!(may_be_command(&encoded, Extent::Whole));
            prop_assert!(may_be_command(&encoded[..first + cut.index(encoded.len() - first)], Extent::Start));
        }
    }

    #[test]
    fn an_action_is_recognized_and_directories_and_noise_are_not() {
        let digest = || Some(sha256(b"file").to_wire());
        let action = Action { command_digest: digest(), input_root_digest: digest(), ..Default::default() };
        assert!(may_be_command(&action.encode_to_vec(), Extent::Whole));
        let name = sha256(b"name").hex();
        let file = FileNode { name: name.clone(), digest: digest(), ..Default::default() };
        let with_files = Directory { files: vec![file], ..Default::default() };
        let without = Directory { directories: vec![DirectoryNode { name, digest: digest() }], ..Default::default() };
        let tree = Tree { root: Some(without.clone()), children: vec![with_files.clone()] }.encode_to_vec();
        assert_eq!(files_of_tree(HashFn::Sha256, &tree), Some(vec![sha256(b"file")]));
        assert_eq!(files_of_directory(HashFn::Sha256, &with_files.encode_to_vec()), Some(vec![sha256(b"file")]));
        let noises = (0..20_000).map(|seed| noise(seed, 300).to_vec());
        for blob in [tree, with_files.encode_to_vec(), without.encode_to_vec(), Vec::new()].into_iter().chain(noises) {
            assert!(!may_be_command(&blob, Extent::Whole) && !is_bazel_log(&blob), "{blob:?}");
        }
    }

    #[test]
    fn bazels_logs_are_recognized_in_each_format_and_other_archives_are_not() {
        let gzip = |plain: &[u8]| {
            let mut packed = Vec::new();
            flate2::bufread::GzEncoder::new(plain, Default::default()).read_to_end(&mut packed).unwrap();
            packed
        };
        let compact = zstd::encode_all(&b"\x0b\x12\x09\x0a\x07SHA-256 and the next entries"[..], 3).unwrap();
        let binary = Command { arguments: vec!["/bin/bash".into()], ..Default::default() };
        let json = b"{\n  \"commandArgs\": [".to_vec();
        for log in [compact, binary.encode_length_delimited_to_vec(), json, gzip(br#"{"otherData":{"#)] {
            assert!(is_bazel_log(&log), "{log:?}");
        }
        assert!(!is_bazel_log(&gzip(b"an archive")) && !is_bazel_log(&zstd::encode_all(&b"another"[..], 3).unwrap()));
    }
}
