//! Answers each client during an outage in the way that lets it go on at once.

use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use idlecache_shared::service::{METADATA_HEADER, is_bazel, request_metadata};
use idlecache_shared::status::OUTAGE_HEADER;
use tonic::{Code, Status};

use super::routes::Router;

/// Bazel would try UNAVAILABLE and 503 six times for each action, with pauses. It doesn't repeat FAILED_PRECONDITION
/// or 429, and takes neither for a miss. Other clients keep the usual codes.
pub async fn spare_bazel_its_retries(request: Request, router: &Router) -> Response {
    let agent = request.headers().get(header::USER_AGENT);
    let is_bazel_over_http = agent.is_some_and(|agent| agent.as_bytes().starts_with(b"bazel/"));
    let metadata = request.headers().get(METADATA_HEADER).cloned();
    let mut response = router(request).await;
    if response.headers_mut().remove(OUTAGE_HEADER).is_some() {
        match response.headers_mut().get_mut(Status::GRPC_STATUS) {
            Some(code) if is_bazel(&request_metadata(metadata.as_ref())) => {
                *code = HeaderValue::from(Code::FailedPrecondition as i32);
            }
            None if is_bazel_over_http => *response.status_mut() = StatusCode::TOO_MANY_REQUESTS,
            _ => {}
        }
    }
    response
}
