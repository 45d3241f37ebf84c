//! Reading ahead over an engine, with a paused clock: what it saves, what it wastes, and when it must let go.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use idlecache_gateway::build_records::record::{self, Pointer, Segment};
use idlecache_gateway::read_ahead::{HOLD_FOR, ReadAhead};
use idlecache_proto::reapi::{self, RequestMetadata};
use idlecache_shared::access::{Caller, Rights};
use idlecache_shared::cache::{ClientLookup, ClientWrite, Depth, Lookup, SharedCache, only};
use idlecache_shared::clock::{Clock, DAY};
use idlecache_shared::content::{ActionKey, ActionResult, Blob, ChunkMap, Digest, HashFn, Instance};
use idlecache_shared::engine::{Billing, Engine, blob_key, result_key};
use idlecache_shared::error::optional;
use idlecache_shared::limits::{KIB, MIB};
use idlecache_shared::store::{Key, Life, Record};
use tokio::time::sleep;

use crate::testing::{MemoryStore, TestClock, noise, sha256};

struct World {
    store: Arc<MemoryStore>,
    clock: Arc<TestClock>,
    /// Another machine, which doesn't read ahead.
    other: SharedCache,
}

/// One build, through a gateway of its own.
struct Build {
    read_ahead: Arc<ReadAhead>,
    cache: SharedCache,
}

fn key(action: usize) -> ActionKey {
    ActionKey::new("", sha256(&action.to_le_bytes())).unwrap()
}

fn output(action: usize) -> Blob {
    Blob::of(HashFn::Sha256, noise(action as u64, 5 * KIB))
}

fn result(action: usize, exit_code: i32) -> ActionResult {
    let digest = Some(output(action).digest().to_wire());
    let output_files = vec![reapi::OutputFile { path: format!("{action}.o"), digest, ..Default::default() }];
    ActionResult::new(HashFn::Sha256, reapi::ActionResult { output_files, exit_code, ..Default::default() }).unwrap()
}

impl World {
    /// The results of this many actions are stored, and nothing has looked them up.
    async fn with_results(actions: usize) -> Self {
        let (store, clock) = (MemoryStore::with_retention(7 * DAY), TestClock::new());
        let other = Engine::new(store.stores(), clock.clone(), Billing::PerRequest, 4 * KIB).as_cache();
        other.writes.put_blobs((0..actions).map(output).collect()).await.unwrap();
        other.results.put_results((0..actions).map(|it| (key(it), result(it, 0))).collect(), "").await.unwrap();
        Self { store, clock, other }
    }

    /// The same after a build of them all, which read every output.
    async fn with_record(actions: usize) -> Self {
        let world = Self::with_results(actions).await;
        let build = world.build();
        build.run(0..actions, true).await;
        build.read_ahead.recorders.finish().await;
        world.store.state().calls.clear();
        world
    }

    fn build(&self) -> Build {
        let engine = Engine::new(self.store.stores(), self.clock.clone(), Billing::PerRequest, 4 * KIB);
        let read_ahead = crate::rig::read_ahead(&self.clock);
        Build { cache: read_ahead.over(engine.as_cache()), read_ahead }
    }

    fn calls(&self, name: &str) -> usize {
        self.store.state().calls.remove(name).unwrap_or(0)
    }

    /// A build that holds the results of the actions 20 to 39 at least.
    async fn build_holding_results(&self) -> Build {
        let build = self.build();
        build.run(0..20, false).await;
        // It holds this one, or it would find it gone.
        self.store.state().records.remove(&result_key(&key(39)));
        assert_eq!(build.look_up(39).await, Some(0));
        build
    }
}

impl Build {
    /// The exit code of a hit.
    async fn look_up(&self, action: usize) -> Option<i32> {
        let build = Some(RequestMetadata { tool_invocation_id: "build".into(), ..Default::default() });
        let (lookup, caller) = (Lookup::new(key(action), true), &Caller::anonymous(Rights::Write));
        let hit = optional(self.cache.results.look_up(ClientLookup { lookup, caller, build }).await).unwrap();
        hit.map(|result| result.message().exit_code)
    }

    async fn run(&self, actions: impl IntoIterator<Item = usize>, reads_outputs: bool) {
        for action in actions {
            assert_eq!(self.look_up(action).await, Some(0));
            if reads_outputs {
                only(self.cache.reads.get_blobs(&[output(action).digest()]).await).unwrap();
            }
            sleep(Duration::from_millis(5)).await;
        }
    }
}

fn shuffled_in_stretches(actions: Range<usize>, stretch: usize) -> Vec<usize> {
    let (mut order, mut random) = (Vec::from_iter(actions), fastrand::Rng::with_seed(1));
    order.chunks_mut(stretch).for_each(|part| random.shuffle(part));
    order
}

#[tokio::test(start_paused = true)]
async fn a_build_in_another_order_follows_the_record_and_fetches_nothing_twice() {
    let world = World::with_record(1000).await;
    world.build().run(shuffled_in_stretches(0..1000, 100), true).await;
    // Without a record, each action takes three.
    assert!(world.calls("get records") < 600);
    assert_eq!([world.calls("head object"), world.calls("get object")], [1000, 1000]);
}

#[tokio::test(start_paused = true)]
async fn results_that_a_build_stored_without_looking_them_up_are_read_ahead_too() {
    let (world, caller) = (World::with_results(1000).await, &Caller::anonymous(Rights::Write));
    let cold = world.build();
    for action in (0..1000).step_by(2) {
        cold.run([action], false).await;
        let build = RequestMetadata { tool_invocation_id: "build".into(), ..Default::default() };
        let write = ClientWrite { key: key(action + 1), result: result(action + 1, 0), caller, build, command: None };
        cold.cache.results.update(write).await.unwrap();
    }
    cold.read_ahead.recorders.finish().await;
    world.calls("get records");
    world.build().run(0..1000, false).await;
    // A lookup that isn't foreseen takes two.
    assert!(world.calls("get records") < 500);
}

#[tokio::test(start_paused = true)]
async fn a_build_without_the_bytes_is_sent_no_output() {
    let world = World::with_record(300).await;
    world.build().run(0..300, false).await;
    assert!(world.calls("get records") < 100);
    assert_eq!(world.calls("get object"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_build_of_a_few_of_the_actions_wastes_few_guesses() {
    let world = World::with_record(1000).await;
    for actions in [Vec::from_iter(0..10), (0..1000).step_by(100).collect()] {
        world.build().run(actions, true).await;
        sleep(Duration::from_secs(1)).await;
        assert!(world.calls("head object") <= 10 + 32 + 3 * 10);
    }
}

#[tokio::test(start_paused = true)]
async fn a_gateway_that_is_killed_leaves_most_of_its_record() {
    let world = World::with_results(3000).await;
    world.build().run(0..3000, false).await;
    let part = async |key| only(world.other.results.get_results(&[Lookup::new(key, false)]).await).ok();
    let instance = Instance::new("").unwrap();
    let pointer = part(record::pointer_key(&instance, key(0).action())).await.unwrap();
    let (mut pointer, mut actions) = (record::from_result::<Pointer>(&pointer).unwrap(), Vec::new());
    while let Some(segment) = part(record::segment_key(&instance, pointer)).await {
        let entries = record::from_result::<Segment>(&segment).unwrap().entries;
        actions.extend(entries.iter().map(|entry| entry.action(HashFn::Sha256).unwrap()));
        pointer = pointer.plus(1);
    }
    assert!(actions.len() > 2000, "{} were stored", actions.len());
    assert!(actions.iter().enumerate().all(|(index, action)| *action == key(index).action()));
}

#[tokio::test(start_paused = true)]
async fn nothing_that_is_held_hits_once_an_invalidation_has_returned() {
    let world = World::with_record(100).await;
    let build = world.build_holding_results().await;
    world.other.admin.invalidate(Instance::new("").unwrap()).await.unwrap();
    world.clock.advance(1);
    for action in 20..39 {
        assert_eq!(build.look_up(action).await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_result_is_a_miss_once_it_alone_has_been_invalidated() {
    let world = World::with_record(100).await;
    let build = world.build_holding_results().await;
    world.other.admin.invalidate_results(Instance::new("").unwrap(), &[key(25).action()]).await.unwrap();
    world.clock.advance(1);
    assert_eq!([build.look_up(25).await, build.look_up(26).await], [None, Some(0)]);
}

#[tokio::test(start_paused = true)]
async fn a_held_result_yields_to_an_own_write_at_once_and_to_anothers_in_time() {
    let world = World::with_record(100).await;
    let build = world.build_holding_results().await;
    build.cache.results.put_results(vec![(key(20), result(20, 1))], "").await.unwrap();
    assert_eq!(build.look_up(20).await, Some(1));

    world.other.results.put_results(vec![(key(21), result(21, 1)), (key(22), result(22, 1))], "").await.unwrap();
    world.clock.advance(HOLD_FOR - 1);
    assert_eq!(build.look_up(21).await, Some(0));
    world.clock.advance(1);
    assert_eq!(build.look_up(22).await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_guess_that_missed_hits_once_it_is_stored() {
    let world = World::with_record(100).await;
    world.store.state().records.remove(&result_key(&key(30)));
    let build = world.build_holding_results().await;
    world.other.results.put_results(vec![(key(30), result(30, 1))], "").await.unwrap();
    assert_eq!(build.look_up(30).await, Some(1));
}

#[tokio::test(start_paused = true)]
async fn a_result_is_checked_before_it_is_held_and_again_after_a_read_finds_a_loss() {
    let world = World::with_record(100).await;
    let lose = |action| world.store.state().objects.remove(&blob_key(output(action).digest()));
    lose(25);
    let build = world.build_holding_results().await;
    assert_eq!(build.look_up(25).await, None);

    lose(19).and(lose(26));
    assert!(only(build.cache.reads.get_blobs(&[output(19).digest()]).await).is_err());
    assert_eq!(build.look_up(26).await, None);
}

#[tokio::test(start_paused = true)]
async fn chunks_are_fetched_ahead_only_for_a_client_that_reads_them_in_turn() {
    let world = World::with_results(0).await;
    let plain = noise(1, 20 * MIB / 4);
    let blobs = Vec::from_iter(plain.chunks(MIB / 4).map(|it| Blob::of(HashFn::Sha256, plain.slice_ref(it))));
    let chunks: Vec<Digest> = blobs.iter().map(Blob::digest).collect();
    world.other.writes.put_blobs(blobs).await.unwrap();
    world
        .other
        .writes
        .splice(ChunkMap::new(sha256(&plain), chunks.clone(), Default::default()).unwrap())
        .await
        .unwrap();
    for (read, fetched) in [([3, 9, 15], 3), ([0, 1, 2], 19)] {
        let build = world.build();
        build.cache.reads.get_map(sha256(&plain), Depth::Objects).await.unwrap();
        world.calls("get object");
        for index in read {
            assert_eq!(only(build.cache.reads.get_blobs(&[chunks[index]]).await).unwrap().digest(), chunks[index]);
        }
        sleep(Duration::from_secs(1)).await;
        assert_eq!(world.calls("get object"), fetched);
    }
}

/// The fixture has the items of a record of the actions 0 to 99, as the first release with records stored them.
#[tokio::test(start_paused = true)]
async fn a_record_of_format_1_is_followed() {
    let items: std::collections::HashMap<String, String> =
        serde_json::from_str(include_str!("../fixtures/build-record-v1.json")).unwrap();
    let world = World::with_results(100).await;
    let life = Life { written: world.clock.now(), expires: world.clock.now() + 7 * DAY };
    for (key, value) in items {
        let value = BASE64_STANDARD.decode(value).unwrap().into();
        world.store.state().records.insert(Key::new(key), Record { life, stamp: 1, value });
    }
    world.build_holding_results().await;
}
