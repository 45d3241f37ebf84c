//! The layer that adds clients' lookups and writes to their builds' records.

use std::sync::Arc;

use async_trait::async_trait;
use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::access::Caller;
use idlecache_shared::cache::{ActionResults, Cache, ClientLookup, ClientWrite, Lookup, ResultAhead, SharedCache};
use idlecache_shared::content::{ActionKey, ActionResult, HashFn, Instance};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::tab;

use super::recorder::Recorder;
use super::{Identity, Recorders};

struct Recording {
    recorders: Arc<Recorders>,
    next: Arc<dyn ActionResults>,
    home: SharedCache,
}

impl Recorders {
    /// The same cache, recording its builds in `home`, which is that cache without any layers.
    pub fn over(self: &Arc<Self>, cache: &Cache, home: SharedCache) -> SharedCache {
        let results = Arc::new(Recording { recorders: self.clone(), next: cache.results.clone(), home });
        Arc::new(Cache { results, ..cache.clone() })
    }

    /// The build that a call belongs to, which is started if need be. A write without an invocation id starts none.
    pub fn build_of(
        self: &Arc<Self>,
        home: &SharedCache,
        (instance, function): (&Instance, HashFn),
        caller: &Caller,
        client: &RequestMetadata,
        is_lookup: bool,
    ) -> Option<Arc<Recorder>> {
        let (identity, Recorders { shared, tabs, .. }) = (Identity::of(instance, caller, client), &**self);
        let is_named = !identity.invocation.is_empty();
        // A deployment of an earlier release has no list of builds, but keeps their records.
        let is_off = matches!(home.admin.build_list(), Err(Error::Denied(_)));
        let start = || {
            let tab = tabs.of_call(caller, &identity.invocation).filter(|_| is_named).unwrap_or_default();
            Recorder::new(&identity, function, tab, shared.clone(), home, client)
        };
        let may_start = (is_lookup || is_named) && !is_off;
        let build = if may_start { self.join(&identity, start) } else { self.known(&identity)? };
        build.note_active(home);
        tabs.note_active(caller, &build.tab, is_named);
        Some(build)
    }
}

impl Recording {
    fn build(
        &self,
        key: &ActionKey,
        caller: &Caller,
        client: &RequestMetadata,
        is_lookup: bool,
    ) -> Option<Arc<Recorder>> {
        self.recorders.build_of(&self.home, (key.instance(), key.action().function()), caller, client, is_lookup)
    }
}

#[async_trait]
impl ActionResults for Recording {
    async fn look_up(&self, asked: ClientLookup<'_>) -> Result<ActionResult> {
        let (action, client) = (asked.lookup.key.action(), asked.build.clone());
        let build = client.as_ref().and_then(|client| self.build(&asked.lookup.key, asked.caller, client, true));
        let Some((build, client)) = build.zip(client) else { return self.next.look_up(asked).await };
        let outcome = tab::on(Some(build.tab.clone()), self.next.look_up(asked)).await;
        build.add_lookup(action, &outcome, &client);
        outcome
    }

    /// It is recorded first, since a write that fails may have been stored all the same.
    async fn update(&self, mut write: ClientWrite<'_>) -> Result<()> {
        let build = self.build(&write.key, write.caller, &write.build, false);
        if let Some(build) = &build {
            build.add_write(write.key.action(), &write.result, write.command.take()).await;
        }
        tab::on(build.map(|build| build.tab.clone()).or_else(tab::current), self.next.update(write)).await
    }

    async fn get_results(&self, lookups: &[Lookup]) -> Result<Vec<Result<ActionResult>>> {
        self.next.get_results(lookups).await
    }

    async fn get_results_ahead(&self, lookups: &[Lookup]) -> Result<Vec<Option<ResultAhead>>> {
        self.next.get_results_ahead(lookups).await
    }

    async fn put_results(&self, results: Vec<(ActionKey, ActionResult)>, writer: &str) -> Result<()> {
        self.next.put_results(results, writer).await
    }

    fn check_writes(&self) -> Result<()> {
        self.next.check_writes()
    }
}
