//! Bazel's flags. One that it doesn't know is an error, so they follow its version.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use idlecache_gateway::server::SECRET_HEADER;

use super::bazelrc::Options;
use super::execution_log;
use super::notices::say;
use super::offer::Offer;
use super::reports::COMMAND_HEADER;
use crate::serve::REPOSITORY_CACHE;

const BUILDING: [&str; 8] = ["build", "test", "run", "coverage", "aquery", "cquery", "mobile-install", "print_action"];
const FETCHING: [&str; 5] = ["fetch", "mod", "query", "sync", "vendor"];
const OTHER: [&str; 4] = ["canonicalize-flags", "clean", "help", "info"];
/// The startup options whose value, a path, may be the next argument and look like a verb.
const WITH_VALUE: [&str; 4] = ["--bazelrc", "--install_base", "--output_base", "--output_user_root"];

const REMOTE_CACHE: &str = "--remote_cache";
const DISK_CACHE: &str = "--disk_cache";
const INSTANCE: &str = "--remote_instance_name";
const EXECUTOR: &str = "--remote_executor";
const PROXY: &str = "--remote_proxy";

pub type Version = [u32; 3];

/// One call of Bazel.
pub struct Call<'a> {
    /// With the program.
    command: &'a [OsString],
    options: Options,
}

/// Why the user's own settings leave no place for this cache.
enum Obstacle {
    Choice(String),
    /// It is probably left over from another cache.
    Leftover(String),
}

impl<'a> Call<'a> {
    pub fn new(command: &'a [OsString]) -> Self {
        Self { command, options: Options::of(command) }
    }

    pub fn after_wrapper(command: &'a [OsString]) -> Self {
        Self { command, options: Options::of(command).after_wrapper() }
    }

    /// Whether it builds or fetches, and may do so with a cache of ours.
    pub fn wants_a_cache(&self) -> bool {
        verb_that_uses_a_cache(self.command).is_some_and(|verb| self.obstacle(verb, "").is_none())
    }

    pub fn is_clean(&self) -> bool {
        verb(self.command).is_some_and(|verb| self.command[verb] == "clean")
    }

    /// The instance name that Bazel would end up with, if that is not `ours`.
    pub fn own_instance(&self, ours: &str) -> Option<String> {
        let setting = self.options.setting(verb(self.command)?, INSTANCE)?;
        (setting.is_asked_for || ours.is_empty()).then_some(setting.value)
    }

    /// An empty one counts, since it turns that cache off.
    pub fn has_own_disk_cache(&self) -> bool {
        verb(self.command).is_some_and(|verb| self.options.setting(verb, DISK_CACHE).is_some())
    }

    /// The command's arguments. Ours come straight after Bazel's verb, so that the user's own win. `version` is given
    /// the call's startup options, if it builds or fetches.
    pub fn arguments(
        &self,
        offer: &Offer,
        version: impl FnOnce(Option<&[OsString]>) -> Option<Version>,
    ) -> Vec<OsString> {
        let Self { command, options } = self;
        let mut arguments = command[1..].to_vec();
        // For every verb, or Bazel would restart its server from one to the next. `--version` takes no startup option.
        let wants_repositories = offer.repositories && !arguments.iter().all(|it| it == "--version");
        let has_flags = !offer.address.is_empty() || offer.disk_cache.is_some();
        let verb = verb_that_uses_a_cache(command).filter(|verb| has_flags && !self.stands_aside(*verb, offer));
        if verb.is_none() && !wants_repositories {
            return arguments;
        }
        let version = version(verb.map(|verb| &command[1..verb]));
        if let Some(verb) = verb {
            let builds = BUILDING.iter().any(|it| command[verb] == *it);
            // Bazel refuses a downloader beside an HTTP cache.
            let is_http =
                options.setting(verb, REMOTE_CACHE).is_some_and(|it| it.is_asked_for && it.value.starts_with("http"));
            let mut flags = flags(version, builds, offer);
            flags.retain(|flag| !is_http || !flag.contains("downloader"));
            match offer
                .logs
                .as_ref()
                .filter(|_| builds && (offer.explains || !execution_log::is_risky(&command[0], options)))
            {
                Some(folder) if version >= Some([7, 4, 0]) => {
                    flags.extend(execution_log::flag(options, folder, offer.explains))
                }
                Some(_) if offer.explains => {
                    say("warning: --explain has no effect, since it needs a release of Bazel from 7.4 on")
                }
                _ => {}
            }
            if offer.downloads && version < Some([7, 0, 0]) {
                say("warning: --cache-downloads has no effect, since it needs a release of Bazel from 7 on");
            }
            arguments.splice(verb..verb, flags.into_iter().map(OsString::from));
        }
        if wants_repositories && version >= Some([8, 8, 0]) {
            arguments.insert(0, REPOSITORY_CACHE.into());
        } else if wants_repositories && verb.is_some() {
            say("warning: --cache-repositories has no effect, since it needs a release of Bazel from 8.8 on");
        }
        arguments
    }

    /// If it does, that is noted.
    fn stands_aside(&self, verb: usize, offer: &Offer) -> bool {
        match self.obstacle(verb, &offer.address) {
            Some(Obstacle::Choice(setting)) => {
                offer.notices.add(&format!("Bazel ran without this cache, because of {setting}"))
            }
            Some(Obstacle::Leftover(setting)) => offer.notices.add_bypass("Bazel", &setting),
            None => return false,
        }
        true
    }

    fn obstacle(&self, verb: usize, address: &str) -> Option<Obstacle> {
        let options = &self.options;
        let place_of = |flag| options.setting(verb, flag).filter(|it| !it.value.is_empty()).map(|it| it.place);
        let by_name = format!("localhost:{}", address.rsplit(':').next().unwrap_or_default());
        let is_ours = |url: &str| !address.is_empty() && url.split('/').any(|it| it == address || it == by_name);
        // Bazel would send the executor's inputs to our cache, where the executor can't find them.
        if let Some(place) = place_of(EXECUTOR).or_else(|| options.wrapper_mentions(EXECUTOR)) {
            return Some(Obstacle::Choice(format!("{EXECUTOR} {place}")));
        }
        if let Some(place) = place_of(PROXY) {
            return Some(Obstacle::Leftover(format!("{PROXY} {place}")));
        }
        let other = options.setting(verb, REMOTE_CACHE).filter(|it| it.is_asked_for && !is_ours(&it.value))?;
        Some(match &*other.value {
            "" => Obstacle::Choice(format!("an empty {REMOTE_CACHE} {}", other.place)),
            _ => Obstacle::Leftover(format!("{REMOTE_CACHE} {}", other.place)),
        })
    }
}

/// A workspace's wrapper may not pass `--version` on. Bazelisk can be told to skip the wrapper, and else Bazel's server
/// is asked, if the call has `startup` options and so will need that anyway.
pub fn ask_version(bazel: impl Fn() -> Command, startup: Option<&[OsString]>) -> Option<Version> {
    let answer = |command: &mut Command, label: &str| {
        let output = String::from_utf8(command.stdin(Stdio::null()).output().ok()?.stdout).ok()?;
        output.lines().find_map(|line| line.strip_prefix(label)).map(version)
    };
    answer(bazel().arg("--version"), "bazel ")
        .or_else(|| answer(bazel().arg("--version").env("BAZELISK_SKIP_WRAPPER", "1"), "bazel "))
        .or_else(|| answer(bazel().args(startup?).arg("version"), "Build label: "))?
}

pub fn is_bazel(program: &OsString) -> bool {
    let program = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    // Releases are named like `bazel-8.7.0-linux-x86_64` and `bazelisk-linux-amd64`.
    let is_release =
        program.strip_prefix("bazel-").is_some_and(|rest| rest.starts_with(|it: char| it.is_ascii_digit()));
    is_release || ["bazel", "bazelw"].contains(&&*program) || program.starts_with("bazelisk")
}

fn is_among(word: &OsString, list: &[&str]) -> bool {
    list.iter().any(|it| word == it)
}

/// Its position, if it is one that we know.
fn verb(command: &[OsString]) -> Option<usize> {
    let verbs = [&BUILDING[..], &FETCHING, &OTHER].concat();
    (1..command.len()).find(|at| !is_among(&command[at - 1], &WITH_VALUE) && is_among(&command[*at], &verbs))
}

/// Its position, if it builds or fetches.
fn verb_that_uses_a_cache(command: &[OsString]) -> Option<usize> {
    verb(command).filter(|at| !is_among(&command[*at], &OTHER))
}

/// From `8.7.0`. A prerelease may lack what its release has, and counts as unknown.
fn version(label: &str) -> Option<Version> {
    let text = label.split_whitespace().next()?;
    let numbers = text.trim_end_matches("-homebrew").trim_end_matches('-').split('.').map(|number| number.parse().ok());
    numbers.collect::<Option<Vec<u32>>>()?.try_into().ok()
}

/// Those that every release of Bazel has. Without compression or chunking: the link is within the machine, and the
/// server does both in less time than Bazel.
pub fn basic_flags(offer: &Offer) -> Vec<String> {
    let flags = [
        Some(format!("{REMOTE_CACHE}=grpc://{}", offer.address)),
        offer.secret.as_ref().map(|secret| format!("--remote_header={SECRET_HEADER}={secret}")),
        offer.command_id.map(|id| format!("--remote_header={COMMAND_HEADER}={id}")),
        (!offer.instance.is_empty()).then(|| format!("{INSTANCE}={}", offer.instance)),
        (!offer.may_write).then(|| "--noremote_upload_local_results".into()),
    ];
    flags.into_iter().flatten().filter(|_| !offer.address.is_empty()).collect()
}

fn flags(version: Option<Version>, builds: bool, offer: &Offer) -> Vec<String> {
    let is = |range: std::ops::Range<Version>| version.is_some_and(|version| range.contains(&version));
    let is_recent = is([7, 0, 0]..[u32::MAX; 3]);
    if !builds && !is_recent {
        return Vec::new();
    }
    let flags = [
        // From 8 on, that is the default.
        (builds && is([6, 2, 0]..[8, 0, 0]), "--experimental_remote_cache_eviction_retries=5".into()),
        (builds && offer.download_all, "--remote_download_outputs=all".into()),
        (offer.downloads && is_recent, format!("--experimental_remote_downloader=grpc://{}", offer.address)),
        (offer.downloads && is_recent, "--experimental_remote_downloader_local_fallback".into()),
    ];
    let mut flags =
        [basic_flags(offer), flags.into_iter().filter_map(|(applies, flag)| applies.then_some(flag)).collect()]
            .concat();
    // An older Bazel would let it grow without limit.
    if let Some((folder, size)) = offer.disk_cache.as_ref().filter(|_| version >= Some([7, 4, 0])) {
        flags.extend([
            format!("{DISK_CACHE}={}", folder.display()),
            format!("--experimental_disk_cache_gc_max_size={size}"),
        ]);
    }
    flags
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
            let words = Vec::from_iter(command.split(' ').map(OsString::from));
            assert_eq!(verb_that_uses_a_cache(&words).filter(|_| is_bazel(&words[0])), verb, "{command}");
        }
    }

    #[test]
    fn each_version_gets_only_the_flags_that_it_has() {
        let offer = Offer { address: "host:1".into(), may_write: true, ..Offer::default() };
        let retries = "eviction_retries=5";
        for (output, extra) in [
            ("5.4.1", None),
            ("6.5.0-homebrew\n", Some(retries)),
            ("7.7.1- (@non-git)", Some(retries)),
            ("7.2.0-pre.20240101.1", None),
            ("8.0.0", None),
            ("8.7.0", None),
            ("9.1.1", None),
            ("no_version", None),
        ] {
            let extra = extra.map(|name| format!("--experimental_remote_cache_{name}"));
            let expected: Vec<_> = ["--remote_cache=grpc://host:1".into()].into_iter().chain(extra).collect();
            assert_eq!(flags(version(output), true, &offer), expected, "{output}");
        }
        let offer = Offer { downloads: true, ..offer };
        assert_eq!([[6, 5, 0], [7, 7, 1]].map(|version| flags(Some(version), false, &offer).len()), [0, 3]);
    }
}
