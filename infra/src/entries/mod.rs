//! The commands that work on single entries. They open the storage themselves, beside any server that is running.

mod command;
mod files;
mod inspect;
mod invalidate;
mod invalidate_build;
mod purge;
mod purge_builds;
mod rows;
mod tool_keys;

use anyhow::Result;
use idlecache_gateway::embedded::Tenant;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::{Digest, HashFn, Instance};

pub use self::files::{Download, Upload};
pub use self::inspect::Inspect;
pub use self::invalidate::Invalidate;
pub use self::purge::Purge;
use crate::storage::{Outage, Storage};

#[derive(clap::Args)]
pub struct InstanceName {
    /// The instance name, as in Bazel's --remote_instance_name [default: the empty one]
    #[arg(long, env = "IDLECACHE_INSTANCE", value_name = "NAME", default_value = "", hide_default_value = true)]
    #[arg(value_parser = |name: &str| Instance::new(name.trim()))]
    pub instance: Instance,
}

async fn open(storage: &Storage) -> Result<SharedCache> {
    storage.open(Tenant::Tool, Outage::Fail).await
}

/// A digest as it was typed, perhaps without its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Named {
    hash: Digest,
    size: Option<u64>,
}

impl Named {
    /// `[blobs/][FUNCTION/]HASH[/SIZE]`, with colons or slashes.
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().to_lowercase();
        let mut parts = text.split(['/', ':']).filter(|part| !part.is_empty()).peekable();
        parts.next_if_eq(&"blobs");
        let function =
            parts.next_if(|part| HashFn::from_name(part).is_ok()).map_or(Ok(HashFn::Sha256), HashFn::from_name);
        let hash = function.and_then(|function| Digest::parse(function, parts.next().unwrap_or_default(), 0));
        let hash = hash.map_err(|cause| cause.to_string())?;
        match (parts.next().map(str::parse).transpose(), parts.next()) {
            (Ok(size), None) => Ok(Self { hash, size }),
            _ => Err("write a digest as HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256".into()),
        }
    }
}

/// As [`Named::parse`] reads it.
fn spelled(digest: Digest) -> String {
    if digest.function() == HashFn::Sha256 { digest.to_string() } else { format!("{digest:?}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_is_read_as_people_paste_it() {
        for digest in HashFn::ALL.map(|function| function.digest(b"hello")) {
            let (hash, text) = (digest.with_size(0), spelled(digest));
            for text in [text.to_uppercase(), format!(" /blobs/{text}\n"), text.replace('/', ":")] {
                assert_eq!(Named::parse(&text), Ok(Named { hash, size: Some(5) }), "{text}");
            }
            assert_eq!(Named::parse(text.trim_end_matches("/5")), Ok(Named { hash, size: None }));
            assert!(["/more", "x"].iter().all(|rest| Named::parse(&format!("{text}{rest}")).is_err()));
        }
        assert!(Named::parse("").is_err() && Named::parse("md5/abc").is_err());
    }
}
