//! The HTTP API's payload format 2.0: a request as a JSON event, and a function's JSON as a reply.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TE, TRAILER, TRANSFER_ENCODING, USER_AGENT};
use http::request::Parts;
use http::{HeaderName, Response, StatusCode};
use serde_json::{Map, Value, json};

/// Lambda's limit on an event and on a reply, as JSON.
pub const MAX_PAYLOAD: usize = 6 << 20;

/// These describe one connection, and never cross the api.
const HOP_BY_HOP: [HeaderName; 4] = [CONNECTION, TE, TRAILER, TRANSFER_ENCODING];

pub fn event(request: &Parts, body: &[u8], service: &str, id: &str) -> Bytes {
    let header = |name: &HeaderName| {
        let values = request.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        values.collect::<Vec<_>>().join(",")
    };
    let host = request.uri.authority().map_or_else(|| header(&HOST), ToString::to_string);
    let names = request.headers.keys().filter(|name| !HOP_BY_HOP.contains(name));
    let mut headers: Map<_, _> = names.map(|name| (name.to_string(), header(name).into())).collect();
    headers.insert(HOST.to_string(), host.clone().into());
    headers.insert(CONTENT_LENGTH.to_string(), body.len().to_string().into());

    let (path, route) = (request.uri.path(), format!("POST /{service}/{{method}}"));
    let mut event = json!({
        "version": "2.0",
        "routeKey": route,
        "rawPath": path,
        "rawQueryString": request.uri.query().unwrap_or_default(),
        "headers": headers,
        "pathParameters": { "method": path.rsplit('/').next() },
        "requestContext": {
            "accountId": "000000000000",
            "apiId": "local",
            "domainName": host,
            "http": {
                "method": "POST",
                "path": path,
                // Whatever the caller speaks.
                "protocol": "HTTP/1.1",
                "sourceIp": "127.0.0.1",
                "userAgent": header(&USER_AGENT),
            },
            "requestId": id,
            "routeKey": route,
            "stage": "$default",
            "timeEpoch": epoch_milliseconds(SystemTime::now()),
        },
        "isBase64Encoded": false,
    });
    if !body.is_empty() {
        let kind = header(&CONTENT_TYPE);
        let text = kind.starts_with("text/") || kind.starts_with("application/json");
        event["body"] = if text { String::from_utf8_lossy(body).into() } else { BASE64_STANDARD.encode(body).into() };
        event["isBase64Encoded"] = (!text).into();
    }
    event.to_string().into()
}

pub fn reply(payload: Bytes) -> Result<Response<Bytes>> {
    let json: Value = std::str::from_utf8(&payload)?.parse()?;
    let Some(status) = json.get("statusCode") else { return Ok(json_reply(StatusCode::OK, payload)) };
    let status = status.as_u64().and_then(|status| u16::try_from(status).ok()).context("statusCode is no status")?;
    let mut reply = Response::builder().status(status);
    for (name, value) in json["headers"].as_object().into_iter().flatten() {
        let name = HeaderName::try_from(name)?;
        if name != CONTENT_LENGTH && !HOP_BY_HOP.contains(&name) {
            reply = reply.header(name, value.as_str().context("a header is not a string")?);
        }
    }
    let body = if json["body"].is_null() { "" } else { json["body"].as_str().context("body is not a string")? };
    let body = if json["isBase64Encoded"] == true { BASE64_STANDARD.decode(body)? } else { body.into() };
    Ok(reply.body(body.into())?)
}

/// A reply of API Gateway's own.
pub fn refusal(status: StatusCode) -> Response<Bytes> {
    let message = match status {
        StatusCode::PAYLOAD_TOO_LARGE => Some("Request Entity Too Large"),
        _ => status.canonical_reason(),
    };
    json_reply(status, json!({ "message": message }).to_string().into())
}

fn json_reply(status: StatusCode, body: Bytes) -> Response<Bytes> {
    let mut reply = Response::new(body);
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
    reply
}

pub fn epoch_milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
