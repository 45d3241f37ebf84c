//! The front door's strictness, with a function that misbehaves on request.

use std::path::Path;
use std::time::{Duration, Instant};

use clap::Parser;
use idlecache_proto::routes::{FETCH, FUNCTIONS, READ, Route};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http_api::HttpApi;
use crate::lambda::Variables;
use crate::options::Options;
use crate::watchdog::Watchdog;

struct Stack {
    api: HttpApi,
    watchdog: Watchdog,
    directory: TempDir,
}

impl Stack {
    async fn start(flags: &[&str]) -> Self {
        #[allow(deprecated, reason = "reqwest wants a TLS provider, though these tests use no TLS")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let directory = TempDir::new().unwrap();
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/function");
        for function in FUNCTIONS {
            std::os::unix::fs::symlink(&script, directory.path().join(function)).unwrap();
        }
        let path = directory.path().to_str().unwrap();
        let (report, scratch) = (format!("{path}/report"), format!("SCRATCH={path}"));
        let common = ["local-stack", "--functions", path, "--report", &report, "--function-env", &scratch];
        let options = Options::parse_from([&common, flags, &["true"]].concat());
        let watchdog = Watchdog::start().unwrap();
        Self { api: HttpApi::open(&options, Variables::new(), watchdog.group()).await.unwrap(), watchdog, directory }
    }

    /// The method tells the function what to do.
    fn post(&self, route: Route, method: &str) -> RequestBuilder {
        let client = Client::builder().no_proxy().http2_prior_knowledge().build().unwrap();
        client.post(format!("{}/{}/{method}", self.api.url(), route.service))
    }

    async fn call(&self, method: &str) -> (u16, String) {
        outcome(self.post(FETCH, method)).await
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.directory.path().join(name)).unwrap_or_default()
    }

    fn report(&self, field: &str) -> Value {
        self.read("report").lines().map(|line| line.parse::<Value>().unwrap()[field].take()).collect()
    }
}

async fn outcome(request: RequestBuilder) -> (u16, String) {
    let reply = request.send().await.unwrap();
    (reply.status().as_u16(), reply.text().await.unwrap())
}

fn refusal(status: u16, message: &str) -> (u16, String) {
    (status, json!({ "message": message }).to_string())
}

/// The letter that the kernel gives a process, unless it is dead.
#[cfg(target_os = "linux")]
fn state(process: &str) -> Option<char> {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.trim())).ok()?;
    stat.rsplit_once(") ")?.1.chars().next().filter(|state| *state != 'Z')
}

async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(20), "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn request_arrives_as_a_base64_event_over_either_http_version() {
    let stack = Stack::start(&[]).await;
    let url = format!("{}/{}/echo", stack.api.url(), FETCH.service);
    for request in [stack.post(FETCH, "echo"), Client::builder().no_proxy().build().unwrap().post(url)] {
        let request = request.header("twice", "a").header("twice", "b").header("te", "trailers").body(vec![0, 255]);
        let event: Value = outcome(request).await.1.parse().unwrap();
        assert_eq!((&event["body"], &event["isBase64Encoded"]), (&json!("AP8="), &json!(true)));
        assert_eq!((&event["headers"]["twice"], &event["headers"]["te"]), (&json!("a,b"), &Value::Null));
        assert_eq!(event["routeKey"], "POST /idlecache.v1.Blobs/{method}");
    }
    assert_eq!(stack.report("cold"), json!([true, false]));
    assert_eq!(stack.report("request_bytes"), json!([2, 2]));
}

#[tokio::test]
async fn only_a_post_to_a_service_has_a_route() {
    let stack = Stack::start(&[]).await;
    let get = Client::builder().no_proxy().build().unwrap().get(stack.api.url() + &FETCH.path());
    let unknown = stack.post(Route { service: "unknown", ..FETCH }, "pid");
    for request in [get, unknown, stack.post(FETCH, ""), stack.post(FETCH, "pid/more")] {
        assert_eq!(outcome(request).await, refusal(404, "Not Found"));
    }
}

#[tokio::test]
async fn six_megabytes_are_counted_after_base64_both_ways() {
    let stack = Stack::start(&[]).await;
    let (fits, too_large) = ((9 << 19) - 4096, 9 << 19);
    assert_eq!(outcome(stack.post(FETCH, "pid").body(vec![0; fits])).await.0, 200);
    for size in [too_large, 12 << 20] {
        let request = stack.post(FETCH, "pid").body(vec![0; size]);
        assert_eq!(outcome(request).await, refusal(413, "Request Entity Too Large"));
    }
    assert_eq!(stack.call(&format!("zeros-{fits}")).await.1.len(), fits);
    assert_eq!(stack.call(&format!("zeros-{too_large}")).await, refusal(500, "Internal Server Error"));
    assert_eq!(stack.report("reply_bytes")[3], fits);
}

#[tokio::test]
async fn function_has_a_clean_environment() {
    let stack = Stack::start(&["--function-env", "GIVEN=a=b"]).await;
    assert_eq!(stack.call("variable-GIVEN").await.1, "a=b");
    assert_eq!(stack.call("variable-AWS_LAMBDA_FUNCTION_NAME").await.1, "cas");
    assert_eq!(stack.call("variable-CARGO_MANIFEST_DIR").await, (200, String::new()));
}

#[tokio::test]
async fn process_is_replaced_after_a_crash_but_not_after_an_error() {
    let stack = Stack::start(&[]).await;
    for method in ["error", "garbage", "crash"] {
        assert_eq!(stack.call(method).await, refusal(500, "Internal Server Error"));
    }
    assert_eq!(stack.call("pid").await.0, 200);
    assert_eq!(stack.report("cold"), json!([true, false, false, true]));
}

#[tokio::test]
async fn limit_spans_functions_and_a_caller_who_hangs_up_keeps_the_slot() {
    let stack = Stack::start(&["--concurrency", "1"]).await;
    tokio::select! {
        reply = stack.call("wait") => panic!("answered early: {reply:?}"),
        () = eventually("the call starts", || !stack.read("waiting").is_empty()) => {}
    }
    assert_eq!(outcome(stack.post(READ, "pid")).await, refusal(503, "Service Unavailable"));
    std::fs::write(stack.directory.path().join("go"), "").unwrap();
    eventually("the call ends", || stack.report("status") == json!([503, 200])).await;
    assert_eq!(outcome(stack.post(READ, "pid")).await.0, 200);
}

#[tokio::test]
async fn seed_repeats_a_mix_of_faults() {
    let mut runs = Vec::new();
    for _ in 0..2 {
        let stack = Stack::start(&["--throttle", "60", "--kill", "50", "--seed", "1"]).await;
        for _ in 0..25 {
            stack.call("pid").await;
        }
        runs.push(stack.report("status"));
    }
    assert_eq!(runs[0], runs[1]);
    for status in [200, 429, 500, 503] {
        assert!(runs[0].as_array().unwrap().contains(&json!(status)), "no {status} in {}", runs[0]);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn process_is_killed_at_its_timeout() {
    let stack = Stack::start(&["--timeout", "2s"]).await;
    assert_eq!(stack.call("wait").await, refusal(503, "Service Unavailable"));
    assert_eq!(state(&stack.read("waiting")), None);
    assert!(stack.report("milliseconds")[0].as_u64().unwrap() >= 2000);
    assert!(stack.report("peak_memory")[0].as_u64().unwrap() > 100_000);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn idle_process_is_stopped_and_dies_with_the_stack() {
    let mut stack = Stack::start(&[]).await;
    let function = stack.call("pid").await.1;
    eventually("the function stops", || state(&function) == Some('T')).await;
    let mut command = tokio::process::Command::new("sleep").arg("20").spawn().unwrap();
    stack.watchdog.watch(&command).await.unwrap();
    // A killed stack does no more than this: its end of the pipe closes.
    drop(stack.watchdog);
    assert!(!command.wait().await.unwrap().success());
    eventually("the function dies", || state(&function).is_none()).await;
}
