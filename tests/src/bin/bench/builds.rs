//! Builds as a CI runner makes them: with a few jobs, each through a new gateway with an empty directory. They are held
//! against an embedded server behind the same link. It runs inside the local stack.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use idlecache_tests::{Metrics, random_name};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::bazel::{Bazel, Machine};
use crate::contents::{Corpus, Item};
use crate::graph::Graph;
use crate::report::{Report, Sample};
use crate::usage::{MICRO_DOLLARS, Usage};
use crate::work::timed;
use crate::{cloud, link};

/// A gateway has stored all of a build's record after this long.
const RECORDING_TIME: Duration = Duration::from_millis(3500);

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Options {
    #[arg(long, value_delimiter = ',', action = clap::ArgAction::Set, default_value = "replay,chunks")]
    work: Vec<Work>,
    /// A directory of build outputs, which blobs are cut from
    #[arg(long, value_name = "DIR")]
    contents: PathBuf,
    /// An empty directory, for the caches and Bazel's workspace
    #[arg(long, value_name = "DIR")]
    scratch: PathBuf,
    #[arg(long, default_value_t = 3)]
    rounds: u16,
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(100..))]
    actions: u32,
    /// For `chunks`
    #[arg(long, default_value = "60MB")]
    output_size: ByteSize,
    /// Leave the server out
    #[arg(long)]
    alone: bool,
    #[command(flatten)]
    link: link::Options,
    /// Also write the report to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Work {
    /// Bazel's calls: all misses, all hits, and after an edit
    Replay,
    /// The `bazel` on PATH, with all hits
    Bazel,
    /// One large blob, read plain and then chunk by chunk
    Chunks,
    /// Builds that a record doesn't help, with and without reading ahead
    WrongGuesses,
}

#[derive(Clone, Copy, PartialEq)]
enum Cache {
    Gateway,
    GatewayWithoutReadAhead,
    Server,
}

impl Cache {
    fn name(self) -> &'static str {
        ["idlecache", "without read-ahead", "server"][self as usize]
    }
}

struct Bench<'a> {
    options: &'a Options,
    corpus: Corpus,
    /// The near ends of the links: the gateways' proxy, and the server.
    proxy: SocketAddr,
    server: SocketAddr,
    report: Report,
}

/// Starts `idlecache serve` on a directory, and returns its address.
pub async fn serve(dir: &Path, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Result<(Child, SocketAddr)> {
    let mut command = Command::new(std::env::var_os("IDLECACHE_BIN").context("set IDLECACHE_BIN")?);
    command.args(["serve", "--listen=0", "--dir"]).arg(dir);
    let mut child = prepare(&mut command).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn()?;
    let mut lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
    loop {
        if let Some((_, address)) = lines.next_line().await?.context("the cache didn't start")?.split_once("grpc://") {
            return Ok((child, address.parse()?));
        }
    }
}

pub async fn run(options: &Options) -> Result<()> {
    let (_server, address) =
        serve(&options.scratch.join(random_name()), |it| it.env_remove("IDLECACHE_UPSTREAM")).await?;
    let (server, to_server) = link::open(options.link.to(Some(address))).await?;
    let (proxy, to_cloud) = link::open(options.link.to(None)).await?;
    let _links = tokio::task::JoinSet::from_iter([to_server, to_cloud]);
    let names = [Cache::Gateway, Cache::GatewayWithoutReadAhead, Cache::Server].map(|cache| cache.name().into());
    let (corpus, report) = (Corpus::read(&options.contents)?, Report::new(names.into()));
    let mut bench = Bench { options, corpus, proxy, server, report };
    for work in &options.work {
        match work {
            Work::Replay => bench.replay().await?,
            Work::Bazel => bench.bazel().await?,
            Work::Chunks => bench.chunks().await?,
            Work::WrongGuesses => bench.wrong_guesses().await?,
        }
    }
    bench.report.publish(options.json.as_deref())
}

impl Bench<'_> {
    fn rivals(&self) -> &'static [Cache] {
        if self.options.alone { &[Cache::Gateway] } else { &[Cache::Gateway, Cache::Server] }
    }

    fn graph(&self) -> Graph {
        Graph::new(&self.corpus, self.options.actions as usize)
    }

    /// Gives `work` a new gateway, or the server. With a `row`, that is measured: all that the gateway used from its
    /// start until its record is stored, and the time of `work` alone.
    async fn turn(
        &mut self,
        row: Option<&'static str>,
        cache: Cache,
        work: impl AsyncFnOnce(&Bazel) -> Result<Vec<Duration>>,
    ) -> Result<()> {
        let stores_before = cloud::tally().await?;
        let (gateway, address) = if cache == Cache::Server {
            (None, self.server)
        } else {
            let dir = self.options.scratch.join(random_name());
            let gateway = serve(&dir, |command| {
                link::behind(self.proxy, command).env("IDLECACHE_READ_AHEAD", (cache == Cache::Gateway).to_string())
            });
            gateway.await.map(|(child, address)| (Some(child), address))?
        };
        let (machine, start) = (Machine::connect(&address.to_string(), 1, false).await, Instant::now());
        let times = work(machine.first()).await.with_context(|| format!("{row:?} on {}", cache.name()))?;
        let (time, mut usage) = (start.elapsed(), Usage(Default::default()));
        if gateway.is_some() {
            tokio::time::sleep(RECORDING_TIME).await;
            let metrics = Metrics::of(&machine.first().client).await;
            usage.0 = cloud::tally().await?;
            usage.0.iter_mut().for_each(|(name, total)| *total -= stores_before.get(name).unwrap_or(&0.0));
            usage.0.extend(metrics.usage().map(|(item, amount)| (format!("metered_{item}"), amount)));
            usage.0.insert(MICRO_DOLLARS.into(), 1e6 * metrics.dollars());
        }
        if let Some(row) = row {
            eprintln!("{row}, {}: {time:.2?}", cache.name());
            self.report.add(row, cache.name(), Sample { time, times, usage });
        }
        Ok(())
    }

    async fn build(&mut self, row: Option<&'static str>, cache: Cache, graph: &Graph, misses: usize) -> Result<()> {
        let jobs = self.options.jobs.into();
        let replay = async |bazel: &Bazel| {
            let (times, missed) = graph.replay(bazel, jobs).await?;
            ensure!(missed == misses, "{missed} actions missed, and not {misses}");
            Ok(times)
        };
        self.turn(row, cache, replay).await
    }

    async fn replay(&mut self) -> Result<()> {
        for _ in 0..self.options.rounds {
            let mut graph = self.graph();
            for (row, misses) in [("all misses", self.options.actions as usize), ("all hits", 0)] {
                for cache in self.rivals() {
                    self.build(Some(row), *cache, &graph, misses).await?;
                }
            }
            let changed = graph.edit(&self.corpus, 4..=9)?;
            eprintln!("{changed} actions changed");
            for cache in self.rivals() {
                self.build(Some("3% to 9% changed"), *cache, &graph, changed).await?;
            }
        }
        Ok(())
    }

    async fn wrong_guesses(&mut self) -> Result<()> {
        for _ in 0..self.options.rounds {
            let graph = self.graph();
            self.build(None, Cache::GatewayWithoutReadAhead, &graph, self.options.actions as usize).await?;
            // The first of these leaves the record that the second finds.
            for (row, graph) in [("all hits, no record", &graph), ("10 of its actions", &graph.sample(10))] {
                for cache in [Cache::GatewayWithoutReadAhead, Cache::Gateway] {
                    self.build(Some(row), cache, graph, 0).await?;
                }
            }
        }
        Ok(())
    }

    async fn chunks(&mut self) -> Result<()> {
        for _ in 0..self.options.rounds {
            let item = Item::new(self.corpus.fresh(self.options.output_size.0 as usize), false);
            self.turn(None, Cache::Gateway, async |bazel| timed(bazel.write(&item)).await).await?;
            self.turn(Some("plain read"), Cache::Gateway, async |bazel| timed(bazel.read(&item.digest)).await).await?;
            let in_turn = async |bazel: &Bazel| {
                for chunk in bazel.client.split(&item.digest).await? {
                    bazel.read(&chunk).await?;
                }
                Ok(())
            };
            self.turn(Some("read as chunks"), Cache::Gateway, async |bazel| timed(in_turn(bazel)).await).await?;
        }
        Ok(())
    }

    /// Bazel's server stays up, and is cleaned before each build. The first builds fill the caches and warm it up.
    async fn bazel(&mut self) -> Result<()> {
        let (workspace, jobs) = (self.options.scratch.join("workspace"), format!("--jobs={}", self.options.jobs));
        let all_hits = format!(" {} remote cache hit", self.options.actions);
        self.graph().write_workspace(&workspace)?;
        let bazel = async |arguments: &[&str]| {
            let output = Command::new("bazel").args(arguments).current_dir(&workspace).output().await?;
            let log = String::from_utf8_lossy(&output.stderr).into_owned();
            ensure!(output.status.success(), "bazel failed: {log}");
            Ok(log)
        };
        for round in 0..self.options.rounds + 2 {
            for cache in self.rivals() {
                let build = async |client: &Bazel| {
                    let (flag, start) = (format!("--remote_cache=grpc://{}", client.client.address), Instant::now());
                    let log = bazel(&["build", "//...", &jobs, &flag]).await?;
                    ensure!(round == 0 || log.contains(&all_hits), "not every action was a hit: {log}");
                    Ok(vec![start.elapsed()])
                };
                bazel(&["clean"]).await?;
                self.turn((round >= 2).then_some("Bazel, all hits"), *cache, build).await?;
            }
        }
        bazel(&["clean", "--expunge"]).await.map(drop)
    }
}
