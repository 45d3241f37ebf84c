//! Which service or page answers a request.

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{Extensions, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use futures::future::{BoxFuture, FutureExt};
use idlecache_proto::asset::fetch_server::FetchServer;
use idlecache_proto::asset::push_server::PushServer;
use idlecache_proto::routes::Route;
use idlecache_proto::web::Place;
use idlecache_shared::access::Caller;
use idlecache_shared::cache::SharedCache;
use idlecache_shared::error::Error;
use idlecache_shared::limits::KIB;
use idlecache_shared::service::{MAX_MESSAGE, METADATA_HEADER, OutcomeSlot, invocation, request_metadata};
use idlecache_shared::tab::{self, Tab};
use tonic::service::Routes;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::admission::{keep_until_sent, open_account, paced, read_grpc};
use crate::assets::{Assets, Downloads};
use crate::backend::Backend;
use crate::build_records::Recorders;
use crate::history::Pages;
use crate::http_cache::{Address, Cause, HttpCache, HttpError};
use crate::stats::{Stats, Upload};
use crate::withholding::{Sender, Withholding};

/// Answers any request.
pub type Router = Arc<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>;

/// All that a server serves.
#[derive(Clone)]
pub struct Site {
    pub http_cache: HttpCache,
    pub downloads: Option<Arc<Downloads>>,
    pub stats: Arc<Stats>,
    pub pages: Arc<Pages>,
    pub recorders: Option<Arc<Recorders>>,
    /// `None` if commands are shared.
    pub withholding: Option<Arc<Withholding>>,
}

struct Destinations {
    grpc: Routes,
    http_cache: HttpCache,
    /// For the pages. They ask for blobs that nobody has promised, which the layers would take for losses.
    storage: SharedCache,
    stats: Arc<Stats>,
    pages: Arc<Pages>,
    recorders: Option<Arc<Recorders>>,
    /// With the cache that it stands in front of.
    withholding: Option<(Arc<Withholding>, SharedCache)>,
}

/// Serves the site over one caller's way to the backend's storage.
pub fn router(site: Site, backend: &Backend, storage: SharedCache) -> Router {
    let Site { http_cache, downloads, stats, pages, recorders, withholding } = site;
    let cache = backend.layers(storage.clone());
    let cache = downloads.as_ref().map_or(cache.clone(), |it| it.over(&cache));
    let http_cache =
        http_cache.over(withholding.as_ref().map_or(cache.clone(), |it| it.over(&cache, &storage, Sender::default())));
    let withholding = withholding.map(|it| (it, cache));
    let services = http_cache.services();
    let assets = Assets { services: services.clone(), downloads };
    let (_, health) = tonic_health::server::health_reporter();
    let grpc = (Routes::new(health.max_decoding_message_size(KIB)).add_service(services.capabilities()))
        .add_service(services.action_cache())
        .add_service(services.cas())
        .add_service(services.byte_stream())
        .add_service(FetchServer::new(assets.clone()))
        .add_service(PushServer::new(assets).max_decoding_message_size(MAX_MESSAGE));
    let no_such =
        async || Status::unimplemented("idlecache is a cache only, and has no such service").into_http::<Body>();
    let grpc = Routes::from(grpc.into_axum_router().fallback(no_such)).prepare();
    let destinations = Arc::new(Destinations { grpc, http_cache, storage, stats, pages, recorders, withholding });
    Arc::new(move |request| {
        let destinations = destinations.clone();
        if is_grpc(&request) {
            async move { destinations.grpc(request).await }.boxed()
        } else {
            async move { destinations.plain(request).await }.boxed()
        }
    })
}

pub fn is_grpc(request: &Request) -> bool {
    request.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

impl Destinations {
    fn tab(&self, request: &Request, invocation: &str) -> Option<Arc<Tab>> {
        self.recorders.as_ref()?.tabs.of_call(&self.http_cache.services().caller(request.extensions()), invocation)
    }

    /// The cache for this request's writes, unless that is the router's own.
    fn cache_for(&self, request: &Request, action_id: &str) -> Option<SharedCache> {
        let (withholding, cache) = self.withholding.as_ref()?;
        let sender = Sender::new(request.extensions().get::<Caller>().map(Caller::name), action_id);
        (sender != Sender::default()).then(|| withholding.over(cache, &self.storage, sender))
    }

    /// Some clients can't be told not to try, so a reader's upload is no failure.
    fn upload_began(&self, extensions: &Extensions) -> Option<Upload<'_>> {
        self.http_cache.services().caller(extensions).permit_write().is_ok().then(|| self.stats.upload_began())
    }

    /// Each call to the cache is timed until its reply begins, and the lookups are counted.
    async fn grpc(&self, mut request: Request) -> Response {
        let (start, slot) = (Instant::now(), OutcomeSlot::default());
        let client = request_metadata(request.headers().get(METADATA_HEADER));
        if let Some(cache) = self.cache_for(&request, &client.action_id) {
            request.extensions_mut().insert(cache);
        }
        let Some(route) = Route::of(request.uri().path()) else {
            return self.grpc.clone().oneshot(request).await.into_response();
        };
        let tab = self.tab(&request, invocation(&client));
        request.extensions_mut().insert(slot.clone());
        let (method, upload) = (route.method, route.writes.then(|| self.upload_began(request.extensions())).flatten());
        let account =
            open_account(self.http_cache.services().budget(), &mut request, matches!(method, "Read" | "Write")).await;
        let response = match read_grpc(method, request, &account).await {
            Ok(request) => tab::on(tab, self.grpc.clone().oneshot(request)).await.into_response(),
            Err(refusal) => refusal.into_http(),
        };
        self.stats.time(method, start.elapsed());
        if let Some(upload) = upload {
            // A splice that lacks a chunk is only asking for it.
            let status = Status::from_header_map(response.headers())
                .filter(|it| ![Code::Ok, Code::NotFound].contains(&it.code()));
            upload.ended(status.as_ref().map(Status::message));
        }
        if let Some(lookup) = slot.get() {
            self.stats.count(lookup, client);
        }
        keep_until_sent(account, response)
    }

    async fn plain(&self, mut request: Request) -> Response {
        let (start, slot, path) = (Instant::now(), OutcomeSlot::default(), request.uri().path());
        // A web page can't send gRPC's content type without asking first.
        if Route::of(path).is_some_and(|route| route.path() == path) {
            let refusal = Error::Invalid("this is a gRPC method, and needs the content type application/grpc".into());
            return (StatusCode::UNSUPPORTED_MEDIA_TYPE, HttpError(refusal)).into_response();
        }
        let address = match Address::parse(request.method().as_str(), path) {
            Ok(address) => address,
            Err(refusal) => return refusal.into_response(),
        };
        let route = address.route;
        match route.place {
            Place::Page => return self.pages.front(self.storage.clone(), &self.stats, request.into_parts().0).await,
            Place::Metrics => return self.stats.metrics(),
            Place::Stats => return self.stats.json(),
            Place::Builds => {
                return self.pages.builds(self.storage.clone(), request.into_parts().0).await;
            }
            Place::Status => return ([(header::CONTENT_TYPE, "application/json")], "{}\n").into_response(),
            Place::Health => return "ok\n".into_response(),
            _ => {}
        }
        request.extensions_mut().insert(slot.clone());
        let is_transfer = route.place != Place::Results && matches!(route.method, "GET" | "PUT");
        let account = open_account(self.http_cache.services().budget(), &mut request, is_transfer).await;
        let tab = self.tab(&request, "");
        let own = self.cache_for(&request, "").map(|cache| self.http_cache.over(cache));
        let request = request.map(|body| paced(body, account.clone()).boxed());
        let upload = (route.method == "PUT").then(|| self.upload_began(request.extensions())).flatten();
        let response = tab::on(tab, own.as_ref().unwrap_or(&self.http_cache).answer(address, request)).await;
        upload.into_iter().for_each(|upload| upload.ended(response.extensions().get().map(|Cause(cause)| &**cause)));
        self.stats.time(&format!("{} {}", route.method, route.place.name()), start.elapsed());
        if let Some(lookup) = slot.get() {
            self.stats.count(lookup, Default::default());
        }
        // Other replies would lose their length.
        if is_transfer && route.method == "GET" && response.status().is_success() {
            keep_until_sent(account, response)
        } else {
            response
        }
    }
}
