//! An account's functions: processes started on demand, one concurrency limit for them all, and a timeout.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use bytes::Bytes;
use idlecache_proto::routes::FUNCTIONS;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::environment::Environment;
use crate::options::{Options, own_directory};
use crate::quotas::{REQUESTS_PER_CONCURRENCY, Rate};
use crate::runtime_api::Invocation;

/// The environment of each function.
pub type Variables = HashMap<&'static str, Vec<(String, String)>>;

pub enum Failure {
    Throttled,
    TimedOut,
    Function(anyhow::Error),
    Closed,
}

#[derive(Default)]
pub struct Usage {
    /// A cold start included.
    pub time: Duration,
    pub cold: bool,
    pub peak_memory: Option<u64>,
}

pub struct Call {
    pub function: &'static str,
    pub id: String,
    pub event: Bytes,
    pub kill_after: Option<Duration>,
}

pub struct Lambda {
    directory: PathBuf,
    variables: Variables,
    group: i32,
    delay: Duration,
    timeout: Duration,
    concurrency: u16,
    slots: Semaphore,
    requests: Option<Rate>,
    idle: Mutex<HashMap<&'static str, Vec<Environment>>>,
    closing: CancellationToken,
}

impl Lambda {
    pub fn new(options: &Options, mut variables: Variables, group: i32) -> Result<Self> {
        let directory = std::path::absolute(options.functions.clone().map_or_else(own_directory, Ok)?)?;
        for binary in FUNCTIONS.map(|function| directory.join(function)) {
            ensure!(binary.is_file(), "{} is missing; build the workspace, or pass --functions", binary.display());
        }
        for function in FUNCTIONS {
            variables.entry(function).or_default().extend(options.function_env.clone());
        }
        Ok(Self {
            directory,
            variables,
            group,
            delay: options.delay,
            timeout: options.timeout,
            concurrency: options.concurrency,
            slots: Semaphore::new(options.concurrency.into()),
            requests: options.new_account.then(|| Rate::new(REQUESTS_PER_CONCURRENCY * f64::from(options.concurrency))),
            idle: Mutex::default(),
            closing: CancellationToken::new(),
        })
    }

    pub async fn invoke(&self, call: Call, usage: &mut Usage) -> Result<Bytes, Failure> {
        let _slot = self.slots.try_acquire().map_err(|_| Failure::Throttled)?;
        if self.requests.as_ref().is_some_and(|rate| !rate.admit()) {
            return Err(Failure::Throttled);
        }
        if !self.delay.is_zero() {
            self.closing.run_until_cancelled(sleep(self.delay)).await.ok_or(Failure::Closed)?;
        }
        let (function, start) = (call.function, Instant::now());
        let mut environment = self.environment(function, usage).await.map_err(Failure::Function)?;
        let outcome = self.closing.run_until_cancelled(self.run(&mut environment, call, start + self.timeout)).await;
        (usage.time, usage.peak_memory) = (start.elapsed(), environment.peak_memory());
        if environment.is_ready() {
            self.idle.lock().entry(function).or_default().push(environment);
        } else {
            environment.kill().await;
        }
        outcome.unwrap_or(Err(Failure::Closed))
    }

    async fn environment(&self, function: &'static str, usage: &mut Usage) -> Result<Environment> {
        while let Some(mut environment) = self.idle.lock().get_mut(function).and_then(Vec::pop) {
            if environment.is_alive() {
                return Ok(environment);
            }
        }
        usage.cold = true;
        Environment::start(function, &self.directory.join(function), &self.variables[function], self.group).await
    }

    async fn run(&self, environment: &mut Environment, call: Call, end: Instant) -> Result<Bytes, Failure> {
        let deadline = SystemTime::now() + end.saturating_duration_since(Instant::now());
        let invocation = environment.invoke(Invocation { id: call.id, event: call.event, deadline }, call.kill_after);
        let reply = timeout_at(end, invocation).await.map_err(|_| Failure::TimedOut)?.map_err(Failure::Function)?;
        // Before the caller hears of it, so that its next call finds the slot free. The reply stands either way.
        _ = timeout_at(end, environment.settle()).await;
        reply.map_err(Failure::Function)
    }

    /// Returns once every process is gone.
    pub async fn close(&self) {
        self.closing.cancel();
        let _all = self.slots.acquire_many(self.concurrency.into()).await;
        self.slots.close();
        let idle = std::mem::take(&mut *self.idle.lock());
        for environment in idle.into_values().flatten() {
            environment.kill().await;
        }
    }
}
