//! Versions of real outputs, up through one gateway and down through another, with each setting of `--deltas`. Each
//! version has new gateways, on the directories that the last ones left. It runs inside the local stack.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use idlecache_tests::{Metrics, random_name};

use crate::bazel::{Bazel, Machine};
use crate::builds::serve;
use crate::contents::{Item, files_in};
use crate::link;

#[derive(clap::Args)]
pub struct Options {
    /// It has a folder for each version. They are taken in the order of their names
    dir: PathBuf,
    /// An empty directory, for the gateways
    #[arg(long, value_name = "DIR")]
    scratch: PathBuf,
    /// The gateways' setting
    #[arg(long, default_value = "auto")]
    deltas: String,
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    #[command(flatten)]
    link: link::Options,
}

/// What one direction took.
#[derive(Clone, Copy, Default)]
struct Cost {
    seconds: f64,
    /// All that crossed the link, both ways, with headers.
    bytes: u64,
    /// For a runner outside AWS.
    dollars: f64,
}

struct Bench<'a> {
    options: &'a Options,
    proxy: SocketAddr,
}

impl Bench<'_> {
    async fn turn(&self, dir: &Path, items: &[Item], work: impl AsyncFn(&Bazel, &Item) -> Result<()>) -> Result<Cost> {
        let before = link::carried();
        let (_gateway, address) =
            serve(dir, |it| link::behind(self.proxy, it).args(["--deltas", &self.options.deltas])).await?;
        let (machine, start) = (Machine::connect(&address.to_string(), 1, false).await, Instant::now());
        let each = stream::iter(items).map(|item| work(machine.first(), item));
        each.buffer_unordered(self.options.jobs.into()).try_collect::<()>().await?;
        let (seconds, metrics) = (start.elapsed().as_secs_f64(), Metrics::of(&machine.first().client).await);
        Ok(Cost { seconds, bytes: link::carried() - before, dollars: metrics.dollars() })
    }
}

fn print(name: &str, zstd: usize, costs: [Cost; 2]) {
    let cells = costs.map(|Cost { seconds, bytes, dollars }| {
        format!("{:.2} | {:.1} | {seconds:.2} | {:.0}", bytes as f64 / 1e6, zstd as f64 / bytes as f64, 1e6 * dollars)
    });
    println!("| {name} | {:.2} | {} |", zstd as f64 / 1e6, cells.join(" | "));
}

pub async fn run(options: &Options) -> Result<()> {
    let (proxy, link) = link::open(options.link.to(None)).await?;
    let (_link, bench) = (tokio::task::JoinSet::from_iter([link]), Bench { options, proxy });
    let mut folders: Vec<PathBuf> = options.dir.read_dir()?.map(|it| Ok(it?.path())).collect::<Result<_>>()?;
    folders.sort();
    ensure!(folders.len() > 1, "{} needs a folder for each of two versions or more", options.dir.display());
    let [writer, reader] = [(); 2].map(|()| options.scratch.join(random_name()));
    let (mut seen, mut all_zstd, mut all) = (std::collections::HashSet::new(), 0, [Cost::default(); 2]);
    println!("| Version | zstd, MB | Up, MB | Fewer | s | Micro-dollars | Down, MB | Fewer | s | Micro-dollars |");
    println!("|---|{}", "--:|".repeat(9));
    for (number, folder) in folders.iter().enumerate() {
        let (mut items, mut zstd) = (Vec::new(), 0);
        for bytes in files_in(folder)?.into_iter().map(std::fs::read) {
            let (bytes, item) = bytes.map(|bytes| (bytes.clone(), Item::new(bytes, false)))?;
            // Any cache skips a file that it has.
            if seen.insert(item.digest.clone()) {
                zstd += zstd::bulk::compress(&bytes, 3)?.len().min(bytes.len());
                items.push(item);
            }
        }
        if items.is_empty() {
            continue;
        }
        let upload = async |bazel: &Bazel, item: &Item| {
            ensure!(!bazel.client.has(&item.digest).await, "the cache is not empty");
            bazel.write(item).await
        };
        let up = bench.turn(&writer, &items, upload).await?;
        let costs = [up, bench.turn(&reader, &items, async |bazel, item| bazel.read(&item.digest).await).await?];
        print(&folder.file_name().unwrap_or_default().to_string_lossy(), zstd, costs);
        if number > 0 {
            all_zstd += zstd;
            for (all, cost) in all.iter_mut().zip(costs) {
                *all = Cost {
                    seconds: all.seconds + cost.seconds,
                    bytes: all.bytes + cost.bytes,
                    dollars: all.dollars + cost.dollars,
                };
            }
        }
    }
    print("all but the first", all_zstd, all);
    Ok(())
}
