//! Why an action can miss, and the words for it.

use serde::Serialize;

use crate::read_ahead::record::short;

const MOST_NAMES: usize = 5;

/// Its names in JSON are public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Platform,
    Variable,
    Argument,
    Inputs,
    /// An action gave other outputs than it did before, and those that read them missed.
    UnstableOutput,
    NewAction,
    OutputsExpired,
    ResultExpired,
    Invalidated,
    NeverUploaded,
    OtherInstance,
    LookupFailed,
    /// Something in the action that is none of the above.
    OtherSetting,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Cause {
    pub kind: Kind,
    /// The variables, the platform's properties, the file or the target. Never a value.
    pub names: Vec<String>,
    pub description: String,
}

impl Cause {
    pub fn plain(kind: Kind) -> Self {
        let description = match kind {
            Kind::Platform => "the platform changed",
            Kind::Variable => "a variable changed",
            Kind::Argument => "an argument changed",
            Kind::Inputs => "inputs changed",
            Kind::UnstableOutput => "an action gave other outputs than before",
            Kind::NewAction => "the action is new, or was not in the earlier build",
            Kind::OutputsExpired => "the result is there, but its outputs have expired",
            Kind::ResultExpired => "the action is the same, but its result has expired",
            Kind::Invalidated => "the result was invalidated",
            Kind::NeverUploaded => "the earlier build had the same action, and uploaded no result",
            Kind::OtherInstance => "the earlier build had the same action, in another instance",
            Kind::LookupFailed => "the lookup failed",
            Kind::OtherSetting => "the action's list of outputs, its timeout or its salt changed",
            Kind::Unknown => "the action changed, but the cache lacks its command or the earlier one",
        };
        Self { kind, names: Vec::new(), description: description.into() }
    }

    /// Of variables or properties, like "the variable PATH changed". `verb` is what happened to a single one.
    pub fn settings(kind: Kind, names: &[&str], verb: &str) -> Self {
        let [one, several] = if kind == Kind::Variable {
            ["variable", "variables"]
        } else {
            ["platform property", "platform properties"]
        };
        let shown = &names[..names.len().min(MOST_NAMES)];
        let description = match names {
            [] => return Self::plain(kind),
            [name] => format!("the {one} {name} {verb}"),
            [first @ .., last] if shown == names => format!("the {several} {} and {last} changed", first.join(", ")),
            _ => format!("the {several} {} and {} more changed", shown.join(", "), names.len() - shown.len()),
        };
        Self { kind, names: shown.iter().map(|name| name.to_string()).collect(), description }
    }

    pub fn input(path: &str, verb: &str) -> Self {
        let path = short(path);
        Self { kind: Kind::Inputs, description: format!("the input {path} {verb}"), names: vec![path] }
    }

    pub fn unstable(target: &str) -> Self {
        let description = format!("{target} gave other outputs than before, from the same command and inputs");
        Self { kind: Kind::UnstableOutput, names: vec![target.into()], description }
    }
}
