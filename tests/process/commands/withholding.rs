//! Commands stay out of the cache, and outputs that look like one don't. `tests/tools/secrets` has the real clients.

use idlecache_proto::reapi::{self, BatchUpdateBlobsRequest, RequestMetadata, batch_update_blobs_request};
use idlecache_tests::results::{blobs, directory, tree, with_directory, with_file, with_files};
use idlecache_tests::steps::Step;
use idlecache_tests::*;
use nix::sys::signal::Signal;
use prost::Message;
use serde_json::json;
use tempfile::TempDir;
use tonic::Code;

use super::history::{ask_json, build, build_through, ids, project};
use super::removal::all_stored;
use crate::mode::{Mode, ending, stdout};
use crate::server::Server;
use crate::storage::Storage;

in_every_mode!(
    no_route_stores_a_command_of_any_size_with_or_without_its_result,
    output_that_looks_like_a_command_is_stored_in_any_order,
    each_machine_shows_its_own_side_and_the_outline_of_the_other,
    purging_a_build_removes_its_commands_and_keeps_its_results,
);

/// With a random argument of about this size, which is stored as it is if at all.
fn command_of(size: usize) -> Blob {
    let mut message = reapi::Command { arguments: vec!["cc".into()], ..Default::default() }.encode_to_vec();
    prost::encoding::bytes::encode(1, &random_bytes(size), &mut message);
    Blob::new(message)
}

fn action_of(command: &Blob) -> Blob {
    Blob::message(&reapi::Action { command_digest: Some(command.digest.clone()), ..Default::default() })
}

async fn no_route_stores_a_command_of_any_size_with_or_without_its_result(mode: Mode) {
    let (server, output) = (mode.start().await, Blob::random(100));
    let (client, mut commands) = (&server.client, Vec::new());
    client.put(&output).await;
    for (route, size) in (0..4).flat_map(|route| [(route, 100), (route, 3 * MIB)]) {
        let command = command_of(size);
        let action = action_of(&command);
        for blob in [&action, &command] {
            match route {
                0 => client.put_all(std::slice::from_ref(blob)).await,
                1 => _ = client.write(blob, Encoding::Plain).await.unwrap(),
                2 => _ = client.write(blob, Encoding::Zstd).await.unwrap(),
                _ => _ = client.http("PUT", &format!("/cas/{}", blob.digest.hash), &blob.data).await.is(200),
            }
        }
        if route % 2 == 0 {
            client.update_result(&action.digest, &with_file(&output)).await.unwrap();
            client.result(&action.digest).await.unwrap();
        }
        for blob in [&action, &command].into_iter().chain(&command.chunks()) {
            client.assert_lacks(&blob.digest).await;
        }
        commands.push(command);
    }
    let stored = all_stored(&mode).await;
    let is_stored = |blob: &Blob| stored.iter().any(|bytes| bytes.windows(32).any(|it| it == &blob.data[20..52]));
    assert!(!commands.iter().any(is_stored));
    assert!(is_stored(&output) || matches!(mode, Mode::Direct(Storage::Embedded(_))));
}

async fn output_that_looks_like_a_command_is_stored_in_any_order(mode: Mode) {
    let (server, mut cases) = (mode.start().await, Vec::new());
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for (order, kind) in orders.into_iter().flat_map(|order| ["file", "tree", "root"].map(|kind| (order, kind))) {
        let file = command_of(if order[0] == 1 && kind != "root" { 100 } else { [3 * MIB, 100, 100][order[1]] });
        let folder = [directory(std::slice::from_ref(&file.digest), &[])];
        let (listings, result) = match kind {
            "file" => (Vec::new(), with_file(&file)),
            "tree" => (vec![tree(&folder)], with_directory(Some(&tree(&folder)), None)),
            _ => (blobs(&folder), with_directory(None, Some(&blobs(&folder)[0]))),
        };
        let action = Blob::random(9).digest;
        for step in order {
            match step {
                0 => server.client.put(&file).await,
                1 => server.client.put_all(&listings).await,
                _ => _ = server.client.update_result(&action, &result).await.unwrap(),
            }
        }
        cases.push((action, file));
    }
    // This tree has come through an earlier server, so the next must read it.
    let file = command_of(100);
    let folder = tree(&[directory(std::slice::from_ref(&file.digest), &[])]);
    server.client.put(&folder).await;
    server.stop(Signal::SIGTERM).await;
    let other = mode.start().await;
    other.client.put(&file).await;
    cases.push((other.client.put_result(&with_directory(Some(&folder), None)).await, file));
    for (action, file) in cases {
        other.client.result(&action).await.unwrap();
        other.client.assert_holds(&file).await;
    }
}

#[tokio::test]
async fn more_than_fits_the_memory_is_held_and_a_splice_stores_its_chunks() {
    let mode = Mode::Direct(Storage::embedded());
    let (server, files) = (mode.start().await, Vec::from_iter((0..24).map(|_| command_of(MIB))));
    for file in &files {
        server.client.put(file).await;
    }
    let joined = Blob::new(files[..3].iter().flat_map(|file| file.data.to_vec()).collect());
    server.client.splice(&joined.digest, &digests(&files[..3])).await.unwrap();
    server.client.assert_holds(&joined).await;
    server.client.assert_lacks(&files[23].digest).await;
    server.client.put_result(&with_files(&digests(&files))).await;
    for file in &files {
        server.client.assert_holds(file).await;
    }
}

#[tokio::test]
async fn held_blobs_need_no_temporary_folder_beside_the_directory() {
    let (mode, file) = (Mode::Direct(Storage::embedded()), command_of(20 * MIB));
    let server = Server::start(mode.command("serve").env("TMPDIR", "/dev/null")).await;
    server.client.put(&file).await;
    server.client.put_result(&with_file(&file)).await;
    server.client.assert_holds(&file).await;
}

#[tokio::test]
async fn of_the_files_of_build_events_only_outputs_are_stored() {
    let mode = Mode::Direct(Storage::embedded());
    let server = mode.start().await;
    let (client, sender) = (&server.client, RequestMetadata { action_id: "bes-upload".into(), ..Default::default() });
    let [log, large, output] = [100, 3 * MIB, 100].map(Blob::random);
    let [report, stderr, json] =
        ["<?xml version", "error: it failed\n", "\"value\": 1\n}\n"].map(|it| Blob::new(it.into()));
    for blob in [&log, &large, &json, &output, &report, &stderr] {
        let (digest, data) = (Some(blob.digest.clone()), blob.data.to_vec());
        let requests = vec![batch_update_blobs_request::Request { digest, data, compressor: 0 }];
        let request = BatchUpdateBlobsRequest { requests, ..Default::default() };
        client.cas().batch_update_blobs(metadata::attach(&sender.encode_to_vec(), request)).await.unwrap();
    }
    client.put_result(&with_file(&output)).await;
    let asked = digests(&[log.clone(), large.clone(), json.clone(), output, report, stderr]);
    assert_eq!(client.missing(&asked).await.unwrap(), [log.digest, large.digest, json.digest]);
}

#[tokio::test]
async fn writer_cannot_publish_the_command_of_another_by_naming_it() {
    let mode = Mode::Direct(Storage::embedded());
    let server = Server::start(mode.command("serve").arg("--require-auth")).await;
    let (command, action) = (command_of(100), Blob::random(9).digest);
    let (blob_path, result_path) = (format!("/cas/{}", command.digest.hash), format!("/ac/{}", action.hash));
    let mut tokens = Vec::new();
    for name in ["main", "pulls"] {
        tokens.push(mode.ask("token", &["create", name, "--write"]).await);
    }
    let send = async |token: usize, method: &str, path: &str, body: Vec<u8>| {
        Answer::to(server.client.request(method, path).bearer_auth(tokens[token].trim()).body(body)).await
    };
    send(0, "PUT", &blob_path, command.data.to_vec()).await.is(200);
    for (token, status) in [(1, 404), (0, 200)] {
        send(token, "PUT", &result_path, with_file(&command).encode_to_vec()).await.is(200);
        send(1, "GET", &blob_path, Vec::new()).await.is(status);
    }
}

/// Each has a flag and a variable with this value.
fn with_value(value: &str) -> Vec<Step> {
    let mut steps = project(6);
    for step in &mut steps {
        step.arguments.extend([format!("--password=flag-{value}"), format!("word-{value}")]);
        step.variables.push(("TOKEN".into(), format!("variable-{value}")));
    }
    steps
}

async fn each_machine_shows_its_own_side_and_the_outline_of_the_other(mode: Mode) {
    let [ci, laptop] = [(); 2].map(|()| TempDir::new().unwrap());
    let on = |machine: &TempDir, verb: &str| {
        let mut command = mode.command(verb);
        command.env("XDG_CACHE_HOME", machine.path());
        command
    };
    // The last of these only hits, so the outlines are in the records of the two before it.
    for count in [3, 6, 6] {
        build_through(&mut on(&ci, "serve"), "", "bazel", &with_value("ci")[..count]).await;
    }
    let all_hits = ids(&mode, &[]).await.remove(0);
    build_through(&mut on(&laptop, "serve"), "", "bazel", &with_value("laptop")).await;

    let explain = async |machine| stdout(on(machine, "explain").args(["--show-values", "--against", &all_hits])).await;
    let (here, there) = (explain(&laptop).await, explain(&ci).await);
    assert_mentions(&here, &["6 misses: the variable TOKEN changed, and an argument changed"]);
    assert_mentions(&here, &["TOKEN: hidden → \"variable-laptop\""]);
    assert_mentions(&here, &["\"--password=… …\" → \"--password=flag-laptop word-laptop\""]);
    assert_mentions(&there, &["\"--password=flag-ci word-ci\" → \"--password=… …\""]);
    assert!(!here.contains("-ci") && !there.contains("-laptop") && !here.contains("=VALUE"), "{here}{there}");

    let action = with_value("ci")[0].action().digest.hash;
    let inspect = async |machine| stdout(on(machine, "inspect").args(["--command", "--show-values", &action])).await;
    assert_mentions(&inspect(&ci).await, &["TOKEN=\"variable-ci\""]);
    let shown = inspect(&laptop).await;
    assert_mentions(&shown, &["outline     … -o … --password=… …\nvariable    PATH\nvariable    TOKEN\nwithheld"]);
    assert_mentions(&shown, &[&format!("the machine that ran the build {}", ids(&mode, &[]).await[3])]);
    assert!(!shown.contains("-ci"), "{shown}");
}

#[tokio::test]
async fn shared_gateway_keeps_no_text() {
    let (mode, home) = (Mode::Direct(Storage::embedded()), TempDir::new().unwrap());
    for value in ["one", "two"] {
        let mut serve = mode.command("serve");
        serve.args(["--listen=0.0.0.0:0", "--allow-anonymous"]).env("XDG_CACHE_HOME", home.path());
        build_through(&mut serve, "", "bazel", &with_value(value)).await;
    }
    assert_eq!(ask_json(&mode, "explain", &[]).await["causes"][0]["names"], json!(["TOKEN"]));
    assert_eq!(home.path().read_dir().unwrap().count(), 0);
}

async fn purging_a_build_removes_its_commands_and_keeps_its_results(mode: Mode) {
    let (mut steps, home) = (with_value("shared"), TempDir::new().unwrap());
    steps[0].arguments.push(hex::encode(random_bytes(3 * MIB / 2)));
    steps[1].arguments.push(hex::encode(random_bytes(50 * KIB)));
    let kept = [Step::new("//:kept", "kept")];
    for steps in [&kept[..], &steps] {
        build_through(mode.command("serve").arg("--share-commands"), "", "bazel", steps).await;
    }
    build_through(mode.command("serve").env("XDG_CACHE_HOME", home.path()), "", "bazel", &with_value("own")).await;
    let (listed, before) = (ids(&mode, &[]).await, mode.start().await);
    let messages = |step: &Step| [step.action(), Blob::message(&step.command())];
    for blob in steps.iter().flat_map(messages) {
        before.client.assert_holds(&blob).await;
    }
    // A lookup may name any digest, which must not get an output purged.
    let output = kept[0].content();
    before
        .client
        .in_instance("")
        .action_cache()
        .get_action_result(metadata::of_action(
            "hostile",
            "//:a",
            before.client.in_instance("").result_request(&output.digest),
        ))
        .await
        .unwrap_err();
    before.stop(Signal::SIGTERM).await;
    assert_mentions(&mode.ask("purge", &["--build", "hostile"]).await, &["its record."]);

    let (code, message) = ending(mode.command("purge").args(["--build", &listed[0], "20200101-1"])).await;
    assert!(code == 1 && message.contains("there is no build") && ids(&mode, &[]).await == listed, "{message}");
    let said = stdout(mode.command("purge").arg("--build").args(&listed[..2]).env("XDG_CACHE_HOME", home.path())).await;
    assert_mentions(&said, &["its record, 6 shared commands."]);
    assert_mentions(&said, &["its record, 1 local file."]);

    let after = mode.start().await;
    for blob in steps.iter().flat_map(messages).flat_map(|blob| [blob.chunks(), vec![blob]].concat()) {
        assert_code(after.client.read(&blob.digest, Encoding::Plain).await, Code::NotFound);
    }
    after.client.assert_holds(&messages(&kept[0])[1]).await;
    after.client.assert_holds(&output).await;
    after.stop(Signal::SIGTERM).await;
    assert_eq!(ids(&mode, &[]).await, listed[2..]);
    let stored = all_stored(&mode).await;
    assert!(!stored.iter().any(|bytes| bytes.len() > 40 * KIB || bytes.windows(7).any(|it| it == b"//:t0\x2a\x07")));
    assert_eq!(build(&mode, &steps).await, [true; 6]);
}

#[tokio::test]
async fn inspect_names_the_writer_and_the_build_after_each_kind_of_invalidation() {
    let (mode, steps) = (Mode::Direct(Storage::embedded()), project(1));
    let action = steps[0].action().digest.hash;
    for kind in ["--action", "--build", "--instance"] {
        build(&mode, &steps).await;
        let id = ids(&mode, &[]).await.remove(0);
        let value =
            [("--action", &*action), ("--build", &id)].into_iter().find(|it| it.0 == kind).map_or("", |it| it.1);
        for _ in 0..2 {
            mode.ask("invalidate", &[kind, value]).await;
            let entry = ask_json(&mode, "inspect", &[&action]).await["entries"][0].take();
            let shown = [&entry["invalidated"], &entry["written_by"], &entry["build"]];
            assert_eq!(shown, [&json!(true), &json!("anonymous"), &json!(id)], "{kind}");
        }
    }
}
