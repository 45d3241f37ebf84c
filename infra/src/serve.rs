//! `idlecache serve`.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::ArgAction;
use clap::builder::BoolishValueParser;
use idlecache_gateway::assets::{Downloads, HostPattern};
use idlecache_gateway::backend::StorageKind;
use idlecache_gateway::embedded::Tenant;
use idlecache_gateway::server::{self, Server};
use idlecache_shared::access::{Caller, Rules};
use idlecache_shared::error::quoted;
use idlecache_shared::service::Services;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::Switch;
use crate::deployment::Acting;
use crate::origin;
use crate::storage::{Outage, Recording, Storage};
use crate::tls::Tls;

/// Bazel's startup option for `--cache-repositories`.
pub const REPOSITORY_CACHE: &str = "--experimental_remote_repo_contents_cache";

#[derive(clap::Args)]
pub struct Serve {
    /// The address to serve on
    #[arg(long, env = "IDLECACHE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:9092")]
    #[arg(value_parser = address)]
    listen: SocketAddr,

    /// Permit an address other than loopback. Anyone who can connect may then read and write
    #[arg(long, env = "IDLECACHE_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,

    /// Check every caller's own token, which also permits an address other than loopback
    #[arg(long, env = "IDLECACHE_REQUIRE_AUTH", value_parser = BoolishValueParser::new())]
    require_auth: bool,

    /// With --require-auth, let callers without a token read. A gateway reads for them with its own
    #[arg(long, env = "IDLECACHE_ALLOW_ANONYMOUS_READS", value_parser = BoolishValueParser::new())]
    allow_anonymous_reads: bool,

    /// With --require-auth, which OIDC tokens may do what: a JSON file, or the JSON itself. A deployment has its own
    #[arg(long, env = "IDLECACHE_OIDC_RULES", value_name = "FILE", value_parser = Rules::read)]
    oidc_rules: Option<Rules>,

    #[command(flatten)]
    lookups: Lookups,

    #[command(flatten)]
    commands: ShareCommands,

    #[command(flatten)]
    downloads: CacheDownloads,

    #[command(flatten)]
    tls: Tls,

    #[command(flatten)]
    storage: Storage,
}

#[derive(clap::Args)]
pub struct Lookups {
    /// Whether a result is a hit only if all its outputs exist. If not, a request can still ask for that
    #[arg(long, env = "IDLECACHE_ENSURE_OUTPUTS_PRESENT", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_value = "true", default_missing_value = "true")]
    pub ensure_outputs_present: bool,

    /// Whether to fetch what a build will ask for before it asks, going by earlier builds' records
    #[arg(long, env = "IDLECACHE_READ_AHEAD", value_name = "BOOL", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_value = "true", default_missing_value = "true")]
    pub read_ahead: bool,
}

#[derive(clap::Args)]
pub struct ShareCommands {
    /// Store the arguments and variables of actions in the cache, where every reader can see them. An executor needs that
    #[arg(long, env = "IDLECACHE_SHARE_COMMANDS", switch())]
    pub share_commands: bool,
}

#[derive(clap::Args)]
pub struct CacheDownloads {
    /// Download what Bazel's repository rules ask for, and keep it in the cache
    #[arg(long, env = "IDLECACHE_CACHE_DOWNLOADS", switch())]
    cache_downloads: bool,

    /// The only hosts to download from, like github.com,*.example.com [default: any, unless the server is shared]
    #[arg(long, env = "IDLECACHE_DOWNLOAD_HOSTS", value_name = "HOSTS", value_delimiter = ',')]
    #[arg(value_parser = HostPattern::parse)]
    download_hosts: Vec<HostPattern>,

    /// Have Bazel 8.8 or later keep the contents of its repositories in the cache. Changing this restarts Bazel's server
    #[arg(long, env = "IDLECACHE_CACHE_REPOSITORIES", switch())]
    pub cache_repositories: bool,
}

impl CacheDownloads {
    /// `default` stands for the hosts if none are listed.
    pub fn open(&self, default: Option<HostPattern>) -> Result<Option<Arc<Downloads>>> {
        if !self.cache_downloads {
            return Ok(None);
        }
        let hosts = if self.download_hosts.is_empty() { Vec::from_iter(default) } else { self.download_hosts.clone() };
        ensure!(!hosts.is_empty(), "callers could reach whatever this server can; list the hosts in --download-hosts");
        Ok(Some(Downloads::new(hosts)?))
    }
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let tls = self.tls.acceptor()?;
        self.check_access(tls.is_some())?;
        let is_shared = self.require_auth || !self.listen.ip().is_loopback();
        let downloads = self.downloads.open((!is_shared).then(HostPattern::any))?;
        let listener = server::listen(self.listen).with_context(|| format!("can't listen on {}", self.listen))?;
        let acting =
            if self.require_auth && !self.allow_anonymous_reads { Acting::OnlyForCallers } else { Acting::AsItself };
        let (reads_ahead, origin) = (self.lookups.read_ahead, (!is_shared).then(origin::of_job));
        let recording = Recording { reads_ahead, origin, tool: String::new(), awaits_ends: false, command: None };
        let backend =
            self.storage.backend(self.storage.open_as(acting, Tenant::Server, Outage::Warn).await?, recording);
        let own = (!self.require_auth).then(|| backend.cache().admin.caller());
        let lines =
            bazelrc(listener.local_addr()?, tls.is_some(), own, downloads.is_some(), self.downloads.cache_repositories);
        let services = Services::new(backend.cache(), self.lookups.ensure_outputs_present);
        // Callers with tokens of their own name their instances themselves.
        let services = if self.require_auth { services } else { services.within_own_scope() };
        let site = self.storage.site(&backend, services.clone(), downloads, self.commands.share_commands)?;
        let router = if self.require_auth {
            server::guarded(site, backend.clone(), self.oidc_rules.unwrap_or_default(), self.allow_anonymous_reads)
        } else {
            server::router(site, &backend, backend.storage.cache())
        };
        let [mut terminate, mut interrupt] = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let mut stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        // Nobody may be reading, which is no reason to stop.
        _ = write!(std::io::stdout(), "{lines}");
        let server = Server::start(listener, tls, router, services, backend);
        stop().await;
        tokio::select! { _ = server.drain() => {}, () = stop() => {} }
        Ok(())
    }

    fn check_access(&self, has_tls: bool) -> Result<()> {
        let (address, is_local) = (self.listen, self.listen.ip().is_loopback());
        if !self.require_auth {
            ensure!(!self.allow_anonymous_reads, "--allow-anonymous-reads needs --require-auth");
            ensure!(self.oidc_rules.is_none(), "--oidc-rules needs --require-auth");
            ensure!(
                is_local || self.allow_anonymous,
                "anyone who can reach {address} could read and write the cache; \
                 pass --require-auth, or --allow-anonymous if that is meant"
            );
            return Ok(());
        }
        ensure!(!self.allow_anonymous, "--allow-anonymous contradicts --require-auth; see --allow-anonymous-reads");
        ensure!(
            self.oidc_rules.is_none() || self.storage.kind() != StorageKind::Upstream,
            "--oidc-rules has no effect with --upstream; the rules are the Terraform module's"
        );
        if !is_local && !has_tls {
            tracing::warn!("tokens arrive unencrypted; pass --tls-cert, unless a load balancer ends TLS in front");
        }
        Ok(())
    }
}

/// `own` is the server itself, unless each caller shows a token.
fn bazelrc(mut address: SocketAddr, has_tls: bool, own: Option<Caller>, downloads: bool, repositories: bool) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let secure = if has_tls { "s" } else { "" };
    let access = match own {
        None => format!("build --credential_helper={}=idlecache\n", address.ip()),
        Some(own) => own.prefix.map(|it| format!("build --remote_instance_name={}\n", it.as_str())).unwrap_or_default(),
    };
    let downloader = format!(
        "common --experimental_remote_downloader=grpc{secure}://{address}\n\
         common --experimental_remote_downloader_local_fallback\n"
    );
    // Commands that only fetch need the cache then too.
    let for_all = format!("{}common --remote_cache=grpc{secure}://{address}\n", access.replace("build ", "common "));
    let mut access = if downloads || repositories { for_all } else { access };
    access += if downloads { &downloader } else { "" };
    if repositories {
        access += &format!("# Bazel before 8.8 refuses this line.\nstartup {REPOSITORY_CACHE}\n");
    }
    format!(
        "# Add to .bazelrc:\n\
         build --remote_cache=grpc{secure}://{address}\n\
         build --experimental_remote_cache_eviction_retries=5\n\
         {access}# The status page is http{secure}://{address}/\n"
    )
}

/// `127.0.0.1:9092`, `localhost:9092`, `grpc://[::1]:9092/`, or a port alone, which is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let bare = text.trim().rsplit("://").next().unwrap_or_default().trim_end_matches('/');
    if let Ok(port) = bare.trim_start_matches(':').parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = bare.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| format!("{} is not an address; write one like 127.0.0.1:9092", quoted(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for text in ["127.0.0.1:80", "80", ":80", " localhost:80\n", "grpc://127.0.0.1:80/"] {
            assert_eq!(address(text), Ok((Ipv4Addr::LOCALHOST, 80).into()), "{text}");
        }
        assert_eq!(address("[::1]:80").unwrap().to_string(), "[::1]:80");
        assert!(address("127.0.0.1").is_err() && address("127.0.0.1:65536").is_err());
    }
}
