//! ByteStream's resource names. The instance name in front is ignored, as all instances share their blobs.

use crate::content::{Digest, Encoding, HashFn};
use crate::error::{Error, Result, quoted};
use crate::limits;

const BLOB_FORM: &str = "blobs/[FUNCTION/]HASH/SIZE or compressed-blobs/zstd/[FUNCTION/]HASH/SIZE";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resource {
    pub digest: Digest,
    pub encoding: Encoding,
}

impl Resource {
    pub fn to_read(name: &str) -> Result<Self> {
        let segments = segments(name)?;
        let start = segments.iter().position(|segment| matches!(*segment, "blobs" | "compressed-blobs"));
        match start.and_then(|start| Self::parse(&segments[start..])) {
            Some((resource, [] | [""])) => resource,
            _ => Err(malformed(name, "")),
        }
    }

    /// Anything after the size is the client's own metadata.
    pub fn to_write(name: &str) -> Result<Self> {
        let segments = segments(name)?;
        let start = segments.iter().position(|segment| *segment == "uploads");
        let parsed = start.and_then(|start| Self::parse(segments.get(start + 2..)?));
        parsed.ok_or_else(|| malformed(name, "uploads/UUID/, then "))?.0
    }

    /// `None` if the form is wrong. Otherwise also returns the segments that are left.
    fn parse<'a, 'b>(segments: &'a [&'b str]) -> Option<(Result<Self>, &'a [&'b str])> {
        let (encoding, rest) = match segments {
            ["blobs", rest @ ..] | ["compressed-blobs", "identity", rest @ ..] => (Encoding::Plain, rest),
            ["compressed-blobs", "zstd", rest @ ..] => (Encoding::Zstd, rest),
            _ => return None,
        };
        // A function's name is shorter than any hash.
        let (function, hash, size, rest) = match rest {
            [function, hash, size, rest @ ..] if function.len() < 32 => (HashFn::from_name(function), hash, size, rest),
            [hash, size, rest @ ..] => (Ok(HashFn::Sha256), hash, size, rest),
            _ => return None,
        };
        let size = size.parse().ok()?;
        let digest = function.and_then(|function| Digest::parse(function, hash, size));
        Some((digest.map(|digest| Self { digest, encoding }), rest))
    }
}

fn segments(name: &str) -> Result<Vec<&str>> {
    limits::RESOURCE_NAME.check(name.len())?;
    Ok(name.split('/').collect())
}

fn malformed(name: &str, prefix: &str) -> Error {
    Error::Invalid(format!("the resource name {} is not an instance name, then {prefix}{BLOB_FORM}", quoted(name)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use super::*;
    use crate::testing::mostly_valid;

    const HASH: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";
    const SEGMENTS: [&str; 12] =
        ["", "blobs", "compressed-blobs", "uploads", "zstd", "blake3", "md5", HASH, "5", "-5", "é", ".."];

    /// The segments of a valid name, what it names, and whether it is that of an upload.
    fn valid_name() -> impl Strategy<Value = (Vec<&'static str>, Resource, bool)> {
        let instance = prop::collection::vec(select(&["", "main", "é", "..", "zstd", "5"][..]), 0..3);
        let kind = select(vec![
            (vec!["blobs"], Encoding::Plain),
            (vec!["compressed-blobs", "identity"], Encoding::Plain),
            (vec!["compressed-blobs", "zstd"], Encoding::Zstd),
        ]);
        let function = prop::option::of(select(&HashFn::ALL[..]));
        (instance, any::<bool>(), kind, function).prop_map(|(mut segments, is_upload, (kind, encoding), function)| {
            segments.extend(is_upload.then_some(["uploads", "id"]).into_iter().flatten());
            segments.extend(kind.into_iter().chain(function.map(HashFn::name)).chain([HASH, "5"]));
            let digest = Digest::parse(function.unwrap_or(HashFn::Sha256), HASH, 5).unwrap();
            (segments, Resource { digest, encoding }, is_upload)
        })
    }

    #[test]
    fn a_name_gives_the_digest_in_it_or_a_refusal() {
        let damage = prop::option::weighted(0.4, (any::<Index>(), select(&SEGMENTS[..]), any::<bool>()));
        mostly_valid(20_000, (valid_name(), damage), |((mut segments, named, is_upload), damage)| {
            if let Some((index, segment, replaces)) = damage {
                let at = index.index(segments.len());
                segments.splice(at..at + usize::from(replaces), [segment]);
            }
            let name = segments.join("/");
            let outcomes = [Resource::to_read(&name), Resource::to_write(&name)];
            if damage.is_none() {
                prop_assert_eq!(&outcomes[usize::from(is_upload)], &Ok(named));
            }
            for outcome in &outcomes {
                match outcome {
                    Ok(resource) => prop_assert!(name.contains(&resource.digest.to_string())),
                    Err(error) => prop_assert!(matches!(error, Error::Invalid(_))),
                }
            }
            Ok(outcomes.iter().any(Result::is_ok))
        });
    }
}
