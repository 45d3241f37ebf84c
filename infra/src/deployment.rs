//! The flags that name a deployment and the token for it.

use std::sync::Arc;

use anyhow::Result;
use idlecache_gateway::upstream::{Client, Credentials, parse_url};
use idlecache_shared::access::Token;
use idlecache_shared::clock::SystemClock;

use crate::identity::Identity;

#[derive(clap::Args)]
#[command(next_help_heading = "Deployment")]
pub struct Deployment {
    /// The URL of a deployment's functions. The token is IDLECACHE_TOKEN, or comes from where the next flags say
    #[arg(long, env = "IDLECACHE_UPSTREAM", value_name = "URL")]
    upstream: Option<String>,

    #[command(flatten)]
    identity: Identity,
}

/// Whose token a gateway's calls carry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Acting {
    AsItself,
    /// It has none of its own.
    OnlyForCallers,
}

impl Deployment {
    pub fn is_named(&self) -> bool {
        self.upstream.is_some()
    }

    /// The same however it was typed. `None` if it is malformed.
    pub fn url(&self) -> Option<String> {
        Some(parse_url(self.upstream.as_ref()?).ok()?.as_str().trim_end_matches('/').to_owned())
    }

    /// `None` without `--upstream`.
    pub async fn client(&self, acting: Acting) -> Result<Option<Arc<Client>>> {
        // Parsed here, since clap would repeat a bad value, and with it any password in it.
        let Some(url) = &self.upstream else { return Ok(None) };
        let url = parse_url(url).map_err(anyhow::Error::msg)?;
        let credentials = match acting {
            Acting::AsItself => self.identity.credentials().await?,
            Acting::OnlyForCallers => {
                Credentials::new(Box::new(Token::read(b"none").map_err(anyhow::Error::msg)?), Arc::new(SystemClock))
            }
        };
        Ok(Some(Arc::new(Client::new(&url, credentials)?)))
    }
}
