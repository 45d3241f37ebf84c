//! Stands between the functions and a store.

use anyhow::{Context, Result};
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode, header};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::runtime_api::serve;

/// Where a relay passes requests on to.
#[derive(Clone)]
pub struct Target {
    url: String,
    client: reqwest::Client,
}

impl Target {
    pub fn new(url: &str) -> Result<Self> {
        #[allow(deprecated, reason = "a local server needs no post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).build()?;
        Ok(Self { url: url.trim_end_matches('/').to_owned(), client })
    }

    pub async fn pass(&self, mut head: Parts, body: Bytes) -> Result<Response<Bytes>> {
        let url = format!("{}{}", self.url, head.uri.path_and_query().context("no path")?);
        // Host goes on as it came, since the signature covers it.
        head.headers.remove(header::TRANSFER_ENCODING);
        let reply = self.client.request(head.method, url).headers(head.headers).body(body).send().await?;
        let mut response = Response::new(Bytes::new());
        (*response.status_mut(), *response.headers_mut()) = (reply.status(), reply.headers().clone());
        response.headers_mut().remove(header::TRANSFER_ENCODING);
        *response.body_mut() = reply.bytes().await?;
        Ok(response)
    }
}

/// Returns the relay's URL, and its task.
pub async fn start<F: Future<Output = Result<Response<Bytes>>> + Send>(
    answer: impl Fn(Parts, Bytes) -> F + Clone + Send + Sync + 'static,
) -> Result<(String, AbortOnDropHandle<()>)> {
    let receive = move |request: Request| async move {
        let (head, body) = request.into_parts();
        match async { answer(head, to_bytes(body, usize::MAX).await?).await }.await {
            Ok(response) => response.map(Body::from),
            Err(error) => (StatusCode::BAD_GATEWAY, format!("{error:#}")).into_response(),
        }
    };
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    Ok((format!("http://{}", listener.local_addr()?), serve(listener, Router::new().fallback(receive))))
}
