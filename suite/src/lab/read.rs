//! From a file as people save it to a [`Lab`], or to an error that points at a line.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;

use super::toml_file::{FileError, Tidier, explain, read_text};
use super::{Lab, pasted};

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

/// A password and a hook's arguments are taken as they stand, so what a paste has hidden in them would show only as a
/// refusal by the core or as a failed command. A Unicode blank within a password may be meant.
fn refuse_invisible(source: &str, places: &HashMap<String, Range<usize>>) -> Result<(), FileError> {
    let mut places = Vec::from_iter(places);
    places.sort_by_key(|(_, span)| span.start);
    for (path, span) in places {
        let key = path.rsplit('.').next().unwrap_or(path);
        let is_password = path == "subscriber.password";
        if !is_password && !(HOOKS.contains(&key) && (path.starts_with("device.") || path.starts_with("fuzz."))) {
            continue;
        }
        let written = &source[span.clone()];
        for (at, c) in written.char_indices().filter(|(_, c)| pasted::is_invisible(*c)) {
            let is_inside = at > 1 && at + c.len_utf8() + 1 < written.len();
            if !(is_password && is_inside && c.is_whitespace()) {
                let error = FileError::new(format!("`{key}` has a character that cannot be seen"))
                    .with_help(format!("if it is meant, write \\u{:04X} in double quotes", u32::from(c)));
                return Err(error.at(source, Some(span.start + at..span.start + at + c.len_utf8())));
            }
        }
    }
    Ok(())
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
        refuse_invisible(source, &tidier.places)?;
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
