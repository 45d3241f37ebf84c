//! How a gateway reaches upstream: proxies, trust roots and HTTP versions.

use http::Version;
use idlecache_tests::*;

use super::rig::{Stack, Tls};
use crate::server::{Process, Server};

#[tokio::test]
async fn proxy_variables_apply_to_calls_and_to_presigned_reads() {
    let (stack, proxy) = (Stack::start(&[]).await, Relay::forward_proxy().await);
    let blob = Blob::random(MIB);
    let gateway = Server::start(stack.gateway_command().env("HTTP_PROXY", &proxy.url)).await;
    gateway.client.put(&blob).await;
    assert_eq!(proxy.take().len(), stack.calls().len());
    gateway.client.assert_holds(&blob).await;
    assert_eq!(proxy.take_presigned().len(), 1);

    let variables = [("HTTP_PROXY", &proxy.url[..]), ("NO_PROXY", "127.0.0.1")];
    Server::start(stack.gateway_command().envs(variables)).await.client.assert_holds(&blob).await;
    assert!(proxy.take().is_empty());
}

#[tokio::test]
async fn https_uses_the_systems_roots_and_http_1_even_where_http_2_is_offered() {
    let stack = Stack::start(&[]).await;
    let door = Relay::to(&stack.url).await;
    let (tls, blob) = (Tls::to(&door.address).await, Blob::random(100 * KIB));
    let gateway = Server::start(stack.gateway_command_via(&tls.url).env("SSL_CERT_FILE", &tls.certificate)).await;
    gateway.client.put(&blob).await;
    gateway.client.assert_holds(&blob).await;
    let requests = door.take();
    assert!(!requests.is_empty() && requests.iter().all(|request| request.version == Version::HTTP_11));
}

#[tokio::test]
async fn untrusted_certificate_is_named_and_gets_no_token() {
    let stack = Stack::start(&[]).await;
    let door = Relay::to(&stack.url).await;
    let tls = Tls::to(&door.address).await;
    let mut gateway = Process::spawn(&mut stack.gateway_command_via(&tls.url));
    eventually("the gateway has tried", async || (!gateway.is_running() || !gateway.stdout().is_empty()).then_some(()))
        .await;
    assert_mentions(&gateway.stderr(), &["certificate"]);
    assert!(door.take().is_empty());
}
