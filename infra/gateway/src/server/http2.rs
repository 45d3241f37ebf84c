//! One HTTP/2 connection. It is on `h2` itself, since hyper fixes a connection's windows when it opens.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, Reason, SendStream};
use http_body_util::BodyExt;
use idlecache_shared::limits::{KIB, MIB};
use idlecache_shared::timeouts;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::windows::{Backlog, Windows};

const STREAMS: u32 = 256;
/// Each early reply to a write resets a stream, so h2's own limits would take a build for an attack. These count the
/// streams that a client has reset before we saw them, and those that we reset in a connection's life.
const UNSEEN_RESETS: usize = 16_384;
const ALL_RESETS: usize = 1 << 20;
const SEND_BUFFER: usize = 128 * KIB;
/// One of Bazel's messages is just over the default.
const MAX_FRAME: u32 = 128 * KIB as u32;
const MAX_HEADERS: u32 = 16 * KIB as u32;
const REVIEW_INTERVAL: Duration = Duration::from_millis(10);

pub async fn serve<F: Future<Output = Response> + Send + 'static>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request) -> F,
    backlog: Arc<Backlog>,
    draining: &CancellationToken,
) -> Result<(), h2::Error> {
    let (mut windows, mut sizes) = Windows::open(backlog);
    let handshake = (Builder::new().initial_window_size(sizes.stream))
        .initial_connection_window_size(sizes.connection)
        .max_concurrent_streams(STREAMS)
        .max_send_buffer_size(SEND_BUFFER)
        .max_frame_size(MAX_FRAME)
        .max_header_list_size(MAX_HEADERS)
        .data_frame_budget(MIB)
        .max_pending_accept_reset_streams(UNSEEN_RESETS)
        .max_local_error_reset_streams(Some(ALL_RESETS))
        .handshake(io);
    let Some(Ok(connection)) = draining.run_until_cancelled(timeout(timeouts::IDLE_CLIENT / 2, handshake)).await else {
        return Ok(());
    };
    let mut connection = connection?;
    let (mut silence, mut drain) = (pin!(silence(connection.ping_pong())), pin!(draining.cancelled()));
    let (mut reviews, mut is_draining) = (interval(REVIEW_INTERVAL), false);
    reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = reviews.tick(), if windows.needs_review() => {
                let wanted = windows.review();
                // While the last change is unacknowledged, this fails, and the connection gets no more credit.
                if wanted.stream == sizes.stream || connection.set_initial_window_size(wanted.stream).is_ok() {
                    connection.set_target_window_size(wanted.connection);
                    sizes = wanted;
                }
            }
            accepted = connection.accept() => {
                let Some((request, respond)) = accepted.transpose()? else { return Ok(()) };
                // It ends with its stream, and so with the connection.
                tokio::spawn(reply(answer(request.map(|body| Body::new(windows.track(body)))), respond));
            }
            () = &mut drain, if !is_draining => {
                is_draining = true;
                connection.graceful_shutdown();
            }
            () = &mut silence => return Ok(()),
        }
    }
}

/// Ends when the client no longer answers.
async fn silence(pings: Option<PingPong>) {
    let Some(mut pings) = pings else { return std::future::pending().await };
    loop {
        sleep(timeouts::IDLE_CLIENT).await;
        if !matches!(timeout(timeouts::IDLE_CLIENT / 2, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
    }
}

/// A stream that is reset ends its call. One that is dropped unfinished is reset.
async fn reply(response: impl Future<Output = Response>, mut respond: SendResponse<Bytes>) -> Option<()> {
    let (head, mut body) = tokio::select! {
        biased;
        response = response => response.into_parts(),
        _ = poll_fn(|context| respond.poll_reset(context)) => return None,
    };
    let mut is_over = body.is_end_stream();
    let mut stream = respond.send_response(Response::from_parts(head, ()), is_over).ok()?;
    while !is_over {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            _ = poll_fn(|context| stream.poll_reset(context)) => return None,
        };
        match frame.map(|frame| frame.map(|frame| frame.into_data().map_err(|other| other.into_trailers()))) {
            Some(Ok(Ok(data))) => {
                is_over = body.is_end_stream();
                let length = data.len();
                room(&mut stream, 0).await?;
                stream.send_data(data, is_over).ok()?;
                if length > SEND_BUFFER && !is_over {
                    room(&mut stream, length).await?;
                }
            }
            Some(Ok(Err(trailers))) => return stream.send_trailers(trailers.ok()?).ok(),
            None => return stream.send_data(Bytes::new(), true).ok(),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
        }
    }
    Some(())
}

/// h2 buffers whatever it is given, so nothing is sent until the client can take some of it. `buffered` has to go first.
/// A client that takes too long loses the stream, and with it the memory that its reply holds.
async fn room(stream: &mut SendStream<Bytes>, buffered: usize) -> Option<()> {
    stream.reserve_capacity(1);
    while stream.capacity() == 0 {
        let more = poll_fn(|context| stream.poll_capacity(context));
        timeout(timeouts::IDLE_CLIENT + timeouts::transfer(buffered), more).await.ok()??.ok()?;
    }
    Some(())
}
