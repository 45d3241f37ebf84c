//! The gateway's way to the network, which tests of time and faults replace.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, header};
use idlecache_proto::routes::{MAX_BODY, TIME_HEADER};
use idlecache_shared::access::Token;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::{settings, timeouts};
use parking_lot::Mutex;
use reqwest::{Client, RequestBuilder};
use tokio::time::{Instant, timeout};

use super::link::Link;

/// Of a body that is longer than allowed, a reply has only some prefix that is also longer. An error has no URL in it.
/// Every request ends in time, and must be safe to repeat.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    /// The reply should begin within `usual`, if the connection is alive.
    async fn post(&self, url: &str, headers: HeaderMap, body: Bytes, usual: Duration) -> Result<Response<Bytes>>;

    async fn get(&self, url: &str, max_length: usize) -> Result<Response<Bytes>>;

    /// As far as the requests so far have shown.
    fn is_near_and_fast(&self) -> bool {
        false
    }
}

/// With the system's trust roots and proxy variables.
pub struct Https {
    /// Replaced when its connections seem dead.
    pool: Mutex<Arc<Client>>,
    link: Link,
}

/// HTTP/1.1 only, though AWS offers HTTP/2. That would put lookups on one connection with bulk bytes, and hold each
/// upload to whatever window the other end grants in a round trip.
fn new_pool() -> Result<Arc<Client>> {
    let builder = (Client::builder().user_agent(concat!("idlecache/", env!("CARGO_PKG_VERSION"))))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(timeouts::PROBE)
        .http1_only();
    builder.build().map(Arc::new).map_err(|cause| Error::fault("setting up HTTPS", &cause))
}

impl Https {
    pub fn new() -> Result<Self> {
        _ = crypto_provider().install_default();
        Ok(Self { pool: Mutex::new(new_pool()?), link: Link::default() })
    }

    pub async fn get_as(&self, url: &str, token: &Token, max_length: usize) -> Result<Response<Bytes>> {
        if !settings::is_private_route(url) {
            return Err(Error::Invalid("a token goes only over HTTPS, or to loopback".into()));
        }
        let headers = bearer(token)?;
        let request = |pool: &Client| pool.get(url).headers(headers.clone());
        self.exchange(request, 0, timeouts::SLOW, timeouts::TOKEN, max_length).await
    }

    async fn exchange(
        &self,
        request: impl Fn(&Client) -> RequestBuilder,
        sent: usize,
        usual: Duration,
        limit: Duration,
        max_length: usize,
    ) -> Result<Response<Bytes>> {
        let too_slow = |_| Error::Unavailable("no answer came in time".into());
        let start = Instant::now();
        let mut response = timeout(limit, self.send(request, usual)).await.map_err(too_slow)??;
        let (until_reply, in_function) = (start.elapsed(), response.headers().get(TIME_HEADER));
        if let Some(milliseconds) = in_function.and_then(|it| it.to_str().ok()?.parse().ok()) {
            self.link.note_call(sent, until_reply.saturating_sub(Duration::from_millis(milliseconds)));
        }
        let mut body = Vec::with_capacity(response.content_length().unwrap_or(0).min(max_length as u64) as usize);
        while body.len() <= max_length
            && let Some(piece) = timeout(timeouts::STALL, response.chunk()).await.map_err(too_slow)?.map_err(broken)?
        {
            body.extend_from_slice(&piece);
        }
        self.link.note_body(body.len(), start.elapsed() - until_reply);
        let mut reply = Response::new(body.into());
        (*reply.status_mut(), *reply.headers_mut()) = (response.status(), std::mem::take(response.headers_mut()));
        Ok(reply)
    }

    /// If the reply is late, its connection may have died without a word, and the pool's others with it. So all later
    /// requests get new ones, and this one is sent again on such a one. The first reply counts.
    async fn send(&self, request: impl Fn(&Client) -> RequestBuilder, usual: Duration) -> Result<reqwest::Response> {
        let pool = self.pool.lock().clone();
        let mut first = pin!(request(&pool).send());
        if let Ok(reply) = timeout(usual, &mut first).await {
            return reply.map_err(broken);
        }
        let second = {
            let mut current = self.pool.lock();
            if Arc::ptr_eq(&current, &pool) {
                *current = new_pool()?;
            }
            request(&current).send()
        };
        tokio::select! {
            reply = first => reply.map_err(broken),
            // The first may well be why a second is throttled.
            Ok(reply) = async { second.await?.error_for_status() } => Ok(reply),
        }
    }
}

fn broken(cause: reqwest::Error) -> Error {
    Error::fault("the connection failed", &cause.without_url())
}

#[expect(deprecated, reason = "the AWS SDK is on ring too, and a second library would double its build time")]
pub fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) fn bearer(token: &Token) -> Result<HeaderMap> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", token.expose()))
        .map_err(|_| Error::Invalid("the token can't be sent in a header".into()))?;
    value.set_sensitive(true);
    Ok([(header::AUTHORIZATION, value)].into_iter().collect())
}

#[async_trait]
impl Transport for Https {
    async fn post(&self, url: &str, headers: HeaderMap, body: Bytes, usual: Duration) -> Result<Response<Bytes>> {
        let request = |pool: &Client| pool.post(url).headers(headers.clone()).body(body.clone());
        self.exchange(request, body.len(), usual, timeouts::UPSTREAM_ATTEMPT + timeouts::transfer(body.len()), MAX_BODY)
            .await
    }

    async fn get(&self, url: &str, max_length: usize) -> Result<Response<Bytes>> {
        self.exchange(|pool| pool.get(url), 0, timeouts::SLOW, 2 * timeouts::SLOW, max_length).await
    }

    fn is_near_and_fast(&self) -> bool {
        self.link.is_near_and_fast()
    }
}
