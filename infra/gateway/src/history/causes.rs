//! Why an action can miss, and the words for it.

use serde::Serialize;

use crate::build_records::outline::is_stamp;
use crate::build_records::record::short;

pub const MOST_NAMES: usize = 5;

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

/// The usual mistake that a change of an argument, a variable or an input points to. Its names in JSON are public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    Toolchain,
    AbsolutePath,
    Stamp,
}

/// A path, and what has happened to it.
pub type InputChange = (String, &'static str);

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Cause {
    pub kind: Kind,
    pub topic: Option<Topic>,
    /// The variables, the platform's properties, the file or the target. Never a value.
    pub names: Vec<String>,
    pub description: String,
    /// The other differences of the same actions.
    pub also: Vec<Cause>,
    #[serde(skip)]
    pub inputs: Vec<InputChange>,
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
            Kind::Unknown => "the action changed, but its command or the earlier one is not known",
        };
        Self::new(kind, Vec::new(), description.into())
    }

    fn new(kind: Kind, names: Vec<String>, description: String) -> Self {
        Self { kind, topic: None, names, description, also: Vec::new(), inputs: Vec::new() }
    }

    pub fn about(self, topic: Topic) -> Self {
        let description = match (topic, self.kind, self.names.is_empty()) {
            (Topic::Toolchain, Kind::Argument, _) => "the toolchain changed: the actions run another program".into(),
            (Topic::Toolchain, ..) => format!("the toolchain changed: {}", self.description),
            (Topic::AbsolutePath, ..) => "an absolute path in an argument changed".into(),
            (Topic::Stamp, _, true) => "the stamp probably changed: the command reads the workspace's status".into(),
            (Topic::Stamp, ..) => format!("the stamp changed: {}", self.description),
        };
        Self { topic: Some(topic), description, ..self }
    }

    /// With the other differences.
    pub fn in_full(&self) -> String {
        self.also.iter().fold(self.description.clone(), |text, other| format!("{text}, and {}", other.description))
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
        Self::new(kind, shown.iter().map(|name| name.to_string()).collect(), description)
    }

    pub fn input(path: &str, verb: &'static str) -> Self {
        Self::inputs(vec![(path.into(), verb)])
    }

    /// It names [`MOST_NAMES`] of them, and says if there are more.
    pub fn inputs(mut inputs: Vec<InputChange>) -> Self {
        inputs.sort_unstable();
        inputs.dedup();
        inputs.truncate(MOST_NAMES + 1);
        inputs.iter_mut().for_each(|(path, _)| *path = short(path));
        let shown = &inputs[..inputs.len().min(MOST_NAMES)];
        let each = Vec::from_iter(shown.iter().map(|(path, verb)| format!("{path} {verb}")));
        let description = match &each[..] {
            [] => return Self::plain(Kind::Inputs),
            [one] => format!("the input {one}"),
            _ => {
                format!("several inputs differ: {}{}", each.join(", "), if shown == inputs { "" } else { ", and more" })
            }
        };
        let cause = Self::new(Kind::Inputs, shown.iter().map(|(path, _)| path.clone()).collect(), description);
        // Beside an edited source, a new stamp or toolchain isn't what made the action miss.
        let topic =
            inputs.iter().map(|(path, _)| topic_of_input(path)).reduce(|one, other| one.filter(|_| one == other));
        topic.flatten().into_iter().fold(Self { inputs, ..cause }, Self::about)
    }

    pub fn unstable(target: &str) -> Self {
        let description = format!("{target} gave other outputs than before, from the same command and inputs");
        Self::new(Kind::UnstableOutput, vec![target.into()], description)
    }
}

fn topic_of_input(path: &str) -> Option<Topic> {
    let repository = path.strip_prefix("external/").and_then(|rest| rest.split('/').next()).unwrap_or_default();
    let is_toolchain = ["local_config_", "toolchain"].iter().any(|word| repository.contains(word));
    is_stamp(path).then_some(Topic::Stamp).or(is_toolchain.then_some(Topic::Toolchain))
}
