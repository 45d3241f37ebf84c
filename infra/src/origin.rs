//! Where this machine's builds come from: the branch, the commit and the CI job, as far as they can be told.

use std::process::Stdio;

use idlecache_gateway::build_records::record::{fingerprint, short};
use idlecache_gateway::build_records::summary::{Origin, Site, commit_mark};
use idlecache_shared::timeouts;
use tokio::process::Command;

use crate::job;
use crate::sidecar::{workspace, workspace_root};

/// The variables of GitHub Actions, GitLab CI, Buildkite, CircleCI, CodeBuild and Jenkins. The first that is set
/// counts.
const BRANCH: [&str; 8] = [
    "GITHUB_HEAD_REF",
    "GITHUB_REF_NAME",
    "CI_COMMIT_REF_NAME",
    "BUILDKITE_BRANCH",
    "CIRCLE_BRANCH",
    "CODEBUILD_WEBHOOK_HEAD_REF",
    "BRANCH_NAME",
    "GIT_BRANCH",
];
const COMMIT: [&str; 6] = [
    "GITHUB_SHA",
    "CI_COMMIT_SHA",
    "BUILDKITE_COMMIT",
    "CIRCLE_SHA1",
    "CODEBUILD_RESOLVED_SOURCE_VERSION",
    "GIT_COMMIT",
];
const LINK: [&str; 5] = ["CI_JOB_URL", "BUILDKITE_BUILD_URL", "CIRCLE_BUILD_URL", "CODEBUILD_BUILD_URL", "BUILD_URL"];
/// Together they tell a job from the others on its runner. GitHub's jobs of one matrix differ only in their runner.
const CI_JOB: [&str; 9] = [
    "GITHUB_RUN_ID",
    "GITHUB_RUN_ATTEMPT",
    "GITHUB_JOB",
    "RUNNER_NAME",
    "CI_JOB_ID",
    "BUILDKITE_JOB_ID",
    "CIRCLE_WORKFLOW_JOB_ID",
    "CODEBUILD_BUILD_ID",
    "BUILD_TAG",
];
/// How many commits a build notes, so that it can be compared with a build of the nearest.
const ANCESTORS: &str = "--max-count=64";
const LINK_BYTES: usize = 500;

fn variable(name: &&str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Tells this user on this machine from others, among the builds of the cache at `place`.
pub fn machine(place: &str) -> u64 {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let home = std::env::home_dir().unwrap_or_default();
    fingerprint([host.as_encoded_bytes(), home.as_os_str().as_encoded_bytes(), place.as_bytes()])
}

pub fn platform() -> String {
    format!("{}-{}", std::env::consts::OS, std::env::consts::ARCH)
}

/// Where on its machine this process runs.
pub fn site() -> Site {
    let ci_job = Vec::from_iter(CI_JOB.iter().filter_map(variable));
    let workspace = workspace_root().unwrap_or_else(workspace::top);
    Site {
        job: job::VARIABLES.iter().find_map(variable).map_or(0, |folder| fingerprint([folder])),
        ci_job: if ci_job.is_empty() { 0 } else { fingerprint(ci_job) },
        workspace: fingerprint([workspace.as_os_str().as_encoded_bytes()]),
    }
}

/// Of the CI job that this process is part of, if it is.
pub fn of_job() -> Origin {
    let github = match ["GITHUB_SERVER_URL", "GITHUB_REPOSITORY", "GITHUB_RUN_ID"].each_ref().map(variable) {
        [Some(server), Some(repository), Some(run)] => Some(format!("{server}/{repository}/actions/runs/{run}")),
        _ => None,
    };
    let [branch, commit] = [&BRANCH[..], &COMMIT].map(|names| names.iter().find_map(variable).unwrap_or_default());
    let link = github.or_else(|| LINK.iter().find_map(variable)).filter(|link| link.len() <= LINK_BYTES);
    let branch = short(branch.trim_start_matches("refs/heads/"));
    Origin { branch, commit: short(&commit), link: link.unwrap_or_default(), platform: platform(), ..Origin::default() }
}

/// The same, with what the job doesn't say taken from the working directory's repository.
pub async fn of_checkout() -> Origin {
    let mut origin = Origin { site: site(), ..of_job() };
    let (commits, branch) =
        tokio::join!(git(&["rev-list", ANCESTORS, "HEAD", "--"]), git(&["symbolic-ref", "--quiet", "--short", "HEAD"]));
    origin.ancestors = commits.lines().filter_map(commit_mark).collect();
    if origin.commit.is_empty() {
        origin.commit = short(commits.lines().next().unwrap_or_default());
        if origin.branch.is_empty() {
            origin.branch = short(branch.trim());
        }
    }
    origin
}

/// What it prints, or nothing.
async fn git(arguments: &[&str]) -> String {
    let mut git = Command::new("git");
    git.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(timeouts::OPTIONAL, git.output()).await.ok().and_then(Result::ok);
    String::from_utf8_lossy(&output.filter(|it| it.status.success()).map(|it| it.stdout).unwrap_or_default()).into()
}
