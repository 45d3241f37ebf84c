//! The gateway's way to the network, which tests of time and faults replace.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, header};
use idlecache_proto::routes::MAX_BODY;
use idlecache_shared::access::Token;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::settings;
use reqwest::{ClientBuilder, RequestBuilder};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// API Gateway's 30 s and a margin, and then this many bytes a second for the bodies.
const REPLY_TIME: Duration = Duration::from_secs(35);
const SLOWEST_LINK: usize = 32 * 1024;
const STALL_TIME: Duration = Duration::from_secs(20);

/// Of a body that is longer than allowed, a reply has only some prefix that is also longer. An error has no URL in it.
#[async_trait]
pub trait Transport: Send + Sync + 'static {
    async fn post(&self, url: &str, headers: HeaderMap, body: Bytes) -> Result<Response<Bytes>>;

    async fn get(&self, url: &str, max_length: usize) -> Result<Response<Bytes>>;
}

/// With the system's trust roots and proxy variables.
pub struct Https {
    calls: reqwest::Client,
    downloads: reqwest::Client,
}

impl Https {
    pub fn new() -> Result<Self> {
        _ = crypto_provider().install_default();
        let client = |builder: ClientBuilder| {
            let builder = (builder.user_agent(concat!("idlecache/", env!("CARGO_PKG_VERSION"))))
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIME)
                .http2_adaptive_window(true)
                .http2_keep_alive_interval(Duration::from_secs(15));
            builder.build().map_err(|cause| Error::fault("setting up HTTPS", &cause))
        };
        Ok(Self {
            calls: client(ClientBuilder::new())?,
            downloads: client(ClientBuilder::new().read_timeout(STALL_TIME))?,
        })
    }

    pub async fn get_as(&self, url: &str, token: &Token, max_length: usize) -> Result<Response<Bytes>> {
        if !settings::is_private_route(url) {
            return Err(Error::Invalid("a token goes only over HTTPS, or to loopback".into()));
        }
        exchange(self.downloads.get(url).headers(bearer(token)?), REPLY_TIME, max_length).await
    }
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
    async fn post(&self, url: &str, headers: HeaderMap, body: Bytes) -> Result<Response<Bytes>> {
        let sending = Duration::from_secs((body.len() / SLOWEST_LINK) as u64);
        exchange(self.calls.post(url).headers(headers).body(body), REPLY_TIME + sending, MAX_BODY).await
    }

    async fn get(&self, url: &str, max_length: usize) -> Result<Response<Bytes>> {
        exchange(self.downloads.get(url), REPLY_TIME, max_length).await
    }
}

async fn exchange(request: RequestBuilder, time_to_headers: Duration, max_length: usize) -> Result<Response<Bytes>> {
    let broken = |cause: reqwest::Error| Error::fault("the connection failed", &cause.without_url());
    let too_slow = |_| Error::Unavailable("no answer came in time".into());
    let mut response =
        tokio::time::timeout(time_to_headers, request.send()).await.map_err(too_slow)?.map_err(broken)?;
    let mut body = Vec::with_capacity(response.content_length().unwrap_or(0).min(max_length as u64) as usize);
    while body.len() <= max_length
        && let Some(piece) =
            tokio::time::timeout(REPLY_TIME, response.chunk()).await.map_err(too_slow)?.map_err(broken)?
    {
        body.extend_from_slice(&piece);
    }
    let mut reply = Response::new(body.into());
    (*reply.status_mut(), *reply.headers_mut()) = (response.status(), std::mem::take(response.headers_mut()));
    Ok(reply)
}
