//! How two commands differ, in words. Each side shows as much as is known of it: its text, or else its outline.

use std::collections::HashMap;
use std::hash::Hash;

use idlecache_proto::reapi::Command;

use super::causes::{Kind, MOST_NAMES};
use super::commands::Known;
use super::explanation::{Detail, Difference};
use super::facts;
use crate::build_records::outline::{self, Outline};
use crate::build_records::record::short;
use crate::build_records::words::Word;

/// Of the words in which two commands differ.
const MOST_SHOWN: usize = 20;
const LONGEST_WORD: usize = 300;
/// Of a value, in characters.
const EXCERPT: usize = 80;
const CONTEXT: usize = 20;

/// What is known of a variable or a platform property in one command.
#[derive(Clone, Copy)]
enum Value<'a> {
    Unset,
    Hidden(&'a Word),
    Text(&'a str),
}

/// The items of each list that the other lacks, going by their keys.
fn unmatched<K: Eq + Hash, T>(lists: [Vec<(K, T)>; 2]) -> [Vec<T>; 2] {
    let mut surplus: HashMap<&K, isize> = HashMap::new();
    for (list, weight) in lists.iter().zip([1, -1]) {
        list.iter().for_each(|(key, _)| *surplus.entry(key).or_default() += weight);
    }
    let mut is_unmatched = |side: usize, sign: isize| {
        // Of a word that is repeated, the last ones are those too many.
        let from_the_end = lists[side].iter().rev();
        Vec::from_iter(
            from_the_end
                .map(|(key, _)| surplus.get_mut(key).filter(|it| **it * sign > 0).map(|it| *it -= sign).is_some()),
        )
    };
    let mut marks = [is_unmatched(0, 1), is_unmatched(1, -1)].into_iter();
    lists.map(|list| {
        let marks = marks.next().unwrap_or_default().into_iter().rev();
        list.into_iter()
            .zip(marks)
            .filter(|(_, is_odd)| *is_odd)
            .map(|((_, item), _)| item)
            .take(MOST_SHOWN + 1)
            .collect()
    })
}

impl Detail {
    pub(super) fn quotes(self, kind: Kind) -> bool {
        match kind {
            Kind::Argument => self != Self::Names,
            Kind::Variable | Kind::Platform => self == Self::Values,
            _ => false,
        }
    }

    /// How two commands differ in what this kind of cause is about. The earlier comes first.
    pub(super) fn differences(self, kind: Kind, sides: [&Known; 2]) -> Vec<String> {
        match kind {
            Kind::Variable => settings(sides, |it| &it.variables, |it| outline::variables(it).collect()),
            Kind::Platform => settings(sides, |it| &it.platform, |it| outline::platform(it).collect()),
            _ => self.arguments(sides),
        }
    }

    fn arguments(self, sides: [&Known; 2]) -> Vec<String> {
        let configurations = configurations(sides);
        let words = match sides.map(|side| side.text.as_ref()) {
            [Some(before), Some(after)] => {
                let lines = [(before, 0), (after, 1)].map(|(command, side)| {
                    let line = self.without_values(command, command.arguments.join(" "));
                    // Another configuration changes every path below `bazel-out`, which is one difference.
                    let folder = configurations.as_ref().map(|names| format!("bazel-out/{}/", names[side]));
                    folder.iter().fold(line, |line, folder| line.replace(folder, "bazel-out/…/"))
                });
                unmatched(lines.each_ref().map(|line| line.split_whitespace().map(|it| (it, it)).collect()))
                    .map(|words| words.into_iter().map(cut).collect())
            }
            _ => self.unmatched_pieces(sides),
        };
        let list = |words: &[String]| match words {
            [] => "nothing".into(),
            _ if words.len() > MOST_SHOWN => format!("\"{} …\"", words[..MOST_SHOWN].join(" ")),
            _ => format!("\"{}\"", words.join(" ")),
        };
        let mut lines =
            Vec::from_iter(configurations.map(|[before, after]| format!("the configuration: {before} → {after}")));
        lines.extend(
            words.iter().any(|it| !it.is_empty()).then(|| format!("{} → {}", list(&words[0]), list(&words[1]))),
        );
        lines.extend(lines.is_empty().then(|| "the same words, in another order or with other spaces".into()));
        lines
    }

    /// For two commands of which at most one has its text.
    fn unmatched_pieces(self, sides: [&Known; 2]) -> [Vec<String>; 2] {
        let pieces = |side: &Known| match &side.text {
            Some(command) => {
                Vec::from_iter(outline::pieces(command).into_iter().map(|(word, text)| (word.marks, text)))
            }
            None => side.outline.words.iter().map(|word| (word.marks, word.shown().to_owned())).collect(),
        };
        let odd = unmatched(sides.map(pieces));
        [0, 1].map(|side| {
            let shown = |piece: &String| match &sides[side].text {
                Some(command) => cut(&self.without_values(command, piece.clone())),
                None => piece.clone(),
            };
            odd[side].iter().map(shown).collect()
        })
    }

    /// An argument may repeat the value of a variable, and then shows its name instead. A short value is no secret, and
    /// would be found all over.
    fn without_values(self, command: &Command, text: String) -> String {
        let hidden = outline::variables(command).filter(|(_, value)| self != Self::Values && value.len() >= 6);
        let hide = |text: String, (name, value): (&str, &str)| {
            // No replacement is longer than what it replaces, so that no command can make the text grow.
            text.replace(value, &if name.len() < value.len() { format!("${name}") } else { "$…".into() })
        };
        hidden.take(256).fold(text, hide)
    }
}

/// `None` unless both are known, and differ.
fn configurations(sides: [&Known; 2]) -> Option<[String; 2]> {
    let [before, after] = sides.map(|side| side.outline.outputs.configuration.clone());
    (before != after && !before.is_empty() && !after.is_empty()).then_some([before, after])
}

impl Difference {
    pub(super) fn between(sides: [&Known; 2]) -> Self {
        let words = |side: &Known| side.outline.words.iter().map(|word| (word.marks, word.clone())).collect();
        let earlier_text = sides[0].text.as_ref().and_then(|command| command.arguments.first());
        let earlier_mark = sides[0].outline.words.first();
        Self {
            earlier_program: earlier_text.map(|path| short(path)).or_else(|| usual_compiler(earlier_mark?)),
            configurations: configurations(sides),
            words: unmatched(sides.map(words)),
        }
    }
}

/// The path that has this word's marks, if it is one of the few where systems install a compiler.
fn usual_compiler(word: &Word) -> Option<String> {
    let versioned = |name| (7..=30).map(move |version| format!("{name}-{version}"));
    let names = ["gcc", "cc", "clang"].map(String::from).into_iter().chain(versioned("gcc")).chain(versioned("clang"));
    let mut paths =
        names.flat_map(|name| ["/usr/bin", "/usr/local/bin", "/bin"].map(|folder| format!("{folder}/{name}")));
    paths.find(|path| outline::argument_word(String::new(), path).marks == word.marks)
}

fn cut(word: &str) -> String {
    if word.chars().count() <= LONGEST_WORD { word.into() } else { format!("{word:.LONGEST_WORD$}…") }
}

fn settings(
    sides: [&Known; 2],
    of_outline: fn(&Outline) -> &Vec<Word>,
    of_text: fn(&Command) -> HashMap<&str, &str>,
) -> Vec<String> {
    let outlines = sides.map(|side| of_outline(&side.outline));
    let texts = sides.map(|side| side.text.as_ref().map(of_text).unwrap_or_default());
    let line = |name: &str| {
        let value = |side: usize| match (texts[side].get(name), outlines[side].iter().find(|it| it.name == name)) {
            (Some(text), _) => Value::Text(text),
            (None, Some(word)) => Value::Hidden(word),
            (None, None) => Value::Unset,
        };
        format!("{name}: {}", excerpts(value(0), value(1)))
    };
    facts::differing(outlines[0], outlines[1]).into_iter().take(MOST_NAMES).map(line).collect()
}

/// Two texts show around their first difference, and one alone from its start.
fn excerpts(before: Value, after: Value) -> String {
    let (start, end) = match (before, after) {
        (Value::Text(one), Value::Text(other)) => (
            one.chars().zip(other.chars()).take_while(|(one, other)| one == other).count(),
            one.chars().rev().zip(other.chars().rev()).take_while(|(one, other)| one == other).count(),
        ),
        _ => (0, 0),
    };
    let longest = if matches!((before, after), (Value::Text(_), Value::Text(_))) { EXCERPT } else { LONGEST_WORD };
    let excerpt = |value| match value {
        Value::Unset => "unset".into(),
        Value::Hidden(word) if word.has_absolute_path() => "hidden, with an absolute path".into(),
        Value::Hidden(_) => "hidden".into(),
        Value::Text(text) => {
            let (length, from) = (text.chars().count(), start.saturating_sub(CONTEXT));
            let to = ((length - end).max(start) + CONTEXT).min(from + longest).min(length);
            let dots = |is_cut| if is_cut { "…" } else { "" };
            let shown = String::from_iter(text.chars().take(to).skip(from));
            format!("\"{}{shown}{}\"", dots(from > 0), dots(to < length))
        }
    };
    format!("{} → {}", excerpt(before), excerpt(after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excerpt_shows_where_two_texts_part() {
        let long = |middle| format!("{}{middle}{}", "é".repeat(100), "z".repeat(100));
        let around = |middle| format!("\"…{}{middle}{}…\"", "é".repeat(20), "z".repeat(20));
        let expected = format!("{} → {}", around("-O2"), around("+g"));
        assert_eq!(excerpts(Value::Text(&long("-O2")), Value::Text(&long("+g"))), expected);
        assert_eq!(excerpts(Value::Text("aa"), Value::Text("aaa")), "\"aa\" → \"aaa\"");
        assert_eq!(excerpts(Value::Unset, Value::Text("")), "unset → \"\"");
    }

    #[test]
    fn a_side_without_its_text_shows_the_names_of_its_flags() {
        let known = |line: &str, has_text: bool| {
            let command = Command { arguments: line.split(' ').map(String::from).collect(), ..Default::default() };
            Known { text: has_text.then(|| command.clone()), ..Known::outline(Outline::of(&command)) }
        };
        let (theirs, ours) = (known("/usr/bin/gcc -c -DKEY=one -O2 x", false), known("/opt/gcc -c -DKEY=two x", true));
        let lines = Detail::Arguments.differences(Kind::Argument, [&theirs, &ours]);
        assert_eq!(lines, ["\"… -DKEY=… -O2\" → \"/opt/gcc -DKEY=two\""]);
        assert_eq!(Difference::between([&theirs, &ours]).earlier_program.unwrap(), "/usr/bin/gcc");
    }
}
