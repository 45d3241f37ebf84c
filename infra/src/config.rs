//! The two files of settings: the user's own, and a repository's `.idlecache.toml`. Their values become the defaults
//! of the flags, so flags and variables win.
//!
//! A repository's file is untrusted, since any command in a fresh clone reads it. It can't name a command, a token or a
//! path, and [`crate::deployment`] sends no token to its address but one from `idlecache login`.

use std::error::Error;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Command};
use idlecache_gateway::upstream::parse_url;
use idlecache_shared::error::{printable, quoted};
use idlecache_shared::limits::KIB;
use idlecache_shared::settings;
use toml_edit::{DocumentMut, Value};

use crate::environment::config_home;

pub const REPOSITORY_FILE: &str = ".idlecache.toml";
pub const UPSTREAM: &str = "upstream";
/// Each is the name of a flag.
pub const TEAM_KEYS: [&str; 9] = [
    UPSTREAM,
    "instance",
    "cache-downloads",
    "download-hosts",
    "cache-repositories",
    "download-all",
    "explain",
    "read-ahead",
    "deltas",
];
/// Only the user's own file may have these.
pub const MACHINE_KEYS: [&str; 5] = ["dir", "max-size", "local-cache", "disk-cache-size", "share-commands"];
const MAX_FILE: usize = 64 * KIB;

#[derive(Clone)]
pub struct Setting {
    pub key: &'static str,
    pub value: String,
    pub file: PathBuf,
    /// Whether the file is the user's own.
    pub is_trusted: bool,
}

pub trait Switch {
    /// Makes a flag that is off by default, and that `--flag=false` turns off again where a file turns it on.
    fn switch(self) -> Self;
}

impl Switch for Arg {
    fn switch(self) -> Self {
        let flag =
            self.action(ArgAction::Set).value_parser(BoolishValueParser::new()).value_name("BOOL").required(false);
        flag.num_args(0..=1)
            .require_equals(true)
            .default_value("false")
            .default_missing_value("true")
            .hide_default_value(true)
    }
}

/// Those of the user's file come first.
static SETTINGS: OnceLock<Vec<Setting>> = OnceLock::new();
static MISTAKE: OnceLock<String> = OnceLock::new();

/// Reads the files, and gives their values to each subcommand that has such a flag. A mistake in them is kept for
/// [`check`], since it must not stop a build.
pub fn apply(mut program: Command) -> Command {
    let own = config_home().map(|home| (home.join("idlecache/config.toml"), true));
    let files = own.into_iter().chain(repository_file().map(|file| (file, false)));
    let read = |(file, is_trusted): (PathBuf, bool)| {
        let settings = read(&file, is_trusted, &program).with_context(|| format!("can't use {}", file.display()));
        settings.inspect_err(|cause| note_mistake(format!("{cause:#}"))).unwrap_or_default()
    };
    let settings = SETTINGS.get_or_init(|| files.flat_map(read).collect());
    for setting in settings.iter().rev().filter(|setting| setting.key != UPSTREAM) {
        let with_default =
            |flag: Arg| if flag.get_long() == Some(setting.key) { flag.default_value(&*setting.value) } else { flag };
        program = program.mut_subcommands(|command| command.mut_args(with_default));
    }
    program
}

pub fn note_mistake(message: String) {
    _ = MISTAKE.set(printable(&message).to_string());
}

/// Fails if the settings couldn't be read. Going on with the others might use the wrong cache.
pub fn check() -> Result<()> {
    MISTAKE.get().map_or(Ok(()), |message| Err(anyhow!(message)))
}

pub fn find(key: &str) -> Option<Setting> {
    SETTINGS.get()?.iter().find(|setting| setting.key == key).cloned()
}

/// The nearest, in the working directory or above it.
fn repository_file() -> Option<PathBuf> {
    let here = std::env::current_dir().ok()?;
    here.ancestors().map(|folder| folder.join(REPOSITORY_FILE)).find(|file| file.symlink_metadata().is_ok())
}

/// `None` if there is no such file.
pub fn document(file: &Path) -> Result<Option<DocumentMut>> {
    if file.symlink_metadata().is_err() {
        return Ok(None);
    }
    // A link to a pipe or a terminal would never end.
    ensure!(file.is_file(), "it is not a plain file");
    let mut bytes = Vec::new();
    std::fs::File::open(file)?.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_FILE, "it is larger than 64 KiB");
    let text = decode(&bytes);
    // The parser's own message would show the line, which may hold a token.
    let locate = |mistake: toml_edit::TomlError| {
        let before = text.bytes().take(mistake.span().map_or(0, |span| span.start));
        anyhow!("line {} is not TOML: {}", 1 + before.filter(|byte| *byte == b'\n').count(), mistake.message())
    };
    text.parse().map(Some).map_err(locate)
}

/// As editors and PowerShell save text. A comment may be in any encoding.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    text.trim_matches(['\u{feff}', '\u{1a}']).replace("\r\n", "\n").replace('\r', "\n")
}

fn read(file: &Path, is_trusted: bool, program: &Command) -> Result<Vec<Setting>> {
    let mut settings: Vec<Setting> = Vec::new();
    for (name, item) in document(file)?.unwrap_or_default().iter() {
        let key = key(name, is_trusted)?;
        ensure!(settings.iter().all(|earlier| earlier.key != key), "it has {key} twice");
        let value = item.as_value().and_then(text).with_context(|| format!("{key} must be a string, true or false"))?;
        validate(key, &value, program).with_context(|| format!("{key} is wrong"))?;
        settings.push(Setting { key, value, file: file.into(), is_trusted });
    }
    Ok(settings)
}

fn key(name: &str, is_trusted: bool) -> Result<&'static str> {
    let (spelled, name) = (name.to_lowercase().replace('_', "-"), quoted(name));
    let known = Vec::from_iter(TEAM_KEYS.into_iter().chain(MACHINE_KEYS.into_iter().filter(|_| is_trusted)));
    match known.iter().find(|key| **key == spelled) {
        Some(key) => Ok(key),
        None if MACHINE_KEYS.contains(&&*spelled) => {
            bail!("a repository may not set {name}; put it into ~/.config/idlecache/config.toml")
        }
        None if spelled.starts_with("token") => {
            bail!("{name} has no place in a file of settings; use `idlecache login`")
        }
        None => bail!("it has the unknown key {name}; the keys are {}", known.join(", ")),
    }
}

/// As it would be typed after the flag.
fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.value().trim().into()),
        Value::Boolean(truth) => Some(truth.value().to_string()),
        Value::Integer(number) => Some(number.value().to_string()),
        Value::Array(items) => items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|items| items.join(",")),
        _ => None,
    }
}

/// By the flag's own parser.
fn validate(key: &str, value: &str, program: &Command) -> Result<()> {
    if key == UPSTREAM {
        return if value.is_empty() { Ok(()) } else { parse_url(value).map(drop).map_err(anyhow::Error::msg) };
    }
    ensure!(key != "dir" || settings::path(value).is_ok_and(|it| it.is_absolute()), "it must start with / or ~/");
    let flag = program.get_subcommands().flat_map(Command::get_arguments).find(|flag| flag.get_long() == Some(key));
    let flag = flag.context("there is no such flag")?;
    let alone =
        Arg::new("value").value_parser(flag.get_value_parser().clone()).value_delimiter(flag.get_value_delimiter());
    let outcome = Command::new("").arg(alone.ignore_case(true)).try_get_matches_from(["", "--", value]);
    outcome.map(drop).map_err(|refusal| match refusal.source() {
        Some(cause) => anyhow!("{cause}"),
        None => anyhow!("{} is not one of its values; see `idlecache help run`", quoted(value)),
    })
}
