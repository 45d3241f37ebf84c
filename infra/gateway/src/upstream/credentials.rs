//! The token to send, replaced in good time before it ends.

use std::sync::Arc;

use async_trait::async_trait;
use idlecache_shared::access::Token;
use idlecache_shared::clock::{Clock, MINUTE, Seconds};
use idlecache_shared::error::Result;
use parking_lot::Mutex;

/// For a token that doesn't say when it ends.
const USUAL_LIFE: Seconds = 10 * MINUTE;

#[async_trait]
pub trait TokenSource: Send + Sync + 'static {
    async fn fetch(&self) -> Result<Token>;
}

#[async_trait]
impl TokenSource for Token {
    async fn fetch(&self) -> Result<Token> {
        Ok(self.clone())
    }
}

pub struct Credentials {
    source: Box<dyn TokenSource>,
    clock: Arc<dyn Clock>,
    held: Mutex<Option<Held>>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Clone)]
pub struct Held {
    pub token: Token,
    /// Halfway to its end.
    pub due: Seconds,
    ends: Option<Seconds>,
    tried: Seconds,
}

impl Credentials {
    pub fn new(source: Box<dyn TokenSource>, clock: Arc<dyn Clock>) -> Self {
        Self { source, clock, held: Mutex::default(), fetching: tokio::sync::Mutex::default() }
    }

    /// While a token is valid, nobody waits for another caller's fetch, and a source that fails does no harm.
    pub async fn current(&self) -> Result<Held> {
        let (held, now) = (self.held.lock().clone(), self.clock.now());
        let valid = held.filter(|held| held.ends.is_none_or(|end| now < end));
        match valid {
            Some(held) if now < held.due || self.fetching.try_lock().is_err() => Ok(held),
            Some(held) => self.fetch().await.or_else(|cause| {
                tracing::warn!(%cause, "can't renew the token; the last one still serves");
                Ok(held)
            }),
            None => self.fetch().await,
        }
    }

    /// Whether there is another token to try.
    pub(super) async fn replace(&self, refused: &Token) -> bool {
        self.fetch().await.is_ok_and(|held| held.token != *refused)
    }

    /// Asks a source that has given a token once a second at most.
    async fn fetch(&self) -> Result<Held> {
        let _turn = self.fetching.lock().await;
        if let Some(held) = self.held.lock().clone().filter(|held| held.tried == self.clock.now()) {
            return Ok(held);
        }
        let (outcome, now) = (self.source.fetch().await, self.clock.now());
        let mut held = self.held.lock();
        held.iter_mut().for_each(|held| (held.tried, held.due) = (now, held.due.max(now + 10)));
        let (token, ends) = outcome.map(|token| (token.clone(), token.claimed_expiry()))?;
        let due = now + ends.map_or(USUAL_LIFE, |end| end.saturating_sub(now)) / 2;
        Ok(held.insert(Held { token, due, ends, tried: now }).clone())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;
    use std::sync::atomic::{AtomicBool, AtomicU64};

    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    use idlecache_shared::clock::HOUR;
    use idlecache_shared::error::Error;

    use super::*;
    use crate::testing::TestClock;

    /// Gives tokens that last five minutes.
    struct Mint {
        clock: Arc<TestClock>,
        is_down: AtomicBool,
        fetches: AtomicU64,
    }

    #[async_trait]
    impl TokenSource for Arc<Mint> {
        async fn fetch(&self) -> Result<Token> {
            self.fetches.fetch_add(1, Relaxed);
            let parts = [
                r#"{"alg":"RS256"}"#.into(),
                format!(r#"{{"exp":{}}}"#, self.clock.now() + 5 * MINUTE),
                "signed".into(),
            ];
            let token =
                Token::read(parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".").as_bytes()).unwrap();
            if self.is_down.load(Relaxed) { Err(Error::Unavailable("down".into())) } else { Ok(token) }
        }
    }

    #[tokio::test]
    async fn a_five_minute_token_is_renewed_halfway_and_outlasts_a_short_outage_of_its_source() {
        let clock = TestClock::new();
        let mint = Arc::new(Mint { clock: clock.clone(), is_down: false.into(), fetches: 0.into() });
        let credentials = Credentials::new(Box::new(mint.clone()), clock.clone());
        let left = async || Ok::<_, Error>(credentials.current().await?.token.claimed_expiry().unwrap() - clock.now());
        for _ in 0..HOUR {
            assert!(left().await.unwrap() > 150);
            clock.advance(1);
        }
        assert_eq!(mint.fetches.load(Relaxed), 24);
        mint.is_down.store(true, Relaxed);
        clock.advance(149);
        assert_eq!(left().await, Ok(1));
        clock.advance(1);
        assert!(left().await.is_err());
        mint.is_down.store(false, Relaxed);
        clock.advance(1);
        assert_eq!(left().await, Ok(5 * MINUTE));
    }
}
