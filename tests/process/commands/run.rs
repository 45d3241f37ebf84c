//! `idlecache run`, around shell scripts. `tests/tools/client-hits` puts it around real clients.

use std::os::unix::fs::PermissionsExt;

use idlecache_tests::*;
use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::process::Command;

use crate::mode::{Mode, ending, stdout};
use crate::server::{Process, program};
use crate::storage::Storage;

in_every_mode!(summary_says_what_was_hit_moved_saved_and_spent);

fn shell(mode: &Mode, script: &str) -> Command {
    let mut command = mode.command("run");
    command.args(["--", "sh", "-c", script]);
    command
}

fn embedded() -> Mode {
    Mode::Direct(Storage::embedded())
}

async fn summary_says_what_was_hit_moved_saved_and_spent(mode: Mode) {
    let put = "head -c 1500000 /dev/zero | curl -sfT - ${IDLECACHE_GRADLE_URL}";
    let get = "curl -sfo /dev/null ${IDLECACHE_GRADLE_URL}";
    let (code, summary) = ending(&mut shell(&mode, &format!("! {get}a && {put}a && {put}b && {get}a && {get}b"))).await;
    let lines: Vec<_> = summary.lines().collect();
    assert_eq!((code, lines[0]), (0, "idlecache: 66% hits: 2 of 3, 1 never stored"), "{summary}");
    assert!(lines[1].contains(" B up; saved 1.5 MB by chunking and 1.5 MB by compression"), "{summary}");
    assert!(lines[2].contains(" B down; saved 0 B by chunking and 3.0 MB by compression"), "{summary}");
    let is_free = matches!(mode, Mode::Direct(Storage::Embedded(_)));
    assert_eq!(
        lines.get(3).map(|line| line.contains("about $0.0") && !line.contains("$0.000000 in")),
        (!is_free).then_some(true)
    );
}

#[tokio::test]
async fn exit_code_and_streams_are_the_commands() {
    let mode = embedded();
    assert_eq!(ending(&mut shell(&mode, "exit 37")).await.0, 37);
    assert_eq!(ending(&mut shell(&mode, "kill -9 $$")).await.0, 137);
    assert_eq!(stdout(mode.command("run").args(["printf", "%s|", "--strict", "a b", "--"])).await, "--strict|a b|--|");
    let (code, message) = ending(mode.command("run").arg("no-such-program")).await;
    assert!(code == 127 && message.contains("can't run no-such-program"), "{message}");
}

#[tokio::test]
async fn signals_reach_the_command_and_the_cache_outlasts_its_winding_down() {
    let mode = embedded();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP] {
        let name = &signal.as_str()[3..];
        let script = format!(
            "trap 'curl -sf $IDLECACHE_HTTP_URL/healthz; exit 7' {name}; echo on; while sleep 0.05; do :; done"
        );
        let mut process = Process::spawn(&mut shell(&mode, &script));
        eventually("the command starts", async || (process.stdout() == "on\n").then_some(())).await;
        process.signal(signal);
        assert_eq!((process.exit().await.code(), process.stdout()), (Some(7), "on\nok\n".into()));
    }
}

#[tokio::test]
async fn cache_that_cannot_start_is_a_warning_unless_strict() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let run = |flags: &[&str]| {
        let mut command = program("idlecache");
        command
            .arg("run")
            .args(flags)
            .args(["--", "sh", "-c", "exit ${IDLECACHE_HTTP_URL:+1}5"])
            .env("IDLECACHE_TOKEN", "x");
        command
    };
    let (code, message) = ending(&mut run(&["--dir=/dev/null/cache"])).await;
    assert!(code == 5 && message.contains("warning: running without the cache"), "{message}");
    let down = format!("--upstream=http://{closed}");
    assert_eq!(ending(&mut run(&[&down])).await.0, 15);
    for storage in ["--dir=/dev/null/cache", &down] {
        let (code, message) = ending(&mut run(&[storage, "--strict"])).await;
        assert!(code == 1 && message.contains("the cache can't start"), "{message}");
    }
}

#[tokio::test]
async fn bazel_gets_flags_after_its_verb() {
    let (mode, dir) = (embedded(), TempDir::new().unwrap());
    let bazel = dir.path().join("bazelisk");
    // Written by another process, since one that is forked meanwhile would keep it open and busy.
    let script = "#!/bin/sh\n[ $1 = --version ] && echo bazel 8.7.0 || echo $IDLECACHE_GRPC_URL $@";
    stdout(Command::new("sh").args(["-c", r#"echo "$0" >"$1""#, script]).arg(&bazel)).await;
    std::fs::set_permissions(&bazel, PermissionsExt::from_mode(0o755)).unwrap();
    let line = stdout(
        mode.command("run").args(["--instance=main", "--"]).arg(bazel).args(["--batch", "run", ":a", "--", "b"]),
    )
    .await;
    let (url, arguments) = line.trim().split_once(' ').unwrap();
    let flags = format!("--remote_cache={url} --remote_instance_name=main");
    assert_eq!(arguments, format!("--batch run {flags} :a -- b"));
}

#[tokio::test]
async fn parallel_runs_share_a_directory_whichever_ends_or_dies_first() {
    let mode = embedded();
    let start = async || {
        let process =
            Process::spawn(&mut shell(&mode, "echo $IDLECACHE_GRPC_URL; while kill -0 $PPID; do sleep 0.1; done"));
        let url =
            eventually("the command starts", async || process.stdout().strip_suffix('\n').map(str::to_owned)).await;
        (Client::connect(&url).await, process)
    };
    let mut runs = futures::future::join_all([(); 3].map(|()| start())).await;
    let mut stored = Vec::new();
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGTERM] {
        let blobs: Vec<_> = (0..30).map(|index| Blob::random(100 + 500 * index)).collect();
        futures::future::join_all(blobs.iter().zip(runs.iter().cycle()).map(|(blob, (client, _))| client.put(blob)))
            .await;
        stored.extend(blobs);
        let reads = runs.iter().flat_map(|(client, _)| stored.iter().map(|blob| client.assert_holds(blob)));
        futures::future::join_all(reads).await;
        let (_, mut process) = runs.remove(0);
        process.signal(signal);
        process.exit().await;
    }
}
