//! A finding as a small file that a person can read, and that `imsos replay` repeats.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use toml::de::{DeTable, DeValue, Deserializer};

use super::file::read_text;
use super::flows;
use super::input::Input;
use super::mutation::{Action, Change, fields, framing, spelling};
use super::play::out_of_turn;
use crate::lab::FileError;
use crate::lab::toml_file::Tidier;
use crate::report::{visible, write_whole};
use crate::rules::{self, Rule};

const FORMAT: u32 = 1;
/// The longest name of a file, without its number and ending.
const MAX_NAME: usize = 120;
/// The keys in whose values a blank matters, and those in whose values letter case does not.
const VERBATIM: [&str; 4] = ["text", "within", "detail", "cases"];
const KEYWORDS: [&str; 2] = ["symptom", "action"];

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

fn lower_case_keywords(table: &mut DeTable) {
    for (key, value) in table.iter_mut() {
        match value.get_mut() {
            DeValue::String(word) if KEYWORDS.contains(&&**key.get_ref()) => word.to_mut().make_ascii_lowercase(),
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    if let DeValue::Table(inner) = item.get_mut() {
                        lower_case_keywords(inner);
                    }
                }
            }
            _ => {}
        }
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
        Self::parse(&read_text(path).map_err(|error| format!("cannot read it: {error}"))?)
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let explain = |error: FileError| {
            let line = error.place.map_or(1, |place| place.number);
            format!("this is no finding of `imsos fuzz`: line {line}: {}", error.message)
        };
        let is_verbatim = |key: &str| VERBATIM.contains(&key);
        let mut tidier = Tidier { free_tables: &[], is_verbatim, places: HashMap::new() };
        let mut table = tidier.parse(text).map_err(explain)?;
        lower_case_keywords(table.get_mut());
        let format = table.get_ref().get("format").and_then(|format| format.get_ref().as_integer());
        if let Some(format) = format.filter(|format| format.as_str() != FORMAT.to_string()) {
            return Err(format!("it has format {format}, which this version of imsos does not know"));
        }
        let record = Self::deserialize(Deserializer::from(table))
            .map_err(|error| explain(FileError::new(error.message()).at(text, error.span())))?;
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
