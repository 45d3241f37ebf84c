//! `/builds`: the list of builds, and with `?id=` one build's causes.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};
use idlecache_shared::access::Caller;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::clock::{Clock, SystemClock};
use idlecache_shared::content::Instance;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::{settings, timeouts};
use maud::Markup;
use tokio::sync::Semaphore;

use super::{Effort, Filter, History, html};
use crate::http_cache::HttpError;
use crate::stats::page::respond;

/// The figures and charts of the list are of this many builds at most.
const MOST_BUILDS: usize = 5000;

pub struct Pages {
    own_store: Option<SharedCache>,
    machine: Option<u64>,
    /// One page at a time, since each may hold two builds' records.
    turn: Semaphore,
}

/// Any web site can point a name of its own at 127.0.0.1, and then read what a server there answers under that name.
fn has_loopback_host(request: &Parts) -> bool {
    let header = request.headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    request.uri.authority().cloned().or(header).is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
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
    /// The arguments are those of a [`History`].
    pub fn new(own_store: Option<SharedCache>, machine: Option<u64>) -> Arc<Self> {
        Arc::new(Self { own_store, machine, turn: Semaphore::new(1) })
    }

    pub async fn answer(&self, cache: SharedCache, request: Parts) -> Response {
        let history = History { cache, own_store: self.own_store.clone(), machine: self.machine };
        let page = async {
            admit(&request)?;
            let _turn = self.turn.acquire().await;
            page(history, request.uri.query().unwrap_or_default()).await
        };
        let late = |_| Err(Error::Unavailable("the page takes too long; `idlecache explain` has no limit".into()));
        tokio::time::timeout(timeouts::PAGE, page)
            .await
            .unwrap_or_else(late)
            .map(respond)
            .map_err(HttpError)
            .into_response()
    }
}

async fn page(history: History, query: &str) -> Result<Markup> {
    let value = |wanted: &str| {
        let value = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted)?.1;
        Some(value.trim().to_owned()).filter(|value| !value.is_empty())
    };
    if let Some(id) = value("id") {
        return Ok(html::build_page(&history.explain(history.find(&id).await?, None, Effort::LIGHT).await?));
    }
    let (now, since) = (SystemClock.now(), value("since"));
    let filter = Filter {
        instance: value("instance").map(|name| Instance::new(&name)).transpose()?,
        branch: value("branch"),
        since: since.as_ref().map_or(Ok(0), |since| settings::since(since, now)).map_err(Error::Invalid)?,
    };
    Ok(html::list_page(&history.list(&filter, MOST_BUILDS).await?, &filter, &since.unwrap_or_default(), now))
}
