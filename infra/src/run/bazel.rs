//! Bazel's flags. One that it doesn't know is an error, so they follow its version.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Offer, execution_log, say};

const BUILDING: [&str; 8] = ["build", "test", "run", "coverage", "aquery", "cquery", "mobile-install", "print_action"];
const FETCHING: [&str; 5] = ["fetch", "mod", "query", "sync", "vendor"];
const OTHER: [&str; 3] = ["canonicalize-flags", "help", "info"];
/// The startup options whose value, a path, may be the next argument and look like a verb.
const WITH_VALUE: [&str; 4] = ["--bazelrc", "--install_base", "--output_base", "--output_user_root"];

type Version = [u32; 3];

/// The command's arguments. Ours come straight after Bazel's verb, so that the user's own win. `bazel` runs the
/// same program as the command does.
pub fn arguments(command: &[OsString], mut bazel: Command, offer: &Offer) -> Vec<OsString> {
    let mut arguments = command[1..].to_vec();
    if let Some(verb) = verb_that_uses_a_cache(command) {
        let output = bazel.arg("--version").stdin(Stdio::null()).output();
        let version = output.ok().and_then(|output| version(&String::from_utf8_lossy(&output.stdout)));
        let builds = BUILDING.iter().any(|it| command[verb] == *it);
        let mut flags = flags(version, builds, offer);
        match offer.logs.as_ref().filter(|_| builds) {
            Some(folder) if version >= Some([7, 4, 0]) => flags.extend(execution_log::flag(command, folder)),
            Some(_) => say("warning: --explain has no effect, since it needs a release of Bazel from 7.4 on"),
            None => {}
        }
        arguments.splice(verb..verb, flags.into_iter().map(OsString::from));
    }
    arguments
}

pub fn is_bazel(program: &OsString) -> bool {
    let program = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    // Releases are named like `bazel-8.7.0-linux-x86_64` and `bazelisk-linux-amd64`.
    let is_release =
        program.strip_prefix("bazel-").is_some_and(|rest| rest.starts_with(|it: char| it.is_ascii_digit()));
    is_release || ["bazel", "bazelw"].contains(&&*program) || program.starts_with("bazelisk")
}

/// Its position, if the command is Bazel and builds or fetches.
fn verb_that_uses_a_cache(command: &[OsString]) -> Option<usize> {
    let is_among = |word: &OsString, list: &[&str]| list.iter().any(|it| word == it);
    let is_verb = |at: &usize| {
        !is_among(&command[at - 1], &WITH_VALUE)
            && is_among(&command[*at], &[&BUILDING[..], &FETCHING, &OTHER].concat())
    };
    (1..command.len()).find(is_verb).filter(|at| is_bazel(&command[0]) && !is_among(&command[*at], &OTHER))
}

/// From `bazel 8.7.0`. A prerelease may lack what its release has, and counts as unknown.
fn version(output: &str) -> Option<Version> {
    let text = output.lines().find_map(|line| line.strip_prefix("bazel "))?.split_whitespace().next()?;
    let numbers = text.trim_end_matches("-homebrew").trim_end_matches('-').split('.').map(|number| number.parse().ok());
    numbers.collect::<Option<Vec<u32>>>()?.try_into().ok()
}

/// Without compression or chunking: the link is loopback, and the server does both in less time than Bazel.
fn flags(version: Option<Version>, builds: bool, offer: &Offer) -> Vec<String> {
    let is = |range: std::ops::Range<Version>| version.is_some_and(|version| range.contains(&version));
    let is_recent = is([7, 0, 0]..[u32::MAX; 3]);
    if !builds && !is_recent {
        return Vec::new();
    }
    let flags = [
        (true, format!("--remote_cache=grpc://{}", offer.address)),
        (!offer.instance.is_empty(), format!("--remote_instance_name={}", offer.instance)),
        (!offer.may_write, "--noremote_upload_local_results".into()),
        // From 8 on, that is the default.
        (builds && is([6, 2, 0]..[8, 0, 0]), "--experimental_remote_cache_eviction_retries=5".into()),
        (offer.downloads && is_recent, format!("--experimental_remote_downloader=grpc://{}", offer.address)),
        (offer.downloads && is_recent, "--experimental_remote_downloader_local_fallback".into()),
    ];
    flags.into_iter().filter_map(|(applies, flag)| applies.then_some(flag)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bazel_that_builds_or_fetches_gets_flags() {
        for (command, verb) in [
            ("bazel build //...", Some(1)),
            ("/opt/bazelisk-linux-amd64 --batch --output_base build test -- run", Some(4)),
            ("bazel-8.7.0 --output_base=/x --server_javabase /jdk run :a", Some(4)),
            ("bazel help build", None),
            ("bazel --batch query test", Some(2)),
            ("bazel-remote run", None),
            ("make build", None),
            ("bazel", None),
        ] {
            assert_eq!(
                verb_that_uses_a_cache(&command.split(' ').map(OsString::from).collect::<Vec<_>>()),
                verb,
                "{command}"
            );
        }
    }

    #[test]
    fn each_version_gets_only_the_flags_that_it_has() {
        let offer =
            Offer { address: "host:1".into(), instance: String::new(), may_write: true, downloads: false, logs: None };
        let retries = "eviction_retries=5";
        for (output, extra) in [
            ("bazel 5.4.1", None),
            ("bazel 6.5.0-homebrew\n", Some(retries)),
            ("bazel 7.7.1- (@non-git)", Some(retries)),
            ("bazel 7.2.0-pre.20240101.1", None),
            ("bazel 8.0.0", None),
            ("bazel 8.7.0", None),
            ("bazel 9.1.1", None),
            ("bazel no_version", None),
        ] {
            let extra = extra.map(|name| format!("--experimental_remote_cache_{name}"));
            let expected: Vec<_> = ["--remote_cache=grpc://host:1".into()].into_iter().chain(extra).collect();
            assert_eq!(flags(version(output), true, &offer), expected, "{output}");
        }
        let offer = Offer { downloads: true, ..offer };
        assert_eq!([[6, 5, 0], [7, 7, 1]].map(|version| flags(Some(version), false, &offer).len()), [0, 3]);
    }
}
