//! `idlecache builds` and `idlecache explain`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use idlecache_gateway::backend::StorageKind;
use idlecache_gateway::history::{self, Detail, Effort, Filter};
use idlecache_shared::clock::{Clock, Seconds, SystemClock};
use idlecache_shared::content::Instance;
use idlecache_shared::error::printable_json;
use idlecache_shared::limits::MIB;
use idlecache_shared::settings;

use crate::origin;
use crate::storage::Storage;

/// A file explains this many of its builds at most.
const EXPLAINED_IN_FILE: usize = 20;
/// Where reads are billed. Each miss takes up to four, so this many cost a tenth of a cent at most.
const SAMPLE: usize = 2000;
/// For each record and each log. That is enough for a million actions, and a smaller build takes only what it needs.
pub const MEMORY: usize = 1024 * MIB;

#[derive(clap::Args)]
pub struct Builds {
    /// Only the builds of this instance [default: of all]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Instance::new(name.trim()))]
    instance: Option<Instance>,

    /// Only the builds of this branch
    #[arg(long, value_name = "NAME")]
    branch: Option<String>,

    /// Only the builds of this writer: as it is listed, or the name of its token or rule
    #[arg(long, value_name = "NAME")]
    writer: Option<String>,

    /// Only the builds of this commit, or of those whose hash starts so
    #[arg(long, value_name = "HASH")]
    commit: Option<String>,

    /// Only the builds since then, like 12h, 7d or 2027-03-01
    #[arg(long, value_name = "WHEN", value_parser = |text: &str| settings::since(text, SystemClock.now()))]
    since: Option<Seconds>,

    /// The most builds to list [default: 20; 1000 with --html]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=20_000))]
    limit: Option<u32>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Write a page with charts, and with the causes of the latest builds' misses
    #[arg(long, value_name = "FILE", value_parser = settings::path, conflicts_with = "json")]
    html: Option<PathBuf>,

    #[command(flatten)]
    storage: Storage,
}

impl Builds {
    pub async fn run(self) -> Result<()> {
        let history = self.storage.history().await?;
        let [branch, writer, commit] = [self.branch, self.writer, self.commit].map(|it| Some(it?.trim().to_owned()));
        let filter = Filter { instance: self.instance, branch, writer, commit, since: self.since.unwrap_or(0) };
        let mut found =
            history.list(&filter, self.limit.unwrap_or(if self.html.is_some() { 1000 } else { 20 }) as usize).await?;
        if let Some(path) = &self.html {
            let mut explanations = Vec::new();
            for build in found.builds.iter().filter(|build| build.misses() > 0).take(EXPLAINED_IN_FILE) {
                explanations.push(history.explain_fully(build.clone(), None, Effort::LIGHT).await?);
            }
            let page = history::report(&found, &explanations, SystemClock.now());
            return std::fs::write(path, page).with_context(|| format!("can't write {}", path.display()));
        }
        if self.json {
            history.add_sources(&mut found.builds).await?;
        }
        let text = match (self.json, found.builds.is_empty()) {
            (true, _) => printable_json(&serde_json::json!({"builds": found.builds, "may_have_more": found.is_cut})),
            (_, true) if found.is_cut => format!("None of the latest builds in {} matches.\n", self.storage.place()),
            (_, true) => format!("There is no such build in {}.\n", self.storage.place()),
            _ => history::table(&found.builds),
        };
        Ok(std::io::stdout().write_all(text.as_bytes())?)
    }
}

#[derive(clap::Args)]
pub struct Explain {
    /// As `idlecache builds` names it, or Bazel's invocation id [default: the last of this job, or else of this workspace]
    build: Option<String>,

    /// The build to compare it with [default: the closest earlier one of the same tool and platform]
    #[arg(long, value_name = "BUILD")]
    against: Option<String>,

    /// Read the command of every action that changed. Otherwise, unless the cache is a directory, 2,000 stand for all
    #[arg(long)]
    all: bool,

    /// Show the values of the variables that changed, as far as this machine has them. They may be secrets
    #[arg(long)]
    show_values: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    storage: Storage,
}

impl Explain {
    pub async fn run(self) -> Result<()> {
        let history = self.storage.history().await?;
        let (build, note) = match &self.build {
            Some(name) => (history.find(name).await?, None),
            None => history.last_build(origin::site()).await?,
        };
        let against = match &self.against {
            Some(name) => Some(history.find(name).await?),
            None => None,
        };
        let effort = Effort {
            sample: if self.all || self.storage.kind() == StorageKind::Directory { usize::MAX } else { SAMPLE },
            memory: MEMORY,
            detail: if self.show_values { Detail::Values } else { Detail::Arguments },
            is_hurried: false,
        };
        let mut explanation = history.explain_fully(build, against, effort).await?;
        explanation.notes.extend(note.map(String::from));
        let text = if self.json { printable_json(&explanation) } else { explanation.in_words() };
        Ok(std::io::stdout().write_all(text.as_bytes())?)
    }
}
