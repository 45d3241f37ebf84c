//! A build through a new gateway follows the record of the one before, in every mode and for every kind of client.

use idlecache_proto::reapi::Digest;
use idlecache_proto::routes::{BATCH_UPDATE_BLOBS, FIND_MISSING_BLOBS, GET_RESULTS, PUT_RESULTS};
use idlecache_tests::results::with_file;
use idlecache_tests::*;
use nix::sys::signal::Signal;
use tokio::process::Command;
use tonic::Code;

use super::rig::{Stack, gateway_to};
use crate::mode::{Mode, ending};
use crate::server::Server;
use crate::storage::Storage;

const ACTIONS: usize = 150;

/// Actions, each with its output.
struct Project(Vec<(Digest, Blob)>);

fn used(metrics: &Metrics) -> [usize; 2] {
    ["results", "bytes"]
        .map(|what| metrics.get(&format!(r#"idlecache_read_ahead_{what}_total{{state="used"}}"#)) as usize)
}

impl Project {
    /// Its results are stored, and a build has left its record through a server that was then stopped.
    async fn built_through(command: &mut Command) -> Self {
        let action = |index| (Blob::random(32).digest, Blob::random([200, 3 * KIB, 8 * KIB][index % 3]));
        let (project, server) = (Self((0..ACTIONS).map(action).collect()), Server::start(command).await);
        let client = &server.client.in_instance("");
        client.put_all(&Vec::from_iter(project.0.iter().map(|(_, output)| output.clone()))).await;
        let store =
            async |(action, output): &(Digest, Blob)| client.update_result(action, &with_file(output)).await.unwrap();
        futures::future::join_all(project.0.iter().map(store)).await;
        project.build(client).await;
        assert!(server.stop(Signal::SIGTERM).await.success());
        project
    }

    /// One action at a time, all hits.
    async fn build(&self, client: &Client) {
        let invocation = random_name();
        for (action, output) in &self.0 {
            let request = metadata::of_action(&invocation, "//:target", client.result_request(action));
            let result = client.action_cache().get_action_result(request).await.unwrap().into_inner();
            assert_eq!(result.output_files, with_file(output).output_files);
            assert_same(&client.read(&output.digest, Encoding::Plain).await.unwrap(), &output.data);
        }
    }

    async fn assert_is_read_ahead(&self, server: &Server, instance: &str) {
        self.build(&server.client.in_instance(instance)).await;
        let [results, bytes] = used(&Metrics::of(&server.client).await);
        assert!(results > ACTIONS / 2 && bytes > ACTIONS * KIB, "{results} results and {bytes} bytes were read ahead");
    }
}

#[tokio::test]
async fn writers_readers_and_scoped_tokens_follow_the_writers_record() {
    let stack = Stack::start(&[]).await;
    let project = Project::built_through(&mut stack.gateway_command()).await;
    let scoped = stack.tokens(&["create", "pr", "--write", "--instance-prefix", "pr/1"]).await;
    for (token, instance) in [(stack.read_only_token().await, ""), (scoped, "pr/1"), (stack.token.clone(), "")] {
        let gateway = stack.gateway_with_token(&token).await;
        let calls = stack.calls_during(project.assert_is_read_ahead(&gateway, instance)).await;
        assert!(calls.len() < ACTIONS / 2, "{} calls", calls.len());
    }
}

#[tokio::test]
async fn two_builds_at_once_each_follow_their_own_record_and_a_flag_turns_that_off() {
    let mode = Mode::Direct(Storage::aws());
    let first = Project::built_through(&mut mode.command("serve")).await;
    let second = Project::built_through(&mut mode.command("serve")).await;
    let server = mode.start().await;
    let client = server.client.in_instance("");
    tokio::join!(first.build(&client), second.build(&client));
    assert!(used(&Metrics::of(&client).await)[0] > 3 * ACTIONS / 2);

    let server = Server::start(mode.command("serve").arg("--read-ahead=false")).await;
    first.build(&server.client.in_instance("")).await;
    assert_eq!(used(&Metrics::of(&server.client).await), [0, 0]);
}

#[tokio::test]
async fn opaque_entries_are_read_ahead_under_run_and_at_a_shared_gateway() {
    let stack = Stack::start(&[]).await;
    let (writer, value) = (stack.gateway().await, random_bytes(100));
    let paths: Vec<String> = (0..ACTIONS).map(|index| format!("/ccache/{index}")).collect();
    futures::future::join_all(paths.iter().map(async |it| writer.client.http("PUT", it, &value).await.is(201))).await;

    let shared = Server::start(gateway_to(&stack.url).arg("--require-auth")).await;
    let (reader, mode) = (stack.read_only_token().await, Mode::Gateway(stack));
    let Mode::Gateway(stack) = &mode else { unreachable!() };
    let script = format!(r#"curl -sf "$IDLECACHE_HTTP_URL/ccache/[0-{}]" >/dev/null"#, ACTIONS - 1);
    for reads_ahead in [false, true] {
        let (code, summary) = ending(mode.command("run").args(["--", "sh", "-c", &script])).await;
        assert!(
            code == 0 && summary.contains("100% hits") && summary.contains("read ahead") == reads_ahead,
            "{summary}"
        );
    }
    let build = async {
        for path in &paths {
            assert_eq!(Answer::to(shared.client.request("GET", path).bearer_auth(&reader)).await.is(200).body, value);
        }
    };
    assert!(stack.calls_during(build).await.len() < ACTIONS / 2);
}

#[tokio::test]
async fn a_miss_with_small_outputs_takes_three_calls_and_one_with_large_outputs_asks_first() {
    let stack = Stack::start(&[]).await;
    let gateway = stack.gateway().await;
    let client = &gateway.client;
    let unasked = vec![GET_RESULTS, BATCH_UPDATE_BLOBS, PUT_RESULTS];
    let asked = vec![GET_RESULTS, FIND_MISSING_BLOBS, BATCH_UPDATE_BLOBS, PUT_RESULTS];
    for (size, routes) in [(60 * KIB, unasked), (200 * KIB, asked)] {
        let blobs = [140, 900, size].map(Blob::random);
        let miss = async {
            assert_code(client.result(&blobs[0].digest).await, Code::NotFound);
            assert_eq!(client.missing(&digests(&blobs)).await.unwrap().len(), 3);
            client.put_all(&blobs).await;
            client.update_result(&blobs[0].digest, &with_file(&blobs[2])).await.unwrap();
        };
        let paths: Vec<_> = stack.calls_during(miss).await.into_iter().map(|call| call.path).collect();
        assert_eq!(paths, Vec::from_iter(routes.iter().map(|route| route.path())));
        stack.gateway().await.client.assert_holds(&blobs[2]).await;
    }
}

#[tokio::test]
async fn a_blob_that_is_read_chunk_by_chunk_takes_few_calls() {
    let stack = Stack::start(&[]).await;
    let (blob, reader) = (Blob::random(10 * MIB), stack.gateway().await);
    stack.gateway().await.client.put(&blob).await;
    let read = async {
        let mut bytes = Vec::new();
        for chunk in reader.client.split(&blob.digest).await.unwrap() {
            bytes.extend(reader.client.read(&chunk, Encoding::Plain).await.unwrap());
        }
        assert_same(&bytes, &blob.data);
    };
    assert!(stack.calls_during(read).await.len() <= 3);
    assert!(used(&Metrics::of(&reader.client).await)[1] > 7 * MIB);
}
