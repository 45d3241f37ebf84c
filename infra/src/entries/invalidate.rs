//! `idlecache invalidate`.

use std::io::{IsTerminal, Write};

use anyhow::{Result, bail, ensure};
use idlecache_gateway::history::{Filter, Found, History};
use idlecache_gateway::stats::counted;
use idlecache_shared::cache::{SharedCache, Subject};
use idlecache_shared::content::ActionKey;
use idlecache_shared::error::{Error, printable, quoted};

use super::{InstanceName, Named, invalidate_build, open, tool_keys};
use crate::environment::is_set;
use crate::storage::Storage;

const MOST_BUILDS: usize = 1000;

#[derive(clap::Args)]
pub struct Invalidate {
    /// Only this action's result: HASH or HASH/SIZE, with blake3/ in front if it is not SHA-256; or the key that Turborepo, Nx, Gradle or ccache shows
    #[arg(long, value_name = "DIGEST")]
    action: Option<String>,

    /// Only the results that this build stored: its name in `idlecache builds`, or its invocation id. One that isn't listed needs its --instance
    #[arg(long, value_name = "BUILD", conflicts_with = "action")]
    build: Option<String>,

    /// Say what would go, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// On a terminal, don't ask before a whole instance is invalidated
    #[arg(long, short)]
    yes: bool,

    #[command(flatten)]
    name: InstanceName,

    #[command(flatten)]
    storage: Storage,
}

impl Invalidate {
    pub async fn run(self) -> Result<()> {
        let subject = match (&self.action, &self.build) {
            (Some(action), _) => self.invalidate_action(&open(&self.storage).await?, action).await?,
            (_, Some(build)) => {
                return invalidate_build::run(&self.storage, build.trim(), &self.name.instance, self.dry_run).await;
            }
            _ => self.invalidate_instance(open(&self.storage).await?).await?,
        };
        let verb = if self.dry_run { "would become" } else { "is now" };
        Ok(writeln!(std::io::stdout(), "{} in {} {verb} a miss.", printable(&subject), self.storage.place())?)
    }

    async fn invalidate_instance(&self, cache: SharedCache) -> Result<String> {
        let (instance, place) = (&self.name.instance, self.storage.place());
        cache.admin.caller().permit_write_to(instance)?;
        let subject = format!("Every earlier result of the instance {:?}", instance.as_str());
        // A CI system may give its jobs a terminal.
        let asks = !self.yes
            && !self.dry_run
            && !is_set("CI")
            && std::io::stdin().is_terminal()
            && std::io::stderr().is_terminal();
        let (history, filter) =
            (History::of(cache.clone()), Filter { instance: Some(instance.clone()), ..Filter::default() });
        let most = if asks || self.dry_run { MOST_BUILDS } else { 1 };
        // Without a history, there is nothing to go by.
        match tokio::time::timeout(idlecache_shared::timeouts::SLOW, history.list(&filter, most)).await {
            Ok(Ok(found)) if found.builds.is_empty() => {
                writeln!(
                    std::io::stderr(),
                    "warning: no listed build has used the instance {:?}; check its name against `idlecache builds`",
                    instance.as_str()
                )?;
            }
            Ok(Ok(found)) if most > 1 => writeln!(std::io::stderr(), "{}", in_words(&found))?,
            _ => {}
        }
        if asks {
            write!(std::io::stderr(), "{subject} in {place} will become a miss, for good. Go on? [y/N] ")?;
            let mut answer = String::new();
            std::io::stdin().read_line(&mut answer)?;
            ensure!(["y", "yes"].contains(&&*answer.trim().to_lowercase()), "nothing was invalidated");
        }
        if !self.dry_run {
            cache.admin.invalidate(instance.clone()).await?;
        }
        Ok(subject)
    }

    /// A mistyped hash or instance must not pass for a success.
    async fn invalidate_action(&self, cache: &SharedCache, text: &str) -> Result<String> {
        let (instance, place) = (&self.name.instance, self.storage.place());
        let subject = |name: String| format!("result of {name} for the instance {:?}", instance.as_str());
        let (actions, subject) = match Named::parse(text) {
            Ok(Named { hash, .. }) => {
                match cache.admin.describe(Subject::Result(ActionKey::at(instance.clone(), hash))).await {
                    Err(Error::NotFound(_)) => bail!("{place} has no {}", subject(hash.hex())),
                    Err(error) if !error.is_miss() => bail!(error),
                    _ => (vec![hash], subject(hash.hex())),
                }
            }
            Err(cause) => {
                let (keys, subject) = (
                    tool_keys::find(cache, instance, text).await?,
                    subject(format!("the key {}", quoted(text.trim()))),
                );
                ensure!(!keys.is_empty(), "{place} has no {subject}, and that is no digest either: {cause}");
                (keys.iter().map(ActionKey::action).collect(), subject)
            }
        };
        if !self.dry_run {
            cache.admin.invalidate_results(instance.clone(), &actions).await?;
        }
        Ok(format!("The {subject}"))
    }
}

fn in_words(Found { builds, is_cut }: &Found) -> String {
    let results =
        builds.iter().filter(|build| !build.is_invalidated).map(|build| u64::from(build.summary.writes)).sum();
    let (at_least, latest) = (if *is_cut { "At least " } else { "" }, builds[0].name);
    format!(
        "{at_least}{} stored {} there. The latest is {latest}.",
        counted(builds.len() as u64, "listed build"),
        counted(results, "result")
    )
}
