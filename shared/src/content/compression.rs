//! zstd, with a bound on what any input can expand to.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::stream::raw::{self, InBuffer, Operation, OutBuffer};
use zstd::zstd_safe::{self, CCtx, DCtx, DParameter};

use crate::error::{Error, Result};

const LEVEL: i32 = 3;
/// 32 MiB. The decoder keeps a window in memory; zstd's levels up to 19 use at most 8 MiB.
const MAX_WINDOW_LOG: u32 = 25;

/// Below this, a frame saves no billed unit, and its tables take longer to build than the rest of a write.
const LEAST_WORTH_PACKING: usize = 512;

/// One frame if that is worth it and shorter, and otherwise `plain` itself.
pub fn pack(plain: &Bytes) -> Result<Bytes> {
    let frame = (plain.len() >= LEAST_WORTH_PACKING && !is_random(plain)?).then(|| compress(plain)).transpose()?;
    Ok(frame.filter(|frame| frame.len() < plain.len()).unwrap_or_else(|| plain.clone()))
}

/// Whether it is like random or compressed data: a sample has all bytes about equally often, and a quick search finds no
/// repeats. That takes a fraction of the time that compressing it in vain would.
fn is_random(plain: &[u8]) -> Result<bool> {
    const SAMPLES: usize = 8192;
    const QUICK: i32 = -50;
    if plain.len() < 16 * SAMPLES {
        return Ok(false);
    }
    let mut counts = [0; 256];
    plain.iter().step_by((plain.len() / SAMPLES) | 1).take(SAMPLES).for_each(|byte| counts[usize::from(*byte)] += 1);
    let (sum, squares) =
        counts.iter().fold((0, 0), |(sum, squares), count: &usize| (sum + count, squares + count * count));
    // Random bytes give 1.03 times the least that the squares can add up to.
    Ok(256 * squares < sum * sum * 21 / 20 && compress_at(plain, QUICK)?.len() >= plain.len())
}

/// One frame that holds `plain`.
pub fn compress(plain: &[u8]) -> Result<Bytes> {
    compress_at(plain, LEVEL)
}

fn compress_at(plain: &[u8], level: i32) -> Result<Bytes> {
    thread_local!(static CONTEXT: RefCell<CCtx<'static>> = RefCell::new(CCtx::create()));
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(plain.len()));
    CONTEXT
        .with_borrow_mut(|context| context.compress(&mut frame, plain, level))
        .map_err(|code| Error::Unavailable(format!("compression failed: {}", zstd_safe::get_error_name(code))))?;
    frame.shrink_to_fit();
    Ok(frame.into())
}

/// Expands frames that we stored, to at most `size` bytes. A client's frames go through a [`Decoder`].
pub fn decompress(frames: &[u8], size: usize) -> Result<Bytes> {
    thread_local!(static CONTEXT: RefCell<DCtx<'static>> = RefCell::new(DCtx::create()));
    let mut plain = Vec::with_capacity(size);
    CONTEXT
        .with_borrow_mut(|context| context.decompress(&mut plain, frames))
        .map_err(|code| broken(zstd_safe::get_error_name(code)))?;
    Ok(plain.into())
}

/// Whether any client can decode this frame, which ours has. A frame may ask for a window far larger than its content,
/// and a decoder that streams then refuses it. The format recommends that decoders support 8 MiB.
pub fn is_ordinary_frame(data: &[u8]) -> bool {
    const WINDOW_IS_CONTENT: u8 = 0x20;
    const HAS_DICTIONARY: u8 = 0x03;
    const WINDOW_OF_8_MIB: u8 = (23 - 10) << 3;
    let [0x28, 0xb5, 0x2f, 0xfd, flags, window, ..] = *data else { return false };
    flags & HAS_DICTIONARY == 0
        && (flags & WINDOW_IS_CONTENT != 0 || window <= WINDOW_OF_8_MIB)
        && zstd_safe::find_frame_compressed_size(data) == Ok(data.len())
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the data is not valid zstd with a window of at most 32 MiB: {cause}"))
}

/// Expands a stream of frames that should hold a known number of bytes.
pub struct Decoder {
    frames: raw::Decoder<'static>,
    expected: u64,
    produced: u64,
    consumed: u64,
    inside_frame: bool,
}

impl Decoder {
    pub fn new(expected: u64) -> Result<Self> {
        let mut frames = raw::Decoder::new().map_err(broken)?;
        frames.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG)).map_err(broken)?;
        Ok(Self { frames, expected, produced: 0, consumed: 0, inside_frame: false })
    }

    /// Gives `output` room for `room` more bytes, fills its spare capacity at most, and moves `input` past what it
    /// used. Returns whether `input` may hold more.
    pub fn expand(&mut self, input: &mut &[u8], output: &mut Vec<u8>, room: usize) -> Result<bool> {
        let start = output.len();
        // One spare byte shows a stream that is too long, and lets the decoder reach the end of a frame.
        output.reserve_exact((room as u64).min(self.expected - self.produced) as usize + 1);
        let mut source = InBuffer::around(input);
        let mut target = OutBuffer::around_pos(output, start);
        let more = loop {
            let before = (source.pos(), target.pos());
            let pending = self.frames.run(&mut source, &mut target).map_err(broken)?;
            if before != (source.pos(), target.pos()) {
                self.inside_frame = pending != 0;
            }
            let full = target.pos() == target.capacity();
            if full || source.pos() == input.len() {
                break full;
            }
        };
        self.consumed += source.pos() as u64;
        *input = &input[source.pos()..];
        self.produced += (output.len() - start) as u64;
        if self.produced > self.expected {
            return Err(Error::Invalid(format!("the zstd data expands past the declared size, {}", self.expected)));
        }
        // Empty and skippable frames could otherwise keep a stream going for ever.
        if self.consumed > 2 * self.produced + (1 << 20) {
            return Err(Error::Invalid("the zstd data is far larger than the size that it expands to".into()));
        }
        Ok(more)
    }

    pub fn finish(&self) -> Result<()> {
        if self.inside_frame { Err(broken("it ends inside a frame")) } else { Ok(()) }
    }

    /// An upper bound on the memory that its window has touched.
    pub fn memory(&self) -> usize {
        self.produced.min(1 << MAX_WINDOW_LOG) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(frames: &[u8], expected: u64, piece: usize) -> Result<Vec<u8>> {
        let (mut decoder, mut output) = (Decoder::new(expected)?, Vec::new());
        for mut input in frames.chunks(piece) {
            while decoder.expand(&mut input, &mut output, 1000)? {}
        }
        decoder.finish().map(|()| output)
    }

    #[test]
    fn frames_split_anywhere_expand_to_their_content() {
        let plain = b"one frame, then another; ".repeat(400);
        let frames = [compress(&plain[..7001]).unwrap(), compress(b"").unwrap(), compress(&plain[7001..]).unwrap()];
        for piece in [1, 2, 7, 50, 10_000] {
            assert_eq!(expand(&frames.concat(), plain.len() as u64, piece).unwrap(), plain);
        }
    }

    #[test]
    fn only_what_would_not_shrink_is_taken_for_random() {
        let noise = crate::testing::noise(1, 600_000);
        let with_text = [&noise[..550_000], &b"the end, and again ".repeat(2000)].concat();
        assert_eq!(is_random(&noise), Ok(true));
        for plain in [noise[..50_001].repeat(9), hex::encode(&noise).into(), with_text] {
            assert_eq!(is_random(&plain), Ok(false));
        }
    }

    #[test]
    fn a_stream_that_is_too_long_cut_short_or_endless_is_refused() {
        let frame = compress(&vec![0; 1 << 20]).unwrap();
        let cause = |frames: &[u8], expected| expand(frames, expected, 4096).unwrap_err().to_string();
        assert!(cause(&frame, 10).contains("expands past"));
        assert!(cause(&frame[..frame.len() - 1], 1 << 20).contains("inside a frame"));
        assert!(cause(b"plain text", 10).contains("not valid zstd"));
        assert!(cause(&compress(b"").unwrap().repeat(200_000), 10).contains("far larger"));
    }
}
