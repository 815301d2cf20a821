//! A finding as a small file that a person can read, and that `imsos replay` repeats.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::flows;
use super::input::Input;
use super::mutation::{Action, Change, fields, framing, spelling};
use super::play::out_of_turn;
use crate::lab::decode;
use crate::report::{visible, write_whole};
use crate::rules::{self, Rule};

const FORMAT: u32 = 1;
/// The largest file that is read. The most suspects that are saved take a third of it.
const MAX_BYTES: u64 = 64 * 1024 * 1024;
/// The longest name of a file, without its number and ending.
const MAX_NAME: usize = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Symptom {
    Outage,
    Errors,
    Malformed,
    Probe,
    Spelling,
}

impl Symptom {
    pub fn rule(self) -> &'static Rule {
        let [outage, errors, malformed, probe, spelling] = &rules::robustness::FUZZ;
        match self {
            Self::Outage => outage,
            Self::Errors => errors,
            Self::Malformed => malformed,
            Self::Probe => probe,
            Self::Spelling => spelling,
        }
    }

    /// Whether it is harm to the target, and not only to the input's own call. One crash may show as any of these.
    pub fn is_harm(self) -> bool {
        matches!(self, Self::Outage | Self::Errors | Self::Probe)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    format: u32,
    pub symptom: Symptom,
    /// What was seen.
    pub detail: String,
    /// The inputs have caused it again. Otherwise they are only those that came before it.
    pub confirmed: bool,
    /// As text, because TOML has no room for all its digits.
    pub seed: String,
    /// The text of each case that is the flow of an input.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cases: Vec<String>,
    #[serde(rename = "input")]
    pub inputs: Vec<Input>,
}

/// Where a change is, for the name of a finding.
fn place(input: &Input, change: &Change) -> String {
    let what = match change.action {
        Action::Respell | Action::Frame => &change.text,
        Action::Attach => change.area(),
        action if action.is_about_order() => "order",
        _ => &change.field,
    };
    format!("{} {what}", input.step_of(change))
}

/// What keeps a change from being made by this version of imsos.
fn slip_in(change: &Change) -> Option<String> {
    let Change { action, field, text, .. } = change;
    match action {
        Action::Drop | Action::Twice | Action::Late | Action::Attach => None,
        Action::Then => {
            (!out_of_turn::is_known(text)).then(|| format!("there is no message `{text}` to send out of turn"))
        }
        Action::Frame => framing::writing(text, b"", 0).is_none().then(|| format!("there is no framing `{text}`")),
        Action::Respell if !spelling::names().any(|name| name == text) => {
            Some(format!("there is no spelling `{text}`"))
        }
        _ => (!fields::is_possible(field)).then(|| format!("there is no field `{field}`")),
    }
}

impl Record {
    pub fn new(symptom: Symptom, detail: &str, seed: u64, inputs: Vec<Input>) -> Self {
        let (detail, seed) = (visible(detail), seed.to_string());
        Self { format: FORMAT, symptom, detail, confirmed: false, seed, cases: Vec::new(), inputs }
    }

    pub fn observe(&mut self, symptom: Symptom, detail: &str) {
        (self.symptom, self.detail) = (symptom, visible(detail));
    }

    /// A name that all findings with this symptom in these places share.
    pub fn name(&self) -> String {
        let places = match &self.inputs[..] {
            [input] if self.confirmed => {
                Vec::from_iter(input.changes.iter().map(|change| place(input, change))).join("-")
            }
            _ if self.confirmed => "several-inputs".to_owned(),
            _ => "suspects".to_owned(),
        };
        let name = format!("{}-{places}", self.symptom.rule().id.trim_start_matches("fuzz."));
        let words = Vec::from_iter(name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()));
        words.join("-").to_ascii_lowercase().chars().take(MAX_NAME).collect()
    }

    pub fn cause(&self) -> String {
        match &self.inputs[..] {
            [input] => input.to_string(),
            inputs if self.confirmed => format!("{} inputs together", inputs.len()),
            inputs => format!("one of {} inputs", inputs.len()),
        }
    }

    /// Saves it under its name. A different file that has the name already is kept.
    pub fn save(&self, folder: &Path) -> io::Result<PathBuf> {
        let about = format!(
            "# Found {} after {}.\n# To repeat it: imsos replay LAB FILE\n",
            self.detail,
            visible(self.cause())
        );
        let text = about + &toml::to_string(self).map_err(io::Error::other)?;
        std::fs::create_dir_all(folder)?;
        let path = |number| {
            folder.join(format!(
                "{}{}.toml",
                self.name(),
                if number == 1 { String::new() } else { format!("-{number}") }
            ))
        };
        let is_taken = |path: &PathBuf| path.exists() && std::fs::read(path).ok().as_deref() != Some(text.as_bytes());
        let path = (1_u32..).map(path).find(|path| !is_taken(path)).ok_or(io::ErrorKind::AlreadyExists)?;
        write_whole(&path, text.as_bytes()).map(|()| path)
    }

    pub fn read(path: &Path) -> Result<Self, String> {
        let mut bytes = Vec::new();
        match std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
            Err(error) => Err(format!("cannot read it: {error}")),
            Ok(length) if length as u64 > MAX_BYTES => Err("it is larger than 64 MiB".to_owned()),
            Ok(_) => Self::parse(&decode(&bytes).0),
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let explain = |error: toml::de::Error| {
            let line = error
                .span()
                .and_then(|span| text.get(..span.start))
                .map_or(1, |before| before.matches('\n').count() + 1);
            format!("this is no finding of `imsos fuzz`: line {line}: {}", error.message())
        };
        let table: toml::Table = toml::from_str(text).map_err(explain)?;
        if let Some(format) =
            table.get("format").and_then(toml::Value::as_integer).filter(|format| *format != i64::from(FORMAT))
        {
            return Err(format!("it has format {format}, which this version of imsos does not know"));
        }
        let record: Self = toml::from_str(text).map_err(explain)?;
        if record.inputs.is_empty() {
            return Err("it has no [[input]]".to_owned());
        }
        for input in &record.inputs {
            if let Some(slip) = input.changes.iter().find_map(slip_in) {
                return Err(slip);
            }
            let Some(flow) = flows::find(&input.flow) else { continue };
            let steps = Vec::from_iter(flow.steps.iter().map(|(step, _)| *step));
            let mut named = input.changes.iter().map(|change| input.step_of(change));
            if let Some(step) = named.find(|step| !steps.contains(step)) {
                return Err(format!("the flow has no step `{step}`, only {}", steps.join(", ")));
            }
        }
        Ok(record)
    }
}
