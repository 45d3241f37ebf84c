//! A client that calls as Bazel does: a stream for each blob, 16 KiB messages, and 100 jobs on each connection.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::TryFutureExt;
use futures::future::try_join_all;
use idlecache_proto::bytestream::{ReadRequest, WriteRequest};
use idlecache_proto::reapi::{ActionResult, Digest};
use idlecache_tests::results::with_files;
use idlecache_tests::{Client, Encoding, KIB, metadata, steps};
use prost::Message;
use sha2::{Digest as _, Sha256};
use tokio::task::JoinSet;
use tonic::Code;

use crate::contents::{Corpus, Item};

const MESSAGE: usize = 16 * KIB;
/// With these, a command has about 900 bytes, as one of Bazel's for C++ does.
const INCLUDES: usize = 14;
const JOBS_PER_CONNECTION: usize = 100;

/// One connection.
#[derive(Clone)]
pub struct Bazel {
    pub client: Client,
    encoding: Encoding,
}

#[derive(Clone)]
pub struct Action {
    pub action: Item,
    pub command: Item,
    pub output: Item,
    pub result: ActionResult,
}

impl Action {
    pub fn new(corpus: &Corpus, output: Item, zstd: bool) -> Self {
        let name = hex::encode(&Sha256::digest(corpus.fresh(64))[..8]);
        let mut step = steps::Step { inputs: name.clone(), ..steps::Step::new("", &format!("_objs/{name}.o")) };
        step.arguments.extend(["-O2", "-Wall", "-fPIC", "-c", &format!("src/{name}.cc")].map(String::from));
        let include = |number| format!("-Ibazel-out/k8-fastbuild/bin/external/library_{number}");
        step.arguments.extend((0..INCLUDES).map(include));
        let [action, command] = [step.action().data, step.command().encode_to_vec()].map(|it| Item::new(it, zstd));
        Self { action, command, result: with_files(std::slice::from_ref(&output.digest)), output }
    }
}

/// What to do for each action.
#[derive(Clone, Copy)]
pub enum Step {
    WriteOutput,
    ReadOutput,
    PutResult,
    Hit,
    /// All that Bazel does for an action that misses, but for running it.
    Cold,
    Warm,
}

/// A machine's connections to a cache.
pub struct Machine {
    connections: Vec<Bazel>,
    jobs: usize,
}

impl Machine {
    pub async fn connect(endpoint: &str, jobs: usize, zstd: bool) -> Self {
        let (mut connections, encoding) = (Vec::new(), if zstd { Encoding::Zstd } else { Encoding::Plain });
        for _ in 0..jobs.div_ceil(JOBS_PER_CONNECTION) {
            connections.push(Bazel { client: Client::connect(endpoint).await, encoding });
        }
        Self { connections, jobs }
    }

    /// Works through the actions with all jobs at once, and returns how long each took.
    pub async fn each(&self, actions: &Arc<Vec<Action>>, step: Step) -> Result<Vec<Duration>> {
        let (next, mut jobs) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
        for bazel in self.connections.iter().cycle().take(self.jobs) {
            let (bazel, next, actions) = (bazel.clone(), next.clone(), actions.clone());
            jobs.spawn(async move {
                let mut times = Vec::new();
                loop {
                    let (index, start) = (next.fetch_add(1, Ordering::Relaxed), Instant::now());
                    let Some(action) = actions.get(index) else { return anyhow::Ok(times) };
                    bazel.take(step, action).await?;
                    times.push(start.elapsed());
                }
            });
        }
        let mut times = Vec::new();
        while let Some(job) = jobs.join_next().await {
            times.extend(job??);
        }
        Ok(times)
    }

    pub fn first(&self) -> &Bazel {
        &self.connections[0]
    }
}

impl Bazel {
    async fn take(&self, step: Step, action: &Action) -> Result<()> {
        match step {
            Step::WriteOutput => self.write(&action.output).await,
            Step::ReadOutput => self.read(&action.output.digest).await,
            Step::PutResult => self.put_result(action).await,
            Step::Hit => self.hit(action).await,
            Step::Cold => self.miss_and_upload(action).await,
            Step::Warm => self.hit(action).and_then(|()| self.read(&action.output.digest)).await,
        }
    }

    pub async fn write(&self, item: &Item) -> Result<()> {
        let (mut name, payload) = (self.client.upload_name(&item.digest, self.encoding), item.payload.clone());
        let messages = (0..payload.len()).step_by(MESSAGE).map(move |start| {
            let end = payload.len().min(start + MESSAGE);
            let (resource_name, data) = (std::mem::take(&mut name), payload[start..end].to_vec());
            WriteRequest { resource_name, write_offset: start as i64, finish_write: end == payload.len(), data }
        });
        let committed = self.client.send_stream(futures::stream::iter(messages)).await.context("Write")?;
        let accepted = [item.payload.len() as i64, item.digest.size_bytes, -1];
        ensure!(accepted.contains(&committed), "{committed} bytes of {} were committed", item.digest.hash);
        Ok(())
    }

    /// Hashes what it reads.
    pub async fn read(&self, digest: &Digest) -> Result<()> {
        let request = ReadRequest { resource_name: self.client.read_name(digest, self.encoding), ..Default::default() };
        let mut messages = self.client.byte_stream().read(request).await.context("Read")?.into_inner();
        let mut hash = Hashing(Sha256::new());
        let mut sink: Box<dyn Write + Send> = match self.encoding {
            Encoding::Plain => Box::new(&mut hash),
            Encoding::Zstd => Box::new(zstd::stream::write::Decoder::new(&mut hash)?),
        };
        while let Some(message) = messages.message().await.context("Read")? {
            sink.write_all(&message.data)?;
        }
        sink.flush()?;
        drop(sink);
        ensure!(hex::encode(hash.0.finalize()) == digest.hash, "{} came back changed", digest.hash);
        Ok(())
    }

    async fn hit(&self, action: &Action) -> Result<()> {
        let result = self.client.result(&action.action.digest).await.context("GetActionResult")?;
        ensure!(result.output_files == action.result.output_files, "a result came back changed");
        Ok(())
    }

    async fn miss_and_upload(&self, action: &Action) -> Result<()> {
        let lookup = self.client.result(&action.action.digest).await;
        ensure!(lookup.as_ref().is_err_and(|status| status.code() == Code::NotFound), "a new action gave {lookup:?}");
        self.upload(action).await
    }

    /// All that Bazel does for an action, but for running it. Returns whether it was a hit.
    pub async fn build(&self, action: &Action, invocation: &str, target: &str) -> Result<bool> {
        let request = metadata::of_action(invocation, target, self.client.result_request(&action.action.digest));
        match self.client.action_cache().get_action_result(request).await {
            Ok(result) => {
                ensure!(result.get_ref().output_files == action.result.output_files, "a result came back changed");
                self.read(&action.output.digest).await.map(|()| true)
            }
            Err(miss) if miss.code() == Code::NotFound => self.upload(action).await.map(|()| false),
            Err(fault) => Err(fault).context("GetActionResult"),
        }
    }

    async fn upload(&self, action: &Action) -> Result<()> {
        let items = [&action.action, &action.command, &action.output];
        let missing = self.client.missing(&items.map(|item| item.digest.clone())).await.context("FindMissingBlobs")?;
        ensure!(missing.len() == items.len(), "a new blob is said to be present");
        try_join_all(items.map(|item| self.write(item))).await?;
        self.put_result(action).await
    }

    async fn put_result(&self, action: &Action) -> Result<()> {
        self.client.update_result(&action.action.digest, &action.result).await.context("UpdateActionResult")?;
        Ok(())
    }
}

struct Hashing(Sha256);

impl Write for Hashing {
    fn write(&mut self, data: &[u8]) -> std::io::Result<usize> {
        self.0.update(data);
        Ok(data.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
