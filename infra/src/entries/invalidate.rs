//! `idlecache invalidate`.

use std::io::Write;

use anyhow::{Result, ensure};
use idlecache_shared::cache::Subject;
use idlecache_shared::content::{ActionKey, Digest};
use idlecache_shared::error::{Error, printable};

use super::{InstanceName, Named, open};
use crate::history::MEMORY;
use crate::storage::Storage;

#[derive(clap::Args)]
pub struct Invalidate {
    /// Only this action's result: HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256
    #[arg(long, value_name = "DIGEST", value_parser = Named::parse)]
    action: Option<Named>,

    /// Only the results that this build stored, in its own instance. `idlecache builds` names it
    #[arg(long, value_name = "BUILD", conflicts_with = "action")]
    build: Option<String>,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    storage: Storage,
}

impl Invalidate {
    pub async fn run(self) -> Result<()> {
        let (instance, place) = (&self.name.instance, self.storage.place());
        let subject = match (&self.action, &self.build) {
            (Some(action), _) => self.invalidate_action(action.hash).await?,
            (_, Some(build)) => self.invalidate_build(build).await?,
            _ => {
                open(&self.storage).await?.invalidate(instance.clone()).await?;
                format!("Every earlier result of the instance {:?}", instance.as_str())
            }
        };
        Ok(writeln!(std::io::stdout(), "{} in {place} is now a miss.", printable(&subject))?)
    }

    /// A mistyped hash or instance must not pass for a success.
    async fn invalidate_action(&self, action: Digest) -> Result<String> {
        let (cache, instance) = (open(&self.storage).await?, &self.name.instance);
        let subject = format!("result of {} for the instance {:?}", action.hex(), instance.as_str());
        match cache.describe(Subject::Result(ActionKey::at(instance.clone(), action))).await {
            Err(absent @ Error::NotFound(_)) => {
                ensure!(absent.is_invalidated(), "{} has no {subject}", self.storage.place())
            }
            found => _ = found?,
        }
        cache.invalidate_results(instance.clone(), &[action]).await?;
        Ok(format!("The {subject}"))
    }

    async fn invalidate_build(&self, name: &str) -> Result<String> {
        let history = self.storage.history().await?;
        let (build, mut count, mut is_whole) = (history.find(name).await?, 0, true);
        for part in history.with_continuations(build.clone()).await? {
            let record = history.record(part, MEMORY).await?;
            history
                .cache
                .invalidate_results(build.instance.clone(), &Vec::from_iter(record.writes.keys().copied()))
                .await?;
            (count, is_whole) = (count + record.writes.len(), is_whole && record.is_whole);
        }
        let (name, instance) = (build.name, build.instance.as_str());
        ensure!(
            is_whole,
            "{count} results are now misses, but the record of {name} is not whole, so the build may have stored more; \
             to be sure, invalidate its instance {instance:?}"
        );
        Ok(format!("Each of the {count} results that the build {name} stored for the instance {instance:?}"))
    }
}
