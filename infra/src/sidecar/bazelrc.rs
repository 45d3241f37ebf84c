//! The options that a call of Bazel has from its command line and its rc files.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

const SYSTEM_RC: &str = "/etc/bazel.bazelrc";
const ROOT_FILES: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE.bazel", "WORKSPACE"];
const WRAPPER: &str = "tools/bazel";
/// Bazel refuses imports and configs that lead in a circle. These end the search of such files.
const MOST_FILES: usize = 200;
const MOST_CONFIGS: usize = 1000;

pub struct Options {
    /// The workspace's folder.
    root: PathBuf,
    command: Vec<String>,
    /// Of all rc files, in Bazel's order. Each starts with a word like `build` or `build:ci`.
    lines: Vec<(PathBuf, Vec<String>)>,
    wrapper: Vec<String>,
}

/// The value of an option that Bazel ends up with.
#[derive(Debug, PartialEq, Eq)]
pub struct Setting {
    pub value: String,
    /// For people, such as `in .bazelrc, under build:ci`.
    pub place: String,
    /// Whether the command line asks for it. If not, a flag right after the verb overrides it.
    pub is_asked_for: bool,
}

/// A word of an option, and its line if it is from a file.
type Word<'a> = (&'a str, Option<&'a (PathBuf, Vec<String>)>);

/// The places and values of the flags that `is_name` accepts, after an equals sign or as the next word.
fn values<'a>(words: &[&'a str], is_name: impl Fn(&str) -> bool) -> Vec<(usize, &'a str)> {
    let value = |(at, word): (usize, &&'a str)| match word.split_once('=') {
        Some((flag, value)) => is_name(flag).then_some((at, value)),
        None => words.get(at + 1).filter(|_| is_name(word)).map(|value| (at, *value)),
    };
    words.iter().enumerate().filter_map(value).collect()
}

fn lines_of(path: &Path) -> Vec<Vec<String>> {
    // Reading a pipe would take its content away from Bazel.
    let text = path.is_file().then(|| std::fs::read(path).ok()).flatten().unwrap_or_default();
    let text = String::from_utf8_lossy(&text).replace(['\u{feff}', '\r'], "").replace("\\\n", "");
    text.lines().map(|line| shlex::Shlex::new(line).collect()).collect()
}

/// The Bazel workspace that the working directory is in.
pub fn workspace_root() -> Option<PathBuf> {
    let here = std::env::current_dir().ok()?;
    here.ancestors().find(|it| ROOT_FILES.iter().any(|file| it.join(file).is_file())).map(PathBuf::from)
}

impl Options {
    pub fn of(command: &[OsString]) -> Self {
        let root = workspace_root().or_else(|| std::env::current_dir().ok()).unwrap_or_default();
        Self::read(command, &root, std::env::home_dir().as_deref())
    }

    /// For a command that has been through the wrapper, and so shows all that that adds.
    pub fn after_wrapper(self) -> Self {
        Self { wrapper: Vec::new(), ..self }
    }

    fn read(command: &[OsString], root: &Path, home: Option<&Path>) -> Self {
        let command: Vec<String> =
            command.iter().take_while(|it| *it != "--").map(|it| it.to_string_lossy().into()).collect();
        let words = Vec::from_iter(command.iter().map(String::as_str));
        let usual = [
            ("--nosystem_rc", Some(SYSTEM_RC.into())),
            ("--noworkspace_rc", Some(root.join(".bazelrc"))),
            ("--nohome_rc", home.map(|home| home.join(".bazelrc"))),
        ];
        let mut files: Vec<PathBuf> =
            usual.into_iter().filter(|(off, _)| !words.contains(off)).filter_map(|it| it.1).collect();
        files.extend(std::env::var("BAZELRC").unwrap_or_default().split(',').map(PathBuf::from));
        let named = values(&words, |flag| flag == "--bazelrc").into_iter().map(|(_, path)| path);
        files.extend(named.take_while(|path| *path != "/dev/null").map(PathBuf::from));
        files.retain(|_| !words.contains(&"--ignore_all_rc_files"));
        let wrapper = lines_of(&root.join(WRAPPER)).concat();
        let (mut options, mut budget) = (Self { root: root.into(), command, lines: Vec::new(), wrapper }, MOST_FILES);
        files.iter().for_each(|path| options.import(path, &mut budget));
        options
    }

    fn import(&mut self, path: &Path, budget: &mut usize) {
        let Some(rest) = budget.checked_sub(1) else { return };
        *budget = rest;
        for line in lines_of(path) {
            match &line[..] {
                [first, .., path] if first.contains("import") => self.import(&self.in_workspace(path), budget),
                [_, ..] => self.lines.push((path.into(), line)),
                [] => {}
            }
        }
    }

    pub fn in_workspace(&self, path: &str) -> PathBuf {
        path.strip_prefix("%workspace%/").map_or_else(|| path.into(), |rest| self.root.join(rest))
    }

    /// All words, whether or not they apply, and those of the workspace's wrapper script.
    pub fn all_words(&self) -> Vec<&str> {
        let lines = self.lines.iter().flat_map(|(_, words)| words);
        self.command.iter().chain(lines).chain(&self.wrapper).map(String::as_str).collect()
    }

    /// The values of the flags that end in this name, whether or not they apply.
    pub fn all_values(&self, name: &str) -> Vec<&str> {
        values(&self.all_words(), |flag| flag.ends_with(name)).into_iter().map(|(_, value)| value).collect()
    }

    /// A script can't be followed, so this says only that it may add the flag.
    pub fn wrapper_mentions(&self, flag: &str) -> Option<String> {
        self.wrapper.iter().any(|word| word.contains(flag)).then(|| format!("in {WRAPPER}"))
    }

    /// Whether the command has yet to pass a wrapper that is not our hook.
    pub fn has_foreign_wrapper(&self) -> bool {
        !self.wrapper.is_empty() && self.wrapper_mentions("bazel-hook").is_none()
    }

    /// `verb` is the place of that in the command.
    pub fn setting(&self, verb: usize, flag: &str) -> Option<Setting> {
        let inherited: &[&str] = match self.command.get(verb)?.as_str() {
            "build" | "query" | "mod" | "sync" => &[],
            "coverage" | "cquery" | "fetch" | "vendor" => &["build", "test"],
            _ => &["build"],
        };
        let (sections, mut budget) = ([inherited, &[&self.command[verb]]].concat(), MOST_CONFIGS);
        let typed = self.command[verb + 1..].iter().map(|word| (word.as_str(), None)).collect();
        [(true, typed), (false, self.section(&sections, ""))].into_iter().find_map(|(is_asked_for, words)| {
            let words = self.expand(words, &sections, &mut budget);
            let (at, value) = values(&Vec::from_iter(words.iter().map(|it| it.0)), |it| it == flag).pop()?;
            let in_file = |(path, line): &(PathBuf, Vec<String>)| {
                format!("in {}, under {}", path.strip_prefix(&self.root).unwrap_or(path).display(), line[0])
            };
            Some(Setting {
                value: value.into(),
                place: words[at].1.map_or("on the command line".into(), in_file),
                is_asked_for,
            })
        })
    }

    /// The words of the lines for all verbs, and then of those for these. `suffix` is like `:ci`, or empty.
    fn section(&self, verbs: &[&str], suffix: &str) -> Vec<Word<'_>> {
        let rank = |line: &&(PathBuf, Vec<String>)| match line.1[0].strip_suffix(suffix)? {
            "common" | "always" => Some(0),
            verb => verbs.iter().position(|it| *it == verb).map(|place| place + 1),
        };
        let mut lines = Vec::from_iter(self.lines.iter().filter(|line| rank(line).is_some()));
        lines.sort_by_key(rank);
        lines.into_iter().flat_map(|line| line.1[1..].iter().map(move |word| (word.as_str(), Some(line)))).collect()
    }

    /// Puts the words of each config in the place where it is named.
    fn expand<'a>(&'a self, words: Vec<Word<'a>>, verbs: &[&str], budget: &mut usize) -> Vec<Word<'a>> {
        let (mut expanded, mut unread) = (Vec::new(), Vec::from_iter(words.into_iter().rev()));
        while let Some(word) = unread.pop() {
            let config = match word.0 {
                "--config" => unread.pop().map(|name| name.0),
                "--enable_platform_specific_config" | "--enable_platform_specific_config=true" => {
                    Some(std::env::consts::OS)
                }
                word => word.strip_prefix("--config="),
            };
            match config.zip(budget.checked_sub(1)) {
                Some((name, rest)) => {
                    *budget = rest;
                    unread.extend(self.section(verbs, &format!(":{name}")).into_iter().rev());
                }
                None => expanded.push(word),
            }
        }
        expanded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(files: &[(&str, &str)], command: &str) -> Options {
        let root = tempfile::TempDir::new().unwrap();
        files.iter().for_each(|(name, text)| std::fs::write(root.path().join(name), text).unwrap());
        let command = command.replace("ROOT", root.path().to_str().unwrap());
        Options::read(&Vec::from_iter(command.split(' ').map(OsString::from)), root.path(), None)
    }

    #[test]
    fn a_flag_is_found_wherever_bazel_would_read_it() {
        let files = [
            (".bazelrc", "\u{feff}try-import '%workspace%/a b.rc'\r\n# build --log_file=no\n"),
            ("a b.rc", "build:ci \\\n  --experimental_log_file \"one\""),
            ("other", "common --log_file=two # --log_file=no"),
        ];
        let options = options(&files, "bazel --bazelrc=ROOT/other build --log_file three -- --log_file=no");
        assert_eq!(options.all_values("log_file"), ["three", "one", "two"]);
    }

    #[test]
    fn the_setting_that_counts_is_the_one_that_bazel_takes() {
        let rc = "test --x=test\nbuild --x=build\ncommon --x=common\nbuild:ci --config old\ncommon:old --x=old\n\
                  build:off --x=\nbuild:loop --config=loop\nrun --config=off\nimport %workspace%/.bazelrc";
        for (command, value, is_asked_for) in [
            ("bazel build //...", "build", false),
            ("bazel coverage //...", "test", false),
            ("bazel query //...", "common", false),
            ("bazel run :a -- --x=mine", "", false),
            ("bazel test --config=ci", "old", true),
            ("bazel build --x typed --config=ci --config off", "", true),
            ("bazel build --config=ci --x=typed --config=loop", "typed", true),
        ] {
            let setting = options(&[(".bazelrc", rc)], command).setting(1, "--x").unwrap();
            assert_eq!((&*setting.value, setting.is_asked_for), (value, is_asked_for), "{command}");
        }
        let in_rc = options(&[(".bazelrc", rc)], "bazel build --config=ci").setting(1, "--x");
        assert_eq!(in_rc.unwrap().place, "in .bazelrc, under common:old");
        assert_eq!(options(&[(".bazelrc", rc)], "bazel --noworkspace_rc build").setting(2, "--x"), None);
    }
}
