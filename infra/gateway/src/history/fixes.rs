//! What to do about each cause. A line for `.bazelrc` gets committed, so none has a value or asks for one.

use std::collections::BTreeSet;

use super::causes::{Kind, Topic};
use super::explanation::{Difference, Explanation, Fix, Group};
use crate::build_records::words::{HIDDEN, Word, is_compiler};

/// It lists each option with the file that it comes from.
const SHOW_OPTIONS: &str = "bazel build --announce_rc --nobuild";

pub fn add(explanation: &mut Explanation) {
    let is_bazel = explanation.build.tool() == "bazel";
    let earlier_instance = explanation.against.as_ref().map_or("", |against| against.instance.as_str());
    for group in &mut explanation.causes {
        group.fix = of_cache(group, earlier_instance).or_else(|| of_bazel(group).filter(|_| is_bazel));
    }
}

fn in_bazelrc(advice: impl Into<String>, line: impl Into<String>) -> Fix {
    Fix { advice: advice.into(), bazelrc: Some(line.into()), command: None }
}

fn by_command(advice: impl Into<String>, command: impl Into<String>) -> Fix {
    Fix { advice: advice.into(), bazelrc: None, command: Some(command.into()) }
}

/// Another writer's text, for a line that somebody may paste into a shell or an rc file.
fn word(text: &str) -> String {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_./:=+@,".contains(it);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

fn of_cache(group: &Group, earlier_instance: &str) -> Option<Fix> {
    Some(match group.cause.kind {
        Kind::LookupFailed => by_command("Find out why the cache didn't answer:", "idlecache doctor"),
        Kind::OutputsExpired => by_command("Raise --max-size, or find what deletes objects:", "idlecache doctor"),
        Kind::OtherInstance => by_command(
            "Use one instance name everywhere:",
            format!("export IDLECACHE_INSTANCE={}", word(earlier_instance)),
        ),
        _ => return None,
    })
}

fn of_bazel(Group { cause, examples, difference, .. }: &Group) -> Option<Fix> {
    let name = cause.names.first().map_or("NAME".into(), |name| word(name));
    let is_cc = examples.first().is_some_and(|example| example.mnemonic.starts_with("Cpp"));
    Some(match (cause.kind, cause.topic) {
        (_, Some(Topic::Toolchain)) if is_cc => {
            let program = difference.as_ref().and_then(|it| it.earlier_program.as_ref());
            let program = program
                .filter(|path| path.starts_with('/') && is_compiler(path))
                .map_or("/PATH/OF/THE/COMPILER".into(), |it| word(it));
            in_bazelrc(
                "Bazel uses each machine's own compiler. Use one that Bazel downloads, or name the same on all:",
                format!("common --repo_env=CC={program}"),
            )
        }
        (_, Some(Topic::Toolchain)) => by_command(
            "Use a toolchain that Bazel downloads, and not the machine's own. This shows which one it picks:",
            "bazel build --nobuild --toolchain_resolution_debug=. //...",
        ),
        (_, Some(Topic::AbsolutePath)) => by_command(
            "Write the path relative to the workspace. It is in a BUILD file, or in one of the options that this lists:",
            SHOW_OPTIONS,
        ),
        (_, Some(Topic::Stamp)) => {
            in_bazelrc("A stamp differs between builds, so stamp only releases:", "build --nostamp")
        }
        (Kind::Variable, _) if cause.names.iter().any(|it| it == "PATH" || it == "LD_LIBRARY_PATH") => in_bazelrc(
            "Actions inherit this from the shell. Give them a fixed one, in CI too:",
            "common --incompatible_strict_action_env",
        ),
        (Kind::Variable, _) => by_command(
            format!(
                "Pass {name} only to the actions that need it, since each of its values has its own results. If only \
                 tests do, use --test_env in place of --action_env. If an rc file sets it, this shows which:"
            ),
            SHOW_OPTIONS,
        ),
        (Kind::Platform, _) => by_command(
            format!(
                "Each value of {name} has its own results. It is in a BUILD file, or in one of the options that this lists:"
            ),
            SHOW_OPTIONS,
        ),
        (Kind::UnstableOutput, _) => by_command(
            "Take the time, the host or the random number out of its output, or remove a tag such as no-cache from it. \
             This shows what it runs:",
            format!("bazel aquery {name}"),
        ),
        (Kind::Argument, _) => difference.as_ref().and_then(|it| of_flag(it, is_cc)).unwrap_or_else(|| {
            by_command(
                "If you didn't change a BUILD file, an option differs. Compare what this lists on both machines:",
                SHOW_OPTIONS,
            )
        }),
        _ => return None,
    })
}

fn of_flag(Difference { configurations, words: [gone, new], .. }: &Difference, is_cc: bool) -> Option<Fix> {
    let mode = |folder: &String| {
        ["fastbuild", "dbg", "opt"].into_iter().find(|mode| folder.split('-').any(|part| part == *mode))
    };
    if let Some([Some(earlier), _]) =
        configurations.as_ref().map(|it| it.each_ref().map(mode)).filter(|[one, other]| one != other)
    {
        return Some(in_bazelrc(
            "Each compilation mode has its own results. Use the earlier build's:",
            format!("build --compilation_mode={earlier}"),
        ));
    }
    let copts = |words: &[Word]| Vec::from_iter(words.iter().map(|it| format!("--copt={}", word(&it.name)))).join(" ");
    if !is_cc || !gone.iter().chain(new).all(|it| it.name.starts_with('-')) {
        return None;
    }
    if gone.iter().chain(new).any(|it| it.name.ends_with(HIDDEN)) {
        let names = BTreeSet::from_iter(gone.iter().chain(new).map(|it| &*it.name));
        return Some(by_command(
            format!(
                "If you didn't change a BUILD file, a --copt differs: {}. Compare what this lists on both machines:",
                Vec::from_iter(names).join(" ")
            ),
            SHOW_OPTIONS,
        ));
    }
    match (gone.is_empty(), new.is_empty()) {
        (true, true) => None,
        (true, false) => Some(in_bazelrc(
            "If you didn't change a BUILD file, drop the option, or give it to every build, in CI too:",
            format!("build {}", copts(new)),
        )),
        (false, true) => Some(in_bazelrc(
            "If you didn't change a BUILD file, the earlier build had an option more:",
            format!("build {}", copts(gone)),
        )),
        (false, false) => Some(in_bazelrc(
            format!("If you didn't change a BUILD file, replace {} by what the earlier build had:", copts(new)),
            format!("build {}", copts(gone)),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writers_text_is_one_word_in_a_shell() {
        assert_eq!(["//a:b", "", "$(x); it's"].map(word), ["//a:b", "''", r"'$(x); it'\''s'"]);
    }
}
