//! What a build is, and invalidating one, with a paused clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use idlecache_gateway::history::{Build, Filter, History};
use idlecache_gateway::read_ahead::ReadAhead;
use idlecache_proto::reapi::RequestMetadata;
use idlecache_shared::access::{Caller, Rights};
use idlecache_shared::cache::{ClientLookup, ClientWrite, Lookup, SharedCache};
use idlecache_shared::clock::{Clock, DAY};
use idlecache_shared::content::{ActionKey, ActionResult, BuildKey, HashFn, Instance};
use idlecache_shared::engine::{Billing, Engine};
use idlecache_shared::store::{Key, Life, Record};
use tokio::time::sleep;

use crate::rig::{embedded, read_ahead};
use crate::testing::{MemoryStore, TestClock, sha256};

const RETENTION: u64 = 7 * DAY;

struct World {
    store: Arc<MemoryStore>,
    clock: Arc<TestClock>,
    /// Without any layer.
    cache: SharedCache,
    read_ahead: Arc<ReadAhead>,
}

fn key(action: usize) -> ActionKey {
    ActionKey::new("", sha256(&action.to_le_bytes())).unwrap()
}

fn build(writer: &str, invocation: &str) -> BuildKey {
    BuildKey::new(writer, &Instance::new("").unwrap(), invocation)
}

impl World {
    fn new() -> Self {
        let (store, clock) = (MemoryStore::with_retention(RETENTION), TestClock::new());
        let cache = Engine::new(store.stores(), clock.clone(), Billing::PerRequest, 4096).as_cache();
        Self { read_ahead: read_ahead(&clock), store, clock, cache }
    }

    /// Looks each action up, and stores those that miss. Returns how many hit.
    async fn run(&self, build: &BuildKey, actions: impl IntoIterator<Item = usize>) -> usize {
        let caller = &Caller { name: Some(build.writer.as_str().into()), ..Caller::anonymous(Rights::Write) };
        let client = RequestMetadata { tool_invocation_id: build.invocation.clone(), ..Default::default() };
        let (results, mut hits) = (&self.read_ahead.over(self.cache.clone()).results, 0);
        for key in actions.into_iter().map(key) {
            let lookup = Lookup::new(key.clone(), true);
            if results.look_up(ClientLookup { lookup, caller, build: Some(client.clone()) }).await.is_ok() {
                hits += 1;
            } else {
                let result = ActionResult::new(HashFn::Sha256, Default::default()).unwrap().written_by(build.clone());
                results
                    .update(ClientWrite { key, result, caller, build: client.clone(), command: None })
                    .await
                    .unwrap();
            }
        }
        hits
    }

    async fn hits(&self, actions: impl IntoIterator<Item = usize>) -> Vec<bool> {
        let lookups = Vec::from_iter(actions.into_iter().map(|it| Lookup::new(key(it), true)));
        self.cache.results.get_results(&lookups).await.unwrap().iter().map(Result::is_ok).collect()
    }

    async fn invalidate(&self, build: &BuildKey) {
        assert!(self.cache.admin.invalidate_build(build).await.unwrap());
        self.clock.advance(1);
    }

    fn history(&self) -> History {
        History::of(self.cache.clone())
    }

    async fn listed(&self, most: usize) -> Vec<Build> {
        sleep(Duration::from_secs(10)).await;
        self.history().list(&Filter::default(), most).await.unwrap().builds
    }
}

#[tokio::test(start_paused = true)]
async fn a_build_that_goes_on_after_ten_idle_minutes_is_listed_once_and_whole() {
    let (world, slow) = (World::new(), build("ci", "slow"));
    world.run(&slow, 0..10).await;
    sleep(Duration::from_secs(11 * 60)).await;
    for other in 0..30 {
        world.run(&build("ci", &other.to_string()), [0]).await;
    }
    let name = world.listed(99).await.pop().unwrap().name;
    world.run(&slow, 5..20).await;
    // The second list starts at the later part, and would end long before the first.
    for (most, count) in [(99, 31), (1, 1)] {
        let listed = world.listed(most).await;
        let slow = listed.last().unwrap();
        assert_eq!((listed.len(), slow.name, slow.parts.len()), (count, name, 2));
        assert_eq!((slow.lookups().hits, slow.misses(), slow.summary.writes), (5, 20, 20));
    }
    let record = world.history().record(world.history().get(name).await.unwrap().unwrap(), 1 << 20).await.unwrap();
    assert_eq!((record.lookups.len(), record.writes.len(), record.is_whole), (25, 20, true));
}

#[tokio::test(start_paused = true)]
async fn more_builds_than_a_server_keeps_in_mind_are_still_listed_once_each() {
    let world = World::new();
    for action in 0..2 {
        for number in 0..4200 {
            world.run(&build("ci", &number.to_string()), [action]).await;
        }
        sleep(Duration::from_millis(10)).await;
    }
    let listed = world.listed(20_000).await;
    assert!(listed.len() == 4200 && listed.iter().all(|build| build.lookups().total() == 2));
    assert!(listed.iter().any(|build| build.parts.len() == 2));
}

#[tokio::test(start_paused = true)]
async fn without_an_id_starting_over_is_a_new_build_and_with_one_it_is_not() {
    for (invocation, builds) in [("", 2), ("id", 1)] {
        let world = World::new();
        world.run(&build("ci", invocation), (0..30).chain(0..30)).await;
        assert_eq!(world.listed(9).await.len(), builds);
    }
}

#[tokio::test(start_paused = true)]
async fn invalidating_a_build_spares_other_writers_and_covers_its_later_results_for_good() {
    let (world, bad) = (World::new(), build("ci", "id"));
    for (action, build) in [&bad, &build("other", "id"), &build("ci", "id2"), &build("ci", "")].into_iter().enumerate()
    {
        world.run(build, [action]).await;
    }
    world.invalidate(&bad).await;
    world.run(&bad, [4]).await;
    assert_eq!(world.hits(0..5).await, [false, true, true, true, false]);
    world.invalidate(&build("", "id")).await;
    assert_eq!(world.hits(0..5).await, [false, false, true, true, false]);

    world.cache.admin.invalidate(bad.instance.clone()).await.unwrap();
    world.clock.advance(100 * RETENTION);
    world.run(&bad, [0]).await;
    world.run(&build("ci", "id2"), [1]).await;
    assert_eq!(world.hits(0..2).await, [false, true]);
}

#[tokio::test(start_paused = true)]
async fn results_that_were_read_ahead_end_with_their_build() {
    let (world, bad) = (World::new(), build("ci", "bad"));
    world.run(&bad, 0..100).await;
    world.listed(1).await;
    let next = build("ci", "next");
    for action in 0..20 {
        assert_eq!(world.run(&next, [action]).await, 1);
        sleep(Duration::from_millis(5)).await;
    }
    world.store.state().records.remove(&idlecache_shared::engine::result_key(&key(20)));
    assert_eq!(world.run(&next, [20]).await, 1, "it is not held");
    world.invalidate(&bad).await;
    assert_eq!(world.run(&next, 21..100).await, 0);
}

#[tokio::test(start_paused = true)]
async fn lookups_read_a_builds_records_only_after_an_invalidation_and_then_once() {
    let world = World::new();
    world.run(&build("ci", "good"), [0]).await;
    let reads = async || {
        world.clock.advance(1);
        world.store.state().calls.clear();
        assert_eq!(world.hits([0]).await, [true]);
        world.store.state().calls["get records"]
    };
    assert_eq!(reads().await, 2);
    world.invalidate(&build("ci", "bad")).await;
    assert_eq!([reads().await, reads().await], [4, 3]);
}

#[tokio::test]
async fn the_embedded_store_keeps_an_invalidation_longer_than_the_builds_results() {
    let (mut world, dir) = (World::new(), tempfile::tempdir().unwrap());
    let store = embedded(dir.path(), 1 << 30, RETENTION, &world.clock);
    world.cache = Engine::new(store.stores(), world.clock.clone(), Billing::Free, 4096).as_cache();
    world.invalidate(&build("ci", "first")).await;
    world.clock.advance(RETENTION - DAY);
    world.run(&build("ci", "second"), [0]).await;
    world.invalidate(&build("ci", "second")).await;
    world.clock.advance(2 * DAY);
    store.sweep().await.unwrap();
    assert_eq!(world.hits([0]).await, [false]);
}

/// In the fixture, the build `first` has stored the actions 0 and 1 in two parts. `second` has hit those and stored the
/// action 2, and has been invalidated.
#[tokio::test(start_paused = true)]
async fn builds_of_format_1_are_read() {
    let world = World::new();
    let items: BTreeMap<String, (u64, String)> =
        serde_json::from_str(include_str!("../fixtures/invocations-v1.json")).unwrap();
    let life = Life { written: world.clock.now(), expires: world.clock.now() + RETENTION };
    for (key, (stamp, value)) in items {
        let value = BASE64_STANDARD.decode(value).unwrap().into();
        world.store.state().records.insert(Key::new(key), Record { life, stamp, value });
    }
    assert_eq!(world.hits(0..3).await, [true, true, false]);
    let mut listed = world.listed(9).await;
    world.history().add_sources(&mut listed).await.unwrap();
    let [second, first] = &listed[..] else { panic!("{} are listed", listed.len()) };
    let source = &second.sources[0];
    assert_eq!((first.parts.len(), source.hits, source.listed.as_ref().unwrap().0), (2, 2, first.name));
}
