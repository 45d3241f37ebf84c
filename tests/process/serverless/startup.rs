//! A gateway takes its URL and token as people give them, and says which one is wrong.

use axum::response::{Html, IntoResponse, Redirect};
use idlecache_tests::*;
use nix::sys::signal::Signal;
use tempfile::{NamedTempFile, TempDir};
use tokio::process::Command;

use super::rig::{Stack, gateway_to, local_stack, secret, with_other_secret};
use crate::server::{self, Process, Server};

const SOME_TOKEN: &str = "idle_ci_0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// Expects exit code 1, and a message that has the word.
async fn assert_stops(command: &mut Command, word: &str) -> String {
    let mut process = Process::spawn(command);
    eventually("the gateway gives up", async || {
        assert_eq!(process.stdout(), "", "{command:?} was accepted");
        (!process.is_running()).then_some(())
    })
    .await;
    assert_eq!(process.exit().await.code(), Some(1), "{command:?}");
    assert_mentions(&process.stderr(), &[word]);
    process.stderr()
}

async fn assert_url_stops(url: &str) {
    assert_stops(gateway_to(url).env("IDLECACHE_TOKEN", SOME_TOKEN), "URL").await;
}

async fn assert_works(command: &mut Command) {
    let (gateway, blob) = (Server::start(command).await, Blob::random(100));
    gateway.client.put(&blob).await;
    gateway.client.assert_holds(&blob).await;
}

#[tokio::test]
async fn stack_around_serve_is_the_whole_system_and_stops_on_sigterm() {
    let serve = [&std::env::var("IDLECACHE_BIN").unwrap(), "serve", "--listen", "127.0.0.1:0"];
    let (server, blob) = (Server::start(local_stack().args(serve)).await, Blob::random(3 * MIB));
    server.client.put(&blob).await;
    server.client.assert_holds(&blob).await;
    assert_eq!(server.stop(Signal::SIGTERM).await.code(), Some(0));
}

#[tokio::test]
async fn missing_wrong_or_revoked_token_stops_the_gateway() {
    let stack = Stack::start(&[]).await;
    assert_stops(&mut gateway_to(&stack.url), "token").await;
    for token in ["", "open-sesame", "two\nlines"] {
        assert_stops(gateway_to(&stack.url).env("IDLECACHE_TOKEN", token), "token").await;
    }
    for token in [with_other_secret(&stack.token), stack.revoked_token().await] {
        let message = assert_stops(gateway_to(&stack.url).env("IDLECACHE_TOKEN", &token), "token").await;
        assert!(!message.contains(secret(&token)));
    }
    let absent = TempDir::new().unwrap().path().join("absent");
    let message = assert_stops(stack.gateway_command().arg("--token-file").arg(&absent), "token").await;
    assert_mentions(&message, &[absent.to_str().unwrap()]);
}

#[tokio::test]
async fn token_file_wins_and_may_come_from_any_editor() {
    let stack = Stack::start(&[]).await;
    for (before, after) in [("", ""), ("", "\n"), ("\u{feff}", "\r\n")] {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{before}{}{after}", stack.token)).unwrap();
        let mut command = gateway_to(&stack.url);
        assert_works(command.env("IDLECACHE_TOKEN", SOME_TOKEN).arg("--token-file").arg(file.path())).await;
    }
}

#[tokio::test]
async fn upstream_may_be_a_flag_and_end_in_a_slash() {
    let stack = Stack::start(&[]).await;
    let url = stack.url.trim_end_matches('/');
    for url in [url.to_owned(), format!("{url}/")] {
        assert_works(stack.gateway_command().env_remove("IDLECACHE_UPSTREAM").args(["--upstream", &url])).await;
    }
}

#[tokio::test]
async fn malformed_url_stops_the_gateway() {
    let door = Relay::answering(|| Action::status(503)).await;
    for url in ["http://", "https://[", "http://127.0.0.1:99999", &format!("ftp://{}", door.address)] {
        assert_url_stops(url).await;
    }
}

#[tokio::test]
async fn token_is_never_sent_in_the_clear_beyond_loopback() {
    let door = Relay::answering(|| Action::status(503)).await;
    // Not a loopback address, yet a connection to it would arrive here.
    assert_url_stops(&door.url.replace("127.0.0.1", "0.0.0.0")).await;
    assert!(door.take().is_empty());
}

#[tokio::test]
async fn url_of_something_else_stops_the_gateway() {
    assert_url_stops(&Relay::answering(|| Action::status(404)).await.url).await;
    assert_url_stops(&Relay::answering(|| Action::status(403)).await.url).await;
    assert_url_stops(&Relay::answering(|| Action::Answer(Html("<p>Sign in").into_response())).await.url).await;
}

#[tokio::test]
async fn redirect_stops_the_gateway_and_is_not_followed() {
    let elsewhere = Relay::answering(|| Action::status(404)).await;
    let location = elsewhere.url.clone();
    let door = Relay::answering(move || Action::Answer(Redirect::temporary(&location).into_response())).await;
    assert_url_stops(&door.url).await;
    assert!(elsewhere.take().is_empty());
}

#[tokio::test]
async fn help_names_the_settings_and_hides_the_token() {
    let output = server::serve().env("IDLECACHE_TOKEN", SOME_TOKEN).arg("--help").output().await.unwrap();
    let help = String::from_utf8(output.stdout).unwrap();
    for setting in ["--upstream", "IDLECACHE_UPSTREAM", "--token-file", "IDLECACHE_TOKEN"] {
        assert_mentions(&help, &[setting]);
    }
    assert!(!help.contains(secret(SOME_TOKEN)));
}

#[tokio::test]
async fn blank_source_of_tokens_hides_no_good_token() {
    let stack = Stack::start(&[]).await;
    let blanks = ["IDLECACHE_TOKEN_COMMAND", "IDLECACHE_TOKEN_FILE", "IDLECACHE_IDENTITY"].map(|name| (name, ""));
    Server::start(stack.gateway_command().envs(blanks)).await.client.put(&Blob::random(9)).await;
}
