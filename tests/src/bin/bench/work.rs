//! The kinds of work. Each makes new data for a round, and gives the same to every cache.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use idlecache_proto::reapi::Digest;
use idlecache_tests::{Blob, random_bytes};

use crate::bazel::{Action, Machine, Step};
use crate::compare::{Options, Round};
use crate::contents::{Corpus, Item, SMALL};

/// The most that Bazel asks about in one call.
const DIGESTS_PER_FIND: usize = 15_000;
const REPEATED_FINDS: usize = 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Work {
    /// Writes and reads of blobs of up to 100 kB, hits, and FindMissingBlobs
    Small,
    /// A write and a read of one blob of random bytes
    Large,
    /// A cold build, and then on the second machine FindMissingBlobs and a warm build
    Build,
    /// An output with three small insertions, up from one machine and down to the other. Both had the one before
    NextVersion,
}

impl Work {
    pub async fn run(self, round: &mut Round<'_>, corpus: &Corpus, options: &Options) -> Result<()> {
        match self {
            Self::Small => small(round, corpus, options).await,
            Self::Large => large(round, options).await,
            Self::Build => build(round, corpus, options).await,
            Self::NextVersion => next_version(round, corpus, options).await,
        }
    }
}

fn actions(corpus: &Corpus, share: f64, options: &Options) -> Arc<Vec<Action>> {
    let action = |output| Action::new(corpus, output, options.zstd);
    Arc::new(corpus.sample(options.actions, share, options.zstd).into_iter().map(action).collect())
}

pub async fn timed(work: impl Future<Output = Result<()>>) -> Result<Vec<Duration>> {
    let start = Instant::now();
    work.await.map(|()| vec![start.elapsed()])
}

async fn small(round: &mut Round<'_>, corpus: &Corpus, options: &Options) -> Result<()> {
    let actions = actions(corpus, SMALL, options);
    round.measure("small writes", async |cache| cache.writer.each(&actions, Step::WriteOutput).await).await?;
    round.measure("small reads", async |cache| cache.reader.each(&actions, Step::ReadOutput).await).await?;
    for cache in round.caches {
        cache.writer.each(&actions, Step::PutResult).await?;
    }
    round.measure("hits", async |cache| cache.reader.each(&actions, Step::Hit).await).await?;
    find_missing(round, &actions, REPEATED_FINDS).await
}

/// Half of each call's digests are of these outputs, and the other half are new.
async fn find_missing(round: &mut Round<'_>, actions: &[Action], calls: usize) -> Result<()> {
    let question = |_| {
        let present = actions.iter().take(DIGESTS_PER_FIND / 2).map(|action| action.output.digest.clone());
        let absent: Vec<Digest> = present.clone().map(|_| Blob::new(random_bytes(16)).digest).collect();
        (present.zip(absent.clone()).flat_map(<[Digest; 2]>::from).collect(), absent.into_iter().collect())
    };
    let questions: Vec<(Vec<Digest>, HashSet<Digest>)> = (0..calls).map(question).collect();
    let ask = async |machine: &Machine| {
        let mut times = Vec::new();
        for (digests, absent) in &questions {
            let start = Instant::now();
            let missing = machine.first().client.missing(digests).await?;
            times.push(start.elapsed());
            let is_right = missing.len() == absent.len() && missing.iter().all(|digest| absent.contains(digest));
            ensure!(is_right, "FindMissingBlobs gave {} digests, and not the absent {}", missing.len(), absent.len());
        }
        Ok(times)
    };
    round.measure("FindMissingBlobs", async |cache| ask(&cache.reader).await).await
}

async fn large(round: &mut Round<'_>, options: &Options) -> Result<()> {
    let mut bytes = vec![0; options.large_size.0 as usize];
    blake3::Hasher::new().update(&random_bytes(32)).finalize_xof().fill(&mut bytes);
    let item = Item::new(bytes, options.zstd);
    round.measure("large write", async |cache| timed(cache.writer.first().write(&item)).await).await?;
    round.measure("large read", async |cache| timed(cache.reader.first().read(&item.digest)).await).await
}

async fn build(round: &mut Round<'_>, corpus: &Corpus, options: &Options) -> Result<()> {
    let actions = actions(corpus, 1.0, options);
    round.measure("cold build", async |cache| cache.writer.each(&actions, Step::Cold).await).await?;
    // Once, since a gateway would answer a second call from memory.
    find_missing(round, &actions, 1).await?;
    round.measure("warm build", async |cache| cache.reader.each(&actions, Step::Warm).await).await
}

async fn next_version(round: &mut Round<'_>, corpus: &Corpus, options: &Options) -> Result<()> {
    let mut bytes = corpus.fresh(options.output_size.0 as usize);
    let before = Item::new(bytes.clone(), options.zstd);
    for cache in round.caches {
        cache.writer.first().write(&before).await?;
        cache.reader.first().read(&before.digest).await?;
    }
    for _ in 0..3 {
        let at = fastrand::usize(..=bytes.len());
        bytes.splice(at..at, random_bytes(64));
    }
    let next = Item::new(bytes, options.zstd);
    round.measure("next version up", async |cache| timed(cache.writer.first().write(&next)).await).await?;
    round.measure("next version down", async |cache| timed(cache.reader.first().read(&next.digest)).await).await
}
