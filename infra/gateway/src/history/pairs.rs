//! Finds the counterpart of a changed action in the earlier build: the one with the same target, mnemonic and output.

use std::collections::HashMap;

use super::facts::Facts;
use super::record::{BuildRecord, Label, PastLookup};

/// The actions of the earlier build that the later one doesn't have, by their label.
pub struct Pairs<'a> {
    groups: HashMap<&'a Label, Group<'a>>,
    /// The actions that have been read, by their label and the fingerprint of an output's path.
    by_output: HashMap<(&'a Label, u64), &'a PastLookup>,
    by_output_in_any_configuration: HashMap<(&'a Label, u64), &'a PastLookup>,
}

#[derive(Default)]
struct Group<'a> {
    actions: Vec<&'a PastLookup>,
    /// How many of them have been handed out for reading, and how many had a command to read.
    asked: usize,
    known: usize,
    /// How many changed actions of the later build have this label.
    changed: usize,
}

pub enum Counterpart<'a> {
    Is(&'a PastLookup),
    None,
    /// It may be one whose command is not known.
    Unknown,
}

impl<'a> Pairs<'a> {
    pub fn new(record: &BuildRecord, earlier: &'a BuildRecord) -> Self {
        let mut groups: HashMap<&Label, Group> = HashMap::new();
        for lookup in earlier.actions().filter(|lookup| record.lookup_of(lookup.action).is_none()) {
            groups
                .entry(&lookup.label)
                .or_insert_with(|| Group { actions: Vec::with_capacity(1), ..Group::default() })
                .actions
                .push(lookup);
        }
        for lookup in record.actions().filter(|lookup| earlier.lookup_of(lookup.action).is_none()) {
            groups.get_mut(&*lookup.label).into_iter().for_each(|group| group.changed += 1);
        }
        Self { groups, by_output: HashMap::new(), by_output_in_any_configuration: HashMap::new() }
    }

    pub fn has_candidates(&self, miss: &PastLookup) -> bool {
        self.groups.contains_key(&*miss.label)
    }

    /// Up to `most` of the candidates for a miss that haven't been handed out before. Their facts go to
    /// [`Self::learn`].
    pub fn unread(&mut self, miss: &PastLookup, most: usize) -> Vec<&'a PastLookup> {
        let Some(group) = self.groups.get_mut(&*miss.label) else { return Vec::new() };
        let unread: Vec<_> = group.actions[group.asked..].iter().take(most).copied().collect();
        group.asked += unread.len();
        unread
    }

    pub fn learn(&mut self, candidate: &'a PastLookup, facts: &Facts) {
        let Some(group) = self.groups.get_mut(&*candidate.label) else { return };
        group.known += 1;
        if !group.is_single() {
            self.by_output.insert((&candidate.label, facts.output.0), candidate);
            self.by_output_in_any_configuration.insert((&candidate.label, facts.output.1), candidate);
        }
    }

    pub fn counterpart(&self, miss: &PastLookup, facts: &Facts) -> Counterpart<'a> {
        let Some((&label, group)) = self.groups.get_key_value(&*miss.label) else { return Counterpart::None };
        let same_path = self.by_output.get(&(label, facts.output.0));
        match same_path.or_else(|| self.by_output_in_any_configuration.get(&(label, facts.output.1))) {
            Some(found) => Counterpart::Is(found),
            None if group.is_single() => Counterpart::Is(group.actions[0]),
            None if group.known == group.actions.len() => Counterpart::None,
            None => Counterpart::Unknown,
        }
    }
}

impl Group<'_> {
    /// With one changed action in each build, their outputs needn't match.
    fn is_single(&self) -> bool {
        self.actions.len() == 1 && self.changed == 1
    }
}
