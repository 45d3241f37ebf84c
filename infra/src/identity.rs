//! Where this machine's token comes from.

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use aws_sdk_sts::error::ProvideErrorMetadata;
use idlecache_gateway::upstream::{Credentials, Https, TokenSource};
use idlecache_shared::access::{DEFAULT_AUDIENCE, Token};
use idlecache_shared::clock::SystemClock;
use idlecache_shared::error::Error;
use idlecache_shared::limits::KIB;
use idlecache_shared::store::aws::{Aws, fault};
use idlecache_shared::{settings, timeouts};
use tokio::io::AsyncReadExt;
use tokio::process::Command;

const TOKEN_VARIABLE: &str = "IDLECACHE_TOKEN";
const GITHUB_URL: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";
const GITHUB_TOKEN: &str = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";
/// The lives of tokens from STS: its default, and the shortest that it gives.
const USUAL_SECONDS: i32 = 300;
const LEAST_SECONDS: i32 = 60;
const MAX_TOKEN: usize = 64 * KIB;
const NO_TOKEN: &str = "there is no token: set IDLECACHE_TOKEN, pass --token-file or --token-command, give the GitHub \
                        job the permission `id-token: write`, or give this machine an AWS role";

/// The first of these that is given counts, then IDLECACHE_TOKEN, then GitHub Actions, then AWS.
#[derive(clap::Args)]
#[command(next_help_heading = "Token")]
pub struct Identity {
    /// A file that holds the token. It is read again when the token ends or is refused
    #[arg(long, env = "IDLECACHE_TOKEN_FILE", value_name = "FILE", value_parser = settings::path)]
    token_file: Option<PathBuf>,

    /// A shell command that prints the token. It is run again likewise
    #[arg(long, env = "IDLECACHE_TOKEN_COMMAND", value_name = "COMMAND", hide_env_values = true)]
    token_command: Option<String>,

    /// Get OIDC tokens from there [default: the first that can, if there is no IDLECACHE_TOKEN]
    #[arg(long, env = "IDLECACHE_IDENTITY", ignore_case = true)]
    identity: Option<Platform>,

    /// The audience to ask GitHub or AWS for
    #[arg(long, env = "IDLECACHE_AUDIENCE", default_value = DEFAULT_AUDIENCE)]
    audience: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Platform {
    Github,
    Aws,
}

enum Source {
    Fixed(Token),
    File(PathBuf),
    Command(String),
    Github { https: Https, url: String, permit: Token },
    Aws { aws: Box<Aws>, audience: String },
}

impl Identity {
    /// With a first token in hand.
    pub async fn credentials(&self) -> Result<Credentials> {
        let credentials = Credentials::new(Box::new(self.source().await?), Arc::new(SystemClock));
        credentials.current().await?;
        Ok(credentials)
    }

    async fn source(&self) -> Result<Source> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        match (&self.token_file, &self.token_command, self.identity, variable(TOKEN_VARIABLE)) {
            (Some(path), ..) if path.is_file() => Ok(Source::File(path.clone())),
            // A pipe gives its token only once.
            (Some(path), ..) => Ok(Source::Fixed(read_file(path)?)),
            (_, Some(command), ..) => Ok(Source::Command(command.clone())),
            (.., Some(Platform::Github), _) => self.github(),
            (.., Some(Platform::Aws), _) => self.aws().await,
            (.., Some(value)) => parse(value.as_bytes(), TOKEN_VARIABLE).map(Source::Fixed),
            _ if variable(GITHUB_URL).is_some() => self.github(),
            _ => self.aws().await.map_err(|_| anyhow!(NO_TOKEN)),
        }
    }

    fn github(&self) -> Result<Source> {
        let variable = |name| {
            std::env::var(name).with_context(|| format!("no {name}; give the job the permission `id-token: write`"))
        };
        let (url, permit) = (variable(GITHUB_URL)?, parse(variable(GITHUB_TOKEN)?.as_bytes(), GITHUB_TOKEN)?);
        let audience: String = form_urlencoded::byte_serialize(self.audience.as_bytes()).collect();
        let url = format!("{url}{}audience={audience}", if url.contains('?') { '&' } else { '?' });
        Ok(Source::Github { https: Https::new()?, url, permit })
    }

    async fn aws(&self) -> Result<Source> {
        let aws = Aws::from_env().await?;
        ensure!(aws.has_credentials().await, "there are no AWS credentials to get a token with");
        Ok(Source::Aws { aws: Box::new(aws), audience: self.audience.clone() })
    }
}

#[async_trait]
impl TokenSource for Source {
    async fn fetch(&self) -> Result<Token, Error> {
        let token =
            tokio::time::timeout(timeouts::TOKEN, self.token()).await.context("no token came in time").flatten();
        token.map_err(|cause| Error::Unavailable(format!("{cause:#}")))
    }
}

impl Source {
    async fn token(&self) -> Result<Token> {
        match self {
            Self::Fixed(token) => Ok(token.clone()),
            Self::File(path) => read_file(path),
            Self::Command(line) => run(line).await,
            Self::Github { https, url, permit } => {
                let reply = https.get_as(url, permit, MAX_TOKEN).await.context("can't ask GitHub for a token")?;
                ensure!(reply.status().is_success(), "GitHub answered HTTP {} when asked for a token", reply.status());
                let reply: serde_json::Value = serde_json::from_slice(reply.body()).unwrap_or_default();
                parse(reply["value"].as_str().unwrap_or_default().as_bytes(), "GitHub's answer")
            }
            Self::Aws { aws, audience } => parse(ask_sts(aws, audience).await?.as_bytes(), "STS's answer"),
        }
    }
}

/// An OIDC token for whoever the credentials are.
async fn ask_sts(aws: &Aws, audience: &str) -> Result<String> {
    let ask = |aws: &Aws, seconds| {
        let request = aws_sdk_sts::Client::new(aws.config()).get_web_identity_token().audience(audience);
        request.signing_algorithm("RS256").duration_seconds(seconds).send()
    };
    let reply = match ask(aws, USUAL_SECONDS).await {
        // STS gives no token that would outlast the session, and the SDK keeps a session until its last seconds.
        // Loading the credentials anew finds the next one, if their source has it.
        Err(error) if error.code().is_some_and(|code| code.starts_with("SessionDurationEscalation")) => {
            ask(&Aws::from_env().await?, LEAST_SECONDS).await
        }
        reply => reply,
    };
    Ok(reply.map_err(|error| fault("asking STS for a token", error))?.web_identity_token.unwrap_or_default())
}

fn parse(saved: &[u8], what: &str) -> Result<Token> {
    Token::read(saved).map_err(|cause| anyhow!("{what} doesn't hold a token: {cause}"))
}

fn read_file(path: &std::path::Path) -> Result<Token> {
    let mut saved = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_TOKEN as u64).read_to_end(&mut saved));
    // The token itself may have been given as the path.
    let shown = Some(path.to_string_lossy()).filter(|path| !path.starts_with("idle_") && !path.starts_with("eyJ"));
    let file = format!("the token file {}", shown.unwrap_or_default());
    read.with_context(|| format!("can't read {}", file.trim_end()))?;
    parse(&saved, file.trim_end())
}

/// The command line may hold a secret, so no message repeats it.
async fn run(line: &str) -> Result<Token> {
    let mut shell = Command::new("sh");
    shell.args(["-c", line]).stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true);
    let (mut child, mut printed) = (shell.spawn().context("can't run the token command")?, Vec::new());
    child.stdout.take().context("no pipe")?.take(MAX_TOKEN as u64).read_to_end(&mut printed).await?;
    let status = child.wait().await?;
    ensure!(status.success(), "the token command ended with {status}");
    parse(&printed, "the token command's output")
}
