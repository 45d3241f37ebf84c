//! A blob as its difference from other blobs, its *base*. That is a zstd frame which may refer to the base's bytes as
//! if they came just before it. Deltas exist only on the way between a gateway and the functions.

use std::borrow::Cow;

use bytes::Bytes;
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::{Blob, Digest, MAX_CHUNK};
use crate::error::{Error, Result};

/// The most blobs in a base, and the most bytes.
pub const BASE_BLOBS: usize = 4;
pub const BASE_BYTES: u64 = 2 * MAX_CHUNK as u64;

const LEVEL: i32 = 3;
/// Reaches from the end of a blob to the start of its base.
const WINDOW_LOG: u32 = 23;

fn joined(base: &[Bytes]) -> Cow<'_, [u8]> {
    if let [only] = base { Cow::Borrowed(only) } else { Cow::Owned(base.concat()) }
}

pub fn make(plain: &[u8], base: &[Bytes]) -> Result<Bytes> {
    let (prefix, mut delta) = (joined(base), Vec::with_capacity(zstd_safe::compress_bound(plain.len())));
    let mut context = CCtx::create();
    // zstd indexes only the last 8 bytes of a prefix for each slot of its table.
    let hash_log = (prefix.len() / 8).next_power_of_two().ilog2().max(17);
    ([CParameter::CompressionLevel(LEVEL), CParameter::WindowLog(WINDOW_LOG), CParameter::HashLog(hash_log)]
        .into_iter())
    .try_for_each(|parameter| context.set_parameter(parameter).map(drop))
    .and_then(|()| context.ref_prefix(&prefix))
    .and_then(|_| context.compress2(&mut delta, plain))
    .map_err(|code| Error::Unavailable(format!("making a delta failed: {}", zstd_safe::get_error_name(code))))?;
    delta.shrink_to_fit();
    Ok(delta.into())
}

/// Rebuilds and verifies a blob. It takes no more memory than the blob's size and the base's, whatever the delta says.
pub fn apply(digest: Digest, delta: &[u8], base: &[Bytes]) -> Result<Blob> {
    let (prefix, mut plain) = (joined(base), Vec::with_capacity(digest.size().min(MAX_CHUNK as u64) as usize));
    let mut context = DCtx::create();
    context.ref_prefix(&prefix).and_then(|_| context.decompress(&mut plain, delta)).map_err(|code| {
        Error::Invalid(format!("the delta doesn't expand to {digest}: {}", zstd_safe::get_error_name(code)))
    })?;
    Blob::verify(digest, plain.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::MIB;
    use crate::testing::{noise, sha256};

    #[test]
    fn a_delta_is_small_and_gives_the_blob_only_with_its_own_base() {
        let base = [noise(1, 2 * MIB), noise(2, 2 * MIB)];
        let mut plain = [&base[0][..MIB], &base[1][MIB..]].concat();
        plain.iter_mut().step_by(5000).for_each(|byte| *byte ^= 1);
        let (digest, delta) = (sha256(&plain), make(&plain, &base).unwrap());
        assert!(delta.len() < plain.len() / 20, "{} bytes", delta.len());
        assert!(apply(digest, &delta, &base).unwrap().plain() == &plain);
        for wrong in [&[noise(3, 2 * MIB), base[1].clone()][..], &base[1..], &[]] {
            assert!(matches!(apply(digest, &delta, wrong), Err(Error::Invalid(_))));
        }
    }

    #[test]
    fn a_delta_that_expands_past_its_digests_size_is_refused() {
        // 4 GiB of zeros.
        let bomb = zstd::bulk::compress(&vec![0; 16 * MIB], 1).unwrap().repeat(256);
        let refusal = apply(sha256(&[0; 100]), &bomb, &[noise(1, 100)]).unwrap_err();
        assert!(refusal.to_string().contains("too small"), "{refusal}");
    }
}
