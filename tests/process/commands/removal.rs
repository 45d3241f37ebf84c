//! `idlecache purge`, the care that `invalidate` takes, and the keys that tools show.

use idlecache_tests::results::{directory, tree, with_directory, with_file};
use idlecache_tests::*;
use nix::sys::signal::Signal;
use serde_json::Value;
use tokio::process::Command;
use tonic::Code;

use super::history::{ask_json, build, ids, project};
use crate::mode::{Mode, ending, stdout};
use crate::server::{Server, program};
use crate::storage::Storage;

in_every_mode!(
    purge_leaves_no_copy_and_the_next_build_repairs_what_missed,
    entries_are_found_by_the_key_that_a_tool_shows
);

/// The bytes of every object and record, but for a directory's database, whose free pages keep old bytes.
pub(super) async fn all_stored(mode: &Mode) -> Vec<Vec<u8>> {
    let aws = match mode {
        Mode::Direct(Storage::Embedded(dir)) => {
            let files = stdout(Command::new("find").arg(dir.path()).args(["-path", "*/objects/*", "-type", "f"])).await;
            return files.lines().map(|file| std::fs::read(file).unwrap()).collect();
        }
        Mode::Direct(Storage::Aws(aws)) => (aws, aws.name.clone()),
        Mode::Gateway(stack) => (&stack.items(), stack.bucket.clone()),
    };
    let (aws, bucket) = aws;
    let mut all = Vec::new();
    for key in
        aws.s3.list_objects_v2().bucket(&bucket).send().await.unwrap().contents().iter().filter_map(|it| it.key())
    {
        all.push(
            aws.s3.get_object().bucket(&bucket).key(key).send().await.unwrap().body.collect().await.unwrap().to_vec(),
        );
    }
    let items = aws.dynamodb.scan().table_name(&aws.name).into_paginator().items().send().try_collect().await.unwrap();
    all.extend(items.iter().filter_map(|item| Some(item.get("value")?.as_b().ok()?.as_ref().to_vec())));
    all
}

fn contains(bytes: &[u8], sample: &[u8]) -> bool {
    // Random bytes are stored as they are, so a chunk's sample lies near the start of a large object.
    bytes[..bytes.len().min(64 * KIB)].windows(sample.len()).any(|window| window == sample)
}

async fn purge_leaves_no_copy_and_the_next_build_repairs_what_missed(mode: Mode) {
    let [tiny, whole, chunked, kept] = [100, 100 * KIB, 5 * MIB, 100 * KIB].map(Blob::random);
    let (files, sibling) = (Vec::from_iter((0..60).map(|_| Blob::random(300))), chunked.with_insertion(0, b"new"));
    let folder = tree(&[directory(&digests(&files), &[])]);
    let secrets = [&tiny, &whole, &chunked, &files[7]];
    let mut inline = with_file(&kept);
    inline.stdout_raw = tiny.data.to_vec();
    let results = [
        with_file(&tiny),
        with_file(&whole),
        with_file(&chunked),
        with_file(&sibling),
        with_directory(Some(&folder), None),
        inline,
        with_file(&kept),
    ];
    let actions = results.each_ref().map(|_| Blob::random(9).digest);
    let twin = Blob::hashed(Function::Blake3, whole.data.clone());
    // Through a new server. Returns which results hit, and stores the others if `repairs`.
    let build = async |repairs: bool| {
        let (server, mut hits) = (mode.start().await, Vec::new());
        for action in &actions {
            hits.push(server.client.result(action).await.is_ok());
        }
        if repairs {
            for blob in [&tiny, &whole, &chunked, &kept, &sibling, &folder].into_iter().chain(&files) {
                server.client.put(blob).await;
            }
            server.client.hashing_with(Function::Blake3).put(&twin).await;
            for (action, result) in actions.iter().zip(&results) {
                server.client.update_result(action, result).await.unwrap();
            }
        } else if hits[4] {
            for blob in [&folder].into_iter().chain(&files) {
                server.client.assert_holds(blob).await;
            }
        }
        server.stop(Signal::SIGTERM).await;
        hits
    };
    let copies = async |blob: &Blob| {
        let (stored, samples) =
            (all_stored(&mode).await, Vec::from_iter(blob.chunks().iter().map(|it| it.data[40..72].to_vec())));
        stored.iter().filter(|bytes| samples.iter().any(|sample| contains(bytes, sample))).count()
    };
    build(true).await;
    assert_eq!(build(false).await, [true; 7]);
    let has_packs = !matches!(mode, Mode::Direct(Storage::Embedded(_)));
    assert!(!has_packs || copies(&files[7]).await == 2, "the file has no pack");

    for secret in secrets {
        let said = mode.ask("purge", &[&secret.digest.hash]).await;
        assert!(said.starts_with("Purged") && said.contains("other machines' local caches"), "{said}");
    }
    let server = mode.start().await;
    for secret in secrets.into_iter().chain([&sibling]) {
        // The sibling's own first chunk stays, and has the same sample of the secret's.
        assert!(std::ptr::eq(secret, &sibling) || std::ptr::eq(secret, &chunked) || copies(secret).await == 0);
        server.client.assert_lacks(&secret.digest).await;
        server.client.http("GET", &format!("/cas/{}", secret.digest.hash), b"").await.is(404);
    }
    assert_eq!(copies(&chunked).await, 1);
    assert_code(server.client.hashing_with(Function::Blake3).read(&twin.digest, Encoding::Plain).await, Code::NotFound);
    server.client.assert_holds(&kept).await;
    server.stop(Signal::SIGTERM).await;
    assert_mentions(&mode.ask("purge", &[&whole.digest.hash]).await, &["no such blob"]);
    assert_eq!(build(true).await, [false, false, false, false, false, false, true]);
    assert_eq!(build(false).await, [true; 7]);
}

async fn entries_are_found_by_the_key_that_a_tool_shows(mode: Mode) {
    let server = mode.start().await;
    let entries = [
        ("1a2b3c", "/v8/artifacts/1a2b3c?slug=linux-x86_64"),
        ("123456", "/v1/cache/123456"),
        ("4d5e6f", "/gradle/4d5e6f"),
        ("7g8h9i", "/ccache/7g/8h9i"),
    ];
    for (key, path) in entries {
        let value = Blob::random(100);
        assert!(server.client.http("PUT", path, &value.data).await.status < 300);
        assert_eq!(
            ask_json(&mode, "inspect", &[key]).await["entries"][0]["file"][0]["digest"],
            format!("{}/100", value.digest.hash)
        );
        assert_mentions(&mode.ask("invalidate", &["--action", key, "--dry-run"]).await, &["would become a miss"]);
        server.client.http("GET", path, b"").await.is(200);
        assert!(mode.ask("purge", &[key]).await.starts_with("Purged"));
        mode.ask("invalidate", &["--action", key]).await;
        server.client.http("GET", path, b"").await.is(404);
        assert_eq!(ask_json(&mode, "inspect", &[key]).await["entries"][0]["invalidated"], true);
    }
    for arguments in [&["inspect", "absent"][..], &["purge", "absent"], &["invalidate", "--action", "absent"]] {
        let (code, log) = ending(mode.command(arguments[0]).args(&arguments[1..])).await;
        assert!(code == 1 && log.contains("no digest"), "{log}");
    }
}

#[tokio::test]
async fn whole_instance_is_not_invalidated_by_a_dry_run_or_without_a_yes_on_a_terminal() {
    let (mode, steps) = (Mode::Direct(Storage::embedded()), project(3));
    build(&mode, &steps).await;
    let (_, log) = ending(mode.command("invalidate").arg("--dry-run")).await;
    assert_mentions(&log, &["1 listed build stored 3 results"]);
    assert_mentions(
        &mode.ask("invalidate", &["--dry-run", "--build", &ids(&mode, &[]).await[0]]).await,
        &["The 3 results"],
    );
    let (code, log) = ending(mode.command("invalidate").args(["--instance", "tpyo"])).await;
    assert!(code == 0 && log.contains("warning: no listed build has used"), "{log}");
    let typing = "import os, pty, sys\nchild, terminal = pty.fork()\nif child == 0: os.execvp(sys.argv[2], sys.argv[2:])\n\
                  os.write(terminal, sys.argv[1].encode()); sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))";
    for (answer, flag, goes) in [("\n", "--instance=", false), ("Y\n", "--instance=", true), ("n\n", "--yes", true)] {
        let (invalidate, mut python) = (mode.command("invalidate"), Command::new("python3"));
        python
            .args(["-c", typing, answer])
            .arg(invalidate.as_std().get_program())
            .args(["invalidate", flag])
            .env_remove("CI");
        python
            .envs(invalidate.as_std().get_envs().filter_map(|(name, value)| Some((name, value?))))
            .env_remove("IDLECACHE_UPSTREAM");
        assert_eq!(ending(&mut python).await.0, i32::from(!goes));
        assert_eq!(build(&mode, &steps).await, [!goes; 3]);
    }
}

#[tokio::test]
async fn directory_tells_its_size_and_doctor_speaks_json() {
    let mode = Mode::Direct(Storage::embedded());
    let server = Server::start(mode.command("serve").arg("--max-size=50MB")).await;
    server.client.put(&Blob::random(MIB)).await;
    let metrics = Metrics::of(&server.client).await;
    assert_eq!(
        (metrics.get("idlecache_store_bytes") as usize / MIB, metrics.get("idlecache_store_max_bytes")),
        (1, 5e7)
    );
    assert_mentions(
        &stdout(program("idlecache").args(["stats", "--server", &server.client.address])).await,
        &["1.0 MB of at most 50.0 MB"],
    );
    let report: Value = ask_json(&mode, "doctor", &[]).await;
    assert!(
        report["failures"] == 0 && report["checks"].as_array().unwrap().iter().all(|it| it["verdict"] == "ok"),
        "{report}"
    );
}

mod in_serverless {
    use super::*;
    use crate::server::remove_variables;
    use crate::serverless::rig::Stack;

    #[tokio::test]
    async fn no_token_can_purge_and_the_operator_purges_the_local_cache_too() {
        let (mode, dir, blob) =
            (Mode::Gateway(Stack::start(&[]).await), tempfile::TempDir::new().unwrap(), Blob::random(100 * KIB));
        let server = Server::start(mode.command("serve").arg("--dir").arg(dir.path())).await;
        server.client.put(&blob).await;
        let mut purge = mode.command("purge");
        remove_variables(&mut purge, |name| name.starts_with("AWS_") && name.contains("ACCESS_KEY"));
        let (code, log) = ending(purge.arg(&blob.digest.hash).env("HOME", dir.path())).await;
        assert!(code == 1 && log.contains("no token can"), "{log}");
        let said = stdout(mode.command("purge").arg(&blob.digest.hash).arg("--dir").arg(dir.path())).await;
        assert_mentions(&said, &["1 file of this machine's local cache"]);
        assert_code(server.client.read(&blob.digest, Encoding::Plain).await, Code::NotFound);
    }
}
