//! The HTTP cache, and what it shares with gRPC.

use idlecache_proto::reapi::ActionResult;
use idlecache_proto::routes::UPDATE_ACTION_RESULT;
use idlecache_tests::results::{update_as_grpc, with_file};
use idlecache_tests::*;
use prost::Message;
use serde_json::{Value, json};
use tonic::Code;

use crate::{CHUNKED, SIZES, TINY};

fn cas(blob: &Blob) -> String {
    format!("/cas/{}", blob.digest.hash)
}

#[tokio::test]
async fn blobs_are_shared_with_grpc_both_ways() {
    let client = Client::from_env().await;
    for size in SIZES.into_iter().chain([0]) {
        let (by_http, by_grpc) = (Blob::compressible(size), Blob::random(size));
        client.http("PUT", &format!("/any/prefix{}", cas(&by_http)), &by_http.data).await.is(200);
        client.assert_holds(&by_http).await;
        client.put(&by_grpc).await;
        assert_same(&client.http("GET", &cas(&by_grpc), b"").await.is(200).body, &by_grpc.data);
        assert_eq!(client.http("HEAD", &cas(&by_grpc), b"").await.is(200).headers["content-length"], size.to_string());
    }
    for method in ["GET", "HEAD"] {
        client.http(method, &cas(&Blob::random(9)), b"").await.is(404);
    }
}

#[tokio::test]
async fn large_blob_is_cut_as_over_grpc() {
    let (client, blob) = (Client::from_env().await, Blob::random(CHUNKED));
    client.http("PUT", &cas(&blob), &blob.data).await.is(200);
    assert_eq!(client.split(&blob.digest).await.unwrap(), digests(&blob.chunks()));
}

#[tokio::test]
async fn body_with_another_hash_is_refused_and_stored_under_neither() {
    let client = Client::from_env().await;
    for size in SIZES {
        let (named, sent) = (Blob::random(size), Blob::random(size));
        assert_mentions(&client.http("PUT", &cas(&named), &sent.data).await.is(400).text(), &["hash mismatch"]);
        client.assert_lacks(&named.digest).await;
        client.assert_lacks(&sent.digest).await;
    }
}

#[tokio::test]
async fn body_may_come_without_a_length_but_not_cut_short() {
    let (client, blob) = (Client::from_env().await, Blob::new(random_name().into_bytes()));
    let (text, entry) = (String::from_utf8(blob.data.clone()).unwrap(), format!("/gradle/{}", random_name()));
    let head =
        |path| format!("PUT {path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n");
    let reply = client.raw(format!("{}10\r\n{text}\r\n0\r\n\r\n", head(cas(&blob))).as_bytes()).await;
    assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    client.assert_holds(&blob).await;
    let reply = client.raw(format!("{}10\r\n{text}\r\nbroken\r\n", head(entry.clone())).as_bytes()).await;
    assert!(reply.starts_with("HTTP/1.1 400"), "{reply}");
    client.http("GET", &entry, b"").await.is(404);
}

#[tokio::test]
async fn results_are_shared_with_grpc_within_the_instance_that_the_prefix_names() {
    let (client, output) = (Client::from_env().await.in_instance("team/a b"), Blob::random(TINY));
    let (result, action) = (with_file(&output), Blob::random(32).digest);
    let path = format!("/team/a%20b/ac/{}", action.hash);
    client.http("GET", &path, b"").await.is(404);
    client.http("PUT", &path, &result.encode_to_vec()).await.is(200);
    assert_mentions(&client.http("GET", &path, b"").await.is(404).text(), &["incomplete"]);
    client.put(&output).await;
    assert_eq!(client.result(&action).await.unwrap(), result);
    client.http("GET", &format!("/ac/{}", action.hash), b"").await.is(404);

    let path = format!("/team/a%20b/ac/{}", client.put_result(&result).await.hash);
    assert_eq!(ActionResult::decode(&client.http("GET", &path, b"").await.is(200).body[..]).unwrap(), result);
    assert_same(&client.http("GET", &cas(&output), b"").await.is(200).body, &output.data);
}

#[tokio::test]
async fn results_go_in_and_out_as_json() {
    let (client, output, action) = (Client::from_env().await, Blob::random(TINY), Blob::random(32).digest);
    client.put(&output).await;
    let digest = json!({"hash": output.digest.hash, "sizeBytes": TINY.to_string()});
    let (sent, path) =
        (json!({"outputFiles": [{"path": "a", "digest": digest}], "exitCode": 3}), format!("/ac/{}", action.hash));
    Answer::to(client.request("PUT", &path).header("content-type", "application/json").body(sent.to_string()))
        .await
        .is(200);
    assert_eq!(client.result(&action).await.unwrap().output_files[0].digest, Some(output.digest));
    let answer = Answer::to(client.request("GET", &path).header("accept", "application/json")).await.is(200);
    assert_eq!(serde_json::from_slice::<Value>(&answer.body).unwrap(), sent);
    client.http("GET", "/status", b"").await.is(200);
}

#[tokio::test]
async fn what_is_not_a_result_is_refused() {
    let (client, action) = (Client::from_env().await, Blob::random(32).digest);
    let path = format!("/ac/{}", action.hash);
    let crowded = format!(r#"{{"outputFiles":[{}{{}}]}}"#, "{},".repeat(500_000));
    for (kind, body, cause) in [
        ("application/octet-stream", "\x12\x7f", "malformed"),
        ("application/json", "{\"outputFiles\": 1}", "not an action result"),
        ("application/json", "{\"outputFiles\": [{}]}", "no digest"),
        ("application/json", &crowded, "500,000"),
    ] {
        let answer = Answer::to(client.request("PUT", &path).header("content-type", kind).body(body.to_owned())).await;
        assert_mentions(&answer.is(400).text(), &[cause]);
    }
    assert_mentions(&client.http("PUT", &path, &vec![0; 16 * MIB + 1]).await.is(413).text(), &["16 MiB"]);
    assert_mentions(&client.http("GET", "/ac/ABC", b"").await.is(400).text(), &["hexadecimal"]);
    assert_eq!(client.http("DELETE", &path, b"").await.is(405).headers["allow"], "GET, HEAD, PUT");
    assert_code(client.result(&action).await, Code::NotFound);
}

#[tokio::test]
async fn opaque_entries_are_replaced_and_deleted() {
    let client = Client::from_env().await;
    for place in ["ccache", "sccache", "gradle"] {
        let path = format!("/{place}/a/{}", random_name());
        client.http("GET", &path, b"").await.is(404);
        for value in SIZES.into_iter().chain([0]).map(Blob::random) {
            client.http("PUT", &path, &value.data).await.is(201);
            assert_same(&client.http("GET", &path, b"").await.is(200).body, &value.data);
            assert_eq!(
                client.http("HEAD", &path, b"").await.is(200).headers["content-length"],
                value.size().to_string()
            );
            // So it is chunked as any blob is.
            assert!(client.has(&value.digest).await);
        }
        client.http("DELETE", &path, b"").await.is(204);
        client.http("GET", &path, b"").await.is(404);
    }
}

#[tokio::test]
async fn opaque_entries_are_apart_from_results_from_each_other_and_by_instance() {
    let (client, action) = (Client::from_env().await, Blob::random(32).digest);
    let key = format!("ac/{}", action.hash);
    client.http("PUT", &format!("/one/ccache/{key}"), &ActionResult::default().encode_to_vec()).await.is(201);
    client.http("GET", &format!("/one/ccache/{key}"), b"").await.is(200);
    for prefix in ["/one", "", "/ccache", "/two/ccache", "/one/sccache", "/one/gradle"] {
        client.http("GET", &format!("{prefix}/{key}"), b"").await.is(404);
    }
    for instance in ["one", "one/ccache"] {
        assert_code(client.in_instance(instance).result(&action).await, Code::NotFound);
    }
}

#[tokio::test]
async fn webdav_has_every_folder_and_only_the_files_that_were_put() {
    let (client, folder) = (Client::from_env().await, format!("/sccache/a&b/{}/", random_name()));
    let listing = client.http("PROPFIND", &folder, b"").await.is(207).text();
    assert!(listing.contains("<collection/>") && !listing.contains('&'), "{listing}");
    client.http("MKCOL", &folder, b"").await.is(201);
    let file = format!("{folder}file");
    client.http("PROPFIND", &file, b"").await.is(404);
    client.http("PUT", &file, b"hello").await.is(201);
    assert!(client.http("PROPFIND", &file, b"").await.is(207).text().contains("<getcontentlength>5<"));
}

#[tokio::test]
async fn web_page_may_not_write() {
    let (client, path) = (Client::from_env().await, format!("/gradle/{}", random_name()));
    Answer::to(client.request("PUT", &path).header("origin", "http://page.example").body("x")).await.is(403);
    client.http("GET", &path, b"").await.is(404);
}

#[tokio::test]
async fn grpc_method_takes_no_request_that_a_web_page_can_send() {
    let (client, action) = (Client::from_env().await, Blob::random(8).digest);
    let (path, body) = (UPDATE_ACTION_RESULT.path(), update_as_grpc(&action));
    let post = |kind| client.request("POST", &path).header("content-type", kind).body(body.clone());
    Answer::to(post("text/plain")).await.is(415);
    Answer::to(post("application/grpc").header("origin", "http://page.example")).await.is(403);
    assert_code(client.result(&action).await, tonic::Code::NotFound);
}

#[tokio::test]
async fn refusal_of_a_blake3_hash_names_the_function_and_an_encoded_body_is_not_stored() {
    let (client, blob) = (Client::from_env().await, Blob::hashed(Function::Blake3, random_bytes(100)));
    let refusal = client.http("PUT", &cas(&blob), &blob.data).await.is(400).text();
    assert!(refusal.contains("SHA-256") && refusal.contains("BLAKE3"), "{refusal}");
    let blob = Blob::compressible(TINY);
    for path in [cas(&blob), format!("/ac/{}", blob.digest.hash), format!("/ccache/{}", random_name())] {
        for encoding in ["gzip", "zstd"] {
            let put = client.request("PUT", &path).header("content-encoding", encoding).body(compress(&blob.data));
            assert_eq!(Answer::to(put).await.is(415).headers["accept-encoding"], "identity");
        }
        client.http("GET", &path, b"").await.is(404);
    }
}

#[tokio::test]
async fn turborepo_gets_back_what_it_stored_for_its_team() {
    let (client, path) = (Client::from_env().await, format!("/v8/artifacts/{}", random_name()));
    let put = client.request("PUT", &format!("{path}?slug=a")).header("x-artifact-tag", "c2lnbmVk=");
    Answer::to(put.header("x-artifact-duration", "42").header("x-other", "no").body("value")).await.is(200);
    let hit = client.http("GET", &format!("{path}?teamId=&slug=a"), b"").await.is(200);
    assert!(hit.headers["x-artifact-tag"] == "c2lnbmVk=" && hit.headers["x-artifact-duration"] == "42");
    assert!(hit.body == b"value" && !hit.headers.contains_key("x-other"));
    client.http("GET", &format!("{path}?slug=b"), b"").await.is(404);
}
