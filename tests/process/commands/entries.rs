//! `upload`, `download`, `inspect` and `invalidate`, beside a running server.

use idlecache_proto::reapi;
use idlecache_tests::results::with_file;
use idlecache_tests::*;
use tempfile::TempDir;
use tonic::Code;

use crate::mode::{Mode, ending};
use crate::storage::Storage;

in_every_mode!(
    actions_command_is_shown_and_its_values_only_on_request,
    files_move_by_digest_and_can_be_inspected,
    invalidating_makes_a_miss_of_one_instances_earlier_results
);

async fn files_move_by_digest_and_can_be_inspected(mode: Mode) {
    let (server, dir) = (mode.start().await, TempDir::new().unwrap());
    let [source, target] = ["source", "target"].map(|name| dir.path().join(name).display().to_string());
    for blob in [Blob::empty(), Blob::random(100), Blob::random(5 * MIB)] {
        std::fs::write(&source, &blob.data).unwrap();
        let digest = format!("{}/{}", blob.digest.hash, blob.size());
        assert_eq!(mode.ask("upload", &[&source]).await, format!("{digest}\n"));
        server.client.assert_holds(&blob).await;
        mode.ask("download", &[if blob.size() == 100 { &digest } else { &blob.digest.hash }, &target]).await;
        assert_same(&std::fs::read(&target).unwrap(), &blob.data);
        let shown = mode.ask("inspect", &[&digest]).await;
        let chunks = if blob.data.len() > 2 * MIB { blob.chunks() } else { Vec::new() };
        let listed: Vec<_> =
            shown.lines().filter_map(|line| line.strip_prefix("chunk")).map(|it| &it.trim()[..64]).collect();
        assert_eq!(listed, chunks.iter().map(|chunk| &chunk.digest.hash).collect::<Vec<_>>());
        assert_mentions(&shown, &["in 29days 23h", "in 30days"]);
    }
    let (before, absent) = (std::fs::read(&target).unwrap(), Blob::random(9).digest.hash);
    let (code, message) = ending(mode.command("download").args([&format!("{absent}/9"), &target])).await;
    assert!(code == 1 && message.contains("not in the cache"), "{message}");
    assert_same(&std::fs::read(&target).unwrap(), &before);
    assert_eq!(dir.path().read_dir().unwrap().count(), 2);
    assert_mentions(&ending(mode.command("inspect").arg(absent)).await.1, &["has no blob"]);
}

async fn actions_command_is_shown_and_its_values_only_on_request(mode: Mode) {
    let server = crate::server::Server::start(mode.command("serve").arg("--share-commands")).await;
    let other = Blob::random(100);
    let variable = reapi::command::EnvironmentVariable { name: "PASSWORD".into(), value: "SECRET".into() };
    let command = Blob::message(&reapi::Command {
        arguments: vec!["cc".into(), "a b\x1b[2J".into()],
        environment_variables: vec![variable],
        ..Default::default()
    });
    let properties = vec![reapi::platform::Property { name: "OSFamily".into(), value: "linux".into() }];
    let action = Blob::message(&reapi::Action {
        command_digest: Some(command.digest.clone()),
        input_root_digest: Some(other.digest.clone()),
        platform: Some(reapi::Platform { properties }),
        ..Default::default()
    });
    let inspect = async |flags: &[&str]| mode.ask("inspect", &[flags, &[&action.digest.hash]].concat()).await;
    server.client.put_all(&[action.clone(), other.clone()]).await;
    let (code, message) = ending(mode.command("inspect").args(["--command", &action.digest.hash])).await;
    assert!(code == 1 && message.contains("knows no command"), "{message}");
    server.client.put(&command).await;
    assert!(!inspect(&[]).await.contains("argument"));
    let rows =
        "argument    \"cc\"\nargument    \"a b\\u{1b}[2J\"\nvariable    PASSWORD\nplatform    OSFamily=\"linux\"\n";
    let shown = inspect(&["--command"]).await;
    assert!(shown.ends_with(rows) && !shown.contains("SECRET"), "{shown}");
    assert_mentions(&inspect(&["--command", "--show-values"]).await, &["PASSWORD=\"SECRET\""]);
    let (code, message) = ending(mode.command("inspect").args(["--command", &other.digest.hash])).await;
    assert!(code == 1 && message.contains("knows no command"), "{message}");
}

async fn invalidating_makes_a_miss_of_one_instances_earlier_results(mode: Mode) {
    let (server, output) = (mode.start().await, Blob::random(100));
    let [poisoned, other] = ["poisoned", ""].map(|name| server.client.in_instance(name));
    other.put(&output).await;
    let mut result = with_file(&output);
    result.output_files[0].path = "out/\x1b[2Jname".into();
    let (action, spared) = (poisoned.put_result(&result).await, other.put_result(&result).await);
    let inspect = async || mode.ask("inspect", &["--instance", "poisoned", &action.hash]).await;
    for _ in 0..2 {
        poisoned.http("PUT", "/poisoned/ccache/key", b"value").await.is(201);
        poisoned.update_result(&action, &result).await.unwrap();
        poisoned.result(&action).await.unwrap();
        let shown = inspect().await;
        assert!(
            shown.contains(&output.digest.hash) && !shown.contains("invalidated") && !shown.contains('\x1b'),
            "{shown}"
        );

        mode.ask("invalidate", &["--instance", "/poisoned/"]).await;
        assert_code(poisoned.result(&action).await, Code::NotFound);
        poisoned.http("GET", "/poisoned/ccache/key", b"").await.is(404);
        assert!(inspect().await.contains("invalidated"));
        other.result(&spared).await.unwrap();
    }
}

#[tokio::test]
async fn other_commands_keep_to_the_limits_that_the_server_set() {
    let mode = Mode::Direct(Storage::embedded());
    let server = crate::server::Server::start(mode.command("serve").args(["--retention=90d", "--max-size=1MB"])).await;
    let blob = Blob::random(100);
    server.client.put(&blob).await;
    assert_mentions(&mode.ask("inspect", &[&blob.digest.hash]).await, &["in 2months 29days"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, random_bytes(2 * MIB)).unwrap();
    assert_mentions(&ending(mode.command("upload").arg(file.path())).await.1, &["the cache is full"]);
}
