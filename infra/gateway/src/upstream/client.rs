//! Calls the functions, with retries. Every call is safe to repeat.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use idlecache_proto::reapi::GetCapabilitiesRequest;
use idlecache_proto::routes::{self, Route};
use idlecache_shared::access::{Caller, Rights, Token, parse_prefix};
use idlecache_shared::clock::SystemClock;
use idlecache_shared::error::{Error, Result, quoted};
use idlecache_shared::meter::bill::{Item, Usage};
use idlecache_shared::{settings, status};
use parking_lot::Mutex;
use prost::Message;
use reqwest::Url;
use tokio::time::{Instant, sleep, timeout};

use super::credentials::Credentials;
use super::health::Health;
use super::limiter::Limiter;
use super::transport::{Https, Transport, bearer};
use super::{garbled, grpc_web};

const GREETING_TIME: Duration = Duration::from_secs(10);
/// Bazel's own deadline.
const RETRY_TIME: Duration = Duration::from_secs(60);
/// The function has retried its stores already.
const STORE_FAULT_ATTEMPTS: u32 = 3;
/// During an outage one call at a time tries upstream, and the others wait this long for their turn.
const PROBE_WAIT: Duration = Duration::from_secs(1);

/// For how long nothing may succeed before upstream counts as down. Lambda's throttling shows as a 5xx.
const PATIENCE_UNREACHABLE: Duration = Duration::from_millis(500);
const PATIENCE_FAILING: Duration = Duration::from_secs(8);
const PATIENCE_THROTTLED: Duration = Duration::from_secs(30);

const BYTES_PER_API_REQUEST: usize = 512 * 1024;
/// An estimate of the line that the Terraform module has the API write.
const ACCESS_LOG_BYTES: u64 = 220;

pub struct Client {
    pub(super) transport: Arc<dyn Transport>,
    /// Without a final slash.
    url: String,
    credentials: Credentials,
    limiter: Limiter,
    health: Health,
    probe: tokio::sync::Mutex<()>,
    /// As of the last reply.
    greeting: Mutex<Option<Greeting>>,
}

/// What the functions say about themselves and the token.
#[derive(Clone, Debug)]
pub struct Greeting {
    pub version: String,
    pub caller: Caller,
    pub stores: Option<StoreNames>,
}

#[derive(Clone, Debug)]
pub struct StoreNames {
    pub region: String,
    pub bucket: String,
    pub table: String,
}

impl StoreNames {
    fn parse(header: &str) -> Option<Self> {
        // The region becomes part of a host name.
        let names: Vec<String> =
            header.split(' ').take(3).map(|name| settings::table(name).ok()).collect::<Option<_>>()?;
        let [region, bucket, table] = names.try_into().ok()?;
        (!region.contains('.')).then_some(Self { region, bucket, table })
    }
}

enum Failure {
    /// A function answered with an error.
    Status(Error),
    /// Something answered that is not a deployment.
    Foreign(String),
    /// Worth another attempt, with this much patience.
    Setback(Duration, String),
}

/// Reads a deployment's URL as people paste it.
pub fn parse_url(text: &str) -> Result<Url, String> {
    let text = text.trim().trim_matches('"');
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("https://{text}")) };
    let url = url.map_err(|cause| format!("the upstream URL is malformed: {cause}"))?;
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        Err("the upstream URL can't have credentials, a query or a fragment".into())
    } else if url.scheme().starts_with("http") && settings::is_private_route(url.as_str()) {
        Ok(url)
    } else {
        Err(format!("the upstream URL {} must start with https://, unless it is on loopback", quoted(url.as_str())))
    }
}

pub(super) async fn back_off(attempt: u32) {
    sleep(Duration::from_millis(fastrand::u64(5..=(25 << attempt.min(6))))).await;
}

impl Client {
    pub fn new(url: &Url, credentials: Credentials) -> Result<Self> {
        Ok(Self::over(Arc::new(Https::new()?), url.as_str(), credentials))
    }

    /// A client of the same deployment, on the same connections, that calls as someone else.
    pub fn with_token(&self, token: Token) -> Self {
        Self::over(self.transport.clone(), &self.url, Credentials::new(Box::new(token), Arc::new(SystemClock)))
    }

    pub fn over(transport: Arc<dyn Transport>, url: &str, credentials: Credentials) -> Self {
        Self {
            transport,
            url: url.trim_end_matches('/').to_owned(),
            credentials,
            limiter: Limiter::new(),
            health: Health::new(),
            probe: tokio::sync::Mutex::default(),
            greeting: Mutex::default(),
        }
    }

    /// Until upstream has said, a write is worth trying.
    pub fn caller(&self) -> Caller {
        self.greeting.lock().as_ref().map_or(Caller::anonymous(Rights::Write), |greeting| greeting.caller.clone())
    }

    /// Tries the URL and the token. [`Error::Unavailable`] means that neither is known to be wrong.
    pub async fn greet(&self) -> Result<Greeting> {
        self.greet_at(routes::GET_CAPABILITIES, grpc_web::request(&GetCapabilitiesRequest::default())).await
    }

    pub(super) async fn greet_at(&self, route: Route, body: Bytes) -> Result<Greeting> {
        let wrong_url = |cause: &str| Error::Invalid(format!("the upstream URL {} is wrong: {cause}", self.url));
        let mut attempts = 0;
        loop {
            attempts += 1;
            let Ok(outcome) = timeout(GREETING_TIME, self.attempt(route, body.clone())).await else {
                return Err(Error::Unavailable(format!("{} doesn't answer", self.url)));
            };
            match outcome {
                Ok(_) => return self.greeting.lock().clone().ok_or_else(|| wrong_url("it is another kind of cache")),
                Err(Failure::Status(error @ (Error::Unauthenticated(_) | Error::Unavailable(_)))) => return Err(error),
                Err(Failure::Status(error)) => return Err(wrong_url(&error.to_string())),
                Err(Failure::Foreign(cause)) => return Err(wrong_url(&cause)),
                Err(Failure::Setback(_, cause)) if names_a_wrong_host(&cause) => return Err(wrong_url(&cause)),
                Err(Failure::Setback(patience, _)) if patience > PATIENCE_UNREACHABLE && attempts < 6 => {
                    back_off(attempts).await
                }
                Err(Failure::Setback(_, cause)) => return Err(Error::Unavailable(cause)),
            }
        }
    }

    pub(super) async fn call<Reply: Message + Default>(&self, route: Route, request: impl Message) -> Result<Reply> {
        let (body, started) = (grpc_web::request(&request), Instant::now());
        drop(request);
        let (mut attempts, mut store_faults) = (0, 0);
        loop {
            let probe = match self.health.outage() {
                Some(cause) => Some(timeout(PROBE_WAIT, self.probe.lock()).await.map_err(|_| cause)?),
                None => None,
            };
            let probe = probe.filter(|_| self.health.outage().is_some());
            let turn = self.limiter.turn().await;
            if probe.is_none() && self.health.outage().is_some() {
                continue;
            }
            let began = Instant::now();
            match self.attempt(route, body.clone()).await {
                Ok(reply) => {
                    self.health.succeeded();
                    turn.succeeded();
                    return Reply::decode(reply).map_err(garbled);
                }
                Err(Failure::Status(error)) => {
                    self.health.succeeded();
                    store_faults += 1;
                    if !matches!(error, Error::Unavailable(_)) || store_faults == STORE_FAULT_ATTEMPTS {
                        return Err(error);
                    }
                    turn.pushed_back();
                }
                Err(Failure::Foreign(cause)) => return Err(Error::Unavailable(format!("upstream is gone: {cause}"))),
                Err(Failure::Setback(patience, cause)) => {
                    turn.pushed_back();
                    let error = Error::Unavailable(cause);
                    if self.health.failed(began, patience, &error) || started.elapsed() >= RETRY_TIME {
                        return Err(error);
                    }
                }
            }
            drop(probe);
            attempts += 1;
            back_off(attempts).await;
        }
    }

    /// A token that is refused may have been replaced at its source.
    async fn attempt(&self, route: Route, body: Bytes) -> Result<Bytes, Failure> {
        let current = async || self.credentials.current().await.map(|held| held.token).map_err(Failure::Status);
        let token = current().await?;
        match self.send(route, &token, body.clone()).await {
            Err(Failure::Status(Error::Unauthenticated(_))) if self.credentials.replace(&token).await => {
                self.send(route, &current().await?, body).await
            }
            outcome => outcome,
        }
    }

    async fn send(&self, route: Route, token: &Token, body: Bytes) -> Result<Bytes, Failure> {
        let (sent, kind) = (body.len(), HeaderValue::from_static(grpc_web::CONTENT_TYPE));
        let mut headers = bearer(token).map_err(Failure::Status)?;
        headers.extend([(header::CONTENT_TYPE, kind.clone()), (header::ACCEPT, kind)]);
        let response = self.transport.post(&format!("{}{}", self.url, route.path()), headers, body).await;
        let response = response
            .map_err(|cause| Failure::Setback(PATIENCE_UNREACHABLE, format!("can't reach upstream: {cause}")))?;
        let text = |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok());
        charge(sent, response.body().len(), text(routes::USAGE_HEADER));
        let answered = format!("upstream answered HTTP {}", response.status());
        match response.status() {
            StatusCode::TOO_MANY_REQUESTS => return Err(Failure::Setback(PATIENCE_THROTTLED, answered)),
            code if code.is_server_error() || code == StatusCode::REQUEST_TIMEOUT => {
                return Err(Failure::Setback(PATIENCE_FAILING, answered));
            }
            StatusCode::OK if text("content-type").is_some_and(|kind| kind.starts_with("application/grpc-web")) => {}
            _ => return Err(Failure::Foreign(format!("{answered}, and not as an idlecache deployment does"))),
        }
        if let (Some(version), Some(rights)) = (text(routes::VERSION_HEADER), text(routes::RIGHTS_HEADER)) {
            let caller = Caller {
                name: Some("the token's holder".into()),
                rights: Rights::from_name(rights).unwrap_or(Rights::Read),
                prefix: text(routes::PREFIX_HEADER).and_then(|prefix| parse_prefix(prefix).ok()),
                expires: text(routes::EXPIRES_HEADER).and_then(|moment| moment.parse().ok()),
            };
            let stores = text(routes::STORES_HEADER).and_then(StoreNames::parse);
            *self.greeting.lock() = Some(Greeting { version: version.to_owned(), caller, stores });
        }
        match grpc_web::reply(response.headers(), response.body().clone()) {
            Some(reply) => reply.map_err(|it| Failure::Status(status::to_error(it.code(), it.message().to_owned()))),
            None => Err(Failure::Setback(PATIENCE_FAILING, garbled("it is not whole gRPC-Web").to_string())),
        }
    }
}

fn charge(sent: usize, received: usize, function_usage: Option<&str>) {
    Item::ApiRequests.charge(sent.div_ceil(BYTES_PER_API_REQUEST).max(1));
    Item::LogBytes.charge(ACCESS_LOG_BYTES);
    Item::BytesIn.charge(sent);
    Item::BytesOut.charge(received);
    Usage::parse(function_usage.unwrap_or_default()).charge();
}

/// A name that doesn't exist, or a certificate for another one. Only the errors' texts tell these from an outage.
fn names_a_wrong_host(cause: &str) -> bool {
    ["Name or service not known", "No address associated", "invalid peer certificate"]
        .iter()
        .any(|it| cause.contains(it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_read_as_people_paste_it_but_never_exposes_the_token() {
        for text in ["https://cache.example", " \"https://cache.example/\"\n", "cache.example"] {
            assert_eq!(parse_url(text).unwrap().as_str(), "https://cache.example/");
        }
        assert!(parse_url("http://127.0.0.1:1/").is_ok() && parse_url("http://[::1]:1").is_ok());
        for text in
            ["", "http://cache.example", "grpc://localhost", "https://a:secret@cache.example", "https://a/?secret"]
        {
            let refusal = parse_url(text).unwrap_err();
            assert!(refusal.contains("URL") && !refusal.contains("secret"), "{refusal}");
        }
    }
}
