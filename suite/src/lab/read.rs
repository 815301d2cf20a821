//! From a file as people save it to a [`Lab`], or to an error that points at a line.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Lab;

/// The largest lab file that is read.
const MAX_BYTES: u64 = 1024 * 1024;

/// The keys whose values are never shown, trimmed or folded.
pub(super) const SECRETS: [&str; 5] = ["password", "k", "ki", "op", "opc"];
/// The keys whose values are arguments, in which a blank may matter.
pub(super) const HOOKS: [&str; 5] = ["restart", "dial", "hang_up", "prepare", "cs_attempts"];
/// The tables whose keys are the user's own words.
const FREE_TABLES: [&str; 3] = ["add_headers", "replace_headers", "number_services"];

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct LabError {
    pub message: String,
    pub help: Option<String>,
    pub place: Option<Place>,
}

/// One line of the file, with any secret masked.
#[derive(Debug)]
pub struct Place {
    pub number: usize,
    pub text: String,
    pub span: Range<usize>,
}

impl LabError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, place: None }
    }

    fn at(mut self, source: &str, span: Option<Range<usize>>) -> Self {
        self.place = span.filter(|span| *span != (0..0)).and_then(|span| Place::of(source, span));
        self
    }
}

impl Place {
    fn of(source: &str, span: Range<usize>) -> Option<Self> {
        let before = source.get(..span.start)?;
        let start = before.rfind('\n').map_or(0, |at| at + 1);
        let mut text = source[start..].lines().next().unwrap_or("").to_owned();
        let may_be_secret = |word: &str| {
            let word = word.to_ascii_lowercase();
            SECRETS.contains(&&*word)
                || ["pass", "pwd", "secret"].iter().any(|w| word.contains(w))
                || strsim::levenshtein(&word, "password") <= 3
        };
        let mut words = text.split(|c: char| !c.is_alphanumeric());
        if let Some(word) = words.find(|word| may_be_secret(word)) {
            let key_end = word.as_ptr().addr() - text.as_ptr().addr() + word.len();
            text.replace_range(key_end.., " = \"...\"");
        }
        let within = |at: usize| (0..=(at - start).min(text.len())).rfind(|at| text.is_char_boundary(*at)).unwrap_or(0);
        Some(Self { number: before.matches('\n').count() + 1, span: within(span.start)..within(span.end), text })
    }
}

impl Lab {
    pub fn read(path: &Path) -> Result<Self, LabError> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        match read {
            Err(error) => Err(LabError::new(format!("cannot read the lab file: {error}"))),
            Ok(length) if length as u64 > MAX_BYTES => Err(LabError::new("the lab file is larger than 1 MiB")),
            Ok(_) => Self::parse(&text_of(&bytes)?).map(|mut lab| {
                let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
                folder.into_iter().for_each(|folder| lab.folder = folder.to_owned());
                lab
            }),
        }
    }

    pub fn parse(source: &str) -> Result<Self, LabError> {
        let mut table = DeTable::parse(source).map_err(|error| {
            let help =
                Some("this is not valid TOML; text and numbers such as an IMSI stand in straight quotes".to_owned());
            LabError { help, ..LabError::new(error.message()) }.at(source, error.span())
        })?;
        let mut places = HashMap::new();
        tidy(table.get_mut(), "", &mut places)
            .map_err(|span| LabError::new("this key is given twice").at(source, Some(span)))?;
        let plain = toml::Table::deserialize(toml::de::Deserializer::from(table.clone())).unwrap_or_default();
        let mut lab = Self::deserialize(toml::de::Deserializer::from(table))
            .map_err(|error| explain(error.message()).at(source, error.span()))?;
        lab.apply_hosts();
        lab.validate().map_err(|(key, error)| error.at(source, places.get(key).cloned()))?;
        Ok(Self { settings: super::settings::without_secrets(plain).into(), ..lab })
    }
}

/// Text as people save it, with LF line ends, and the name of its encoding.
pub fn decode(bytes: &[u8]) -> (String, &'static str) {
    // UTF-16 with no byte-order mark shows in the NUL beside the first, ASCII, character.
    let guess = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, encoding, _) = guess.decode(bytes);
    (text.replace("\r\n", "\n").replace('\r', "\n"), encoding.name())
}

pub(super) fn text_of(bytes: &[u8]) -> Result<String, LabError> {
    let (text, encoding) = decode(bytes);
    // Bytes of a legacy code page do no harm in a comment, but a value cannot be guessed.
    let damaged = |line: &str| !line.trim_start().starts_with('#') && line.contains('\u{fffd}');
    match text.lines().position(damaged) {
        Some(line) => Err(LabError::new(format!("line {} is not {encoding}: save the lab file as UTF-8", line + 1))),
        None => Ok(text.split_inclusive('\n').map(with_plain_blanks).collect()),
    }
}

/// Text from a web page or a mail has no-break spaces. Those from the first quote on may be part of a password.
fn with_plain_blanks(line: &str) -> String {
    let (before, quoted) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    before.replace('\u{a0}', " ") + quoted
}

/// Folds the keys' letter case and hyphens, trims the values, and notes where each value stands.
fn tidy(table: &mut DeTable, path: &str, places: &mut HashMap<String, Range<usize>>) -> Result<(), Range<usize>> {
    let is_free = path.starts_with("hosts.")
        || FREE_TABLES.iter().any(|free| path.strip_suffix('.').is_some_and(|path| path.ends_with(free)));
    for (key, mut value) in std::mem::take(table) {
        let name = key.get_ref().trim();
        let name = if is_free { name.to_owned() } else { name.to_ascii_lowercase().replace('-', "_") };
        places.insert(format!("{path}{name}"), value.span());
        if !SECRETS.contains(&&*name) && !HOOKS.contains(&&*name) {
            tidy_value(value.get_mut(), &format!("{path}{name}."), places)?;
        }
        if table.insert(Spanned::new(key.span(), name.into()), value).is_some() {
            return Err(key.span());
        }
    }
    Ok(())
}

fn tidy_value(value: &mut DeValue, path: &str, places: &mut HashMap<String, Range<usize>>) -> Result<(), Range<usize>> {
    match value {
        DeValue::String(text) => *text = text.trim().to_owned().into(),
        DeValue::Table(table) => tidy(table, path, places)?,
        DeValue::Array(items) => items.iter_mut().try_for_each(|item| tidy_value(item.get_mut(), path, places))?,
        _ => {}
    }
    Ok(())
}

/// Turns serde's words about a field into the user's words about a key.
fn explain(message: &str) -> LabError {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(key) if message.starts_with("unknown field") => {
            let known: Vec<_> = quoted.collect();
            let distance = |known: &&&str| strsim::damerau_levenshtein(key, known);
            let help = match known.iter().min_by_key(distance).filter(|near| distance(near) <= 1 + key.len() / 4) {
                Some(near) => format!("did you mean `{near}`?"),
                None if key == "isolated_lab" => {
                    "it belongs at the top of the file, before the first [table]".to_owned()
                }
                None => format!("the keys here are {}", known.join(", ")),
            };
            LabError { help: Some(help), ..LabError::new(format!("unknown key `{key}`")) }
        }
        Some(key) if message.starts_with("missing field") => LabError {
            help: Some("`imsos init ims` and `imsos init device` print whole lab files".to_owned()),
            ..LabError::new(format!("`{key}` is missing"))
        },
        _ => LabError::new(message),
    }
}
