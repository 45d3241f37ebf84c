//! HTTP/2's receive windows: wide while the server keeps up, and narrow once too much lies unread.
//!
//! A stream's window is what an upload can send in one round trip, and also what a call that waits can have buffered.
//! A connection's window is what lies unread and some credit, so calls that wait never block the others for long.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{FlowControl, RecvStream, StreamId};
use hyper::body::{Body, Frame};
use idlecache_shared::limits::{KIB, MIB};
use parking_lot::Mutex;

const WIDE: usize = MIB;
const NARROW: usize = 16 * KIB;
/// Of all connections. Streams are narrow from here until half of it is read.
const MAX_UNREAD: usize = 32 * MIB;
/// Credit can't be taken back, so the more connections there are, the less each gets.
const ALL_CREDIT: usize = 32 * MIB;
const LEAST_CREDIT: usize = 256 * KIB;
const MOST_CREDIT: usize = 4 * MIB;
/// Only a client that ignores its narrow window gets here.
const MAX_CONNECTION_WINDOW: usize = 48 * MIB;

/// What the connections of one server share.
#[derive(Default)]
pub struct Backlog {
    connections: AtomicUsize,
    unread: AtomicUsize,
}

type Streams = Arc<Mutex<HashMap<StreamId, FlowControl>>>;

/// One connection's.
pub struct Windows {
    backlog: Arc<Backlog>,
    streams: Streams,
    unread: usize,
    is_narrow: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sizes {
    pub stream: u32,
    pub connection: u32,
}

impl Windows {
    /// Also returns the sizes to start with.
    pub fn open(backlog: Arc<Backlog>) -> (Self, Sizes) {
        backlog.connections.fetch_add(1, Relaxed);
        let mut windows = Self { backlog, streams: Streams::default(), unread: 0, is_narrow: false };
        let sizes = Sizes { connection: LEAST_CREDIT as u32, ..windows.review() };
        (windows, sizes)
    }

    pub fn track(&self, mut stream: RecvStream) -> RequestBody {
        self.streams.lock().insert(stream.stream_id(), stream.flow_control().clone());
        RequestBody { stream, streams: self.streams.clone() }
    }

    pub fn needs_review(&self) -> bool {
        self.unread > 0 || !self.streams.lock().is_empty()
    }

    pub fn review(&mut self) -> Sizes {
        self.report(self.streams.clone().lock().values().map(FlowControl::used_capacity).sum());
        let (most, own) = if self.is_narrow { (MAX_UNREAD / 2, 0) } else { (MAX_UNREAD, LEAST_CREDIT / 2) };
        // Only the connections that add to the backlog, so that one caller's crowd doesn't slow another's uploads.
        self.is_narrow = self.backlog.unread.load(Relaxed) > most && self.unread > own;
        let credit = (ALL_CREDIT / self.backlog.connections.load(Relaxed)).clamp(LEAST_CREDIT, MOST_CREDIT);
        let stream = if self.is_narrow { NARROW } else { WIDE };
        Sizes { stream: stream as u32, connection: (self.unread + credit).min(MAX_CONNECTION_WINDOW) as u32 }
    }

    fn report(&mut self, unread: usize) {
        self.backlog.unread.fetch_add(unread, Relaxed);
        self.backlog.unread.fetch_sub(std::mem::replace(&mut self.unread, unread), Relaxed);
    }
}

impl Drop for Windows {
    fn drop(&mut self) {
        self.report(0);
        self.backlog.connections.fetch_sub(1, Relaxed);
    }
}

/// Opens its windows as it is read.
pub struct RequestBody {
    stream: RecvStream,
    streams: Streams,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let data = ready!(self.stream.poll_data(context)).transpose()?;
        _ = self.stream.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len));
        Poll::Ready(data.map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let _last = self.streams.lock().remove(&self.stream.stream_id());
    }
}
