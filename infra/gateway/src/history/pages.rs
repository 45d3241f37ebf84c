//! The front page, and `/builds`: the list of builds, or with `?id=` one build's causes.

use std::sync::Arc;
use std::time::Duration;

use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};
use futures::future::OptionFuture;
use idlecache_shared::access::Caller;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, Seconds, SystemClock, day_of};
use idlecache_shared::content::Instance;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::tab::{self, Tab};
use idlecache_shared::{settings, timeouts};
use tokio::sync::Semaphore;

use super::html::Query;
use super::{Effort, Filter, History, html};
use crate::http_cache::HttpError;
use crate::stats::Stats;
use crate::stats::page::respond;

/// The figures and charts of the list are of this many builds at most.
const MOST_BUILDS: usize = 5000;
const BUILDS_ON_FRONT_PAGE: usize = 100;

pub struct Pages {
    /// Each request puts its own way to the cache into it.
    history: History,
    /// One page at a time, since each may hold two builds' records.
    turn: Semaphore,
}

fn host(request: &Parts) -> Option<Authority> {
    let header = request.headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    request.uri.authority().cloned().or(header)
}

/// Any web site can point a name of its own at 127.0.0.1, and then read what a server there answers under that name.
fn has_loopback_host(request: &Parts) -> bool {
    host(request).is_some_and(|authority| settings::is_loopback(authority.host()))
}

fn admit(request: &Parts) -> Result<()> {
    match request.extensions.get::<Caller>() {
        Some(Caller { name: Some(_), .. }) => Ok(()),
        Some(_) => Err(Error::Unauthenticated("the history of builds needs a token".into())),
        None if has_loopback_host(request) => Ok(()),
        None => Err(Error::Denied(
            "without a token, this page answers only under localhost or 127.0.0.1; see --require-auth".into(),
        )),
    }
}

impl Pages {
    pub fn new(history: History) -> Arc<Self> {
        Arc::new(Self { history, turn: Semaphore::new(1) })
    }

    /// Runs a page's reading, for a caller who may see the history.
    async fn read<T>(
        &self,
        cache: SharedCache,
        request: &Parts,
        patience: Duration,
        work: impl AsyncFnOnce(History) -> Result<T>,
    ) -> Result<T> {
        admit(request)?;
        let history = History { cache, ..self.history.clone() };
        let late = |_| {
            Err(Error::Unavailable(
                "it takes too long; `idlecache builds` and `idlecache explain` have no limit".into(),
            ))
        };
        tokio::time::timeout(patience, tab::on(Tab::for_history(), work(history))).await.unwrap_or_else(late)
    }

    /// It shows the server's own counters even if the builds can't be had.
    pub async fn front(&self, cache: SharedCache, stats: &Stats, request: Parts) -> Response {
        let list = async |history: History| history.list(&Filter::default(), BUILDS_ON_FRONT_PAGE).await;
        let first_day = day_of(SystemClock.now()).saturating_sub(html::usage::DAYS);
        let usage = async |history: History| history.cache.admin.usage(first_day).await;
        let (found, spent) = tokio::join!(
            self.read(cache.clone(), &request, timeouts::SLOW, list),
            self.read(cache, &request, timeouts::SLOW, usage)
        );
        let host = host(&request).map_or("HOST:PORT".into(), |host| host.to_string());
        respond(html::front_page(&stats.report(), &found, &spent.unwrap_or_default(), &host))
    }

    pub async fn builds(&self, cache: SharedCache, request: Parts) -> Response {
        let pairs = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        let query: Query =
            pairs.map(|(name, value)| (name.into(), value.trim().to_owned())).filter(|it| !it.1.is_empty()).collect();
        let now = SystemClock.now();
        let (page, error) = if let Some(id) = query.get("id") {
            let explain = async |history: History| {
                let _turn = self.turn.acquire().await;
                let against =
                    OptionFuture::from(query.get("against").map(|name| history.find(name))).await.transpose()?;
                history.explain_fully(history.find(id).await?, against, Effort::LIGHT).await
            };
            let explanation = self.read(cache, &request, timeouts::PAGE, explain).await;
            (html::build_page(&explanation, &query), explanation.err())
        } else {
            let list = async |history: History| {
                let _turn = self.turn.acquire().await;
                history.list(&filter(&query, now)?, MOST_BUILDS).await
            };
            let found = self.read(cache, &request, timeouts::PAGE, list).await;
            (html::list_page(&found, &query, now), found.err())
        };
        let mut response = respond(page);
        // With the error's status, and for a missing token the header that makes a browser ask for one.
        if let Some(refusal) = error.map(|error| HttpError(error).into_response()) {
            *response.status_mut() = refusal.status();
            let challenge = refusal.headers().get(header::WWW_AUTHENTICATE).cloned();
            response.headers_mut().extend(challenge.map(|value| (header::WWW_AUTHENTICATE, value)));
        }
        response
    }
}

fn filter(query: &Query, now: Seconds) -> Result<Filter> {
    let [branch, writer, commit] = ["branch", "writer", "commit"].map(|name| query.get(name).cloned());
    let since = query.get("since").map_or(Ok(0), |since| settings::since(since, now)).map_err(Error::Invalid)?;
    Ok(Filter {
        instance: query.get("instance").map(|name| Instance::new(name)).transpose()?,
        branch,
        writer,
        commit,
        since,
    })
}
