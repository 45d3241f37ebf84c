//! An asset as it is stored: a result that names its content first, and then whatever that refers to. So it is renewed,
//! checked, scoped and invalidated as any other. docs/internals/format.md describes it.

use idlecache_proto::reapi;
use idlecache_shared::clock::{Clock, Seconds, SystemClock};
use idlecache_shared::content::{ActionResult, Digest, HashFn};
use idlecache_shared::error::Result;
use prost::Message;

use super::request::Kind;

/// The result's `stdout_raw`. In seconds since 1970, as the API has them.
#[derive(Message)]
struct Times {
    #[prost(int64, tag = "1")]
    stored: i64,
    #[prost(int64, optional, tag = "2")]
    expires: Option<i64>,
}

fn now() -> i64 {
    Seconds::cast_signed(SystemClock.now())
}

pub fn of(
    function: HashFn,
    blobs: Vec<reapi::Digest>,
    directories: Vec<reapi::Digest>,
    expires: Option<i64>,
) -> Result<ActionResult> {
    let file = |digest| reapi::OutputFile { digest: Some(digest), ..Default::default() };
    let directory = |root| reapi::OutputDirectory { root_directory_digest: Some(root), ..Default::default() };
    let message = reapi::ActionResult {
        output_files: blobs.into_iter().map(file).collect(),
        output_directories: directories.into_iter().map(directory).collect(),
        stdout_raw: Times { stored: now(), expires }.encode_to_vec(),
        ..Default::default()
    };
    ActionResult::new(function, message)
}

pub fn of_blob(digest: Digest) -> Result<ActionResult> {
    of(digest.function(), vec![digest.to_wire()], Vec::new(), None)
}

/// The asset's content, unless it has expired or was stored before `oldest`.
pub fn content(result: &ActionResult, kind: Kind, oldest: i64) -> Option<Digest> {
    let Times { stored, expires } = Times::decode(&result.message().stdout_raw[..]).ok()?;
    let content = if kind == Kind::Blob { result.blobs().next() } else { result.roots().first().copied() };
    content.filter(|_| stored >= oldest && expires.is_none_or(|expires| now() < expires))
}
