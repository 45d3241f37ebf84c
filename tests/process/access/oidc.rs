//! Which OIDC tokens are accepted, and what becomes of them when their issuer changes or fails.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use idlecache_tests::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp};
use serde_json::json;
use tonic::Code;

use super::issuer::{Issuer, Key};
use super::{Holder, Team, for_every_team};
use crate::server::Server;

for_every_team!(
    only_a_token_that_is_right_in_every_way_is_accepted,
    rotated_key_is_picked_up_and_the_old_one_dropped,
    issuer_that_fails_or_points_elsewhere_gives_unavailable,
    known_keys_outlast_their_issuer,
    strangers_tokens_cause_few_fetches,
);

async fn write(server: &Server, token: &str) -> Reply<()> {
    Holder(&server.client, token).put("", &Blob::random(8).digest, 0).await
}

async fn only_a_token_that_is_right_in_every_way_is_accepted(team: Team) {
    let (server, issuer, stranger) = (team.start().await, &team.issuer, Issuer::start().await);
    let (key, claims, now) = (issuer.key(), issuer.claims(json!({})), get_current_timestamp());
    let part = |json: serde_json::Value| BASE64_URL_SAFE_NO_PAD.encode(json.to_string());
    let under = |alg, secret| Key { header: Header { alg, ..key.header.clone() }, secret }.sign(&claims);
    let reader = issuer.token(json!({"ref": "refs/heads/other"}));
    let refused = [
        (issuer.token(json!({"exp": now - 600})), "expired"),
        (issuer.token(json!({"exp": null})), "lacks the claim exp"),
        (issuer.token(json!({"nbf": now + 600})), "not valid yet"),
        (issuer.token(json!({"aud": "another"})), "audience"),
        (issuer.token(json!({"aud": null})), "lacks the claim aud"),
        (issuer.token(json!({"iss": stranger.relay.url})), "issuer"),
        (stranger.token(json!({})), "issuer"),
        (stranger.key().sign(&claims), "no key"),
        (under(Algorithm::ES256, stranger.key().secret), "signature"),
        (reader.replace(reader.split('.').nth(1).unwrap(), &part(claims.clone())), "signature"),
        (format!("{}.{}.", part(json!({"alg": "none"})), part(claims.clone())), "the token is"),
        (format!("{}.{}.", part(json!(key.header)), part(claims.clone())), "signature"),
        (under(Algorithm::HS256, EncodingKey::from_secret(key.public().to_string().as_bytes()).unwrap()), "algorithm"),
        (under(Algorithm::ES384, Key::new(Algorithm::ES384).secret), "algorithm"),
        (issuer.token(json!({"repository_id": null})), "no rule admits"),
    ];
    write(&server, &issuer.token(json!({"aud": ["another", "idlecache"]}))).await.unwrap();
    for (token, cause) in refused {
        let refusal = assert_code(write(&server, &token).await, Code::Unauthenticated);
        assert_mentions(refusal.message(), &[cause]);
        assert!(!refusal.message().contains(token.split('.').nth(1).unwrap()));
    }
    assert_eq!(stranger.relay.take().len(), 0, "an issuer that no rule names was contacted");
}

async fn rotated_key_is_picked_up_and_the_old_one_dropped(team: Team) {
    let (server, issuer) = (team.start().await, &team.issuer);
    write(&server, &issuer.token(json!({}))).await.unwrap();
    // What GitHub signs with, and what AWS can.
    for algorithm in [Algorithm::RS256, Algorithm::ES384] {
        let old = issuer.token(json!({}));
        issuer.rotate(algorithm);
        eventually("the new key is fetched", async || write(&server, &issuer.token(json!({}))).await.ok()).await;
        issuer.relay.take();
        write(&server, &issuer.token(json!({}))).await.unwrap();
        assert_eq!(issuer.relay.take().len(), 0, "the keys aren't cached");
        assert_code(write(&server, &old).await, Code::Unauthenticated);
    }
}

async fn issuer_that_fails_or_points_elsewhere_gives_unavailable(team: Team) {
    let (server, issuer, elsewhere) = (team.start().await, &team.issuer, Issuer::start().await);
    let token = issuer.token(json!({}));
    issuer.relay.follow(|_| Action::broken_connection());
    assert_mentions(assert_code(write(&server, &token).await, Code::Unavailable).message(), &["keys of the issuer"]);
    Answer::to(server.client.request("GET", "/").bearer_auth(&token)).await.is(503);
    issuer.serve(&elsewhere.relay.url);
    let refusal = async || assert_code(write(&server, &token).await, Code::Unavailable);
    eventually("it asks again", async || refusal().await.message().contains("jwks_url").then_some(())).await;
    assert_eq!(elsewhere.relay.take().len(), 0);

    issuer.serve(&issuer.relay.url);
    eventually("it asks again", async || write(&server, &token).await.ok()).await;
}

/// Each process knows its own keys. No call may fail before the issuer does: its probe would start a second process.
async fn known_keys_outlast_their_issuer(team: Team) {
    let (server, issuer) = (team.start().await, &team.issuer);
    write(&server, &issuer.token(json!({}))).await.unwrap();
    let (known, unknown) = (issuer.token(json!({})), Key::new(Algorithm::ES256).sign(&issuer.claims(json!({}))));
    drop(team.issuer);
    write(&server, &known).await.unwrap();
    let refusal = async || write(&server, &unknown).await.unwrap_err().code();
    eventually("it asks again", async || (refusal().await == Code::Unavailable).then_some(())).await;
}

async fn strangers_tokens_cause_few_fetches(team: Team) {
    let (server, issuer, stranger) = (team.start().await, &team.issuer, Key::new(Algorithm::ES256));
    let (forged, start) = (|| stranger.sign(&issuer.claims(json!({}))), std::time::Instant::now());
    for _ in 0..30 {
        assert_code(write(&server, &forged()).await, Code::Unauthenticated);
    }
    // A fetch is two requests, and may be made every five seconds.
    assert!(issuer.relay.take().len() as u64 <= 2 * (1 + start.elapsed().as_secs() / 5));
}

#[tokio::test]
async fn rule_that_writes_on_an_event_that_strangers_can_set_off_is_warned_of() {
    for (event, is_risky) in [("issue_comment", true), ("push", false)] {
        let claims = json!({"repository_id": "42", "ref": "refs/heads/main", "event_name": event});
        // Nothing here shows a token, so the issuer is never contacted.
        let rules =
            json!([{"name": "ci", "issuer": "http://127.0.0.1:1/_services/token", "write": true, "claims": claims}]);
        let storage = crate::storage::Storage::embedded();
        let server = Server::start(storage.serve().args(["--require-auth", "--oidc-rules", &rules.to_string()])).await;
        assert_eq!(server.process.stderr().contains("strangers may set off"), is_risky);
    }
}
