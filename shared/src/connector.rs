//! The HTTP client for AWS and for OIDC issuers.

use aws_smithy_http_client::Connector;
use aws_smithy_http_client::proxy::ProxyConfig;
use aws_smithy_http_client::tls::Provider;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_runtime_api::client::http::HttpConnectorSettings;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;

use crate::timeouts;

/// The SDK's default HTTP client, but on ring, which needs no CMake to build.
pub fn connector(settings: Option<&HttpConnectorSettings>, components: Option<&RuntimeComponents>) -> Connector {
    let mut connector =
        Connector::builder().proxy_config(ProxyConfig::from_env()).pool_idle_timeout(timeouts::POOLED_CONNECTION);
    connector.set_connector_settings(settings.cloned());
    connector.set_sleep_impl(components.and_then(|components| components.sleep_impl()));
    connector.tls_provider(Provider::Rustls(CryptoMode::Ring)).build()
}
