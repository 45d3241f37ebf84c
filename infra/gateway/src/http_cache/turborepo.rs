//! What Turborepo needs beyond an opaque entry.

use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use idlecache_proto::reapi::{NodeProperties, NodeProperty};
use idlecache_shared::error::Result;

use super::{Body, Call};

/// It sends these with an artifact, and wants them back. The tag is its signature.
const KEPT_HEADERS: [&str; 4] = ["x-artifact-duration", "x-artifact-tag", "x-artifact-sha", "x-artifact-dirty-hash"];

/// Each team has its own artifacts.
pub fn team(call: &Call) -> String {
    let parameter = |name| {
        let mut query = form_urlencoded::parse(call.head.uri.query().unwrap_or_default().as_bytes());
        query.find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.into_owned())
    };
    parameter("teamId").or_else(|| parameter("slug")).unwrap_or_default()
}

pub fn properties(call: &Call) -> NodeProperties {
    let property = |name: &str| {
        Some(NodeProperty { name: name.into(), value: call.head.headers.get(name)?.to_str().ok()?.into() })
    };
    NodeProperties { properties: KEPT_HEADERS.into_iter().filter_map(property).collect(), ..Default::default() }
}

/// Only the known ones, since any writer can have stored any.
pub fn headers(stored: &NodeProperties) -> HeaderMap {
    let header = |name: &'static str| {
        let property = stored.properties.iter().find(|it| it.name == name)?;
        Some((HeaderName::from_static(name), HeaderValue::try_from(&property.value).ok()?))
    };
    KEPT_HEADERS.into_iter().filter_map(header).collect()
}

pub fn status() -> Response {
    ([(header::CONTENT_TYPE, "application/json")], "{\"status\":\"enabled\"}\n").into_response()
}

/// Its report of its own hits and misses, which nobody needs.
pub async fn events(mut body: Body) -> Result<Response> {
    while body.try_next().await?.is_some() {}
    Ok(([(header::CONTENT_TYPE, "application/json")], "{}\n").into_response())
}
