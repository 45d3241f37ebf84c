//! Cuts a command's arguments into pieces, and says what of each may be shared: the name of a flag, and two short marks.

use prost::Message;

const LONGEST_NAME: usize = 64;
const OUTPUTS: &str = "bazel-out/";
pub const HIDDEN: &str = "…";

/// A piece of a command line, a variable or a platform property, without its value.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Word {
    /// Of a piece, it is empty unless that is a flag. It ends in [`HIDDEN`] unless it is the whole piece.
    #[prost(string, tag = "1")]
    pub name: String,
    /// The upper half is a fingerprint of the value without its absolute paths. The lower half is one of those paths,
    /// or 0 if there are none. Sixteen bits tell two values apart, and give away no more than that of either.
    #[prost(fixed32, tag = "2")]
    pub marks: u32,
}

impl Word {
    /// `kind` and `name` are the salt, so that the same value can't be recognized in another place.
    pub fn new(kind: &str, name: String, value: &str) -> Self {
        let mut rest = blake3::Hasher::new();
        rest.update(kind.as_bytes()).update(&[0]).update(name.as_bytes()).update(&[0]);
        let (salted, mut paths) = (rest.clone(), None);
        for token in value.split_inclusive(is_separator) {
            let bare = token.trim_end_matches(is_separator);
            let (head, path) = bare.split_at(absolute_path_start(bare));
            let (before, _, after) = split_at_configuration(head).unwrap_or((head, "", ""));
            if !path.is_empty() {
                paths.get_or_insert_with(|| salted.clone()).update(path.as_bytes()).update(&[0]);
            }
            rest.update(before.as_bytes()).update(after.as_bytes()).update(&token.as_bytes()[bare.len()..]);
        }
        let mark =
            |hasher: &blake3::Hasher| u32::from(u16::from_le_bytes(hasher.finalize().as_bytes().as_chunks().0[0]));
        Self { name, marks: mark(&rest) << 16 | paths.map_or(0, |paths| mark(&paths).max(1)) }
    }

    pub fn has_absolute_path(&self) -> bool {
        self.marks & 0xffff != 0
    }

    pub fn without_absolute_paths(&self) -> u16 {
        (self.marks >> 16) as u16
    }

    /// Of a piece of a command line, for people.
    pub fn shown(&self) -> &str {
        if self.name.is_empty() { HIDDEN } else { &self.name }
    }
}

pub fn is_separator(character: char) -> bool {
    matches!(character, ' ' | '\t' | '\n' | '"' | '\'' | '<' | '>' | '|' | '&' | ';' | '(' | ')' | ',' | '=' | ':')
}

/// In `/a/b` and `-I/a/b`, the place after the first slash. Otherwise the token's end. `//a` is a label.
fn absolute_path_start(token: &str) -> usize {
    const FLAGS: [&str; 10] =
        ["-isystem", "-isysroot", "-iquote", "-idirafter", "-include", "-I", "-L", "-B", "-F", "-o"];
    let path = FLAGS.iter().find_map(|flag| token.strip_prefix(flag)).unwrap_or(token);
    if path.starts_with('/') && !path.starts_with("//") { token.len() - path.len() + 1 } else { token.len() }
}

/// Around the folder of Bazel's configuration, like `k8-fastbuild`. Another configuration changes every generated path,
/// which is one difference and not many.
pub fn split_at_configuration(token: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = token.split_at(token.find(OUTPUTS)? + OUTPUTS.len());
    let (configuration, after) = rest.split_at(rest.find('/')?);
    Some((before, configuration, after))
}

/// The generated file that a token names, if it does.
pub fn generated_path(token: &str) -> Option<&str> {
    Some(&token[token.find(OUTPUTS)?..])
}

/// An argument may be a whole script. It is cut only in front of a flag or a path, so that a secret with spaces stays
/// in one piece. Each piece keeps the spaces at its end.
pub fn pieces(argument: &str) -> Vec<&str> {
    let (mut pieces, mut start, mut end) = (Vec::new(), 0, 0);
    for token in argument.split_inclusive(char::is_whitespace) {
        if end > start && (token.starts_with('-') || token.contains('/')) {
            pieces.push(&argument[start..end]);
            start = end;
        }
        end += token.len();
    }
    pieces.push(&argument[start..]);
    pieces
}

/// The other programs of a toolchain, such as `ar`, are found beside it.
pub fn is_compiler(program: &str) -> bool {
    let name = program.rsplit('/').next().unwrap_or_default();
    ["cc", "clang", "++"].iter().any(|part| name.contains(part))
}

/// A flag with [`HIDDEN`] in place of its value. `None` for anything else. A random value may start with a dash too, so
/// only the usual forms of names count.
pub fn flag_name(word: &str) -> Option<String> {
    let is_name = |name: &str, others: &[u8]| {
        name.len() <= LONGEST_NAME
            && name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte))
    };
    // Base64 ends in equals signs.
    let assigned = word.split_once('=').filter(|(_, value)| value.contains(|it| it != '=')).map(|(name, _)| name);
    if let Some(long) = word.strip_prefix("--") {
        return match assigned {
            // A flag that a BUILD file defines is a label.
            _ if long.starts_with("//") || long.starts_with('@') => {
                let (label, value) = assigned.map_or((word, String::new()), |name| (name, format!("={HIDDEN}")));
                let is_label = label.contains(':') && is_name(label.trim_start_matches(['-', '/', '@', ':']), b"-_./:");
                is_label.then(|| format!("{label}{value}"))
            }
            Some(name) => is_name(&name[2..], b"-_.").then(|| format!("{name}={HIDDEN}")),
            None => (is_name(long, b"-_") && is_lowercase(long)).then(|| word.into()),
        };
    }
    let letter = word.strip_prefix('-')?.chars().next().filter(char::is_ascii_alphabetic)?;
    Some(match assigned.filter(|name| letter == 'D' && is_name(&name[2..], b"_.")) {
        Some(name) => format!("{name}={HIDDEN}"),
        None if word.len() == 2 => word.into(),
        None => format!("-{letter}{HIDDEN}"),
    })
}

fn is_lowercase(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_lowercase() || b"-_".contains(&byte))
}

/// The same for a compiler, whose flags have long names after a single dash: `-fno-rtti`, `-Wall`, `-O2`, `-std=…`.
pub fn compiler_flag_name(word: &str) -> Option<String> {
    let (name, value) = word.split_once('=').unzip();
    let name = name.unwrap_or(word);
    let has_long_name = match name.as_bytes() {
        [b'-', b'O' | b'g', level] => level.is_ascii_alphanumeric(),
        [b'-', b'f' | b'm' | b'W', _, ..] => name.len() <= LONGEST_NAME && is_lowercase(&name[2..]),
        _ => name == "-std",
    };
    match value {
        _ if !has_long_name => flag_name(word),
        Some(_) => Some(format!("{name}={HIDDEN}")),
        None => Some(word.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_name_of_a_flag_is_kept() {
        for (word, plain, of_compiler) in [
            ("--password=hunter2", "--password=…", "--password=…"),
            ("--keep_going", "--keep_going", "--keep_going"),
            ("-DTOKEN=hunter2", "-DTOKEN=…", "-DTOKEN=…"),
            ("--@rules//a:b=hunter2", "--@rules//a:b=…", "--@rules//a:b=…"),
            ("--//hunter2", "", ""),
            ("-phunter2", "-p…", "-p…"),
            ("-fno-rtti", "-f…", "-fno-rtti"),
            ("-frandom-seed=hunter2", "-f…", "-frandom-seed=…"),
            ("-O2", "-O…", "-O2"),
            ("--x9Qz_Lk2==", "", ""),
            ("--hunter2", "", ""),
            ("hunter2", "", ""),
            ("--=é", "", ""),
            ("-é", "", ""),
        ] {
            assert_eq!(
                [flag_name(word), compiler_flag_name(word)].map(Option::unwrap_or_default),
                [plain, of_compiler]
            );
        }
    }

    #[test]
    fn a_mark_tells_an_absolute_path_and_a_configuration_from_the_rest() {
        let word = |value| Word::new("argument", String::new(), value);
        let [here, there, other] = ["-DA=/home/me/x,1", "-DA=/ci/x,1", "-DA=/ci/x,2"].map(word);
        assert!(here != there && here.without_absolute_paths() == there.without_absolute_paths());
        assert!(other.without_absolute_paths() != there.without_absolute_paths() && other.has_absolute_path());
        assert_eq!(["//a:b", "-Isrc/a", "-I/a"].map(|it| word(it).has_absolute_path()), [false, false, true]);
        assert_eq!(word("-Ibazel-out/k8-opt/bin"), word("-Ibazel-out/k8-dbg/bin"));
        assert_ne!(Word::new("variable", "A".into(), "x").marks, Word::new("variable", "B".into(), "x").marks);
    }

    #[test]
    fn a_script_is_cut_in_front_of_flags_and_paths() {
        assert_eq!(pieces("echo correct horse -n >a/b"), ["echo correct horse ", "-n ", ">a/b"]);
        assert_eq!(pieces(""), [""]);
    }
}
