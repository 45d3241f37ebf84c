//! The one place where errors become gRPC codes, and back.

use idlecache_proto::rpc;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::error::{Error, Result};

/// Marks a reply as that to an [`Error::Outage`].
pub const OUTAGE_HEADER: &str = "idlecache-outage";

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let (code, message) = match error {
            Error::NotFound(message) | Error::Incomplete(message) => (Code::NotFound, message),
            Error::Unauthenticated(message) => (Code::Unauthenticated, message),
            Error::Denied(message) => (Code::PermissionDenied, message),
            Error::Invalid(message) => (Code::InvalidArgument, message),
            Error::OutOfRange(message) => (Code::OutOfRange, message),
            Error::Full(message) => (Code::ResourceExhausted, message),
            Error::Unavailable(message) => (Code::Unavailable, message),
            Error::Outage(message) => {
                let mut status = Self::unavailable(message);
                status.metadata_mut().insert(OUTAGE_HEADER, MetadataValue::from_static("true"));
                return status;
            }
        };
        if matches!(code, Code::Unavailable | Code::ResourceExhausted) {
            tracing::warn!(cause = message, "a call failed");
        }
        Self::new(code, message)
    }
}

/// What an error from upstream means.
pub fn to_error(code: Code, message: String) -> Error {
    match code {
        Code::NotFound => Error::NotFound(message),
        Code::Unauthenticated => Error::Unauthenticated(message),
        Code::PermissionDenied => Error::Denied(message),
        Code::InvalidArgument => Error::Invalid(message),
        Code::OutOfRange => Error::OutOfRange(message),
        Code::ResourceExhausted => Error::Full(message),
        _ => Error::Unavailable(message),
    }
}

/// The outcome of one item of a batch.
pub fn of_item<T>(outcome: &Result<T>) -> rpc::Status {
    let Err(error) = outcome else { return rpc::Status::default() };
    let status = Status::from(error.clone());
    rpc::Status { code: status.code().into(), message: status.message().to_owned(), details: Vec::new() }
}
