//! Tells a job's server how each of the job's Bazel commands has ended, which it can't see by itself.
//!
//! The stand-in or the hook gives Bazel a header with a random id, by which the server learns the command's invocation
//! ids. When Bazel has ended, it posts a report under the same id.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use futures::FutureExt;
use http::{Method, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use idlecache_gateway::build_records::{CommandLine, Exit, Recorders};
use idlecache_gateway::server::Router;
use idlecache_gateway::upstream::http_client;
use idlecache_proto::reapi::{RequestMetadata, ToolDetails};
use idlecache_shared::cache::SharedCache;
use idlecache_shared::content::{HashFn, Instance};
use idlecache_shared::limits::KIB;
use idlecache_shared::service::{METADATA_HEADER, invocation, request_metadata};
use idlecache_shared::{tab, timeouts};
use lru::LruCache;
use parking_lot::Mutex;

use super::execution_log::Logs;

pub const COMMAND_HEADER: &str = "idlecache-command";
const PATH: &str = "/idlecache-commands";
const MAX_REPORT: usize = 16 * KIB;
const OPEN_COMMANDS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Bazel starts another invocation each time that it retries a build.
const MOST_INVOCATIONS: usize = 16;

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Report {
    pub line: CommandLine,
    pub exit: Exit,
    /// As in a build's origin.
    pub workspace: u64,
}

/// The server's side.
pub struct Reports {
    recorders: Arc<Recorders>,
    /// Without any layers.
    cache: SharedCache,
    instance: Instance,
    logs: Option<Arc<Logs>>,
    /// What each command's invocations have said about themselves, in their order.
    invocations: Mutex<LruCache<u64, Vec<RequestMetadata>>>,
}

/// Within the job's folder for execution logs, that of one command.
pub fn log_folder(logs: &Path, id: u64) -> PathBuf {
    logs.join(format!("command-{id}"))
}

/// Returns once the build is stored, so that the job's next step finds it. A failure only leaves it without its command.
pub async fn send(url: &str, id: u64, report: &Report) -> Result<()> {
    let client = http_client(|builder| builder.no_proxy().tls_certs_only([]))?;
    let request = client.post(format!("{url}{PATH}")).header(COMMAND_HEADER, id).body(serde_json::to_vec(report)?);
    request.timeout(timeouts::EXECUTION_LOGS + timeouts::SLOW).send().await?.error_for_status()?;
    Ok(())
}

impl Reports {
    pub fn new(recorders: Arc<Recorders>, cache: SharedCache, instance: Instance, logs: Option<Arc<Logs>>) -> Self {
        Self { recorders, cache, instance, logs, invocations: Mutex::new(LruCache::sparse(OPEN_COMMANDS)) }
    }

    pub fn in_front_of(self, router: Router) -> Router {
        let reports = Arc::new(self);
        Arc::new(move |request| {
            let id = request.headers().get(COMMAND_HEADER).and_then(|id| id.to_str().ok()?.parse().ok());
            let Some(id) = id else { return router(request) };
            if (request.method(), request.uri().path()) != (&Method::POST, PATH) {
                reports.note_call(id, request_metadata(request.headers().get(METADATA_HEADER)));
                return router(request);
            }
            let reports = reports.clone();
            async move {
                let body =
                    tokio::time::timeout(timeouts::STALL, Limited::new(request.into_body(), MAX_REPORT).collect());
                let mut response = Response::default();
                match body.await.ok().and_then(|body| serde_json::from_slice(&body.ok()?.to_bytes()).ok()) {
                    Some(report) => reports.take(id, report).await,
                    None => *response.status_mut() = StatusCode::BAD_REQUEST,
                }
                response
            }
            .boxed()
        })
    }

    fn note_call(&self, id: u64, client: RequestMetadata) {
        let mut invocations = self.invocations.lock();
        let known = invocations.get_or_insert_mut(id, Vec::new);
        let is_new = known.iter().all(|it| invocation(it) != invocation(&client));
        if is_new && !invocation(&client).is_empty() && known.len() < MOST_INVOCATIONS {
            known.push(client);
        }
    }

    async fn take(&self, id: u64, Report { line, exit, workspace }: Report) {
        let invocations = self.invocations.lock().pop(&id).unwrap_or_default();
        let (named, mut builds) = (self.recorders.named(), Vec::new());
        for client in &invocations {
            builds.extend(named.iter().filter(|build| build.identity.invocation == invocation(client)).cloned());
        }
        // A command that fails before its first action has asked the cache nothing, and is listed all the same.
        if builds.is_empty() {
            let client = invocations.last().cloned().unwrap_or_else(|| RequestMetadata {
                tool_invocation_id: format!("command-{id}"),
                tool_details: Some(ToolDetails { tool_name: "bazel".into(), ..Default::default() }),
                ..Default::default()
            });
            let caller = self.cache.admin.caller();
            let instance = caller.own(&self.instance).unwrap_or_else(|_| self.instance.clone());
            builds.extend(self.recorders.build_of(&self.cache, (&instance, HashFn::Sha256), &caller, &client, false));
        }
        if let Some(logs) = &self.logs {
            let folder = log_folder(logs.path(), id);
            // Each retry writes the log anew.
            logs.attach_all(&folder, exit.after, &builds[builds.len().saturating_sub(1)..]).await;
            _ = std::fs::remove_dir_all(folder);
        }
        for build in builds {
            build.note_end(line.clone(), exit, workspace);
            // The job waits only so long. A slow cache gets the record later.
            let store = tokio::spawn(tab::on(Some(build.tab.clone()), async move { build.store(true).await }));
            _ = tokio::time::timeout(timeouts::OPTIONAL, store).await;
        }
    }
}
