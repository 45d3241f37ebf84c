//! Identities, scopes and the shared gateway.

mod bazel;
mod issuer;
mod matrix;
mod neighbours;
mod oidc;
mod scopes;
mod sources;
mod tls;

use idlecache_proto::reapi::{ActionResult, Digest, UpdateActionResultRequest};
use idlecache_tests::{Client, Reply};
use tokio::process::Command;

use self::issuer::Issuer;
use crate::mode::{Mode, stdout};
use crate::server::{self, Server};
use crate::serverless::rig::Stack;
use crate::storage::Storage;

/// A cache that trusts an issuer.
struct Team {
    mode: Mode,
    issuer: Issuer,
}

impl Team {
    async fn direct(storage: Storage) -> Self {
        Self { mode: Mode::Direct(storage), issuer: Issuer::start().await }
    }

    async fn serverless() -> Self {
        let issuer = Issuer::start().await;
        let stack = Stack::start(&[&format!("--function-env=IDLECACHE_OIDC_RULES={}", issuer.rules())]).await;
        Self { mode: Mode::Gateway(stack), issuer }
    }

    /// A shared gateway, which has no token of its own.
    fn shared(&self) -> Command {
        let mut command = self.mode.command("serve");
        command.arg("--require-auth").env_remove("IDLECACHE_TOKEN");
        if matches!(self.mode, Mode::Direct(_)) {
            command.args(["--oidc-rules", &self.issuer.rules()]);
        }
        command
    }

    async fn start(&self) -> Server {
        Server::start(&mut self.shared()).await
    }

    /// Runs `idlecache token`, once a server has made the stores.
    async fn tokens(&self, arguments: &str) -> String {
        let mut command = server::program("idlecache");
        command.arg("token").args(arguments.split(' '));
        match &self.mode {
            Mode::Direct(Storage::Embedded(dir)) => command.arg("--dir").arg(dir.path()),
            Mode::Direct(Storage::Aws(aws)) => command.args(["--table", &aws.name]),
            Mode::Gateway(stack) => command.args(["--table", &stack.table]),
        };
        stdout(&mut command).await.trim_end().to_owned()
    }
}

/// Runs each `async fn(Team)` as three tests.
macro_rules! for_every_team {
    ($($test:ident),+ $(,)?) => {
        mod embedded {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Team::direct(crate::storage::Storage::embedded()).await).await;
            })+
        }
        mod s3 {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Team::direct(crate::storage::Storage::aws()).await).await;
            })+
        }
        mod serverless {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Team::serverless().await).await;
            })+
        }
    };
}
use for_every_team;

/// Calls the action cache with a token.
struct Holder<'a>(&'a Client, &'a str);

impl Holder<'_> {
    fn signed<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.metadata_mut().insert("authorization", format!("Bearer {}", self.1).parse().unwrap());
        request
    }

    async fn get(&self, instance: &str, action: &Digest) -> Reply<i32> {
        let request = self.signed(self.0.in_instance(instance).result_request(action));
        Ok(self.0.action_cache().get_action_result(request).await?.into_inner().exit_code)
    }

    /// The exit code tells results apart.
    async fn put(&self, instance: &str, action: &Digest, exit_code: i32) -> Reply<()> {
        let request = UpdateActionResultRequest {
            instance_name: instance.into(),
            action_digest: Some(action.clone()),
            action_result: Some(ActionResult { exit_code, ..Default::default() }),
            ..Default::default()
        };
        self.0.action_cache().update_action_result(self.signed(request)).await.map(drop)
    }
}
