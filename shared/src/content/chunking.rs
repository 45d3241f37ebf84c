//! FastCDC 2020 with Bazel's parameters, so that chunking and plain clients share chunks.

use bytes::Bytes;
use fastcdc::v2020::{FastCDC, Normalization};

use crate::limits::KIB;

pub const AVERAGE_CHUNK: usize = 512 * KIB;
pub const MIN_CHUNK: usize = AVERAGE_CHUNK / 4;
pub const MAX_CHUNK: usize = 4 * AVERAGE_CHUNK;
pub const CHUNK_SEED: u32 = 0;

/// Cuts `data`, which starts at a cut. Unless the blob ends there too, the last piece is no chunk yet: it belongs
/// in front of the bytes that follow.
pub fn cut(data: &Bytes) -> Vec<Bytes> {
    cut_with(data, AVERAGE_CHUNK, CHUNK_SEED)
}

fn cut_with(data: &Bytes, average: usize, seed: u32) -> Vec<Bytes> {
    FastCDC::with_level_and_seed(data, average / 4, average, average * 4, Normalization::Level2, seed.into())
        .map(|chunk| data.slice(chunk.offset..chunk.offset + chunk.length))
        .collect()
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use proptest::prelude::*;

    use super::*;
    use crate::content::HashFn;
    use crate::testing::{noise, not_run, seeded};

    /// The vectors are third-party data, so they are read from outside the repository.
    #[test]
    fn cuts_match_the_official_vectors() {
        let folder = std::env::var_os("FASTCDC_VECTORS")
            .map_or_else(|| PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared/fastcdc"), PathBuf::from);
        let Ok(vectors) = std::fs::read_to_string(folder.join("fastcdc2020_test_vectors.txt")) else {
            return not_run("the FastCDC vectors are absent; set FASTCDC_VECTORS");
        };
        let image = Bytes::from(std::fs::read(folder.join("SekienAkashita.jpg")).unwrap());
        let mut matched = 0;
        for section in vectors.split("# Seed: ").skip(1) {
            let mut lines = section.lines().filter(|line| !line.is_empty());
            let seed = lines.next().unwrap().parse().unwrap();
            let expected: Vec<_> = lines.map(|line| line.split('\t').collect::<Vec<_>>()).collect();
            let expected: Vec<_> = expected.iter().map(|row| format!("{}/{}", row[2], row[1])).collect();
            let chunks = cut_with(&image, 16 * KIB, seed);
            assert_eq!(
                chunks.iter().map(|chunk| HashFn::Sha256.digest(chunk).to_string()).collect::<Vec<_>>(),
                expected
            );
            matched += chunks.len();
        }
        assert_eq!(matched, 12);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn cutting_piece_by_piece_gives_the_same_chunks(seed: u64, zeros in 0..9000_usize, step in 1..6000_usize) {
            let data = Bytes::from([&noise(seed, 15_001)[..], &vec![0; zeros], &noise(!seed, 5000)].concat());
            let (mut chunks, mut rest) = (Vec::new(), Bytes::new());
            for piece in data.chunks(step) {
                chunks.extend(cut_with(&[&rest[..], piece].concat().into(), KIB, 0));
                rest = chunks.pop().unwrap();
            }
            chunks.push(rest);
            prop_assert_eq!(chunks, cut_with(&data, KIB, 0));
        }
    }
}
