//! The gateway's cache: a client of the functions that sends as few calls and bytes as it can.

mod admin;
mod batcher;
mod budget;
mod client;
mod credentials;
mod deltas;
mod diagnosis;
mod downloads;
mod greeting;
mod grpc_web;
mod link;
mod local;
mod packs;
mod presence;
mod presigned;
mod probes;
mod recent;
mod results;
mod siblings;
mod transport;
mod uploads;

use std::sync::Arc;

use idlecache_shared::access::Token;
use idlecache_shared::cache::{Cache, SharedCache};
use idlecache_shared::clock::Clock;
use idlecache_shared::error::Error;

use self::admin::Admin;
use self::client::Class;
pub use self::client::Client;
pub use self::credentials::{Credentials, TokenSource};
pub use self::deltas::DeltaMode;
use self::deltas::{Bases, Deltas};
use self::downloads::Downloads;
pub use self::greeting::{Greeting, StoreNames, parse_url};
pub use self::local::LocalCache;
use self::presence::Presence;
use self::presigned::PresignedReads;
use self::recent::Recent;
use self::results::Results;
pub use self::transport::{Https, Transport, crypto_provider, http_client};
use self::uploads::Uploads;
use crate::early_blobs::EarlyBlobs;

/// A deployment, as one token sees it.
pub struct Upstream {
    pub client: Arc<Client>,
    pub cache: SharedCache,
    commons: Commons,
}

/// What all tokens share: only what they know of blobs, which every reader may read.
#[derive(Clone)]
struct Commons {
    bases: Option<Arc<Bases>>,
    recent: Arc<Recent>,
    links: Arc<PresignedReads>,
    early: Arc<EarlyBlobs>,
}

impl Upstream {
    pub fn new(client: Arc<Client>, local: Option<LocalCache>, deltas: DeltaMode, clock: Arc<dyn Clock>) -> Self {
        let (bases, links) =
            (local.map(|it| Bases::new(deltas, it)), Arc::new(PresignedReads::new(client.transport())));
        let (recent, early) = (Arc::new(Recent::new(clock.clone())), EarlyBlobs::new(clock));
        Self::assemble(client, Commons { bases, recent, links, early })
    }

    /// The same cache for another caller, whose calls go in batches of their own. It may be used only once upstream has
    /// accepted the token.
    pub fn with_token(&self, token: Token) -> Self {
        Self::assemble(Arc::new(self.client.with_token(token)), self.commons.clone())
    }

    pub fn early_blobs(&self) -> Arc<EarlyBlobs> {
        self.commons.early.clone()
    }

    fn assemble(client: Arc<Client>, commons: Commons) -> Self {
        let presence = Presence::new(&client, commons.recent.clone());
        let deltas = Deltas::new(&client, commons.bases.clone());
        let reads = Downloads::new(&client, presence.clone(), deltas.clone(), &commons);
        let writes = Uploads::new(&client, presence, deltas);
        let results = Arc::new(Results::new(&client, commons.recent.clone(), reads.clone(), writes.clone()));
        let admin = Arc::new(Admin { client: client.clone(), reads: reads.clone() });
        Self { client, cache: Arc::new(Cache { reads, writes, results, admin, diversion: None }), commons }
    }
}

/// A bad reply is a fault of upstream, not of the caller's request.
fn garbled(cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("upstream's reply is garbled: {cause}"))
}
