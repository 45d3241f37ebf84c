//! Merges whatever is waiting into the next upstream call. When few calls are under way, an item waits only a moment
//! for others, unless its sender asks for longer.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, FutureExt};
use idlecache_shared::error::{Error, Result};
use idlecache_shared::tab::{self, Tab};
use idlecache_shared::task::Task;
use idlecache_shared::wire::ROOM;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::garbled;

/// With this many calls under way, only a full batch starts another...
const EAGER_CALLS: usize = 4;
/// ...or one that has waited this long behind slow ones.
const MAX_WAIT: Duration = Duration::from_millis(250);
/// A build's jobs that got their replies together ask again together, within this time. So they go on sharing calls.
const LINGER: Duration = Duration::from_millis(1);
const MAX_CALLS: usize = 16;

type Call<Kind, In, Out> = Arc<dyn Fn(Kind, Vec<In>) -> BoxFuture<'static, Result<Vec<Out>>> + Send + Sync>;
type Queue<In, Out> = (mpsc::UnboundedSender<Vec<Waiting<In, Out>>>, Task<()>);

/// Items of one kind can share a call. There are only a few kinds.
pub struct Batcher<Kind, In, Out> {
    send: Call<Kind, In, Out>,
    queues: Mutex<HashMap<Kind, Queue<In, Out>>>,
}

struct Waiting<In, Out> {
    item: In,
    /// Its share of a call, out of [`ROOM`].
    weight: usize,
    reply: oneshot::Sender<Result<Out>>,
    tab: Option<Arc<Tab>>,
    arrived: Instant,
    /// Until then, more are expected.
    start: Instant,
}

impl<Kind, In, Out> Batcher<Kind, In, Out>
where
    Kind: Copy + Eq + Hash + Send + 'static,
    In: Send + 'static,
    Out: Send + 'static,
{
    /// `send` returns one output for each item.
    pub fn new<C, F>(client: &C, send: impl Fn(C, Kind, Vec<In>) -> F + Send + Sync + 'static) -> Self
    where
        C: Clone + Send + Sync + 'static,
        F: Future<Output = Result<Vec<Out>>> + Send + 'static,
    {
        let client = client.clone();
        Self { send: Arc::new(move |kind, items| send(client.clone(), kind, items).boxed()), queues: Mutex::default() }
    }

    /// The output of each item, which comes with its kind and weight.
    pub async fn run(&self, items: Vec<(Kind, In, usize)>) -> Result<Vec<Out>> {
        self.run_after(None, items).await
    }

    /// The same, but these start a call only from `start` on. They still go with any other that starts.
    pub async fn run_after(&self, start: Option<Instant>, items: Vec<(Kind, In, usize)>) -> Result<Vec<Out>> {
        let arrived = Instant::now();
        let start = start.unwrap_or(arrived + LINGER);

        let (mut kinds, mut replies) = (HashMap::<Kind, Vec<_>>::new(), Vec::new());
        for (kind, item, weight) in items {
            let (reply, receiver) = oneshot::channel();
            kinds.entry(kind).or_default().push(Waiting { item, weight, reply, tab: tab::current(), arrived, start });
            replies.push(receiver);
        }
        for (kind, waiting) in kinds {
            let open = || {
                let (sender, arrivals) = mpsc::unbounded_channel();
                (sender, Task::spawn(dispatch(arrivals, kind, self.send.clone())))
            };
            _ = self.queues.lock().entry(kind).or_insert_with(open).0.send(waiting);
        }
        let mut outputs = Vec::with_capacity(replies.len());
        for reply in replies {
            outputs.push(reply.await.map_err(|_| Error::Unavailable("a batch ended early".into()))??);
        }
        Ok(outputs)
    }

    /// Starts the items that are waiting for others, as the arrival of an item without a wait would.
    pub fn stop_waiting(&self) {
        self.queues.lock().values().for_each(|(arrivals, _)| _ = arrivals.send(Vec::new()));
    }
}

async fn dispatch<Kind: Copy, In, Out: Send + 'static>(
    mut arrivals: mpsc::UnboundedReceiver<Vec<Waiting<In, Out>>>,
    kind: Kind,
    send: Call<Kind, In, Out>,
) -> Result<()> {
    let (mut queue, mut weight, mut calls) = (VecDeque::new(), 0, JoinSet::new());
    // The earliest start in the queue.
    let mut start = Instant::now();
    loop {
        let due = due(&queue, start, calls.len());
        tokio::select! {
            biased;
            arrived = arrivals.recv() => {
                let Some(arrived) = arrived else { return Ok(()) };
                let earliest = arrived.iter().map(|it| it.start).min().unwrap_or_else(|| Instant::now() + LINGER);
                start = if queue.is_empty() { earliest } else { start.min(earliest) };
                weight += arrived.iter().map(|waiting| waiting.weight).sum::<usize>();
                queue.extend(arrived);
            }
            Some(_) = calls.join_next() => {}
            () = sleep_until(due.unwrap_or(start)), if due.is_some() => {}
        }
        while calls.try_join_next().is_some() {}
        while let Some(due) = self::due(&queue, start, calls.len())
            && (weight >= ROOM || (arrivals.is_empty() && due <= Instant::now()))
        {
            let (mut items, mut replies, mut shares, mut taken) = (Vec::new(), Vec::new(), Vec::new(), 0);
            while let Some(waiting) = queue.pop_front_if(|next| taken == 0 || taken + next.weight <= ROOM) {
                weight -= waiting.weight;
                if !waiting.reply.is_closed() {
                    taken += waiting.weight;
                    items.push(waiting.item);
                    replies.push(waiting.reply);
                    shares.push((waiting.tab, waiting.weight));
                }
            }
            if !items.is_empty() {
                calls.spawn(answer(shared_out(send(kind, items), shares), replies));
            }
        }
    }
}

/// When a batch that isn't full starts, beside this many calls.
fn due<In, Out>(queue: &VecDeque<Waiting<In, Out>>, start: Instant, calls: usize) -> Option<Instant> {
    let oldest = queue.front().filter(|_| calls < MAX_CALLS)?;
    Some(if calls < EAGER_CALLS { start } else { oldest.arrived + MAX_WAIT })
}

/// Puts on each item's tab the part of the call's cost that its weight is.
async fn shared_out<T>(call: impl Future<Output = T>, shares: Vec<(Option<Arc<Tab>>, usize)>) -> T {
    let (cost, whole) = (Arc::new(Tab::default()), shares.iter().map(|(_, weight)| weight).sum());
    let outcome = tab::on(Some(cost.clone()), call).await;
    shares.iter().for_each(|(tab, weight)| tab.iter().for_each(|tab| tab.add_share(&cost, *weight, whole)));
    outcome
}

/// A call and its retries last only as long as somebody waits for them.
async fn answer<Out>(call: impl Future<Output = Result<Vec<Out>>>, mut replies: Vec<oneshot::Sender<Result<Out>>>) {
    let abandoned = async {
        for reply in &mut replies {
            reply.closed().await;
        }
    };
    let outcome = tokio::select! {
        outcome = call => outcome,
        () = abandoned => return,
    };
    match outcome.and_then(|outputs| one_each(outputs, replies.len())) {
        Ok(outputs) => replies.into_iter().zip(outputs).for_each(|(reply, output)| _ = reply.send(Ok(output))),
        Err(error) => replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone()))),
    }
}

pub fn one_each<T>(outputs: Vec<T>, count: usize) -> Result<Vec<T>> {
    if outputs.len() == count { Ok(outputs) } else { Err(garbled(format_args!("{} items for {count}", outputs.len()))) }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use idlecache_shared::tab::Charge;
    use tokio::time::{sleep, timeout};

    use super::*;

    const CALL_TIME: Duration = Duration::from_millis(100);

    type Calls = Arc<Mutex<Vec<Vec<usize>>>>;

    /// Each call doubles its items and costs 1,000, and is noted when it ends. One with the item 13 fails.
    fn doubler() -> (Batcher<bool, usize, usize>, Calls) {
        let calls = Calls::default();
        let send = async |calls: Calls, _, items: Vec<usize>| {
            sleep(CALL_TIME).await;
            tab::charge(Charge::RequestPicodollars, 1000);
            calls.lock().push(items.clone());
            if items.contains(&13) { Err(garbled("13")) } else { Ok(items.iter().map(|item| 2 * item).collect()) }
        };
        (Batcher::new(&calls, send), calls)
    }

    #[tokio::test(start_paused = true)]
    async fn items_of_one_kind_share_a_call_as_far_as_they_fit_and_share_its_fault() {
        let (batcher, calls) = doubler();
        let items = [(true, 1), (false, 2), (true, 3), (true, 4), (false, 13)];
        let outcomes = join_all(items.map(|(kind, item)| batcher.run(vec![(kind, item, ROOM / 2)]))).await;
        assert_eq!(outcomes, [Ok(vec![2]), Err(garbled("13")), Ok(vec![6]), Ok(vec![8]), Err(garbled("13"))]);
        calls.lock().sort();
        assert_eq!(*calls.lock(), [vec![1, 3], vec![2, 13], vec![4]]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_ends_when_nobody_waits_for_it() {
        let (batcher, calls) = doubler();
        assert!(timeout(CALL_TIME / 2, batcher.run(vec![(true, 1, 1)])).await.is_err());
        assert_eq!(batcher.run(vec![(true, 2, 1)]).await, Ok(vec![4]));
        assert_eq!(*calls.lock(), [[2]]);
    }

    #[tokio::test(start_paused = true)]
    async fn builds_that_share_a_call_pay_by_weight() {
        let ((batcher, _), tabs) = (doubler(), [1, 3].map(|weight| (Arc::new(Tab::default()), weight)));
        join_all(tabs.iter().map(|(it, weight)| tab::on(Some(it.clone()), batcher.run(vec![(true, 1, *weight)]))))
            .await;
        assert_eq!(tabs.map(|(tab, _)| tab.get(Charge::RequestPicodollars)), [250, 750]);
    }
}
