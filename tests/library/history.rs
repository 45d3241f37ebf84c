//! The list of builds over time, samples, and records that lie.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use idlecache_gateway::build_records::record::{self, Pointer, Segment};
use idlecache_gateway::build_records::summary::Summary;
use idlecache_gateway::history::log::{Node, Spawn};
use idlecache_gateway::history::{Detail, Effort, Explanation, Filter, History, Name};
use idlecache_proto::reapi::{self, RequestMetadata};
use idlecache_shared::access::{Caller, Rights};
use idlecache_shared::builds::BuildId;
use idlecache_shared::cache::{ClientLookup, ClientWrite, Content, Lookup, SharedCache, Subject};
use idlecache_shared::clock::{Clock, DAY};
use idlecache_shared::content::{ActionKey, ActionResult, Blob, BuildKey, Digest, HashFn, Instance};
use idlecache_shared::engine::{Billing, Engine};
use idlecache_shared::error::Error;
use idlecache_shared::limits::KIB;
use idlecache_shared::store::{Key, Life, Record};
use idlecache_tests::steps::Step;
use prost::Message;

use crate::testing::{MemoryStore, TestClock};

const RETENTION: u64 = 200 * DAY;

struct World {
    store: Arc<MemoryStore>,
    clock: Arc<TestClock>,
    cache: SharedCache,
    history: History,
}

fn blob(data: Vec<u8>) -> Blob {
    Blob::of(HashFn::Sha256, data.into())
}

fn instance() -> Instance {
    Instance::new("").unwrap()
}

/// A chain: each reads the output of the one before, and the first a source with this content.
fn chain(actions: usize, source: &str) -> Vec<Step> {
    let step = |number: usize| {
        let mut step = Step { inputs: source.into(), ..Step::new(&format!("//:{number}"), &format!("{number}.o")) };
        step.arguments.extend(number.checked_sub(1).map(|before| format!("bazel-out/k8-fastbuild/bin/{before}.o")));
        step
    };
    (0..actions).map(step).collect()
}

fn log_of_chain(steps: &[Step]) -> Vec<Node> {
    let file = |path: &str, content: &[u8]| Node {
        path: path.into(),
        content: record::fingerprint([content]),
        ..Node::default()
    };
    let mut nodes = vec![file("source.c", steps[0].inputs.as_bytes())];
    for step in steps {
        let (output, action) = (nodes.len() as u32, hex::decode(step.action().digest.hash).unwrap());
        let command = Some(reapi::Command { output_paths: Vec::new(), ..step.command() });
        let spawn = Spawn { action, command, target: step.target.clone(), outputs: vec![output], ..Spawn::default() };
        nodes.push(file(&step.output, &step.content().data));
        nodes.push(Node { members: vec![output.saturating_sub(2)], spawn: Some(spawn), ..Node::default() });
    }
    nodes
}

impl World {
    fn new() -> Self {
        let (store, clock) = (MemoryStore::with_retention(RETENTION), TestClock::new());
        let cache = Engine::new(store.stores(), clock.clone(), Billing::PerRequest, 64 * KIB).as_cache();
        Self { history: History::of(cache.clone()), store, clock, cache }
    }

    async fn put(&self, id: Option<BuildId>, writer: &str, summary: Summary) -> BuildId {
        let summary = Summary { started: self.clock.now(), ..summary }.encode_to_vec().into();
        self.cache.admin.build_list().unwrap().put(id, &BuildKey::new(writer, &instance(), ""), summary).await.unwrap()
    }

    async fn listed(&self, most: usize) -> Vec<u64> {
        self.history.list(&Filter::default(), most).await.unwrap().builds.iter().map(|it| it.summary.record).collect()
    }

    async fn build(&self, steps: &[Step], log: Option<Vec<u8>>) {
        let (read_ahead, caller) = (crate::rig::read_ahead(&self.clock), &Caller::anonymous(Rights::Write));
        let (cache, id) = (read_ahead.over(self.cache.clone()), fastrand::u64(..).to_string());
        for step in steps {
            let build = RequestMetadata {
                tool_invocation_id: id.clone(),
                target_id: step.target.clone(),
                ..Default::default()
            };
            let [action, command, content] =
                [step.action().data, step.command().encode_to_vec(), step.content().data].map(blob);
            let key = ActionKey::at(instance(), action.digest());
            let lookup = Lookup::new(key.clone(), true);
            if cache.results.look_up(ClientLookup { lookup, caller, build: Some(build.clone()) }).await.is_err() {
                let output_files =
                    vec![reapi::OutputFile { digest: Some(content.digest().to_wire()), ..Default::default() }];
                let result =
                    ActionResult::new(HashFn::Sha256, reapi::ActionResult { output_files, ..Default::default() })
                        .unwrap();
                cache.writes.put_blobs(vec![action, command, content]).await.unwrap();
                cache.results.update(ClientWrite { key, result, caller, build, command: None }).await.unwrap();
            }
        }
        if let Some(log) = log.map(blob) {
            self.cache.writes.put_blobs(vec![log.clone()]).await.unwrap();
            read_ahead.recorders.named()[0].attach_log(log.digest());
        }
        read_ahead.recorders.finish().await;
    }

    fn load(&self, fixture: &str) {
        let items: BTreeMap<String, (u64, String)> = serde_json::from_str(fixture).unwrap();
        let life = Life { written: self.clock.now(), expires: self.clock.now() + RETENTION };
        for (key, (stamp, value)) in items {
            let value = BASE64_STANDARD.decode(value).unwrap().into();
            self.store.state().records.insert(Key::new(key), Record { life, stamp, value });
        }
    }

    async fn explain(&self, effort: Effort) -> Explanation {
        self.history.explain(self.history.last_build(Default::default()).await.unwrap().0, None, effort).await.unwrap()
    }
}

fn encoded(nodes: &[Node]) -> Option<Vec<u8>> {
    Some(nodes.iter().flat_map(Node::encode_length_delimited_to_vec).collect())
}

#[tokio::test]
async fn the_list_goes_back_over_pages_and_idle_days_and_ends_with_the_retention() {
    let world = World::new();
    for record in 0..1200 {
        world.put(None, "ci", Summary { record, ..Summary::default() }).await;
        world
            .clock
            .advance([(99, 150 * DAY), (999, DAY)].into_iter().find(|(at, _)| *at == record).map_or(1, |it| it.1));
    }
    assert_eq!(world.listed(2000).await, Vec::from_iter((0..1200).rev()));
    world.store.state().calls.clear();
    assert_eq!(world.listed(3).await, [1199, 1198, 1197]);
    // The counters, the summaries, and the instance's invalidations.
    assert_eq!(world.store.state().calls["get records"], 3);
    world.clock.advance(RETENTION - 150 * DAY);
    assert_eq!(world.listed(2000).await.len(), 1100);
}

#[tokio::test]
async fn only_its_writer_replaces_a_summary() {
    let (world, summary) = (World::new(), |record| Summary { record, ..Summary::default() });
    let id = world.put(None, "ci", summary(1)).await;
    assert_ne!(world.put(Some(id), "stranger", summary(2)).await, id);
    assert_eq!(world.put(Some(id), "ci", summary(3)).await, id);
    assert_eq!(world.listed(9).await, [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_sample_has_the_first_miss_and_its_counts_add_up() {
    let world = World::new();
    world.build(&chain(300, "one"), None).await;
    let mut steps = chain(300, "two");
    steps[100..].iter_mut().for_each(|step| step.variables.clear());
    world.build(&steps, None).await;
    let explanation = world.explain(Effort { sample: 100, ..Effort::LIGHT }).await;
    let [gone, inputs] = &explanation.causes[..] else { panic!("{}", explanation.in_words()) };
    assert!(explanation.is_estimate && (170..230).contains(&gone.misses) && gone.misses + inputs.misses == 300);
    assert_eq!((&*gone.cause.description, &*inputs.examples[0].target), ("the variable PATH is gone", "//:0"));
}

#[tokio::test(start_paused = true)]
async fn a_record_that_lies_costs_little_and_is_called_incomplete() {
    let world = World::new();
    world.build(&chain(20, "one"), None).await;
    let honest = world.history.last_build(Default::default()).await.unwrap().0;
    let too_large = world.history.record(honest.clone(), 4 * KIB).await.unwrap();
    assert!(!too_large.is_whole && too_large.lookups.len() < 20);

    let summary = Summary {
        segments: u32::MAX,
        parts_with_writes: u32::MAX,
        outcomes: vec![u32::MAX; 9],
        ..honest.summary.clone()
    };
    let id = world.put(None, "stranger", summary).await;
    world.store.state().calls.clear();
    let claim = world.history.get(Name { id, is_local: false }).await.unwrap().unwrap();
    let record = world.history.record(claim, 1 << 20).await.unwrap();
    assert!(record.writes.is_empty() && !record.is_whole && world.store.state().calls["get records"] < 200);

    let key = record::segment_key(&instance(), Pointer { record: honest.summary.record, segment: 0 });
    world
        .cache
        .results
        .put_results(vec![(key, record::to_result(&Segment { started: 1, ..Segment::default() }).unwrap())], "stranger")
        .await
        .unwrap();
    assert!(world.history.explain(honest, None, Effort::LIGHT).await.unwrap().in_words().contains("is not whole"));
}

#[tokio::test(start_paused = true)]
async fn no_log_panics_or_loses_a_miss() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut named = 0;
    for _ in 0..60 {
        let world = World::new();
        for source in ["one", "two"] {
            let (steps, mut nodes) = (chain(4, source), log_of_chain(&chain(4, source)));
            let (node, other) = (random.usize(..nodes.len()), nodes[random.usize(..nodes.len())].path.clone());
            match random.u8(..4) {
                0 => nodes[node].members = vec![random.u32(..12)],
                1 => nodes[node].link_to = other,
                2 => nodes[node].spawn.get_or_insert_default().outputs = vec![random.u32(..12)],
                _ => nodes[node].spawn.get_or_insert_default().action.clear(),
            }
            let mut log = encoded(&nodes).unwrap();
            let at = random.usize(..4 * log.len());
            log.get_mut(at).into_iter().for_each(|byte| *byte = random.u8(..));
            world.build(&steps, Some(log)).await;
        }
        let explanation = world.explain(Effort::LIGHT).await;
        assert_eq!(explanation.causes.iter().map(|group| group.misses).sum::<u64>(), 4);
        named += usize::from(explanation.in_words().contains("source.c"));
    }
    assert!(named > 30, "only {named} logs were read");
}

/// The fixture has two builds of a chain of three with their logs, and then the invalidation of the last action.
#[tokio::test(start_paused = true)]
async fn a_history_of_format_1_is_read() {
    let world = World::new();
    let last = Digest::from_wire(HashFn::Sha256, &chain(3, "two")[2].action().digest).unwrap();
    world.load(include_str!("../fixtures/history-v1.json"));
    let text = world.explain(Effort::LIGHT).await.in_words();
    assert!(text.contains("3 misses: the input source.c changed (1 first, and 2 that follow)"), "{text}");
    let record =
        world.history.record(world.history.last_build(Default::default()).await.unwrap().0, 1 << 20).await.unwrap();
    assert!(record.is_whole && record.writes.len() == 3 && record.writes.contains_key(&last));
    let lookup = Lookup::new(ActionKey::at(instance(), last), true);
    assert!(matches!(world.cache.results.get_results(&[lookup]).await.unwrap()[0], Err(Error::Invalidated(_))));
}

/// Each fixture has three builds of Bazel 8.7. The second has an edit and another flag, and a log like the first. The
/// third has a new variable, and its result for `//:app` was then invalidated. The release `74d704b` stored the first
/// fixture, whose commands are blobs.
#[tokio::test(start_paused = true)]
async fn builds_of_format_1_are_listed_and_explained_from_their_commands_or_their_outlines() {
    const STORED_AT: u64 = 1_798_911_600;
    for (fixture, flag, value, knows_the_invalidated) in [
        (include_str!("../fixtures/commands-v1.json"), r#""--level=1" → "--level=2""#, r#""1""#, false),
        (include_str!("../fixtures/outlines-v1.json"), r#""--level=…" → "--level=…""#, "hidden", true),
    ] {
        let world = World::new();
        world.clock.advance(STORED_AT - world.clock.now());
        world.load(fixture);
        let builds = world.history.list(&Filter::default(), 9).await.unwrap().builds;
        let [third, second, _] = &builds[..] else { panic!("{} builds", builds.len()) };
        let effort = Effort { detail: Detail::Values, ..Effort::LIGHT };
        for (build, line) in [
            (second, "2 misses: the input parser.c changed (1 first, and 1 that follows)"),
            (second, flag),
            (third, "3 misses: the variable FOO is new"),
            (third, &format!("FOO: unset → {value}")),
        ] {
            let text = world.history.explain(build.clone(), None, effort).await.unwrap().in_words();
            assert!(text.contains(line), "no {line} in {text}");
        }
        let record = world.history.record(third.clone(), 1 << 20).await.unwrap();
        let app = record.lookups.iter().find(|lookup| lookup.label.target == "//:app").unwrap();
        let key = ActionKey::at(instance(), app.action);
        let found = world.cache.results.get_results(&[Lookup::new(key.clone(), true)]).await.unwrap();
        assert!(matches!(found[0], Err(Error::Invalidated(_))));
        let content = world.cache.admin.describe(Subject::Result(key)).await.map(|it| it.content);
        assert_eq!(matches!(content, Ok(Content::Result { is_invalidated: true, .. })), knows_the_invalidated);
    }
}
