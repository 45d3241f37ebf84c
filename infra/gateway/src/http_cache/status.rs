//! The one place where errors become HTTP statuses.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use idlecache_shared::error::Error;
use idlecache_shared::status::OUTAGE_HEADER;

pub struct HttpError(pub Error);

/// A response extension: the text of the error.
#[derive(Clone)]
pub struct Cause(pub String);

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let status = match error {
            Error::NotFound(_) | Error::Incomplete(_) => StatusCode::NOT_FOUND,
            Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Error::Denied(_) => StatusCode::FORBIDDEN,
            Error::Invalid(_) | Error::OutOfRange(_) => StatusCode::BAD_REQUEST,
            Error::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
            // Bazel retries this one.
            Error::Unavailable(_) | Error::Outage(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        let outage = matches!(error, Error::Outage(_)).then_some([(OUTAGE_HEADER, "true")]);
        if status.is_server_error() && outage.is_none() {
            tracing::warn!(cause = error.to_string(), "a call failed");
        }
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Basic realm=\"idlecache\"")]);
        (
            status,
            challenge,
            outage,
            axum::Extension(Cause(error.to_string())),
            [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")],
            format!("{error}\n"),
        )
            .into_response()
    }
}
