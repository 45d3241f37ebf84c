//! `idlecache go-cache`: the program that Go's `GOCACHEPROG` names. It speaks JSON lines on its standard input and
//! output, and keeps Go's entries as plain HTTP entries of a server. Whatever fails there is a miss, since Go would stop
//! at an error.

mod folder;

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use idlecache_gateway::upstream::crypto_provider;
use idlecache_shared::limits::MIB;
use idlecache_shared::task::blocking;
use idlecache_shared::timeouts;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use self::folder::{Entry, Folder};

/// Of the outputs that are waiting to be uploaded. Go has to wait once there are more.
const UPLOAD_MEMORY: usize = 128 * MIB;
const UPLOADS: usize = 128;

#[derive(clap::Args)]
pub struct GoCache {
    /// Where a server keeps Go's entries
    #[arg(long)]
    url: reqwest::Url,

    /// Upload nothing
    #[arg(long)]
    read_only: bool,
}

#[derive(Deserialize)]
struct Request {
    #[serde(rename = "ID")]
    id: i64,
    #[serde(rename = "Command")]
    command: String,
    #[serde(rename = "ActionID", default)]
    action: String,
    #[serde(rename = "OutputID", default)]
    output: String,
    #[serde(rename = "BodySize", default)]
    size: u64,
}

struct Cache {
    settings: GoCache,
    folder: Folder,
    client: reqwest::Client,
    upload_memory: Arc<Semaphore>,
}

fn say(reply: &Value) {
    _ = std::io::Write::write_all(&mut std::io::stdout().lock(), format!("{reply}\n").as_bytes());
}

impl GoCache {
    pub async fn run(self) -> Result<()> {
        _ = crypto_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().read_timeout(timeouts::UPSTREAM_ATTEMPT + timeouts::CALL);
        // Reading the system's trust roots would slow every `go` command.
        let client = if self.url.scheme() == "http" { client.tls_certs_only([]) } else { client }.build()?;
        let upload_memory = Arc::new(Semaphore::new(UPLOAD_MEMORY));
        let cache = Arc::new(Cache { settings: self, folder: Folder::of_go()?, client, upload_memory });
        let (mut lines, mut calls) = (BufReader::new(tokio::io::stdin()).lines(), JoinSet::new());
        let mut next_line = async || loop {
            match lines.next_line().await? {
                Some(line) if line.is_empty() => {}
                line => return anyhow::Ok(line),
            }
        };
        say(&json!({"ID": 0, "KnownCommands": ["get", "put", "close"]}));
        while let Some(line) = next_line().await? {
            let request: Request = serde_json::from_str(&line).context("Go's request is malformed")?;
            if request.command == "close" {
                calls.join_all().await;
                cache.folder.trim();
                say(&json!({"ID": request.id}));
                break;
            }
            let body = if request.size > 0 { next_line().await?.context("a body is missing")? } else { String::new() };
            calls.spawn(cache.clone().answer(request, BASE64_STANDARD.decode(body.trim_matches('"'))?.into()));
            while calls.try_join_next().is_some() {}
        }
        Ok(())
    }
}

impl Cache {
    async fn answer(self: Arc<Self>, request: Request, body: Bytes) {
        let outcome = async {
            let action = hex::encode(BASE64_STANDARD.decode(&request.action)?);
            if request.command != "put" {
                let Some(Entry { output, path, made }) = self.get(&action).await else {
                    return Ok((json!({"Miss": true}), None));
                };
                let (id, time) =
                    (BASE64_STANDARD.encode(output.hash()), humantime::format_rfc3339_nanos(made).to_string());
                return Ok((json!({"OutputID": id, "Size": output.size(), "Time": time, "DiskPath": path}), None));
            }
            let share = body.len().clamp(UPLOAD_MEMORY / UPLOADS, UPLOAD_MEMORY) as u32;
            let memory = self.upload_memory.clone().acquire_many_owned(share).await?;
            let Entry { output, path, .. } = self.keep(&action, body.clone(), SystemTime::now()).await?;
            // Go names an output by its SHA-256, so the name needn't be stored. If it ever doesn't, nothing is shared.
            let is_shared = !self.settings.read_only && BASE64_STANDARD.encode(output.hash()) == request.output;
            anyhow::Ok((json!({"DiskPath": path}), is_shared.then_some((action, memory))))
        };
        let (mut reply, upload) = outcome.await.unwrap_or_else(|cause| (json!({"Err": format!("{cause:#}")}), None));
        reply["ID"] = request.id.into();
        say(&reply);
        if let Some((action, _memory)) = upload {
            // The server counts and reports what fails.
            _ = self.client.put(self.url(&action)).body(body).send().await;
        }
    }

    fn url(&self, action: &str) -> String {
        format!("{}/{action}", self.settings.url.as_str().trim_end_matches('/'))
    }

    async fn get(self: &Arc<Self>, action: &str) -> Option<Entry> {
        if let Some(found) = self.folder.get(action) {
            return Some(found);
        }
        let reply = self.client.get(self.url(action)).send().await.ok().filter(|it| it.status() == 200)?;
        // Its age is unknown, so it counts as old.
        self.keep(action, reply.bytes().await.ok()?, SystemTime::UNIX_EPOCH).await.ok()
    }

    async fn keep(self: &Arc<Self>, action: &str, body: Bytes, made: SystemTime) -> Result<Entry> {
        let (cache, action) = (self.clone(), action.to_owned());
        blocking(move || Ok(cache.folder.put(&action, &body, made)))
            .await?
            .context("can't write to Go's cache directory")
    }
}
