//! What is stored of a build's command, which every reader of the cache can see. Any word may be a secret, so only
//! words of a few harmless shapes are kept, and each other becomes an ellipsis.

use std::ffi::OsString;
use std::path::Path;

use idlecache_gateway::build_records::CommandLine;
use idlecache_gateway::build_records::summary::MOST_TARGETS;
use idlecache_gateway::build_records::words::{HIDDEN, flag_name};

/// Their plain words are verbs and targets. Those of any other program may be anything.
const BUILD_TOOLS: [&str; 17] = [
    "bazel", "bazelisk", "go", "make", "ninja", "cmake", "cargo", "gradle", "gradlew", "turbo", "nx", "moon", "pants",
    "npm", "npx", "pnpm", "yarn",
];
/// The flags whose values are kept.
const HARMLESS: [&str; 7] = ["--config", "-c", "--compilation_mode", "--cpu", "--platforms", "-j", "--jobs"];
const LONGEST: usize = 300;

pub fn of(command: &[OsString]) -> CommandLine {
    let Some((program, arguments)) = command.split_first() else { return CommandLine::default() };
    let program = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    let is_bazel = super::bazel::is_bazel(&command[0]);
    let is_tool = is_bazel || BUILD_TOOLS.contains(&&*program);
    // Secrets usually come from variables.
    let values = Vec::from_iter(std::env::vars_os().map(|(_, value)| value).filter(|value| value.len() >= 6));
    let (mut words, mut targets, mut previous) = (vec![program.to_string()], Vec::new(), "");
    let mut arguments = arguments
        .iter()
        .take_while(|_| is_tool)
        .map(|it| it.to_str().filter(|_| !values.contains(it)).unwrap_or(HIDDEN));
    for word in arguments.by_ref().take_while(|word| *word != "--") {
        // Bazel has one verb, and `run` gives all words after its target to the program.
        let verb = words[1..].iter().find(|word| is_bazel && is_verb(word));
        let is_for_program = verb.is_some_and(|verb| verb == "run") && !targets.is_empty() && !word.starts_with('-');
        let shown = if is_for_program || takes_any_value(previous) {
            HIDDEN.into()
        } else if is_target(word) && !is_flag(previous) || word.starts_with("//") && is_target(word) {
            targets.push(word.to_owned());
            word.into()
        } else if HARMLESS.contains(&previous) && is_name(word) || is_verb(word) && !is_flag(previous) && verb.is_none()
        {
            word.into()
        } else {
            flag(word).unwrap_or(HIDDEN.into())
        };
        words.push(shown);
        previous = word;
    }
    words.extend((arguments.next().is_some() || !is_tool && command.len() > 1).then(|| HIDDEN.into()));
    words.dedup_by(|word, earlier| word == HIDDEN && earlier == HIDDEN);
    targets.truncate(MOST_TARGETS);
    let text = words.join(" ");
    CommandLine { text: text[..text.floor_char_boundary(LONGEST)].into(), targets }
}

/// One that the next word may be the value of.
fn is_flag(word: &str) -> bool {
    word.starts_with('-') && !word.contains('=') && word != "--batch"
}

/// One of Bazel's that passes the next word on to actions, even if that looks like a flag or a target.
fn takes_any_value(word: &str) -> bool {
    is_flag(word) && ["_arg", "_env", "opt", "define", "_under"].iter().any(|end| word.ends_with(end))
}

fn is_name(word: &str) -> bool {
    word.len() <= 100 && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./:@*+".contains(&byte))
}

fn is_verb(word: &str) -> bool {
    word.len() <= 20
        && word.starts_with(|it: char| it.is_ascii_lowercase())
        && word.bytes().all(|it| it.is_ascii_lowercase() || b"-_:".contains(&it))
}

fn is_target(word: &str) -> bool {
    is_name(word)
        && (["//", ":", "./"].iter().any(|start| word.starts_with(start))
            || word.ends_with("...")
            || word.starts_with('@') && word.contains("//"))
}

/// A flag without its value, unless that is harmless.
fn flag(word: &str) -> Option<String> {
    let is_harmless = word.split_once('=').is_some_and(|(name, value)| HARMLESS.contains(&name) && is_name(value));
    if is_harmless { Some(word.into()) } else { flag_name(word) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verbs_targets_and_the_names_of_flags_are_kept_and_nothing_else() {
        for (command, text, targets) in [
            (
                "/opt/bazel test -c opt --config=ci -k //a/... :b",
                "bazel test -c opt --config=ci -k //a/... :b",
                "//a/... :b",
            ),
            (
                "bazel build --remote_header=key=secret --define secret //:a",
                "bazel build --remote_header=… --define … //:a",
                "//:a",
            ),
            ("bazel run //:deploy -- secret", "bazel run //:deploy …", "//:deploy"),
            ("bazel run //:deploy secret //secret", "bazel run //:deploy …", "//:deploy"),
            ("bazel test --test_arg --secret --test_arg //secret secret", "bazel test --test_arg … --test_arg …", ""),
            ("go build -ldflags=secret ./...", "go build -l… ./...", "./..."),
            ("make TOKEN=secret https://me:secret@host 5ecret all", "make … all", ""),
            ("gradle -Psecret --password secret build", "gradle -P… --password … build", ""),
            ("./deploy.sh secret", "deploy.sh …", ""),
        ] {
            let line = of(&Vec::from_iter(command.split(' ').map(OsString::from)));
            assert_eq!((&*line.text, &*line.targets.join(" ")), (text, targets));
        }
    }
}
