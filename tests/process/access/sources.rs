//! Where a gateway and the credential helper get their tokens.

use std::process::Stdio;

use axum::response::IntoResponse;
use idlecache_tests::*;
use jsonwebtoken::get_current_timestamp;
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::Team;
use crate::server::{self, Server};

fn helper() -> Command {
    let mut command = server::program("idlecache");
    server::remove_variables(&mut command, |name| name.starts_with("ACTIONS_") || name.starts_with("AWS_"));
    command.env("AWS_EC2_METADATA_DISABLED", "true").env("AWS_CONFIG_FILE", "/dev/null").arg("get");
    command.env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null");
    command
}

/// The header, or the error.
async fn get(command: &mut Command, uri: &str) -> Result<String, String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(json!({"uri": uri}).to_string().as_bytes()).await.unwrap();
    let output = child.wait_with_output().await.unwrap();
    let Ok(reply) = serde_json::from_slice::<Value>(&output.stdout) else {
        assert_eq!(output.status.code(), Some(1));
        return Err(String::from_utf8(output.stderr).unwrap());
    };
    assert!(humantime::parse_rfc3339(reply["expires"].as_str().unwrap()).unwrap() > std::time::SystemTime::now());
    Ok(reply["headers"]["Authorization"][0].as_str().unwrap().to_owned())
}

/// Stands in for a runner's token service.
async fn github(command: &mut Command, token: impl Fn() -> String + Send + 'static) -> Relay {
    let service = Relay::forward_proxy().await;
    service.follow(move |request| {
        let is_right = request.headers["authorization"] == "Bearer permit"
            && request.uri == "/?api-version=2.0&audience=idlecache";
        if is_right {
            Action::Answer(json!({"value": token()}).to_string().into_response())
        } else {
            Action::status(403)
        }
    });
    command.env("ACTIONS_ID_TOKEN_REQUEST_URL", format!("{}/?api-version=2.0", service.url));
    command.env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "permit");
    service
}

/// Stands in for STS.
async fn aws(command: &mut Command, token: impl Fn() -> String + Send + 'static) -> Relay {
    let service = Relay::answering(move || {
        let result = format!(
            "<GetWebIdentityTokenResult><WebIdentityToken>{}</WebIdentityToken></GetWebIdentityTokenResult>",
            token()
        );
        Action::Answer(format!("<GetWebIdentityTokenResponse>{result}</GetWebIdentityTokenResponse>").into_response())
    });
    let service = service.await;
    command.env("AWS_ENDPOINT_URL", &service.url).env("AWS_REGION", "us-east-1");
    command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
    service
}

#[tokio::test]
async fn each_source_wins_over_those_before_it() {
    let (mut command, uri) = (helper(), "https://cache.example/a.Service");
    assert_mentions(&get(&mut command, uri).await.unwrap_err(), &["there is no token"]);
    let _aws = aws(&mut command, || "aws".into()).await;
    assert_eq!(get(&mut command, uri).await.unwrap(), "Bearer aws");
    let _github = github(&mut command, || "github".into()).await;
    assert_eq!(get(command.env("IDLECACHE_TOKEN", ""), uri).await.unwrap(), "Bearer github");
    assert_eq!(get(command.env("IDLECACHE_TOKEN", "variable"), uri).await.unwrap(), "Bearer variable");
    assert_eq!(get(command.env("IDLECACHE_IDENTITY", "AWS"), uri).await.unwrap(), "Bearer aws");
    assert_eq!(get(command.env("IDLECACHE_TOKEN_COMMAND", "echo command"), uri).await.unwrap(), "Bearer command");
    let failure = get(command.env("IDLECACHE_TOKEN_COMMAND", "echo secret; exit 3"), uri).await.unwrap_err();
    assert!(failure.contains("status: 3") && !failure.contains("secret"), "{failure}");
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}file\r\n").unwrap();
    assert_eq!(get(command.env("IDLECACHE_TOKEN_FILE", file.path()), uri).await.unwrap(), "Bearer file");
    assert_mentions(&get(&mut command, "http://cache.example/").await.unwrap_err(), &["only over TLS"]);
}

#[tokio::test]
async fn session_near_its_end_gets_a_shorter_token() {
    let mut command = helper();
    let sts = aws(&mut command, || "short".into()).await;
    let front = Relay::to(&sts.url).await;
    let mut refusal =
        Some("<ErrorResponse><Error><Code>SessionDurationEscalationException</Code></Error></ErrorResponse>");
    front.follow(move |_| {
        refusal.take().map_or(Action::Pass, |it| Action::Answer((http::StatusCode::BAD_REQUEST, it).into_response()))
    });
    front.observe(|_, request, _| assert_mentions(&String::from_utf8_lossy(request), &["DurationSeconds=60"]));
    assert_eq!(
        get(command.env("AWS_ENDPOINT_URL", &front.url), "https://cache.example/").await.unwrap(),
        "Bearer short"
    );
}

mod serverless {
    use super::*;

    #[tokio::test]
    async fn credentials_from_aws_login_create_a_token() {
        const SESSION: &str = "arn:aws:iam::111122223333:user/admin";
        let (stack, home) = (crate::serverless::rig::Stack::start(&[]).await, tempfile::TempDir::new().unwrap());
        let variable = |name| std::env::var(name).unwrap();
        let keys = json!({
            "accessKeyId": variable("AWS_ACCESS_KEY_ID"), "secretAccessKey": variable("AWS_SECRET_ACCESS_KEY"),
            "sessionToken": "session", "accountId": "111122223333", "expiresAt": "2099-01-01T00:00:00Z",
        });
        let cached = json!({
            "accessToken": keys, "tokenType": "aws_sigv4", "refreshToken": "unused", "idToken": "unused",
            "clientId": "arn:aws:signin:::devtools/same-device", "dpopKey": "unused",
        });
        std::fs::write(home.path().join(Blob::new(SESSION.into()).digest.hash + ".json"), cached.to_string()).unwrap();
        std::fs::write(home.path().join("config"), format!("[default]\nlogin_session = {SESSION}\n")).unwrap();
        let mut command = server::program("idlecache");
        command.env_remove("AWS_ACCESS_KEY_ID").env_remove("AWS_SECRET_ACCESS_KEY");
        command.env("AWS_CONFIG_FILE", home.path().join("config")).env("AWS_LOGIN_CACHE_DIRECTORY", home.path());
        command.env("AWS_ENDPOINT_URL_SIGNIN", "http://127.0.0.1:1");
        crate::mode::stdout(command.args(["token", "create", "from-login", "--table", &stack.table])).await;
        assert_mentions(&stack.tokens(&["list"]).await, &["from-login"]);
    }

    #[tokio::test]
    async fn gateway_outlives_its_tokens_from_every_source() {
        const LIFE: u64 = 8;
        let (team, file) = (Team::serverless().await, NamedTempFile::new().unwrap());
        let mint = {
            let (key, claims) = (team.issuer.key(), team.issuer.claims(json!({})));
            move || {
                let mut claims = claims.clone();
                claims["exp"] = json!(get_current_timestamp() + LIFE);
                key.sign(&claims)
            }
        };
        let mut commands = [(); 4].map(|()| team.mode.command("serve"));
        let _services = (github(&mut commands[0], mint.clone()).await, aws(&mut commands[1], mint.clone()).await);
        commands[2].arg("--token-file").arg(file.path());
        commands[3].arg(format!("--token-command=cat {}", file.path().display()));
        let mut gateways = Vec::new();
        for command in &mut commands {
            std::fs::write(&file, mint()).unwrap();
            gateways.push(Server::start(command.env_remove("IDLECACHE_TOKEN")).await);
        }
        let all_have_ended = get_current_timestamp() + LIFE;
        loop {
            let is_last = get_current_timestamp() > all_have_ended;
            for gateway in &gateways {
                std::fs::write(&file, mint()).unwrap();
                gateway.client.put(&Blob::random(100)).await;
            }
            if is_last {
                return;
            }
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }
}
