//! From a file as people save it to a [`Lab`], or to an error that points at a line.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;

use super::Lab;
use super::toml_file::{FileError, Tidier, explain, read_text};

/// The keys whose values are never shown, trimmed or folded.
pub(super) const SECRETS: [&str; 5] = ["password", "k", "ki", "op", "opc"];
/// The keys whose values are arguments, in which a blank may matter.
pub(super) const HOOKS: [&str; 8] =
    ["restart", "probe", "dial", "hang_up", "prepare", "cs_attempts", "change", "type_text"];
/// The tables whose keys are the user's own words.
const FREE_TABLES: [&str; 5] = ["hosts", "centres", "add_headers", "replace_headers", "number_services"];

/// Takes what may be a password or a key out of the line that an error shows.
fn without_secret(mut error: FileError) -> FileError {
    let Some(place) = &mut error.place else { return error };
    let text = &mut place.text;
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
    let within = |at: usize| text.floor_char_boundary(at);
    place.span = within(place.span.start)..within(place.span.end);
    error
}

impl Lab {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut lab = Self::parse(&read_text(path, "lab file")?)?;
        if let Some(folder) = path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
            lab.folder = folder.to_owned();
        }
        Ok(lab)
    }

    pub fn parse(source: &str) -> Result<Self, FileError> {
        Self::parse_unmasked(source).map_err(without_secret)
    }

    fn parse_unmasked(source: &str) -> Result<Self, FileError> {
        let is_verbatim = |key: &str| SECRETS.contains(&key) || HOOKS.contains(&key);
        let mut tidier = Tidier { free_tables: &FREE_TABLES, is_verbatim, places: HashMap::new() };
        let table = tidier.parse(source)?;
        let plain = toml::Table::deserialize(toml::de::Deserializer::from(table.clone())).unwrap_or_default();
        let mut lab = Self::deserialize(toml::de::Deserializer::from(table)).map_err(|error| {
            explain(error.message(), "`imsos init ims` and `imsos init device` print whole lab files")
                .at(source, error.span())
        })?;
        lab.apply_hosts();
        lab.validate().map_err(|(key, error)| error.at(source, tidier.places.get(key).cloned()))?;
        Ok(Self { settings: super::settings::without_secrets(plain).into(), ..lab })
    }
}
