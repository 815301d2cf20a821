//! A finding as a small file that a person can read, and that `imsos replay` repeats.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::fields;
use super::input::{Change, Input};
use crate::lab::decode;
use crate::report::{visible, write_whole};
use crate::rules::{self, Rule};

const FORMAT: u32 = 1;
/// The largest file that is read. A batch of suspects takes a tenth of it.
const MAX_BYTES: u64 = 2 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Symptom {
    Outage,
    Errors,
    Malformed,
}

impl Symptom {
    pub fn rule(self) -> &'static Rule {
        let [outage, errors, malformed] = &rules::robustness::FUZZ;
        match self {
            Self::Outage => outage,
            Self::Errors => errors,
            Self::Malformed => malformed,
        }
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
    #[serde(rename = "input")]
    pub inputs: Vec<Input>,
}

impl Record {
    pub fn new(symptom: Symptom, detail: &str, seed: u64, inputs: Vec<Input>) -> Self {
        Self { format: FORMAT, symptom, detail: visible(detail), confirmed: false, seed: seed.to_string(), inputs }
    }

    /// A name that all findings with this symptom in these places share.
    pub fn name(&self) -> String {
        let places = match &self.inputs[..] {
            [input] if self.confirmed => input.places().join("-"),
            _ if self.confirmed => "several-inputs".to_owned(),
            _ => "suspects".to_owned(),
        };
        let symptom = self.symptom.rule().id.trim_start_matches("fuzz.");
        format!("{symptom}-{places}").to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-")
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
            Ok(length) if length as u64 > MAX_BYTES => Err("it is larger than 2 MiB".to_owned()),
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
        let flow = record.inputs.first().ok_or("it has no [[input]]")?.flow;
        for input in &record.inputs {
            let is_known =
                |change: &&Change| change.action.is_about_order() || fields::names().any(|name| name == change.field);
            if input.flow != flow {
                return Err("its inputs are of different flows".to_owned());
            } else if !flow.describe().1.contains(&&*input.step) {
                return Err(format!("the flow has no step `{}`, only {}", input.step, flow.describe().1.join(", ")));
            } else if let Some(change) = input.changes.iter().find(|change| !is_known(change)) {
                return Err(format!("there is no field `{}`", change.field));
            }
        }
        Ok(record)
    }
}
