//! `builds`, `explain`, their pages, and invalidating less than an instance. `tests/tools/bazel-explain` has real
//! Bazel.

use idlecache_gateway::build_records::record::pointer_key;
use idlecache_proto::routes::PUT_BUILD;
use idlecache_shared::content::{Digest, HashFn, Instance};
use idlecache_tests::steps::{Invocation, Step};
use idlecache_tests::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tokio::process::Command;
use tonic::Code;

use crate::mode::{Mode, ending, stdout};
use crate::server::{Process, Server};
use crate::serverless::rig::Stack;
use crate::storage::Storage;

in_every_mode!(
    builds_are_listed_with_their_figures_and_filtered,
    misses_are_grouped_by_cause_and_paired_by_output,
    one_action_or_one_build_is_invalidated_and_the_rest_stays,
    one_build_has_one_cost_and_is_marked_once_it_is_invalidated,
);

const SECRET: &str = "s3cr3t-value";

/// Three actions to a target.
pub(super) fn project(actions: usize) -> Vec<Step> {
    (0..actions).map(|number| Step::new(&format!("//:t{}", number / 3), &format!("{number}.o"))).collect()
}

/// Through a server of its own, which stores the record as it stops. Returns whether each step hit.
pub(super) async fn build_through(serve: &mut Command, instance: &str, tool: &str, steps: &[Step]) -> Vec<bool> {
    let server = Server::start(serve).await;
    let (client, id) = (server.client.in_instance(instance), format!("{}{tool}", random_name()));
    let (invocation, mut hits) = (Invocation { client: &client, id: &id, tool, uploads: true }, Vec::new());
    for step in steps {
        hits.push(invocation.take(step).await);
    }
    assert!(server.stop(Signal::SIGTERM).await.success());
    hits
}

pub(super) async fn build(mode: &Mode, steps: &[Step]) -> Vec<bool> {
    build_through(&mut mode.command("serve"), "", "bazel", steps).await
}

pub(super) async fn ask_json(mode: &Mode, verb: &str, arguments: &[&str]) -> Value {
    mode.ask(verb, &[arguments, &["--json"]].concat()).await.parse().unwrap()
}

pub(super) async fn ids(mode: &Mode, filter: &[&str]) -> Vec<String> {
    let list = ask_json(mode, "builds", filter).await;
    list["builds"].as_array().unwrap().iter().map(|build| build["id"].as_str().unwrap().into()).collect()
}

async fn builds_are_listed_with_their_figures_and_filtered(mode: Mode) {
    let steps = project(4);
    let job = [("GITHUB_HEAD_REF", "fix"), ("GITHUB_SHA", "abc123"), ("GITHUB_SERVER_URL", "https://ci.example")];
    let run = [("GITHUB_REPOSITORY", "a/b"), ("GITHUB_RUN_ID", "7")];
    build(&mode, &steps[..3]).await;
    build_through(mode.command("serve").envs(job).envs(run), "", "bazel", &steps).await;
    build_through(&mut mode.command("serve"), "other", "bazel", &steps).await;

    let (all, list) = (ids(&mode, &[]).await, ask_json(&mode, "builds", &["--branch", "fix"]).await);
    let listed = &list["builds"][0];
    let expected = json!({
        "id": all[1], "tool": "bazel 8.7.0", "branch": "fix", "commit": "abc123", "hit_rate": 0.75, "instance": "",
        "link": "https://ci.example/a/b/actions/runs/7", "saved_seconds": 3.0 * Step::SECONDS as f64, "results_written": 1,
    });
    expected.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&listed[name], value, "{name} in {list}"));
    assert_eq!(listed["writer"] == "anonymous", matches!(mode, Mode::Direct(_)), "{list}");
    assert_eq!(listed["request_dollars"] == 0.0, matches!(mode, Mode::Direct(Storage::Embedded(_))), "{list}");
    assert!(listed["bytes_up"] == steps[3].content().size() && list["builds"][1].is_null(), "{list}");
    assert_eq!(ids(&mode, &["--instance", "/other/"]).await, all[..1]);
    assert_eq!(ids(&mode, &["--limit", "2", "--since", "1 hour"]).await, all[..2]);
    assert_eq!(ids(&mode, &["--since", "2999-01-01"]).await, all[..0]);
    assert_mentions(&mode.ask("builds", &[]).await, &["fix     abc123  75%   4   6.0s"]);

    let by_invocation = ask_json(&mode, "explain", &[&listed["invocation"].as_str().unwrap()[..8]]).await;
    assert_eq!([&by_invocation["build"]["id"], &by_invocation["against"]["id"]], [&all[1], &all[2]]);
    assert_eq!(ask_json(&mode, "explain", &[]).await["causes"][0]["kind"], "other_instance");
    assert_mentions(&ending(mode.command("explain").arg("20200101-1")).await.1, &["there is no build"]);
}

async fn misses_are_grouped_by_cause_and_paired_by_output(mode: Mode) {
    let mut steps = project(15);
    let read = steps[7].output.clone();
    steps[12].arguments.push(read);
    steps[0].variables.push(("TOKEN".into(), SECRET.into()));
    build(&mode, &steps).await;
    let earlier = ids(&mode, &[]).await.remove(0);
    // A later build of another project is not the closest.
    build(&mode, &[Step::new("//:elsewhere", "elsewhere")]).await;

    steps[0].arguments.push(format!("--token={SECRET}"));
    steps[1..5].iter_mut().for_each(|step| step.variables.push(("KEY".into(), SECRET.into())));
    steps[5].platform.push(("password".into(), SECRET.into()));
    [7, 12].into_iter().for_each(|at| steps[at].inputs = "edited".into());
    steps.push(Step::new("//:t0", "new.o"));
    steps[..3].reverse();
    build(&mode, &steps).await;

    let explanation = ask_json(&mode, "explain", &[]).await;
    let groups = explanation["causes"].as_array().unwrap().iter();
    let groups =
        groups.map(|it| json!([it["kind"], it["names"], it["misses"], it["following"], it["examples"][0]["target"]]));
    let expected = json!([
        ["variable", ["KEY"], 4, 0, "//:t0"],
        ["inputs", [], 2, 1, "//:t2"],
        ["platform", ["password"], 1, 0, "//:t1"],
        ["argument", [], 1, 0, "//:t0"],
        ["new_action", [], 1, 0, "//:t0"],
    ]);
    assert_eq!((json!(Vec::from_iter(groups)), &explanation["against"]["id"]), (expected, &json!(earlier)));
    let text = mode.ask("explain", &[]).await;
    assert_mentions(&text, &["--token=$TOKEN"]);
    assert!(!format!("{text}{explanation}").contains(SECRET), "{text}");
    assert_eq!(mode.ask("explain", &["--show-values"]).await.matches(SECRET).count(), 4);
}

async fn one_action_or_one_build_is_invalidated_and_the_rest_stays(mode: Mode) {
    let steps = project(6);
    build(&mode, &steps[..3]).await;
    build(&mode, &steps).await;
    let (second, action) = (ids(&mode, &[]).await.remove(0), steps[1].action().digest.hash);
    let (code, message) = ending(mode.command("invalidate").args(["--action", &action, "--instance", "other"])).await;
    assert!(code == 1 && message.contains("has no result"), "{message}");

    assert_mentions(&mode.ask("invalidate", &["--build", &second]).await, &["the 3 results"]);
    assert_eq!(build(&mode, &steps).await, [true, true, true, false, false, false]);
    for _ in 0..2 {
        mode.ask("invalidate", &["--action", &action]).await;
    }
    assert_eq!(build(&mode, &steps).await, [true, false, true, true, true, true]);
    assert_eq!(ask_json(&mode, "explain", &[]).await["causes"][0]["kind"], "invalidated");
    assert_eq!(build(&mode, &steps).await, [true; 6]);
}

#[tokio::test]
async fn invalidating_a_build_covers_what_it_wrote_before_its_server_restarted() {
    let (mode, steps) = (Mode::Direct(Storage::embedded()), project(2));
    for step in &steps {
        let server = mode.start().await;
        Invocation { client: &server.client.in_instance(""), id: "the-same", tool: "bazel", uploads: true }
            .take(step)
            .await;
        server.stop(Signal::SIGTERM).await;
    }
    mode.ask("invalidate", &["--build", "the-same"]).await;
    assert_eq!(build(&mode, &steps).await, [false; 2]);
}

/// A build under a `run` whose command only waits, and is then interrupted. Returns the summary.
async fn through_run(run: &mut Command, steps: &[Step], uploads: bool) -> String {
    let mut run = Process::spawn(run.args(["sh", "-c", "echo $IDLECACHE_GRPC_URL; exec sleep 99", SECRET]));
    let url = eventually("it serves", async || Some(run.stdout().strip_suffix('\n')?.to_owned())).await;
    let (client, id) = (Client::connect(&url).await.in_instance(""), random_name());
    for step in steps {
        Invocation { client: &client, id: &id, tool: "bazel", uploads }.take(step).await;
    }
    run.signal(Signal::SIGTERM);
    run.exit().await;
    run.stderr()
}

pub(super) async fn under_run(mode: &Mode, steps: &[Step]) -> String {
    through_run(mode.command("run").envs([("GITHUB_HEAD_REF", "topic"), ("GITHUB_SHA", "4f0c2b6e1d3a")]), steps, true)
        .await
}

#[tokio::test]
async fn run_names_an_unusual_cause_against_the_last_good_build_and_never_a_value() {
    let (mode, mut steps, job_summary) =
        (Mode::Direct(Storage::embedded()), project(4), tempfile::NamedTempFile::new().unwrap());
    let summary = async |steps: &[Step]| {
        through_run(mode.command("run").env("GITHUB_STEP_SUMMARY", job_summary.path()), steps, true).await
    };
    assert!(!(summary(&steps).await + &summary(&steps).await).contains("explain"));
    let line = format!("3 misses: the variable <b>KEY is new, compared with build {}", ids(&mode, &[]).await[0]);
    for value in ["first", "second"] {
        steps[1..].iter_mut().for_each(|step| {
            step.variables.splice(1.., [("<b>KEY".into(), format!("{SECRET} {value}"))]).for_each(drop)
        });
        assert_mentions(&summary(&steps).await, &[&line]);
    }
    // The new variable is meant to stay, and edits after that are ordinary.
    steps[1..].iter_mut().for_each(|step| step.inputs = "edited".into());
    assert!(!summary(&steps).await.contains("explain"));
    let job_summary = std::fs::read_to_string(job_summary).unwrap();
    assert!(job_summary.contains(&format!("\n    {line}")) && !job_summary.contains(SECRET), "{job_summary}");
    let last = ask_json(&mode, "builds", &[]).await["builds"][0].take();
    assert_eq!(
        [&last["command"], &last["outcome"], &last["targets"]],
        [&json!("sh …"), &json!("interrupted"), &json!(["//:t1", "//:t0"])]
    );
}

#[tokio::test]
async fn baseline_is_of_the_nearest_ancestor_and_has_results() {
    let (mode, dir, mut steps) = (Mode::Direct(Storage::embedded()), tempfile::TempDir::new().unwrap(), project(3));
    let git = async |script: &str| {
        let script =
            format!("git init -q; git config user.name test; git config user.email test@example.com; {script}");
        stdout(Command::new("sh").args(["-ec", &script]).current_dir(&dir)).await
    };
    for name in ["one", "two", "three"] {
        git(&format!("git commit -q --allow-empty -m {name}; git tag {name}")).await;
        steps.iter_mut().for_each(|step| step.inputs = name.into());
        through_run(mode.command("run").current_dir(&dir), &steps, true).await;
    }
    let of_two = git("git checkout -q two; git rev-parse HEAD; git commit -q --allow-empty -m mine").await;
    steps.iter_mut().for_each(|step| step.variables.clear());
    // The first try stores nothing.
    for uploads in [false, true] {
        through_run(mode.command("run").current_dir(&dir), &steps, uploads).await;
        let explanation = ask_json(&mode, "explain", &[]).await;
        assert_eq!(explanation["against"]["commit"], of_two.trim());
        assert_mentions(explanation["against_reason"].as_str().unwrap(), &["1 commit back"]);
    }
    assert_eq!(ids(&mode, &["--commit", &of_two[..7].to_uppercase()]).await.len(), 1);
}

#[tokio::test]
async fn most_costly_cause_comes_first() {
    let (mode, mut steps) = (Mode::Direct(Storage::embedded()), project(4));
    steps[3].extra_seconds = 60;
    build(&mode, &steps).await;
    steps[..3].iter_mut().for_each(|step| step.inputs = "edited".into());
    steps[3].variables.clear();
    build(&mode, &steps).await;
    let causes = ask_json(&mode, "explain", &[]).await["causes"].take();
    assert_eq!(
        [0, 1].map(|at| json!([causes[at]["kind"], causes[at]["milliseconds"]])),
        [json!(["variable", 62_000]), json!(["inputs", 6000])]
    );
}

async fn one_build_has_one_cost_and_is_marked_once_it_is_invalidated(mode: Mode) {
    let (file, mut steps) = (tempfile::NamedTempFile::new().unwrap(), project(9));
    for instead in ["/bin", "/sbin", "/opt"] {
        steps[1..].iter_mut().for_each(|step| step.variables[0].1 = instead.into());
        through_run(mode.command("run").arg("--summary-json").arg(file.path()), &steps, true).await;
        let (summary, listed) = (
            std::fs::read_to_string(&file).unwrap().parse::<Value>().unwrap(),
            ask_json(&mode, "builds", &[]).await["builds"][0].take(),
        );
        let dollars = |name: &str| json!(summary["cost"][name].as_f64().unwrap_or(0.0));
        let figures = [
            &summary["up"]["moved"],
            &summary["down"]["moved"],
            &dollars("request_dollars"),
            &dollars("transfer_dollars"),
        ];
        assert_eq!(
            figures,
            ["bytes_up", "bytes_down", "request_dollars", "transfer_dollars"].map(|name| &listed[name])
        );
    }
    let marks = async || {
        json!(Vec::from_iter(
            ask_json(&mode, "builds", &[]).await["builds"].as_array().unwrap().iter().map(|it| &it["is_invalidated"])
        ))
    };
    mode.ask("invalidate", &["--build", &ids(&mode, &[]).await[1]]).await;
    assert_eq!(marks().await, json!([false, true, false]));
    mode.ask("invalidate", &[]).await;
    build(&mode, &steps).await;
    build(&mode, &project(20)).await;
    mode.ask("invalidate", &["--build", &ids(&mode, &[]).await[0]]).await;
    assert_eq!(marks().await, json!([true, false, true, true, true]));
    let writer = ask_json(&mode, "builds", &[]).await["builds"][0]["writer"].take();
    assert_eq!(ids(&mode, &["--writer", writer.as_str().unwrap().rsplit(' ').next().unwrap()]).await.len(), 5);
    assert!(ids(&mode, &["--writer", "nobody"]).await.is_empty());
}

#[tokio::test]
async fn characters_that_would_disrupt_a_terminal_are_escaped_in_every_form() {
    let (mode, branch) = (Mode::Direct(Storage::embedded()), "a\u{202e}b\u{2028}c\u{9b}d");
    build_through(mode.command("serve").env("GITHUB_HEAD_REF", branch), "", "bazel", &project(1)).await;
    for command in ["builds", "builds --json", "explain", "explain --json", "inspect //:t0"] {
        let words = Vec::from_iter(command.split(' '));
        let shown = mode.ask(words[0], &words[1..]).await;
        assert!(shown.contains("202e") && !shown.contains(['\u{202e}', '\u{2028}', '\u{9b}']), "{command}: {shown}");
    }
    assert_eq!(ask_json(&mode, "builds", &[]).await["builds"][0]["branch"], branch);
}

/// The lookup of the pointer to a record, which anyone can work out from one of its actions.
async fn pointer_for(client: &Client, step: &Step) -> Reply<()> {
    let action = Digest::from_wire(HashFn::Sha256, &step.action().digest).unwrap();
    client.in_instance("").result(&pointer_key(&Instance::new("").unwrap(), action).action().to_wire()).await.map(drop)
}

mod access_on_s3 {
    use super::*;

    #[tokio::test]
    async fn anonymous_readers_and_other_host_names_get_no_history() {
        let (mode, steps) = (Mode::Direct(Storage::aws()), project(9));
        build(&mode, &steps).await;
        let open = mode.start().await;
        pointer_for(&open.client, &steps[0]).await.unwrap();
        for (host, status) in [("localhost:1", 200), ("[::1]", 200), ("localhost.example", 403), ("10.0.0.1", 403)] {
            Answer::to(open.client.request("GET", "/builds").header("host", host)).await.is(status);
        }
        let shared = Server::start(mode.command("serve").args(["--require-auth", "--allow-anonymous-reads"])).await;
        shared.client.in_instance("").result(&steps[0].action().digest).await.unwrap();
        assert_code(pointer_for(&shared.client, &steps[0]).await, Code::NotFound);
        shared.client.http("GET", "/builds", b"").await.is(401);

        let off = Server::start(mode.command("serve").arg("--history=false")).await;
        assert_code(pointer_for(&off.client, &steps[0]).await, Code::NotFound);
        off.client.http("GET", "/builds", b"").await.is(403);
    }
}

mod in_serverless {
    use super::*;

    #[tokio::test]
    async fn deployment_without_history_keeps_no_record_whatever_a_gateway_sends() {
        let (mode, steps) =
            (Mode::Gateway(Stack::start(&["--function-env=IDLECACHE_HISTORY=false"]).await), project(9));
        build(&mode, &steps).await;
        assert_eq!(build(&mode, &steps).await, [true; 9]);
        assert_mentions(&ending(&mut mode.command("builds")).await.1, &["keeps no history"]);
        let (Mode::Gateway(stack), gateway) = (&mode, mode.start().await) else { unreachable!() };
        assert!(!stack.calls().iter().any(|call| call.is(PUT_BUILD)));
        assert_eq!(stack.web().post(PUT_BUILD, crate::serverless::rig::body(())).await.code(), Code::PermissionDenied);
        let key = pointer_key(&Instance::new("").unwrap(), HashFn::Sha256.digest(b"")).action().to_wire();
        gateway.client.in_instance("").update_result(&key, &results::with_files(&[])).await.unwrap();
        assert_code(gateway.client.in_instance("").result(&key).await, Code::NotFound);
    }

    #[tokio::test]
    async fn build_passes_though_its_summary_is_refused() {
        let stack = Stack::start(&[]).await;
        let relay = Relay::to(&stack.url).await;
        relay.follow(
            |request| if request.uri.path().ends_with("PutBuild") { Action::status(500) } else { Action::Pass },
        );
        build_through(&mut stack.gateway_command_via(&relay.url), "", "bazel", &project(2)).await;
        assert_eq!(build(&Mode::Gateway(stack), &project(2)).await, [true; 2]);
    }
}

mod browser {
    use super::*;
    use crate::commands::browser::open;

    #[tokio::test]
    async fn pages_and_file_show_causes_and_markup_in_every_field_stays_text() {
        let mode = Mode::Direct(Storage::embedded());
        let markup = |field: &str| format!("<img src=x onerror=\"document.title='{field}'\">\x1b[2J");
        let mut steps = project(12);
        (steps[0].target, steps[0].mnemonic) = (markup("target"), markup("mnemonic"));
        for link in ["javascript:document.title='link'", "https://ci.example/\"><img src=x>"] {
            let mut serve = mode.command("serve");
            serve
                .envs([("CI_COMMIT_REF_NAME", markup("branch")), ("CI_COMMIT_SHA", markup("commit"))])
                .env("CI_JOB_URL", link);
            build_through(&mut serve, &markup("instance"), &markup("tool"), &steps).await;
            steps[..5].iter_mut().for_each(|step| step.variables.push((markup("variable"), SECRET.into())));
            steps[5].platform.push((markup("property"), SECRET.into()));
            steps[6].arguments.push(SECRET.into());
        }
        let (server, file, id) =
            (mode.start().await, tempfile::TempDir::new().unwrap(), ids(&mode, &[]).await.remove(0));
        let (relay, file) =
            (Relay::to(&format!("http://{}", server.client.address)).await, file.path().join("file.html"));
        stdout(mode.command("builds").arg("--html").arg(&file)).await;
        let all = ["branch", "tool", "commit", "instance", "target", "mnemonic", "variable", "property"];
        for (url, fields, wanted) in [
            (format!("{}/builds", relay.url), &all[..2], format!("<a href=\"builds?id={id}\">")),
            (format!("{}/builds?id={id}", relay.url), &all, "<h3>5 misses: <bdi>the variable &lt;img".into()),
            (format!("file://{}", file.display()), &all, format!("id=\"build-{id}\"")),
        ] {
            let document = open(&url).await;
            for text in fields
                .iter()
                .map(|field| format!("&lt;img src=x onerror=\"document.title='{field}'\"&gt;"))
                .chain([wanted])
            {
                assert!(document.contains(&text), "no {text} in {document}");
            }
            let unwanted = ["<img src=\"x\"", "<script", "javascript:", SECRET];
            assert!(
                document.contains("<title>Build") && !unwanted.iter().any(|it| document.contains(it)),
                "{document}"
            );
        }
        assert!(relay.take().iter().all(|request| request.uri.path() == "/builds"), "a page loads something");
        assert!(server.client.http("GET", "/", b"").await.text().contains("<a href=\"builds\">"));
        assert!(!(mode.ask("builds", &[]).await + &mode.ask("explain", &[]).await).contains('\x1b'));
    }
}
