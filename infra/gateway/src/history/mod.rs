//! Earlier builds: lists them, and says why one missed. docs/internals/history.md has the design.
//!
//! Of all that is read here, the server has verified only a build's id, instance and writer. The rest is the writer's
//! word: it may be missing, huge or false, and it is never more than text.

mod baseline;
mod build;
mod causes;
pub mod commands;
mod compare;
mod difference;
mod explanation;
mod facts;
mod finder;
mod fixes;
mod html;
mod inputs;
mod list;
pub mod log;
mod pages;
mod pairs;
mod quotes;
mod record;
mod tally;
mod text;
mod trace;

use idlecache_shared::cache::SharedCache;
use idlecache_shared::error::Result;
use idlecache_shared::tab::{self, Tab};

use self::baseline::Choice;
pub use self::build::{Build, Name, link};
pub use self::explanation::{ALARMING_SHARE, Detail, Effort, Explanation};
pub use self::finder::Finder;
pub use self::html::report;
pub use self::list::{Filter, Found, no_such_build, origins};
pub use self::pages::Pages;
pub use self::record::{BuildRecord, part_keys};
pub use self::text::{columns, table};
pub use self::trace::{Traced, Wanted};
use crate::build_records::CommandFolder;

#[derive(Clone)]
pub struct History {
    pub cache: SharedCache,
    /// On this machine, with the builds that could only read the cache.
    pub own_store: Option<SharedCache>,
    /// Stands for this machine in the origin of a build. `None` for a directory, where every build is this machine's.
    pub machine: Option<u64>,
    /// With the text of this machine's commands.
    pub commands: Option<CommandFolder>,
}

impl History {
    /// With nothing from this machine.
    pub fn of(cache: SharedCache) -> Self {
        Self { cache, own_store: None, machine: None, commands: None }
    }

    pub async fn record(&self, build: Build, memory: usize) -> Result<BuildRecord> {
        BuildRecord::read(self.home(build.name.is_local)?.clone(), build, memory).await
    }

    /// Without `against`, it chooses an earlier build. The bytes that it reads count as no build's.
    pub async fn explain(&self, build: Build, against: Option<Build>, effort: Effort) -> Result<Explanation> {
        tab::on(Tab::for_history(), async {
            let record = self.record(build, effort.memory).await?;
            match against {
                Some(against) => self.compare(&record, against, effort).await,
                None => self.compare_with_baseline(&record, effort).await,
            }
        })
        .await
    }

    async fn compare(&self, record: &BuildRecord, against: Build, effort: Effort) -> Result<Explanation> {
        compare::explain(self, record, Some(&self.record(against, effort.memory).await?), effort).await
    }

    async fn compare_with_baseline(&self, record: &BuildRecord, effort: Effort) -> Result<Explanation> {
        let Choice { best, last_good, other_platform, is_cut } = self.choose_baseline(record, effort).await?;
        let (earlier, closeness) = best.unzip();
        let mut explanation = compare::explain(self, record, earlier.as_ref(), effort).await?;
        drop(earlier);
        explanation.against_reason = closeness.map(|it| it.in_words(&record.build));
        // After an ordinary edit, the latest build remains the one to compare with, whatever that has missed.
        // So it does if an output is unstable, which only a build of the same inputs can show.
        let has_lasting_cause = explanation.alarming().is_some_and(|it| it.cause.kind != causes::Kind::UnstableOutput);
        if let Some((good, closeness)) = last_good.filter(|_| has_lasting_cause) {
            explanation = self.compare(record, good, effort).await?;
            let reason = closeness.in_words(&record.build);
            explanation.against_reason = Some(format!("it is the last in which most lookups hit; {reason}"));
        }
        if is_cut && closeness.is_none() && record.build.misses() > 0 {
            explanation.notes.push("Only the latest builds were searched. Name an older one with --against.".into());
        }
        if let Some(platform) = other_platform.filter(|_| closeness.is_none()) {
            explanation.notes.push(format!("Builds on {platform} have these targets, but platforms share no results."));
        }
        Ok(explanation)
    }

    /// The same, with the sources of both builds' hits.
    pub async fn explain_fully(&self, build: Build, against: Option<Build>, effort: Effort) -> Result<Explanation> {
        let mut explanation = self.explain(build, against, effort).await?;
        self.add_sources(std::slice::from_mut(&mut explanation.build)).await?;
        self.add_sources(explanation.against.as_mut_slice()).await.map(|()| explanation)
    }
}
