//! The circuit breaker in front of upstream, presigned reads and each store.
//!
//! A call that is slow, fails or is given up proves nothing by itself. It only starts a probe: a tiny request that a
//! sound backend answers at once, however long real work takes. If that fails too, the breaker opens, and all calls
//! fail at once, those under way included. Probes go on in the background until one succeeds.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures::future::BoxFuture;
use idlecache_shared::error::{Error, Result};
use idlecache_shared::timeouts::{self, back_off};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// A call that is dropped sooner than this was no longer wanted, and says nothing about the backend.
const GIVEN_UP_AFTER: Duration = Duration::from_millis(500);

/// What one probe found.
pub enum Health {
    Up,
    /// It was turned away, as it may be from a backend that is only throttling.
    Busy(String),
    Down(String),
}

pub trait Probe: Clone + Send + Sync + 'static {
    fn probe(&self) -> BoxFuture<'_, Health>;
}

pub struct Breaker {
    /// For the log: what it is in front of, and what happens while that is down.
    name: &'static str,
    consequence: &'static str,
    /// The error that calls get while it is open.
    outage: watch::Sender<Option<Error>>,
    /// No probe starts before this. `None` while one is under way.
    next_probe: Mutex<Option<Instant>>,
    /// Whether a call has succeeded, and whether one has been refused, since the probing last looked.
    has_answered: AtomicBool,
    was_wanted: AtomicBool,
}

/// Starts a probe if a call is dropped while it waits.
struct Waiting<'a, P: Probe>(&'a Arc<Breaker>, &'a P, Option<Instant>);

impl<P: Probe> Drop for Waiting<'_, P> {
    fn drop(&mut self) {
        if self.2.is_some_and(|began| began.elapsed() >= GIVEN_UP_AFTER) {
            self.0.suspect(self.1);
        }
    }
}

impl Breaker {
    pub fn new(name: &'static str, consequence: &'static str) -> Arc<Self> {
        let (outage, next_probe) = (watch::Sender::new(None), Mutex::new(Some(Instant::now())));
        Arc::new(Self { name, consequence, outage, next_probe, has_answered: false.into(), was_wanted: false.into() })
    }

    /// Fails while it is open.
    pub fn check(&self) -> Result<()> {
        self.outage.borrow().clone().inspect(|_| self.was_wanted.store(true, Relaxed)).map_or(Ok(()), Err)
    }

    /// Runs a call, unless the breaker is open or until it opens. One that takes longer than `slow` starts a probe.
    pub async fn call<T>(
        self: &Arc<Self>,
        probe: &impl Probe,
        slow: Duration,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.check()?;
        let mut call = pin!(call);
        // Most calls to a directory end here, without a timer.
        let outcome = match futures::poll!(&mut call) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Box::pin(self.wait(probe, slow, call)).await,
        };
        match &outcome {
            Err(error) if error.is_fault() => self.suspect(probe),
            _ if !self.has_answered.load(Relaxed) => self.has_answered.store(true, Relaxed),
            _ => {}
        }
        outcome
    }

    async fn wait<T>(
        self: &Arc<Self>,
        probe: &impl Probe,
        slow: Duration,
        mut call: impl Future<Output = Result<T>> + Unpin,
    ) -> Result<T> {
        let (mut waiting, mut outage) = (Waiting(self, probe, Some(Instant::now())), self.outage.subscribe());
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = &mut call => break outcome,
                Ok(error) = outage.wait_for(Option::is_some) => if let Some(error) = error.clone() { break Err(error) },
                () = sleep(slow) => self.suspect(probe),
            }
        };
        waiting.2 = None;
        outcome
    }

    /// Starts a probe, unless one is under way or has just succeeded.
    pub fn suspect(self: &Arc<Self>, probe: &impl Probe) {
        // There is no runtime for the calls that are dropped as a process ends.
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && self.next_probe.lock().take_if(|next| *next <= Instant::now()).is_some()
        {
            runtime.spawn(self.clone().investigate(probe.clone()));
        }
    }

    async fn investigate(self: Arc<Self>, probe: impl Probe) {
        if let Some(cause) = self.find_outage(&probe).await {
            let (name, began) = (self.name, Instant::now());
            tracing::warn!(%cause, "{name} is down; {}", self.consequence);
            // The same words for every call, since Bazel prints each different warning.
            self.outage.send_replace(Some(Error::Outage(format!("{name} is down: {cause}"))));
            if self.await_recovery(&probe).await {
                tracing::warn!(seconds = began.elapsed().as_secs(), "{name} is back");
            }
            self.outage.send_replace(None);
        }
        *self.next_probe.lock() = Some(Instant::now() + timeouts::OPTIONAL);
    }

    /// The cause, if the backend is down.
    async fn find_outage(&self, probe: &impl Probe) -> Option<String> {
        let (began, mut last) = (Instant::now(), Health::Busy("it doesn't answer".into()));
        self.has_answered.store(false, Relaxed);
        for attempt in 1.. {
            let Ok(health) = timeout_at(began + timeouts::PROBE, probe.probe()).await else { break };
            last = match (last, health) {
                (_, Health::Up) => return None,
                (Health::Down(_), Health::Down(cause)) if began.elapsed() >= timeouts::PROBE_REFUSED => {
                    return Some(cause);
                }
                (_, health) => health,
            };
            if timeout_at(began + timeouts::PROBE, back_off(attempt.min(4))).await.is_err() {
                break;
            }
        }
        match last {
            Health::Down(cause) => Some(cause),
            // A backend that answers others is only crowded.
            Health::Busy(cause) => (!self.has_answered.load(Relaxed)).then_some(cause),
            Health::Up => None,
        }
    }

    /// False if nobody has wanted the backend for so long that the probes aren't worth their price.
    async fn await_recovery(&self, probe: &impl Probe) -> bool {
        let (mut pause, mut wanted) = (timeouts::PROBE_REFUSED, Instant::now());
        while wanted.elapsed() < timeouts::PROBE_WHILE_IDLE {
            sleep(pause).await;
            if let Ok(Health::Up) = timeout(timeouts::PROBE, probe.probe()).await {
                return true;
            }
            pause = (2 * pause).min(timeouts::PROBE_INTERVAL);
            if self.was_wanted.swap(false, Relaxed) {
                wanted = Instant::now();
            }
        }
        false
    }
}
