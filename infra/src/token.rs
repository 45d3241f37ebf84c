//! `idlecache token`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use idlecache_gateway::token_folder::TokenFolder;
use idlecache_shared::access::{Grant, GrantStore, Rights, Token, TokenName, parse_prefix};
use idlecache_shared::clock::{Clock, Seconds, SystemClock, date};
use idlecache_shared::content::Instance;
use idlecache_shared::settings;
use idlecache_shared::store::aws::Aws;

#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Print a new token. Only its hash is stored, so it can't be shown again
    Create {
        #[arg(value_parser = TokenName::parse)]
        name: TokenName,
        /// Let it write. Whoever holds such a token can put code into everyone's builds
        #[arg(long)]
        write: bool,
        /// Let it write results only to this instance and those below it. Its misses there fall back to the rest of the name
        #[arg(long, value_name = "NAME", value_parser = parse_prefix)]
        instance_prefix: Option<Instance>,
        /// When it ends: a duration like 90d, or a date like 2027-03-01 [default: never]
        #[arg(long, value_name = "WHEN", value_parser = |text: &str| settings::expiry(text, SystemClock.now()))]
        expires: Option<Seconds>,
        #[command(flatten)]
        place: Place,
    },
    /// List the tokens' names, rights, dates and limits
    List(Place),
    /// End a token, within a minute
    Revoke {
        #[arg(value_parser = TokenName::parse)]
        name: TokenName,
        #[command(flatten)]
        place: Place,
    },
}

#[derive(clap::Args)]
pub struct Place {
    /// The deployment's DynamoDB table
    #[arg(long, env = "IDLECACHE_TABLE", value_parser = settings::table)]
    table: Option<String>,

    /// Instead, the directory of `idlecache serve --require-auth` [default: IDLECACHE_DIR, if there is no table]
    #[arg(long, value_parser = settings::path)]
    dir: Option<PathBuf>,
}

impl Place {
    async fn open(&self) -> Result<Box<dyn GrantStore>> {
        let Some(name) = self.table.as_ref().filter(|_| self.dir.is_none()) else {
            let dir = self.dir.clone().or_else(|| settings::path(&std::env::var("IDLECACHE_DIR").ok()?).ok());
            return Ok(Box::new(TokenFolder::of(&dir.context("say where the tokens are, with --table or --dir")?)));
        };
        let table = Aws::from_env().await?.table(name);
        ensure!(table.exists().await?, "the table {name} doesn't exist; check its name and the region");
        Ok(Box::new(table))
    }
}

impl TokenCommand {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Create { name, write, instance_prefix, expires, place } => {
                let (token, rights) = (Token::generate(&name)?, if write { Rights::Write } else { Rights::Read });
                let grant =
                    Grant { hash: token.hash(), rights, created: SystemClock.now(), prefix: instance_prefix, expires };
                let added = place.open().await?.add_grant(&name, &grant).await?;
                ensure!(added, "a token named {name} already exists; revoke it first, or pick another name");
                writeln!(std::io::stdout(), "{}", token.expose())
                    .with_context(|| format!("revoke {name}, as it can't be printed"))
            }
            Self::List(place) => {
                let grants = place.open().await?.grants().await?;
                let width = grants.iter().map(|(name, _)| name.to_string().len()).max().unwrap_or(0);
                for (name, Grant { rights, created, prefix, expires, .. }) in grants {
                    let prefix = prefix.map(|it| format!("  below {}", it.as_str())).unwrap_or_default();
                    let (created, until) =
                        (date(created), expires.map(|it| format!("  until {}", date(it))).unwrap_or_default());
                    writeln!(std::io::stdout(), "{name:width$}  {:5}  {created}{prefix}{until}", rights.name())?;
                }
                Ok(())
            }
            Self::Revoke { name, place } => {
                let removed = place.open().await?.remove_grant(&name).await?;
                ensure!(removed, "there is no token named {name}; `idlecache token list` shows the names");
                Ok(())
            }
        }
    }
}
