//! Calls the functions, with retries and behind a circuit breaker. Every call is safe to repeat.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::{HeaderValue, StatusCode, header};
use idlecache_proto::extension::{CheckRequest, GetResultsRequest};
use idlecache_proto::reapi::GetCapabilitiesRequest;
use idlecache_proto::routes::{self, Route};
use idlecache_shared::access::{Caller, Rights, Token, parse_prefix};
use idlecache_shared::clock::SystemClock;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::meter::bill::{Item, Usage};
use idlecache_shared::status;
use idlecache_shared::timeouts::{self, back_off};
use parking_lot::Mutex;
use prost::Message;
use reqwest::Url;
use tokio::time::{Instant, timeout};

use super::credentials::Credentials;
use super::greeting::{Greeting, StoreNames};
use super::transport::{Https, Transport, bearer};
use super::{garbled, grpc_web};
use crate::breaker::{Breaker, Health, Probe};
use crate::limiter::{BULK, Limiter};

/// How often a call may meet a fault. A function has retried its stores already, and a guess isn't worth many.
/// Being throttled is retried for as long as the call has time.
const FAULTS: u32 = 8;
const STORE_FAULTS: u32 = 3;
const GUESS_ATTEMPTS: u32 = 3;
/// An attempt that is unanswered for this long was not throttled, and is running.
const RUNNING_AFTER: Duration = Duration::from_secs(1);
const BYTES_PER_API_REQUEST: usize = 512 * 1024;
/// An estimate of the line that the Terraform module has the API write.
const ACCESS_LOG_BYTES: u64 = 220;

/// Each class of calls has its own limit on how many are under way, so that none queues behind another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Lookup,
    Read,
    Write,
    /// A write with a large body.
    Upload,
    /// A call that may rightly take all of a function's time: a splice, or a lookup that has proved slow.
    Long,
    Guess,
}

#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    deployment: Arc<Deployment>,
    credentials: Credentials,
    /// Whether the token is a caller's, which may be anything.
    is_callers: bool,
    /// By class.
    limiters: [Limiter; 6],
    /// As of the last reply.
    greeting: Mutex<Option<Greeting>>,
}

/// What the clients of all tokens share.
struct Deployment {
    transport: Arc<dyn Transport>,
    /// Without a final slash.
    url: String,
    breaker: Arc<Breaker>,
    /// The attempts that are running, and the bytes of all uploads that are under way.
    running: AtomicUsize,
    uploading: AtomicUsize,
}

enum Failure {
    /// A function answered with an error.
    Status(Error),
    /// Something answered that is not a deployment.
    Foreign(String),
    Unreachable(String),
    /// By a store, by API Gateway, or by Lambda, whose refusal looks like any other 5xx.
    Throttled(String),
    /// The reply is broken.
    Garbled(String),
}

/// Adds to a count for as long as it lives.
struct Counted<'a>(&'a AtomicUsize, usize);

impl<'a> Counted<'a> {
    fn new(count: &'a AtomicUsize, amount: usize) -> Self {
        count.fetch_add(amount, Relaxed);
        Self(count, amount)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Client {
    pub fn new(url: &Url, credentials: Credentials) -> Result<Self> {
        Ok(Self::over(Arc::new(Https::new()?), url.as_str(), credentials))
    }

    pub fn over(transport: Arc<dyn Transport>, url: &str, credentials: Credentials) -> Self {
        let (url, breaker) =
            (url.trim_end_matches('/').into(), Breaker::new("upstream", "builds go on without the cache"));
        Self::of(
            Arc::new(Deployment { transport, url, breaker, running: 0.into(), uploading: 0.into() }),
            credentials,
            false,
        )
    }

    /// A client of the same deployment, on the same connections, that calls as someone else.
    pub fn with_token(&self, token: Token) -> Self {
        Self::of(self.0.deployment.clone(), Credentials::new(Box::new(token), Arc::new(SystemClock)), true)
    }

    fn of(deployment: Arc<Deployment>, credentials: Credentials, is_callers: bool) -> Self {
        let limiter = |class| if class == Class::Upload as usize { Limiter::for_uploads() } else { Limiter::new() };
        let (limiters, greeting) = (std::array::from_fn(limiter), Mutex::default());
        Self(Arc::new(Inner { deployment, credentials, is_callers, limiters, greeting }))
    }

    pub(super) fn transport(&self) -> Arc<dyn Transport> {
        self.0.deployment.transport.clone()
    }

    /// Until upstream has said, a write is worth trying.
    pub fn caller(&self) -> Caller {
        self.0.greeting.lock().as_ref().map_or(Caller::anonymous(Rights::Write), |greeting| greeting.caller.clone())
    }

    pub(super) fn knows_deltas(&self) -> bool {
        self.0.greeting.lock().as_ref().is_some_and(|greeting| greeting.knows_deltas)
    }

    /// As in [`Greeting`]. Until upstream has said, a call is worth trying.
    pub(super) fn keeps_history(&self) -> Option<bool> {
        self.0.greeting.lock().as_ref().map_or(Some(true), |greeting| greeting.keeps_history)
    }

    /// Tries the URL and the token. A fault means that neither is known to be wrong.
    pub async fn greet(&self) -> Result<Greeting> {
        self.greet_at(routes::GET_CAPABILITIES, grpc_web::request(&GetCapabilitiesRequest::default())).await
    }

    pub(super) async fn greet_at(&self, route: Route, body: Bytes) -> Result<Greeting> {
        let Deployment { url, breaker, .. } = &*self.0.deployment;
        let wrong_url = |cause: &str| Error::Invalid(format!("the upstream URL {url} is wrong: {cause}"));
        let greet = async {
            match self.retry(Class::Lookup, route, body).await {
                Ok(_) => self.0.greeting.lock().clone().ok_or_else(|| wrong_url("it is another kind of cache")),
                Err(Failure::Status(error @ (Error::Unauthenticated(_) | Error::Unavailable(_)))) => Err(error),
                Err(Failure::Status(error)) => Err(wrong_url(&error.to_string())),
                Err(Failure::Foreign(cause)) => Err(wrong_url(&cause)),
                Err(Failure::Unreachable(cause)) if names_a_wrong_host(&cause) => Err(wrong_url(&cause)),
                Err(failure) => Err(failure.into()),
            }
        };
        breaker.call(self, timeouts::SLOW, greet).await
    }

    pub(super) async fn call<Reply: Message + Default>(
        &self,
        class: Class,
        route: Route,
        request: impl Message,
    ) -> Result<Reply> {
        let body = grpc_web::request(&request);
        drop(request);
        let class = if class == Class::Write && body.len() > BULK { Class::Upload } else { class };
        let slow = if matches!(class, Class::Upload | Class::Long) { timeouts::SLOW_WORK } else { timeouts::SLOW };
        let call = async { Reply::decode(self.retry(class, route, body).await?).map_err(garbled) };
        self.0.deployment.breaker.call(self, slow, call).await
    }

    /// Starts a probe.
    pub(super) fn suspect(&self) {
        self.0.deployment.breaker.suspect(self);
    }

    async fn retry(&self, class: Class, route: Route, body: Bytes) -> Result<Bytes, Failure> {
        let (mut attempts, mut faults, mut deadline) = (0, 0, None);
        loop {
            let turn = self.0.limiters[class as usize].turn().await;
            // From its first turn on, since the calls before it in the queue have deadlines of their own.
            let deadline =
                *deadline.get_or_insert_with(|| Instant::now() + timeouts::CALL + timeouts::transfer(body.len()));
            let failure = match self.attempt_in(class, route, body.clone()).await {
                Ok(reply) => {
                    if class == Class::Upload {
                        turn.uploaded()
                    } else {
                        turn.succeeded()
                    }
                    return Ok(reply);
                }
                Err(failure) => failure,
            };
            let most_faults = match &failure {
                Failure::Status(Error::Unavailable(_)) => STORE_FAULTS,
                Failure::Unreachable(cause) if names_a_wrong_host(cause) => return Err(failure),
                Failure::Status(_) | Failure::Foreign(_) => return Err(failure),
                Failure::Unreachable(_) | Failure::Garbled(_) => FAULTS,
                Failure::Throttled(_) => u32::MAX,
            };
            turn.pushed_back();
            attempts += 1;
            faults += u32::from(!matches!(failure, Failure::Throttled(_)));
            if faults >= most_faults
                || Instant::now() >= deadline
                || (class == Class::Guess && attempts == GUESS_ATTEMPTS)
            {
                return Err(failure);
            }
            // One reset is not worth a probe.
            if faults > 1 {
                self.suspect();
            }
            back_off(attempts + faults).await;
        }
    }

    async fn attempt_in(&self, class: Class, route: Route, body: Bytes) -> Result<Bytes, Failure> {
        let Deployment { running, uploading, .. } = &*self.0.deployment;
        let _uploading = Counted::new(uploading, if class == Class::Upload { body.len() } else { 0 });
        let usual = match class {
            Class::Long => timeouts::UPSTREAM_ATTEMPT,
            // It shares the link with the other uploads.
            Class::Upload => timeouts::SLOW + timeouts::transfer(uploading.load(Relaxed)),
            _ => timeouts::SLOW + timeouts::transfer(body.len()),
        };
        let mut attempt = std::pin::pin!(self.attempt(route, body, usual));
        if let Ok(outcome) = timeout(RUNNING_AFTER, &mut attempt).await {
            return outcome;
        }
        let _running = Counted::new(running, 1);
        attempt.await
    }

    /// A token that is refused may have been replaced at its source.
    async fn attempt(&self, route: Route, body: Bytes, usual: Duration) -> Result<Bytes, Failure> {
        let current = async || self.0.credentials.current().await.map(|held| held.token).map_err(Failure::Status);
        let token = current().await?;
        match self.send(route, &token, body.clone(), usual).await {
            Err(Failure::Status(Error::Unauthenticated(_))) if self.0.credentials.replace(&token).await => {
                self.send(route, &current().await?, body, usual).await
            }
            outcome => outcome,
        }
    }

    async fn send(&self, route: Route, token: &Token, body: Bytes, usual: Duration) -> Result<Bytes, Failure> {
        let (sent, kind) = (body.len(), HeaderValue::from_static(grpc_web::CONTENT_TYPE));
        let mut headers = bearer(token).map_err(Failure::Status)?;
        headers.extend([(header::CONTENT_TYPE, kind.clone()), (header::ACCEPT, kind)]);
        let Deployment { transport, url, .. } = &*self.0.deployment;
        let response = transport.post(&format!("{url}{}", route.path()), headers, body, usual).await;
        let response = response.map_err(|cause| Failure::Unreachable(format!("can't reach upstream: {cause}")))?;
        let text = |name: &str| response.headers().get(name).and_then(|value| value.to_str().ok());
        charge(sent, response.body().len(), text(routes::USAGE_HEADER));
        let answered = format!("upstream answered HTTP {}", response.status());
        match response.status() {
            StatusCode::TOO_MANY_REQUESTS => return Err(Failure::Throttled(answered)),
            // No gateway of AWS says this. A plain web server does, when it is sent a POST.
            StatusCode::NOT_IMPLEMENTED => {
                return Err(Failure::Foreign(format!("{answered}, and not as an idlecache deployment does")));
            }
            code if code.is_server_error() || code == StatusCode::REQUEST_TIMEOUT => {
                return Err(Failure::Throttled(answered));
            }
            StatusCode::OK if text("content-type").is_some_and(|kind| kind.starts_with("application/grpc-web")) => {}
            _ => return Err(Failure::Foreign(format!("{answered}, and not as an idlecache deployment does"))),
        }
        if let (Some(version), Some(rights)) = (text(routes::VERSION_HEADER), text(routes::RIGHTS_HEADER)) {
            let caller = Caller {
                // A shared gateway gives each name its own share of memory.
                name: Some(text(routes::CALLER_HEADER).unwrap_or("the token's holder").into()),
                rights: Rights::from_name(rights).unwrap_or(Rights::Read),
                prefix: text(routes::PREFIX_HEADER).and_then(|prefix| parse_prefix(prefix).ok()),
                expires: text(routes::EXPIRES_HEADER).and_then(|moment| moment.parse().ok()),
            };
            let knows_deltas = text(routes::TIME_HEADER).is_some();
            let keeps_history = text(routes::HISTORY_HEADER).map(|it| it == "on");
            let stores = text(routes::STORES_HEADER).and_then(StoreNames::parse);
            *self.0.greeting.lock() =
                Some(Greeting { version: version.to_owned(), caller, stores, knows_deltas, keeps_history });
        }
        match grpc_web::reply(response.headers(), response.body().clone()) {
            Some(reply) => reply.map_err(|it| match status::to_error(it.code(), it.message().to_owned()) {
                error if error.is_throttled() => Failure::Throttled(error.to_string()),
                error => Failure::Status(error),
            }),
            None => Err(Failure::Garbled(garbled("it is not whole gRPC-Web").to_string())),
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

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Status(error) => error,
            Failure::Foreign(cause) => Self::Unavailable(format!("upstream is gone: {cause}")),
            Failure::Unreachable(cause) | Failure::Throttled(cause) | Failure::Garbled(cause) => {
                Self::Unavailable(cause)
            }
        }
    }
}

/// Both functions that a build needs look at both stores. Those of the first release only show that they run.
impl Probe for Client {
    fn probe(&self) -> BoxFuture<'_, Health> {
        let results = grpc_web::request(&GetResultsRequest { probe_stores: true, ..Default::default() });
        let blobs = grpc_web::request(&CheckRequest { probe_stores: true, ..Default::default() });
        let ask = async |route, body| match self.attempt(route, body, timeouts::SLOW).await {
            // Our own calls may be what takes up a new account's few functions.
            Err(Failure::Throttled(_)) if self.0.deployment.running.load(Relaxed) > 0 => Ok(()),
            Err(Failure::Throttled(cause)) => Err(Health::Busy(cause)),
            // A stranger's token can fail in that way by itself, and must not open the breaker for all callers.
            Err(Failure::Status(_)) if self.0.is_callers && self.0.greeting.lock().is_none() => Ok(()),
            Err(failure) => Some(Error::from(failure))
                .filter(Error::is_fault)
                .map_or(Ok(()), |it| Err(Health::Down(it.to_string()))),
            Ok(_) => Ok(()),
        };
        async move {
            futures::try_join!(ask(routes::GET_RESULTS, results), ask(routes::CHECK, blobs)).err().unwrap_or(Health::Up)
        }
        .boxed()
    }
}
