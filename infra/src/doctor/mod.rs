//! `idlecache doctor`: checks a deployment from the outside, and names the fix for each failure.

mod expiry;
mod round_trips;

use std::io::Write;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use idlecache_gateway::upstream::{Client, Greeting};
use idlecache_shared::access::Rights;
use idlecache_shared::error::Error;
use idlecache_shared::settings;

use crate::deployment::{Acting, Deployment};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const FUNCTION_FIX: &str = "run `terraform apply` again; if that changes nothing, read the function's log group";
const LATENCY_SAMPLES: usize = 9;

#[derive(clap::Args)]
pub struct Doctor {
    /// The bucket whose lifecycle rule to check [default: the one that the functions use]
    #[arg(long, env = "IDLECACHE_BUCKET", value_parser = settings::bucket, requires = "table")]
    bucket: Option<String>,

    /// The table whose TTL and retention to check [default: the one that the functions use]
    #[arg(long, env = "IDLECACHE_TABLE", value_parser = settings::table)]
    table: Option<String>,

    #[command(flatten)]
    deployment: Deployment,
}

enum Finding {
    Fine(String),
    /// Why it wasn't checked.
    Skipped(String),
    /// The cause and the fix, of something that doesn't stop the cache.
    Warning(String, String),
    /// The cause and the fix.
    Failure(String, String),
}

impl Finding {
    fn of(outcome: Result<String, impl std::fmt::Display>, fix: &str) -> Self {
        outcome.map_or_else(|cause| Self::Failure(format!("{cause:#}"), fix.into()), Self::Fine)
    }
}

#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn add(&mut self, check: &str, finding: Finding) {
        self.failures += usize::from(matches!(finding, Finding::Failure(..)));
        let (verdict, text, fix) = match finding {
            Finding::Fine(text) => ("ok", text, None),
            Finding::Skipped(text) => ("skipped", text, None),
            Finding::Warning(text, fix) => ("warning", text, Some(fix)),
            Finding::Failure(text, fix) => ("FAILED", text, Some(fix)),
        };
        // Part of it comes from whatever answers at the URL.
        let text = text.replace(char::is_control, " ");
        let fix = fix.map(|fix| format!("\n{:30}fix: {fix}", "")).unwrap_or_default();
        _ = writeln!(std::io::stdout(), "{verdict:8}{check:22}{text}{fix}");
    }
}

impl Doctor {
    pub async fn run(self) -> Result<()> {
        let client = self
            .deployment
            .client(Acting::AsItself)
            .await?
            .context("pass --upstream, with the URL from `terraform output url`")?;
        let mut report = Report::default();
        let greeting = check_entry(&client, &mut report).await;
        if let Some(greeting) = &greeting {
            check_functions(&client, &mut report).await;
            report.add("latency", Finding::of(latency(&client).await, FUNCTION_FIX));
            round_trips::check(&client, greeting.caller.rights, &mut report).await;
        }
        expiry::check(self.bucket, self.table, greeting.and_then(|greeting| greeting.stores), &mut report).await;
        ensure!(report.failures == 0, "{} of the checks failed", report.failures);
        Ok(())
    }
}

async fn check_entry(client: &Client, report: &mut Report) -> Option<Greeting> {
    let outcome = client.greet().await;
    let (url, token) = match &outcome {
        Ok(Greeting { caller, .. }) => {
            let may = if caller.rights == Rights::Write { "may read and write" } else { "may only read" };
            let below = caller.prefix.as_ref().map(|it| format!(", with its own instances at {}", it.as_str()));
            (None, Some(Finding::Fine(format!("{may}{}", below.unwrap_or_default()))))
        }
        Err(Error::Unauthenticated(cause)) => {
            let fix = "check that the token is whole and of this deployment, or make one with `idlecache token create`";
            (None, Some(Finding::Failure(cause.clone(), fix.into())))
        }
        Err(error) => {
            let fix = match error {
                Error::Unavailable(_) | Error::Outage(_) => {
                    "check the URL against `terraform output url`, then the network, any proxy, and the log group of the capabilities function"
                }
                _ => "use the URL from `terraform output url`, with no path after it",
            };
            (Some(Finding::Failure(error.to_string(), fix.into())), None)
        }
    };
    report.add("URL", url.unwrap_or_else(|| Finding::Fine("a deployment answers".into())));
    token.into_iter().for_each(|token| report.add("token", token));
    outcome.ok()
}

async fn check_functions(client: &Client, report: &mut Report) {
    for (route, greeting) in client.greet_each().await {
        let finding = match greeting {
            Ok(Greeting { version, .. }) if version != VERSION => Finding::Warning(
                format!("it has version {version}, and this command {VERSION}"),
                "upgrade the older: `infra/package` and `terraform apply` for the functions".into(),
            ),
            greeting => Finding::of(greeting.map(|it| format!("version {}", it.version)), FUNCTION_FIX),
        };
        report.add(&format!("{} function", route.function), finding);
    }
}

async fn latency(client: &Client) -> Result<String> {
    let mut times = Vec::new();
    for _ in 0..LATENCY_SAMPLES {
        let start = Instant::now();
        client.greet().await?;
        times.push(start.elapsed().as_millis());
    }
    times.sort_unstable();
    Ok(format!(
        "median {} ms, slowest {} ms, of {LATENCY_SAMPLES} calls",
        times[LATENCY_SAMPLES / 2],
        times[LATENCY_SAMPLES - 1]
    ))
}
