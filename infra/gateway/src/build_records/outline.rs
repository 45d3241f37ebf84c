//! What is shared of a command: enough to compare it with another, and none of its arguments and values.
//! docs/internals/format.md describes the stored form.

use std::collections::HashSet;

use idlecache_proto::reapi::{self, Action, Command};
use idlecache_shared::cache::UploadedCommand;
use idlecache_shared::content::{ActionResult, Digest, Shape, compression};
use idlecache_shared::error::Result;
use idlecache_shared::limits::{KIB, MIB};
use prost::Message;

use super::record::{self, fingerprint, short};
use super::words::{self, Word};

/// Larger messages get no outline. Decoded, one can take twenty-four times its length.
pub const MAX_ACTION: u64 = 16 * KIB as u64;
pub const MAX_COMMAND: u64 = 8 * MIB as u64;
/// Past these counts, one more word stands for all the rest.
const MOST_WORDS: usize = 1024;
const MOST_SETTINGS: usize = 256;
const MOST_PATHS: usize = 64;
/// A part of a record ends once its outlines have this many bytes.
pub const BYTES_PER_PART: usize = 512 * KIB;
/// Over that and the largest outline together.
const MAX_PART: usize = MIB;

#[derive(Clone, PartialEq, Message)]
pub struct Outline {
    /// The [`short_hash`] of its action. 0 in an execution log.
    #[prost(fixed64, tag = "1")]
    pub action: u64,
    /// One for each of the [`pieces`] of its arguments.
    #[prost(message, repeated, tag = "2")]
    pub words: Vec<Word>,
    /// A mark of what the words leave out: where the arguments end, the spaces, and Bazel's configurations.
    #[prost(uint32, tag = "3")]
    pub layout: u32,
    /// Both are sorted by name.
    #[prost(message, repeated, tag = "4")]
    pub variables: Vec<Word>,
    #[prost(message, repeated, tag = "5")]
    pub platform: Vec<Word>,
    #[prost(bool, tag = "6")]
    pub reads_stamp: bool,
    /// The fingerprints of the generated files that its arguments mention.
    #[prost(fixed64, repeated, tag = "7")]
    pub mentioned: Vec<u64>,
    #[prost(message, required, tag = "8")]
    pub outputs: Outputs,
    /// A fingerprint. An execution log has none.
    #[prost(fixed32, optional, tag = "9")]
    pub input_root: Option<u32>,
}

/// The paths that a command writes. Its result names them too.
#[derive(Clone, PartialEq, Message)]
pub struct Outputs {
    /// The fingerprints of the first few, in the order of their names.
    #[prost(fixed64, repeated, tag = "1")]
    pub paths: Vec<u64>,
    /// Of the first, without the folder of Bazel's configuration.
    #[prost(fixed64, tag = "2")]
    pub first_in_any_configuration: u64,
    /// That folder, like `k8-fastbuild`.
    #[prost(string, tag = "3")]
    pub configuration: String,
    /// Of all the paths that the list leaves out.
    #[prost(fixed32, tag = "4")]
    pub rest: u32,
}

/// The outlines of the actions in one [`Writes`](super::record::Writes).
#[derive(Message)]
struct Part {
    /// A zstd frame of outlines, each after its length.
    #[prost(bytes = "vec", tag = "1")]
    frame: Vec<u8>,
    #[prost(uint32, tag = "2")]
    length: u32,
}

pub fn short_hash(action: Digest) -> u64 {
    u64::from_le_bytes(action.hash().as_chunks().0[0])
}

/// The files that Bazel makes of the workspace's status: two for any rule, and headers for C++.
pub fn is_stamp(text: &str) -> bool {
    ["stable-status.txt", "volatile-status.txt", "volatile_file.h", "build-info-"]
        .iter()
        .any(|name| text.contains(name))
}

pub fn variables(command: &Command) -> impl Iterator<Item = (&str, &str)> {
    command.environment_variables.iter().map(|it| (&*it.name, &*it.value))
}

#[expect(deprecated, reason = "this is where `decode` puts it")]
pub fn platform(command: &Command) -> impl Iterator<Item = (&str, &str)> {
    command.platform.iter().flat_map(|it| &it.properties).map(|it| (&*it.name, &*it.value))
}

/// The command has the action's platform, and its outputs as `output_paths`, wherever the client has put them.
#[expect(deprecated, reason = "older clients use these fields")]
pub fn decode(UploadedCommand { action, command }: &UploadedCommand) -> Option<(Action, Command)> {
    Shape::ACTION.check(action).and(Shape::COMMAND.check(command)).ok()?;
    let action = Action::decode(&action[..]).ok()?;
    let mut command = Command::decode(&command[..]).ok()?;
    if command.output_paths.is_empty() {
        command.output_paths = [&command.output_files[..], &command.output_directories].concat();
    }
    command.platform = action.platform.clone().or(command.platform);
    Some((action, command))
}

/// Each piece of a command's arguments, with the word that stands for it. The last may stand for many.
pub fn pieces(command: &Command) -> Vec<(Word, String)> {
    let is_compiler = command.arguments.first().is_some_and(|program| words::is_compiler(program));
    let flag_name = if is_compiler { words::compiler_flag_name } else { words::flag_name };
    // What looks like a flag may be a part of a variable's value.
    let values = variables(command).chain(platform(command)).flat_map(|(_, value)| value.split_whitespace());
    let values: HashSet<&str> = values.filter(|token| token.starts_with('-')).collect();
    let piece = |(text, may_be_flag): (&str, bool)| {
        let flag = text.split_whitespace().next().unwrap_or_default();
        let mut name = flag_name(flag).filter(|_| may_be_flag && !values.contains(flag)).unwrap_or_default();
        if name == flag && flag.len() < text.len() {
            name = format!("{name} {}", words::HIDDEN);
        }
        (argument_word(name, text), text.to_owned())
    };
    // A script has flags, but all that follows a flag in its own argument is its value.
    let mut all = command.arguments.iter().flat_map(|argument| {
        let pieces = words::pieces(argument).into_iter().enumerate();
        pieces.map(|(index, piece)| (piece.trim_end(), index == 0 || !argument.starts_with('-')))
    });
    let mut pieces = Vec::from_iter(all.by_ref().take(MOST_WORDS).map(piece));
    let rest = all.fold(String::new(), |rest, (piece, _)| rest + piece + "\n");
    pieces.extend((!rest.is_empty()).then(|| (argument_word(String::new(), &rest), rest)));
    pieces
}

/// The name is no salt, since the same piece may be named in one command and not in another.
pub fn argument_word(name: String, text: &str) -> Word {
    Word { name, ..Word::new("argument", String::new(), text) }
}

fn settings<'a>(kind: &str, settings: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<Word> {
    let mut settings = Vec::from_iter(settings);
    settings.sort_unstable();
    let rest = settings.split_off(settings.len().min(MOST_SETTINGS));
    let word = |(name, value): (&str, &str)| {
        // Unlike in an argument, another configuration counts as another value here.
        let salt = format!("{kind} {:x}", fingerprint(configurations(value)));
        Word::new(&salt, short(name), value)
    };
    let rest = (!rest.is_empty()).then(|| format!("{rest:?}"));
    settings.into_iter().chain(rest.as_deref().map(|rest| ("(others)", rest))).map(word).collect()
}

fn configurations(text: &str) -> impl Iterator<Item = &str> {
    text.split(words::is_separator).filter_map(|token| Some(words::split_at_configuration(token)?.1))
}

fn layout(arguments: &[String]) -> u32 {
    let mut hasher = blake3::Hasher::new();
    for argument in arguments {
        let spaces = words::pieces(argument).into_iter().map(|piece| &piece[piece.trim_end().len()..]);
        spaces.chain(configurations(argument)).for_each(|part| _ = hasher.update(part.as_bytes()).update(&[0]));
        hasher.update(&[1]);
    }
    u16::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0]).into()
}

impl Outputs {
    pub fn of(paths: &[String]) -> Self {
        let mut paths = Vec::from_iter(paths);
        paths.sort_unstable();
        let rest = paths.split_off(paths.len().min(MOST_PATHS));
        let first = paths.first().map_or("", |path| path.as_str());
        let (before, configuration, after) = words::split_at_configuration(first).unwrap_or((first, "", ""));
        Self {
            first_in_any_configuration: fingerprint([before, after]),
            configuration: short(configuration),
            rest: if rest.is_empty() { 0 } else { fingerprint(rest) as u32 },
            paths: paths.into_iter().map(|path| fingerprint([path])).collect(),
        }
    }
}

impl Outline {
    /// Of a command that an execution log has.
    pub fn of(command: &Command) -> Self {
        let outputs = Outputs::of(&command.output_paths);
        let tokens = command.arguments.iter().flat_map(|argument| argument.split(words::is_separator));
        let mentioned = tokens.filter_map(words::generated_path).map(|path| fingerprint([path]));
        Self {
            action: 0,
            words: pieces(command).into_iter().map(|(word, _)| word).collect(),
            layout: layout(&command.arguments),
            variables: settings("variable", variables(command)),
            platform: settings("platform", platform(command)),
            reads_stamp: command.arguments.iter().any(|argument| is_stamp(argument)),
            mentioned: mentioned.filter(|path| !outputs.paths.contains(path)).take(MOST_PATHS).collect(),
            outputs,
            input_root: None,
        }
    }

    /// Of what [`decode`] returns.
    pub fn of_action(digest: Digest, action: &Action, command: &Command) -> Self {
        let root = action.input_root_digest.iter().map(|reapi::Digest { hash, .. }| hash);
        Self { action: short_hash(digest), input_root: Some(fingerprint(root) as u32), ..Self::of(command) }
    }
}

/// `encoded` are outlines, each after its length.
pub fn to_result(encoded: &[u8]) -> Result<ActionResult> {
    record::to_result(&Part { frame: compression::compress(encoded)?.into(), length: encoded.len() as u32 })
}

/// Hands `take` each outline of a stored part, up to any damage.
pub fn read_part(result: &ActionResult, mut take: impl FnMut(Outline)) {
    let part = Part::decode(&result.message().stdout_raw[..]).ok().filter(|part| part.length as usize <= MAX_PART);
    let Some(mut encoded) = part.and_then(|it| compression::decompress(&it.frame, it.length as usize).ok()) else {
        return;
    };
    while !encoded.is_empty()
        && let Ok(outline) = Outline::decode_length_delimited(&mut encoded)
    {
        take(outline.within_limits());
    }
}

impl Outline {
    /// Any writer may have stored it.
    pub fn within_limits(mut self) -> Self {
        let lists =
            [(&mut self.words, MOST_WORDS), (&mut self.variables, MOST_SETTINGS), (&mut self.platform, MOST_SETTINGS)];
        for (list, most) in lists {
            list.truncate(most + 1);
            list.iter_mut().for_each(|word| word.name = short(&word.name));
        }
        self.mentioned.truncate(MOST_PATHS);
        self.outputs.paths.truncate(MOST_PATHS);
        self.outputs.configuration = short(&self.outputs.configuration);
        self
    }
}

#[cfg(test)]
mod tests {
    use idlecache_proto::reapi::command::EnvironmentVariable;
    use proptest::prelude::*;

    use super::*;

    fn command(arguments: &[&str], value: &str) -> Command {
        let variable = EnvironmentVariable { name: "TOKEN".into(), value: value.into() };
        let arguments = arguments.iter().map(|argument| argument.to_string()).collect();
        Command { arguments, environment_variables: vec![variable], ..Default::default() }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_outline_has_no_four_bytes_of_a_value_wherever_that_stands(
            secret in "-{0,2}[A-Za-z0-9+/_]{6}[0-9][A-Za-z0-9+/_-]{12}={0,2}",
            program in prop::sample::select(&["gcc", "bash"][..]),
            place in prop::sample::select(&["{}", "--key={}", "-DKEY={}", "-p{}", "run --key {} -v", "a://b:{}@c/d"][..]),
        ) {
            let encoded = Outline::of(&command(&[program, &place.replace("{}", &secret)], "")).encode_to_vec();
            let in_variable = Outline::of(&command(&[program], &secret)).encode_to_vec();
            for part in secret.as_bytes().windows(4) {
                prop_assert!(!encoded.windows(4).chain(in_variable.windows(4)).any(|it| it == part));
            }
        }
    }

    #[test]
    fn a_flag_in_a_value_is_not_named() {
        let names = |value| {
            Vec::from_iter(Outline::of(&command(&["tool", "--horse"], value)).words.into_iter().map(|it| it.name))
        };
        assert_eq!([names("other"), names("correct --horse")], [["", "--horse"], ["", ""]]);
        assert_eq!(Outline::of(&command(&["--password=correct --horse"], "")).words[1].name, "");
    }

    #[test]
    fn any_change_of_the_arguments_shows_and_the_largest_outline_fits_a_part() {
        let many = Vec::from_iter((0..5000).map(|number| format!("--{}={number}", "n".repeat(60))));
        let outline = |last: &[&str]| {
            let arguments = [&Vec::from_iter(many.iter().map(String::as_str))[..], last].concat();
            let outline = Outline::of(&command(&arguments, ""));
            assert!(outline.encoded_len() + 2 * (MOST_SETTINGS + 1) * 220 < MAX_PART - BYTES_PER_PART);
            (outline.words, outline.layout)
        };
        let variants: [&[&str]; 6] =
            [&["-a", "-b"], &["-a -b"], &["-a  -b"], &["-a", "-c"], &["bazel-out/one/x"], &["bazel-out/two/x"]];
        assert_eq!(HashSet::<_>::from_iter(variants.map(outline)).len(), variants.len());
    }
}
