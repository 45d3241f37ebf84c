//! Relays each function's calls to the stores, and writes down each kind of call once.
//!
//! Each function has endpoints of its own, so the use of a presigned URL counts for the function that signed it.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;

use crate::lambda::Variables;
use crate::relay::{self, Target};
use crate::store_call::{self, Describe};
use crate::stores::{DYNAMODB_ENDPOINT, S3_ENDPOINT, url_in};

pub struct Recorder {
    _relays: Vec<AbortOnDropHandle<()>>,
}

struct Log {
    file: File,
    written: HashSet<String>,
    /// Of the bucket and the table.
    name: String,
}

#[derive(Clone)]
struct Relay {
    function: &'static str,
    target: Target,
    describe: Describe,
    log: Arc<Mutex<Log>>,
}

impl Recorder {
    /// Points the endpoints in `variables` at itself.
    pub async fn start(path: &Path, name: &str, variables: &mut Variables) -> Result<Self> {
        let file = File::options().append(true).create(true).open(path);
        let file = file.with_context(|| format!("can't open {}", path.display()))?;
        let log = Arc::new(Mutex::new(Log { file, written: HashSet::new(), name: name.into() }));
        let stores: [(_, Describe); 2] = [(S3_ENDPOINT, store_call::s3), (DYNAMODB_ENDPOINT, store_call::dynamodb)];
        let mut relays = Vec::new();
        for (function, variables) in variables {
            for (endpoint, describe) in stores {
                let set = variables.iter().rfind(|(name, _)| name == endpoint);
                let target = Target::new(&set.map_or_else(|| url_in(endpoint), |(_, url)| url.clone()))?;
                let relay = Relay { function, target, describe, log: log.clone() };
                let (url, task) = relay::start(move |head, body| relay.clone().pass(head, body)).await?;
                variables.push((endpoint.into(), url));
                relays.push(task);
            }
        }
        Ok(Self { _relays: relays })
    }
}

impl Relay {
    async fn pass(self, head: Parts, body: Bytes) -> Result<Response<Bytes>> {
        let calls = (self.describe)(&head, &body);
        // Before the reply, which a function may not wait for.
        self.note(&calls, false)?;
        let reply = self.target.pass(head, body).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            self.note(&calls, true)?;
        }
        Ok(reply)
    }

    fn note(&self, calls: &[Value], absent: bool) -> Result<()> {
        let mut log = self.log.lock();
        for mut call in calls.iter().cloned() {
            (call["function"], call["absent"]) = (self.function.into(), absent.into());
            let line = format!("{call}\n").replace(&log.name, "STACK");
            if !log.written.contains(&line) {
                log.file.write_all(line.as_bytes())?;
                log.written.insert(line);
            }
        }
        Ok(())
    }
}
