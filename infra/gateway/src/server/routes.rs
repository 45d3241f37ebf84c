//! Which service or page answers a request.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use idlecache_proto::routes::{GET_ACTION_RESULT, Route};
use idlecache_proto::web::{Place, WebRoute};
use idlecache_shared::service::{METADATA_HEADER, OutcomeSlot, request_metadata};
use tonic::service::Routes;

use crate::http_cache::{Address, HttpCache};
use crate::stats::Stats;

pub fn router(http_cache: &HttpCache, stats: Arc<Stats>) -> Router {
    let services = http_cache.services();
    let (_, health) = tonic_health::server::health_reporter();
    let grpc = (Routes::new(health).add_service(services.capabilities()))
        .add_service(services.action_cache())
        .add_service(services.cas())
        .add_service(services.byte_stream());
    let plain = Router::new().fallback(plain).with_state((http_cache.clone(), stats.clone()));
    grpc.into_axum_router().fallback_service(plain).layer(from_fn_with_state(stats, observe)).with_state(())
}

pub fn is_grpc(request: &Request) -> bool {
    request.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

async fn plain(State((http_cache, stats)): State<(HttpCache, Arc<Stats>)>, request: Request) -> Response {
    if is_grpc(&request) {
        return tonic::Status::unimplemented("idlecache is a cache only, and has no such service").into_http();
    }
    let address = match Address::parse(request.method().as_str(), request.uri().path()) {
        Ok(address) => address,
        Err(refusal) => return refusal.into_response(),
    };
    match address.route.place {
        Place::Page => stats.page(),
        Place::Metrics => stats.metrics(),
        Place::Stats => stats.json(),
        Place::Status => ([(header::CONTENT_TYPE, "application/json")], "{}\n").into_response(),
        Place::Health => "ok\n".into_response(),
        _ => (axum::Extension(address.route), http_cache.answer(address, request).await).into_response(),
    }
}

/// Times each call to the cache until its reply begins, and counts the lookups.
async fn observe(State(stats): State<Arc<Stats>>, mut request: Request, next: Next) -> Response {
    let (start, slot) = (Instant::now(), OutcomeSlot::default());
    let rpc = Route::of(request.uri().path()).filter(|_| is_grpc(&request));
    let client =
        rpc.filter(|rpc| *rpc == GET_ACTION_RESULT).map(|_| request_metadata(request.headers().get(METADATA_HEADER)));
    request.extensions_mut().insert(slot.clone());
    let response = next.run(request).await;
    match (rpc, response.extensions().get::<WebRoute>()) {
        (Some(rpc), _) => stats.time(rpc.method, start.elapsed()),
        (_, Some(route)) => stats.time(&format!("{} {}", route.method, route.place.name()), start.elapsed()),
        _ => {}
    }
    if let Some(lookup) = slot.get() {
        stats.count(lookup, client.unwrap_or_default());
    }
    response
}
