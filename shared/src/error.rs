//! What can go wrong. An outcome (the entry is gone) is never confused with a fault (the store didn't answer).

use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

const INVALIDATED: &str = "is not in the cache, since it was invalidated";
const THROTTLED: &str = "the store is throttling";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The entry is really absent, and uploading it repairs that.
    #[error("{0}")]
    NotFound(String),
    /// The result is there, but something that it names is not.
    #[error("{0}")]
    Incomplete(String),
    /// The caller has no valid token.
    #[error("{0}")]
    Unauthenticated(String),
    /// The caller's token doesn't allow this.
    #[error("{0}")]
    Denied(String),
    /// The request is wrong or past a limit. Sending it again can't help.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    OutOfRange(String),
    /// There is no room to store it.
    #[error("{0}")]
    Full(String),
    /// A fault. It says nothing about the entry, and a retry may succeed.
    #[error("{0}")]
    Unavailable(String),
    /// The same, while a circuit breaker is open. A retry would fail too, and the outage has been logged.
    #[error("{0}")]
    Outage(String),
}

impl Error {
    pub fn absent(what: impl Display) -> Self {
        Self::NotFound(format!("{what} is not in the cache"))
    }

    /// The miss of a result that was invalidated. To clients it is a miss like any other, so only its text differs.
    pub fn invalidated(what: impl Display) -> Self {
        Self::NotFound(format!("{what} {INVALIDATED}"))
    }

    pub fn is_invalidated(&self) -> bool {
        matches!(self, Self::NotFound(message) if message.ends_with(INVALIDATED))
    }

    /// A fault that passes once fewer requests are made. Only its text tells it from others, as with an invalidation.
    pub fn throttled(what: impl Display) -> Self {
        Self::Unavailable(format!("{what}; {THROTTLED}"))
    }

    pub fn is_throttled(&self) -> bool {
        matches!(self, Self::Unavailable(message) if message.ends_with(THROTTLED))
    }

    /// Whether it says nothing about the request or the entry.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Outage(_))
    }

    /// A fault while `doing` something, with its whole chain of causes.
    pub fn fault(doing: impl Display, cause: &(dyn std::error::Error + 'static)) -> Self {
        let mut message = doing.to_string();
        for link in std::iter::successors(Some(cause), |link| link.source()) {
            let text = link.to_string();
            if !message.ends_with(&text) {
                message = format!("{message}: {text}");
            }
        }
        Self::Unavailable(message)
    }
}

/// Separates "absent" from every other error.
pub fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::NotFound(_) | Error::Incomplete(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Somebody's text, as it may go to a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// A user's text as it may appear in a message: escaped, and short enough for a gRPC trailer.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(200) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
