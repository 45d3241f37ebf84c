//! What happens before a request is decoded: a transfer waits for a permit, and a large message for memory.
//!
//! A call that waits here is not read, so HTTP/2's flow control holds its client back.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures::future::BoxFuture;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{Service, StdError};
use tonic::server::NamedService;

use super::MAX_MESSAGE;
use super::capacity::Capacity;
use crate::content::Shape;
use crate::transfer::{FREE, Lease};

const CONNECTION_PERMITS: usize = 2;
/// gRPC's flag and length.
const PREFIX: usize = 5;
/// A message is in memory as it came, in tonic's buffer, and decoded.
pub const COPIES: usize = 3;
/// An entry as it is decoded, parsed, looked up and answered.
pub const ENTRY_MEMORY: usize = 400;

/// A request extension: the permits for transfers that one connection has to itself, so that stalled clients
/// can't take them all.
#[derive(Clone)]
pub struct ConnectionPermits(Arc<Semaphore>);

impl Default for ConnectionPermits {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(CONNECTION_PERMITS)))
    }
}

/// A gRPC service behind admission.
#[derive(Clone)]
pub struct Admitted<S>(pub(super) S, pub(super) Capacity);

impl<S: NamedService> NamedService for Admitted<S> {
    const NAME: &'static str = S::NAME;
}

impl<S, B> Service<Request<B>> for Admitted<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<StdError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    /// tonic's servers are always ready.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (Self(mut service, capacity), request) = (self.clone(), request.map(Body::new));
        Box::pin(async move {
            let method = request.uri().path().rsplit('/').next().unwrap_or_default();
            let shape = if method == "UpdateActionResult" { Shape::UPDATE_ACTION_RESULT } else { Shape::Flat };
            let permit = match (method, request.extensions().get()) {
                ("Read" | "Write", Some(own)) => acquire_permit(own, &capacity).await.map(Arc::new),
                _ => None,
            };
            // tonic drops the body once it has decoded it, but the decoded message lives until the reply.
            let lease = Arc::new(Mutex::new(capacity.messages.lease()));
            let request = request.map(|body| {
                let (lease, unread, _permit) = (lease.clone(), Bytes::new(), permit.clone());
                Messages { body, unread, shape, capacity, lease, passed: 0, covered: 0, _permit }.into_body()
            });
            let response = service.call(request).await?;
            drop(lease);
            let Some(permit) = permit else { return Ok(response) };
            let with_permit =
                move |frame: Frame<Bytes>| frame.map_data(|data| Bytes::from_owner(HeldBytes(data, permit.clone())));
            // A reply that is only a status must stay one frame.
            Ok(response.map(|body| {
                if http_body::Body::is_end_stream(&body) { body } else { Body::new(body.map_frame(with_permit)) }
            }))
        })
    }
}

pub async fn acquire_permit(own: &ConnectionPermits, capacity: &Capacity) -> Option<OwnedSemaphorePermit> {
    tokio::select! {
        biased;
        permit = capacity.permits.clone().acquire_owned() => permit.ok(),
        permit = own.0.clone().acquire_owned() => permit.ok(),
    }
}

/// Bytes of a reply that keep its permit until they are sent: h2 buffers them for as long as the client doesn't read.
struct HeldBytes(Bytes, #[expect(dead_code, reason = "held for its drop")] Arc<OwnedSemaphorePermit>);

impl AsRef<[u8]> for HeldBytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A request's body, handed on in whole messages that are safe to decode.
struct Messages {
    body: Body,
    unread: Bytes,
    shape: Shape,
    capacity: Capacity,
    lease: Arc<Mutex<Lease>>,
    /// The bytes that were handed on, and the memory that was asked for.
    passed: usize,
    covered: usize,
    /// A write outlives its cancelled call.
    _permit: Option<Arc<OwnedSemaphorePermit>>,
}

impl Messages {
    fn into_body(self) -> Body {
        let frames = futures::stream::try_unfold(self, |mut messages| async move {
            let message = messages.next().await?;
            Ok::<_, Status>((!message.is_empty()).then(|| (Frame::data(Bytes::from(message)), messages)))
        });
        Body::new(StreamBody::new(futures::StreamExt::fuse(frames)))
    }

    /// Empty at the end. What is cut short or too long goes on as it is, for tonic to refuse.
    async fn next(&mut self) -> Result<Vec<u8>, Status> {
        let mut message = Vec::new();
        self.fill(&mut message, PREFIX).await?;
        let length = message.get(1..PREFIX).map(|mut length| length.get_u32() as usize);
        let Some(length) = length.filter(|length| *length <= MAX_MESSAGE) else { return Ok(message) };
        self.cover(COPIES * length).await;
        self.fill(&mut message, PREFIX + length).await?;
        if message.len() == PREFIX + length {
            let entries = self.shape.check(&message[PREFIX..])?;
            self.cover(COPIES * length + ENTRY_MEMORY * entries).await;
        }
        self.passed += length;
        Ok(message)
    }

    async fn cover(&mut self, bytes: usize) {
        if bytes <= self.covered {
            return;
        }
        self.covered = bytes;
        let mut lease = self.lease.lock().await;
        // A write that is under way has transfer memory, which the holders of this budget may be waiting for.
        if self.passed > FREE { _ = lease.try_hold(bytes) } else { lease.hold(bytes).await }
    }

    async fn fill(&mut self, message: &mut Vec<u8>, length: usize) -> Result<(), Status> {
        message.reserve_exact(length - message.len());
        while message.len() < length {
            if self.unread.is_empty() {
                let Some(frame) = self.capacity.patiently(self.body.frame()).await? else { break };
                self.unread = frame?.into_data().unwrap_or_default();
            }
            message.extend_from_slice(&self.unread.split_to(self.unread.len().min(length - message.len())));
        }
        Ok(())
    }
}
