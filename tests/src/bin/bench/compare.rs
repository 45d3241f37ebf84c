//! Runs rounds of work, with the caches taking turns.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use idlecache_tests::Client;

use crate::bazel::Machine;
use crate::contents::Corpus;
use crate::report::{Report, Sample};
use crate::usage::Usage;
use crate::work::Work;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Options {
    /// NAME=ENDPOINT[,reader=ENDPOINT][,pid=N]...[,metered=true] The others are held against the first. `reader` is the endpoint on a
    /// second machine. Each `pid` counts with its descendants. `metered` reads idlecache's /metrics at both endpoints
    #[arg(required = true, value_parser = Target::parse)]
    caches: Vec<Target>,
    #[arg(long, required = true, value_delimiter = ',', action = clap::ArgAction::Set)]
    work: Vec<Work>,
    /// A directory of build outputs, which blobs are cut from
    #[arg(long, value_name = "DIR")]
    contents: PathBuf,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Actions at once
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    #[arg(long, default_value_t = 10_000, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    pub actions: usize,
    /// For `large`
    #[arg(long, default_value = "1GiB")]
    pub large_size: ByteSize,
    /// For `next-version`
    #[arg(long, default_value = "200MB")]
    pub output_size: ByteSize,
    /// As Bazel's --remote_cache_compression
    #[arg(long)]
    pub zstd: bool,
    /// Also write the report to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

#[derive(Clone)]
struct Target {
    name: String,
    writer: String,
    reader: String,
    pids: Vec<u32>,
    is_metered: bool,
}

impl Target {
    fn parse(text: &str) -> Result<Self> {
        let mut pairs = text.split(',').map(|pair| pair.split_once('=').context("expected NAME=ENDPOINT"));
        let (name, endpoint) = pairs.next().context("it is empty")??;
        let mut target = Self {
            name: name.into(),
            writer: endpoint.into(),
            reader: endpoint.into(),
            pids: Vec::new(),
            is_metered: false,
        };
        for pair in pairs {
            match pair? {
                ("reader", endpoint) => target.reader = endpoint.into(),
                ("pid", pid) => target.pids.push(pid.parse().context("a pid is a number")?),
                ("metered", value) => target.is_metered = value.parse()?,
                (other, _) => bail!("{other} is not reader, pid or metered"),
            }
        }
        Ok(target)
    }
}

pub struct Cache {
    name: String,
    pub pids: Vec<u32>,
    pub metered: Vec<Client>,
    pub writer: Machine,
    pub reader: Machine,
}

pub struct Round<'a> {
    pub caches: &'a [Cache],
    number: usize,
    report: &'a mut Report,
}

impl Round<'_> {
    /// Measures `work` on each cache, starting with another in each round. It returns the time of each of its items.
    pub async fn measure(
        &mut self,
        row: &'static str,
        work: impl AsyncFn(&Cache) -> Result<Vec<Duration>>,
    ) -> Result<()> {
        for cache in self.caches.iter().cycle().skip(self.number).take(self.caches.len()) {
            let name = &cache.name;
            // No cache should pay for the writes that another left to the kernel.
            std::process::Command::new("sync").status()?;
            let (before, start) = (Usage::begin(cache).await?, Instant::now());
            let times = work(cache).await.with_context(|| format!("{row} on {name}"))?;
            let time = start.elapsed();
            eprintln!("round {}, {row}, {name}: {time:.2?}", self.number + 1);
            self.report.add(row, name, Sample { time, times, usage: Usage::since(&before, cache).await? });
        }
        Ok(())
    }
}

pub async fn run(options: &Options) -> Result<()> {
    ensure!(options.large_size.0 > 0 && options.output_size.0 > 0, "a size must be above 0");
    let (corpus, mut caches) = (Corpus::read(&options.contents)?, Vec::new());
    for target in options.caches.iter().cloned() {
        let connect = |endpoint| Machine::connect(endpoint, options.jobs.into(), options.zstd);
        let (writer, reader) = (connect(&target.writer).await, connect(&target.reader).await);
        let mut metered = vec![writer.first().client.clone(), reader.first().client.clone()];
        metered.dedup_by_key(|client| client.address.clone());
        metered.retain(|_| target.is_metered);
        caches.push(Cache { name: target.name, pids: target.pids, metered, writer, reader });
    }
    let mut report = Report::new(options.caches.iter().map(|target| target.name.clone()).collect());
    for work in &options.work {
        for number in 0..options.rounds.into() {
            work.run(&mut Round { caches: &caches, number, report: &mut report }, &corpus, options).await?;
        }
    }
    report.publish(options.json.as_deref())
}
