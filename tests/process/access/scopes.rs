//! What one caller writes, and who sees it.

use idlecache_tests::*;
use serde_json::json;
use tonic::Code;

use super::{Holder, Team, for_every_team};
use crate::mode::{Mode, ending, stdout};

for_every_team!(
    pull_request_reads_main_and_changes_only_what_it_sees_itself,
    calls_at_once_keep_their_own_rights_and_names
);

const FIRST: &str = "pr/refs~pull~1~merge";
const TWELFTH: &str = "pr/refs~pull~12~merge";

async fn pull_request_reads_main_and_changes_only_what_it_sees_itself(team: Team) {
    let server = team.start().await;
    let tokens = [team.issuer.token(json!({})), team.issuer.pull_request(1), team.issuer.pull_request(12)];
    let [main, first, twelfth] = tokens.each_ref().map(|token| Holder(&server.client, token));
    let [action, named, new] = [(); 3].map(|()| Blob::random(8).digest);
    main.put("", &action, 1).await.unwrap();
    main.put("linux", &named, 2).await.unwrap();
    assert_eq!(first.get(FIRST, &action).await.unwrap(), 1);
    assert_eq!(first.get(&format!("{FIRST}/linux"), &named).await.unwrap(), 2);
    for instance in ["", "linux", "pr", TWELFTH, &format!("{FIRST}x")] {
        assert_mentions(assert_code(first.put(instance, &action, 3).await, Code::PermissionDenied).message(), &[FIRST]);
    }
    for action in [&action, &new] {
        first.put(FIRST, action, 3).await.unwrap();
        assert_eq!(first.get(FIRST, action).await.unwrap(), 3);
    }
    for (other, instance) in [(&main, ""), (&twelfth, TWELFTH)] {
        assert_eq!(other.get(instance, &action).await.unwrap(), 1);
        assert_code(other.get(instance, &new).await, Code::NotFound);
    }

    let entry = async |holder: &Holder<'_>, method, instance, value: &'static str| {
        Answer::to(server.client.request(method, &format!("/{instance}/ccache/key")).bearer_auth(holder.1).body(value))
            .await
    };
    entry(&main, "PUT", "", "main's").await.is(201);
    assert_eq!(entry(&first, "GET", FIRST, "").await.text(), "main's");
    entry(&first, "PUT", FIRST, "first's").await.is(201);
    entry(&twelfth, "DELETE", TWELFTH, "").await.is(204);
    entry(&twelfth, "GET", TWELFTH, "").await.is(404);
    assert_eq!(
        [entry(&first, "GET", FIRST, "").await.text(), entry(&main, "GET", "", "").await.text()],
        ["first's", "main's"]
    );

    if matches!(team.mode, Mode::Gateway(_)) {
        let as_twelfth = |verb| {
            let mut command = team.mode.command(verb);
            command.env("IDLECACHE_TOKEN", twelfth.1);
            command
        };
        assert_mentions(&ending(&mut as_twelfth("invalidate")).await.1, &["may write only to"]);
        // `run` puts the scope in front of whatever name a client sends, and its gateway falls back too.
        let script = "url=$IDLECACHE_HTTP_URL; (curl -sf $url/ac/$0; curl -sf $url/linux/ac/$1) | od -An -tx1; \
                      curl -sfX PUT -d twelfth $url/linux/kv/key";
        let output = stdout(as_twelfth("run").args(["sh", "-c", script, &action.hash, &named.hash])).await;
        assert_eq!(output, " 20 01 20 02\n");
        let stored = server.client.request("GET", &format!("/{TWELFTH}/linux/kv/key")).bearer_auth(twelfth.1);
        assert_eq!(Answer::to(stored).await.text(), "twelfth");
        // So it gives Bazel no name, which would replace the one in .bazelrc.
        assert!(stdout(as_twelfth("run").args(["sh", "-c", "echo $RECC_INSTANCE"])).await.trim().is_empty());
    }
}

async fn calls_at_once_keep_their_own_rights_and_names(team: Team) {
    let server = team.start().await;
    let callers = [
        (team.tokens("create ci --write").await, "", Some("token ci")),
        (team.issuer.token(json!({})), "", Some("rule main: repo:team/app")),
        (
            team.tokens("create trial --write --instance-prefix=own/ --expires=2099-01-01").await,
            "own",
            Some("token trial"),
        ),
        (team.issuer.pull_request(1), "", None),
        (team.tokens("create reader").await, "", None),
    ];
    assert_mentions(&team.tokens("list").await, &["below own  until 2099-01-01T00:00:00Z"]);
    let writes: Vec<_> = callers.iter().cycle().take(100).map(|caller| (caller, Blob::random(8).digest)).collect();
    let checker = Holder(&server.client, &callers[0].0);
    futures::future::join_all(writes.iter().map(async |((token, instance, name), action)| {
        let outcome = Holder(&server.client, token).put(instance, action, 1).await.map_err(|status| status.code());
        assert_eq!(outcome, name.map(drop).ok_or(Code::PermissionDenied));
        assert_eq!(checker.get(instance, action).await.is_ok(), name.is_some());
    }))
    .await;
    for ((_, instance, name), action) in &writes[50..53] {
        let shown = team.mode.ask("inspect", &["--instance", instance, &action.hash]).await;
        assert!(shown.contains(&format!("written by  {}\n", name.unwrap())), "{shown}");
    }
}
