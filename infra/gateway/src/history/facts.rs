//! As much of a command as giving a miss its cause needs. A build may have a million, so it is less than an outline.

use std::collections::HashMap;

use idlecache_shared::limits::MIB;

use crate::build_records::outline::Outline;
use crate::build_records::record::fingerprint;
use crate::build_records::words::Word;

/// Its numbers are fingerprints.
pub struct Facts {
    /// The path of its first output, with and without the folder of Bazel's configuration.
    pub output: (u64, u64),
    pub arguments: u64,
    /// Its first argument, and all of them without their absolute paths.
    pub program: u32,
    pub relative_arguments: u32,
    pub reads_stamp: bool,
    pub variables: u64,
    pub platform: u64,
    pub outputs: u64,
    /// `None` where the execution log is the source, which lacks it.
    pub input_root: Option<u32>,
    /// The paths that it writes, and the generated files that its arguments mention.
    pub written: Box<[u64]>,
    pub mentioned: Box<[u64]>,
}

/// The distinct lists of variables and of platform properties. Most actions of a build have one of a few.
#[derive(Default)]
pub struct SettingLists {
    lists: HashMap<u64, Box<[Word]>>,
    memory: usize,
}

impl SettingLists {
    const MEMORY: usize = 32 * MIB;

    fn add(&mut self, settings: Vec<Word>) -> u64 {
        let key = fingerprint(settings.iter().map(|it| [it.name.as_bytes(), &it.marks.to_le_bytes()].concat()));
        if self.memory < Self::MEMORY && !self.lists.contains_key(&key) {
            self.memory += settings.iter().map(|setting| 48 + setting.name.len()).sum::<usize>() + 64;
            self.lists.insert(key, settings.into());
        }
        key
    }

    /// The names whose values differ between two lists. It has none if a list didn't fit the memory.
    pub fn differing(&self, before: u64, after: u64) -> Vec<&str> {
        let (Some(before), Some(after)) = (self.lists.get(&before), self.lists.get(&after)) else { return Vec::new() };
        differing(before, after)
    }

    pub fn has(&self, list: u64, name: &str) -> bool {
        self.lists.get(&list).is_some_and(|list| list.iter().any(|setting| setting.name == name))
    }
}

/// The names of the settings that are in only one of the lists, or have another value there.
pub fn differing<'a>(before: &'a [Word], after: &'a [Word]) -> Vec<&'a str> {
    let odd = before.iter().chain(after).filter(|it| !before.contains(it) || !after.contains(it));
    let mut names: Vec<&str> = odd.map(|setting| &*setting.name).collect();
    names.sort_unstable();
    names.dedup();
    names
}

impl Facts {
    pub fn of(outline: Outline, lists: &mut SettingLists) -> Self {
        let Outline { words, layout, outputs, .. } = outline;
        let of_words =
            |mark: fn(&Word) -> u32| fingerprint(words.iter().map(mark).chain([layout]).map(u32::to_le_bytes));
        Self {
            output: (outputs.paths.first().copied().unwrap_or(0), outputs.first_in_any_configuration),
            arguments: of_words(|word| word.marks),
            program: words.first().map_or(0, |word| word.marks),
            relative_arguments: of_words(|word| word.without_absolute_paths().into()) as u32,
            reads_stamp: outline.reads_stamp,
            variables: lists.add(outline.variables),
            platform: lists.add(outline.platform),
            outputs: fingerprint(outputs.paths.iter().copied().chain([outputs.rest.into()]).map(u64::to_le_bytes)),
            input_root: outline.input_root,
            written: outputs.paths.into(),
            mentioned: outline.mentioned.into(),
        }
    }

    /// For two actions that differ, but not in their arguments, variables or platform: whether that is for something
    /// other than their inputs. A log need not list outputs as a Command does, so only like is compared with like.
    pub fn differs_otherwise(&self, other: &Self) -> bool {
        match (self.input_root, other.input_root) {
            (Some(one), Some(another)) => one == another || self.outputs != other.outputs,
            (None, None) => self.outputs != other.outputs,
            _ => false,
        }
    }
}
