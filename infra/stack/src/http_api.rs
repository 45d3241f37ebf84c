//! The front door: an HTTP API with one route for each service, and API Gateway's answers to everything else.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use http_body_util::BodyExt;
use idlecache_proto::routes::{ROUTES, Route};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::faults::{Fault, Faults};
use crate::lambda::{Call, Failure, Lambda, Variables};
use crate::options::Options;
use crate::payload::{self, MAX_PAYLOAD};
use crate::report::{Line, Report};
use crate::runtime_api::serve;

pub struct HttpApi {
    address: SocketAddr,
    api: Arc<Api>,
    _server: AbortOnDropHandle<()>,
}

struct Api {
    lambda: Lambda,
    faults: Faults,
    report: Option<Report>,
}

impl HttpApi {
    /// The functions get `variables`, and run in the process group `group`.
    pub async fn open(options: &Options, variables: Variables, group: i32) -> Result<Self> {
        let api = Arc::new(Api {
            lambda: Lambda::new(options, variables, group)?,
            faults: Faults::new(options),
            report: options.report.as_deref().map(Report::open).transpose()?,
        });
        let listener = TcpListener::bind(options.listen).await;
        let listener = listener.with_context(|| format!("can't listen on {}", options.listen))?;
        let router = Router::new().fallback(receive).with_state(api.clone());
        Ok(Self { address: listener.local_addr()?, api, _server: serve(listener, router) })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub async fn close(self) {
        self.api.lambda.close().await;
    }
}

async fn receive(State(api): State<Arc<Api>>, request: Request) -> Response<Body> {
    // A task of its own, because a caller who hangs up doesn't stop a function. It ends by the timeout.
    let reply = tokio::spawn(async move { api.answer(request).await }).await;
    reply.unwrap_or_else(|_| payload::refusal(StatusCode::INTERNAL_SERVER_ERROR)).map(Body::from)
}

impl Api {
    async fn answer(&self, request: Request) -> Response<Bytes> {
        let mut line = Line { path: request.uri().path().into(), ..Line::default() };
        let reply = self.forward(request, &mut line).await.unwrap_or_else(payload::refusal);
        (line.status, line.reply_bytes) = (reply.status(), reply.body().len());
        if let Some(report) = &self.report {
            report.append(&line);
        }
        reply
    }

    async fn forward(&self, request: Request, line: &mut Line) -> Result<Response<Bytes>, StatusCode> {
        let (request, body) = request.into_parts();
        let route = route(&request);
        line.function = route.map(|route| route.function);
        let body = read(body, &mut line.request_bytes).await?;
        let Route { function, service, .. } = route.ok_or(StatusCode::NOT_FOUND)?;

        let id = format!("{:032x}", fastrand::u128(..));
        let event = payload::event(&request, &body, service, &id);
        if event.len() > MAX_PAYLOAD {
            return Err(StatusCode::PAYLOAD_TOO_LARGE);
        }
        let kill_after = match self.faults.draw() {
            Some(Fault::Throttle(status)) => return Err(status),
            Some(Fault::Kill(delay)) => Some(delay),
            None => None,
        };
        let reply = self.lambda.invoke(Call { function, id, event, kill_after }, &mut line.usage).await;
        let reply =
            reply.and_then(|it| payload::reply(it).context("its reply is malformed").map_err(Failure::Function));
        reply.map_err(|failure| match failure {
            Failure::Throttled | Failure::Closed => StatusCode::SERVICE_UNAVAILABLE,
            Failure::TimedOut => {
                eprintln!("local-stack: {function} timed out on {}", line.path);
                StatusCode::SERVICE_UNAVAILABLE
            }
            Failure::Function(error) => {
                eprintln!("local-stack: {function} failed on {}: {error:#}", line.path);
                StatusCode::INTERNAL_SERVER_ERROR
            }
        })
    }
}

/// `POST /SERVICE/{method}`. Whether the method exists is the function's business.
fn route(request: &Parts) -> Option<Route> {
    let (service, method) = request.uri.path().strip_prefix('/')?.split_once('/')?;
    let matches = request.method == Method::POST && !method.is_empty() && !method.contains('/');
    ROUTES.iter().copied().find(|route| matches && route.service == service)
}

/// Drops trailers. Reads even too large a body to its end, so that its sender hears the refusal and not a reset.
async fn read(mut body: Body, size: &mut usize) -> Result<Vec<u8>, StatusCode> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| StatusCode::BAD_REQUEST)?.into_data().unwrap_or_default();
        *size += data.len();
        if *size <= MAX_PAYLOAD {
            bytes.extend_from_slice(&data);
        }
    }
    if *size <= MAX_PAYLOAD { Ok(bytes) } else { Err(StatusCode::PAYLOAD_TOO_LARGE) }
}
