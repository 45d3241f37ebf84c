//! The checksum that a client expects of a download, in the form of Subresource Integrity: `sha512-BASE64`.

use base64::prelude::{BASE64_STANDARD, Engine};
use idlecache_shared::content::{Digest, HashFn};
use idlecache_shared::error::{Error, Result, quoted};
use sha2::digest::DynDigest;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checksum {
    algorithm: &'static str,
    hash: Vec<u8>,
}

/// With the length of their hashes, from the weakest to the strongest.
const ALGORITHMS: [(&str, usize); 5] = [("sha1", 20), ("sha256", 32), ("blake3", 32), ("sha384", 48), ("sha512", 64)];

enum Hasher {
    Blake3(Box<blake3::Hasher>),
    Sha(Box<dyn DynDigest + Send>),
}

/// Hashes bytes as they come.
pub struct Verifier(Hasher, Checksum);

impl Checksum {
    /// Of several, the strongest counts.
    pub fn parse(text: &str) -> Result<Self> {
        let parse = |&(algorithm, length): &(&'static str, usize)| {
            let encoded = text.split_whitespace().find_map(|it| it.strip_prefix(algorithm)?.strip_prefix('-'))?;
            let hash = BASE64_STANDARD.decode(encoded.split('?').next()?).ok().filter(|hash| hash.len() == length)?;
            Some(Self { algorithm, hash })
        };
        ALGORITHMS.iter().rev().find_map(parse).ok_or_else(|| {
            Error::Invalid(format!("{} is not a checksum like sha256-BASE64, of SHA-1, SHA-2 or BLAKE3", quoted(text)))
        })
    }

    /// The blob that it names, without its size, if it is of that hash function.
    pub fn as_hash_of(&self, function: HashFn) -> Option<Digest> {
        Digest::parse(function, &hex::encode(&self.hash), 0).ok().filter(|_| function.name() == self.algorithm)
    }

    pub fn verifier(&self) -> Verifier {
        let hasher = match self.algorithm {
            "blake3" => Hasher::Blake3(Box::default()),
            "sha1" => Hasher::Sha(Box::<sha1::Sha1>::default()),
            "sha256" => Hasher::Sha(Box::<sha2::Sha256>::default()),
            "sha384" => Hasher::Sha(Box::<sha2::Sha384>::default()),
            _ => Hasher::Sha(Box::<sha2::Sha512>::default()),
        };
        Verifier(hasher, self.clone())
    }
}

impl std::fmt::Display for Checksum {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}-{}", self.algorithm, BASE64_STANDARD.encode(&self.hash))
    }
}

impl Verifier {
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.0 {
            Hasher::Blake3(hasher) => _ = hasher.update(data),
            Hasher::Sha(hasher) => hasher.update(data),
        }
    }

    pub fn finish(self) -> Result<()> {
        let Self(hasher, expected) = self;
        let mut actual = expected.clone();
        match hasher {
            Hasher::Blake3(hasher) => actual.hash = hasher.finalize().as_bytes().to_vec(),
            Hasher::Sha(mut hasher) => {
                actual.hash.fill(0);
                _ = hasher.finalize_into_reset(&mut actual.hash);
            }
        }
        if actual == expected {
            Ok(())
        } else {
            Err(Error::Invalid(format!("its checksum is {actual}, not {expected}")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_accepts_only_its_content_and_the_strongest_counts() {
        let sha1 = "sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0=";
        for text in [
            sha1,
            "sha256-ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=",
            "blake3-ZDezrDhGUTP/tjt1JzqNtUjFWEZdedsD/TWcbNW9nYU=",
            "sha384-ywB1P0WjXou1oD1pmsZQBycsMqsO3tFjGotgWkP/W+2AhgcroefMI1i67KE0yCWn",
            "sha512-3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==",
        ] {
            let checksum = Checksum::parse(&format!("{sha1} md5-x {text}?option")).unwrap();
            assert_eq!(checksum.to_string(), text);
            for (content, is_right) in [(b"abc", true), (b"abd", false)] {
                let mut verifier = checksum.verifier();
                verifier.update(content);
                assert_eq!(verifier.finish().is_ok(), is_right, "{text}");
            }
        }
        assert!(
            ["", "sha256-", "sha256-AAAA", "md5-kAFQmDzST7DWlj99KOF/cg=="]
                .iter()
                .all(|it| Checksum::parse(it).is_err())
        );
    }
}
