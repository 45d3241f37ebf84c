//! Lets callers who want the same thing at the same time share one attempt.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::TryFutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::error::Result;

/// Numbers callers and flights in the order in which they begin.
static TICKETS: AtomicU64 = AtomicU64::new(0);

/// An attempt that is under way: its ticket, and where its outcome will be.
type Flight<V> = (u64, watch::Receiver<Option<Result<V>>>);

pub struct SingleFlight<K, V>(Mutex<HashMap<K, Flight<V>>>);

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

/// Ends a flight, also when its leader fails or is cancelled.
struct Leader<'a, K: Eq + Hash, V> {
    flights: &'a SingleFlight<K, V>,
    key: K,
    outcome: watch::Sender<Option<Result<V>>>,
}

impl<K: Eq + Hash, V> Drop for Leader<'_, K, V> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.key);
    }
}

impl<K: Clone + Eq + Hash, V: Clone> SingleFlight<K, V> {
    /// A value for each of `keys`. `fetch` gets those that nobody else is fetching, and returns their values in order.
    /// A fault of another caller's attempt is this one's too. After any other end of that attempt, such as its caller
    /// giving up or having sent something invalid, this one makes its own.
    pub async fn share<F>(&self, keys: &[K], fetch: impl Fn(Vec<K>) -> F) -> Result<Vec<V>>
    where
        F: Future<Output = Result<Vec<V>>>,
    {
        self.share_lasting(keys, fetch, |_| true).await
    }

    /// The same, but from an attempt that began before this call, it takes only values that are `lasting`. Others may
    /// predate a write that the caller knows of.
    pub async fn share_lasting<F>(
        &self,
        keys: &[K],
        fetch: impl Fn(Vec<K>) -> F,
        lasting: fn(&V) -> bool,
    ) -> Result<Vec<V>>
    where
        F: Future<Output = Result<Vec<V>>>,
    {
        let began = TICKETS.fetch_add(1, Ordering::SeqCst);
        let mut values: Vec<Option<V>> = vec![None; keys.len()];
        while values.iter().any(Option::is_none) {
            let mut leaders = Vec::new();
            let unknown = values.iter().enumerate().filter(|(_, value)| value.is_none());
            let joined: Vec<_> = unknown.map(|(index, _)| (index, self.join(&keys[index], &mut leaders))).collect();
            if !leaders.is_empty() {
                let fetched = fetch(leaders.iter().map(|leader| leader.key.clone()).collect()).await;
                if let Some(fault) = fetched.as_ref().err().filter(|error| error.is_fault()) {
                    leaders.iter().for_each(|leader| _ = leader.outcome.send_replace(Some(Err(fault.clone()))));
                }
                for (leader, value) in leaders.into_iter().zip(fetched?) {
                    leader.outcome.send_replace(Some(Ok(value)));
                }
            }
            for (index, (ticket, mut outcome)) in joined {
                let value = outcome.wait_for(Option::is_some).await.ok().and_then(|value| value.clone());
                values[index] = value.transpose()?.filter(|value| ticket > began || lasting(value));
            }
        }
        Ok(values.into_iter().flatten().collect())
    }

    /// [`share`](Self::share), for one key.
    pub async fn share_one<F: Future<Output = Result<V>>>(&self, key: K, fetch: impl Fn() -> F) -> Result<V> {
        let mut values = self.share(&[key], |_| fetch().map_ok(|value| vec![value])).await?;
        Ok(values.swap_remove(0))
    }

    fn join<'a>(&'a self, key: &K, leaders: &mut Vec<Leader<'a, K, V>>) -> Flight<V> {
        match self.0.lock().entry(key.clone()) {
            Entry::Occupied(flight) => flight.get().clone(),
            Entry::Vacant(free) => {
                let (outcome, receiver) = watch::channel(None);
                leaders.push(Leader { flights: self, key: key.clone(), outcome });
                free.insert((TICKETS.fetch_add(1, Ordering::SeqCst), receiver)).clone()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[tokio::test]
    async fn a_miss_is_shared_only_by_an_attempt_that_began_after_the_caller() {
        let (flights, attempts) = (SingleFlight::default(), AtomicU64::new(0));
        // The first attempt misses, and a write follows it.
        let look = |_| async {
            let present = attempts.fetch_add(1, Ordering::SeqCst) > 0;
            tokio::task::yield_now().await;
            Ok(vec![present])
        };
        let ask = || flights.share_lasting(&[()], look, |present| *present);
        assert_eq!(tokio::join!(biased; ask(), ask(), ask()), (Ok(vec![false]), Ok(vec![true]), Ok(vec![true])));
        assert_eq!(attempts.into_inner(), 2);
    }

    #[tokio::test]
    async fn callers_that_share_an_attempt_share_its_fault() {
        let (flights, attempts) = (SingleFlight::<(), ()>::default(), AtomicU64::new(0));
        let fail = || async {
            attempts.fetch_add(1, Ordering::SeqCst);
            tokio::task::yield_now().await;
            Err(Error::Unavailable("down".into()))
        };
        let outcomes = futures::future::join_all([(); 4].map(|()| flights.share_one((), fail))).await;
        assert_eq!((outcomes, attempts.into_inner()), (vec![Err(Error::Unavailable("down".into())); 4], 1));
    }

    #[tokio::test]
    async fn each_key_is_fetched_once_and_a_callers_own_mistake_is_not_shared() {
        let (flights, fetched) = (SingleFlight::default(), Mutex::new(Vec::<u32>::new()));
        let double = |keys: Vec<u32>| async {
            tokio::task::yield_now().await;
            fetched.lock().extend(&keys);
            Ok(keys.into_iter().map(|key| 2 * key).collect())
        };
        let fail = |_| async {
            tokio::task::yield_now().await;
            Err(Error::Invalid("wrong".into()))
        };
        let (failed, first, second) =
            tokio::join!(flights.share(&[1], fail), flights.share(&[1, 2, 2], double), flights.share(&[3, 2], double));
        assert_eq!((failed.is_err(), first, second), (true, Ok(vec![2, 4, 4]), Ok(vec![6, 4])));
        fetched.lock().sort_unstable();
        assert_eq!(*fetched.lock(), [1, 2, 3]);
        assert!(flights.0.lock().is_empty());
    }
}
