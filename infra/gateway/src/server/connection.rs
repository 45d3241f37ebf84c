//! Serves a connection in the version of HTTP that it turns out to speak.

use std::convert::Infallible;
use std::io::Cursor;
use std::pin::Pin;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use idlecache_shared::error::Error;
use idlecache_shared::timeouts;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::admission::ConnectionPermits;
use super::http2;
use super::outage::answer_so_as_to_go_on;
use super::routes::Router;
use super::windows::Backlog;
use crate::http_cache::HttpError;

const HTTP2_START: [u8; 4] = *b"PRI ";

type Halves = (Box<dyn AsyncRead + Send + Unpin>, Box<dyn AsyncWrite + Send + Unpin>);

/// Every request comes through here. Any page that a developer opens may send requests to loopback. The browser then
/// names the page's origin, which no client of a cache does.
async fn answer(router: Router, request: Request) -> Response {
    if request.headers().contains_key(header::ORIGIN) {
        return HttpError(Error::Denied("a web page may not use the cache".into())).into_response();
    }
    answer_so_as_to_go_on(request, &router).await
}

#[derive(Clone)]
pub struct Connections {
    router: Router,
    tls: Option<TlsAcceptor>,
    backlog: Arc<Backlog>,
    /// Asks each connection to close once its calls are done.
    pub draining: CancellationToken,
}

impl Connections {
    pub fn new(router: Router, tls: Option<TlsAcceptor>) -> Self {
        Self { router, tls, backlog: Arc::default(), draining: CancellationToken::new() }
    }

    /// Also reads the first bytes.
    async fn open(&self, stream: TcpStream) -> std::io::Result<(Halves, [u8; HTTP2_START.len()])> {
        _ = stream.set_nodelay(true);
        let mut halves: Halves = if let Some(tls) = &self.tls {
            let (reader, writer) = tokio::io::split(tls.accept(stream).await?);
            (Box::new(reader), Box::new(writer))
        } else {
            let (reader, writer) = stream.into_split();
            (Box::new(reader), Box::new(writer))
        };
        let mut start = [0; HTTP2_START.len()];
        halves.0.read_exact(&mut start).await.map(|_| (halves, start))
    }

    /// A connection's failures are its client's business.
    pub async fn serve(self, stream: TcpStream) {
        let opened = self.draining.run_until_cancelled(timeout(timeouts::IDLE_CLIENT / 2, self.open(stream))).await;
        let Some(Ok(Ok(((reader, writer), start)))) = opened else { return };
        let (mut io, permits) =
            (tokio::io::join(Cursor::new(start).chain(reader), writer), ConnectionPermits::default());
        let answer = |mut request: Request| {
            request.extensions_mut().insert(permits.clone());
            answer(self.router.clone(), request)
        };
        if start == HTTP2_START {
            _ = http2::serve(io, answer, self.backlog.clone(), &self.draining).await;
            return;
        }
        let service = service_fn(|request: Request<Incoming>| {
            let response = answer(request.map(Body::new));
            async { Ok::<_, Infallible>(response.await) }
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(timeouts::IDLE_CLIENT)
            .serve_connection(TokioIo::new(&mut io), service);
        if self.draining.run_until_cancelled(&mut connection).await.is_none() {
            Pin::new(&mut connection).graceful_shutdown();
            _ = connection.await;
            return;
        }
        drop(connection);
        // Many clients send a whole body before they read, and would see a reset instead of an early refusal.
        _ = io.shutdown().await;
        self.draining.run_until_cancelled(timeout(timeouts::STALL, copy(&mut io, &mut sink()))).await;
    }
}
