//! What must be known about a request's messages before they are decoded.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::content::Shape;
use crate::error::Result;
use crate::limits::{MESSAGE_ENTRIES, MIB};

/// Above what the limits allow, so that a refusal can name the limit.
pub const MAX_MESSAGE: usize = 24 * MIB;
/// A message is in memory as it came, in the decoder's buffer, and decoded.
pub const COPIES: usize = 3;
/// An entry as it is decoded, parsed, looked up and answered.
pub const ENTRY_MEMORY: usize = 400;

/// The number of list entries in a gRPC request's whole body, if that is within the limit. A message that is cut short
/// is left for the decoder to refuse.
pub fn count_entries(method: &str, mut body: &[u8]) -> Result<usize> {
    let shape = if method == "UpdateActionResult" { Shape::UPDATE_ACTION_RESULT } else { Shape::Flat };
    let mut entries = 0;
    while let Some(([_flag, length @ ..], rest)) = body.split_first_chunk::<5>()
        && let Some((message, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        (entries, body) = (entries + shape.check(message)?, rest);
    }
    MESSAGE_ENTRIES.check(entries).map(|()| entries)
}

/// A request extension: how many bytes of a write have arrived since its last whole message.
#[derive(Clone, Default)]
pub struct Undecoded(Arc<AtomicUsize>);

impl Undecoded {
    /// Returns the new count.
    pub fn add(&self, bytes: usize) -> usize {
        self.0.fetch_add(bytes, Ordering::Relaxed) + bytes
    }

    pub(super) fn clear(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}
