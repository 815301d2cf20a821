//! Reads a TOML file as people save it, and words its errors for them. Lab, case and finding files share this.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::pasted;

/// The largest file that is read.
const MAX_BYTES: u64 = 1024 * 1024;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct FileError {
    pub message: String,
    pub help: Option<String>,
    pub place: Option<Place>,
}

/// One line of the file, and a place in it.
#[derive(Debug)]
pub struct Place {
    pub number: usize,
    pub text: String,
    pub span: Range<usize>,
}

impl FileError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), help: None, place: None }
    }

    pub fn with_help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Points at a line. If that has a character which only looks right, the help names it first.
    pub fn at(mut self, source: &str, span: Option<Range<usize>>) -> Self {
        self.place = span.filter(|span| *span != (0..0)).and_then(|span| Place::of(source, span));
        let before_comment = self.place.as_ref().and_then(|place| place.text.split(" #").next());
        if let Some(cause) = before_comment.and_then(|text| text.chars().find_map(pasted::look_alike)) {
            self.help = Some(Vec::from_iter([cause].into_iter().chain(self.help)).join("; "));
        }
        self
    }
}

impl Place {
    pub fn of(source: &str, span: Range<usize>) -> Option<Self> {
        let before = source.get(..span.start)?;
        let start = before.rfind('\n').map_or(0, |at| at + 1);
        let text = source[start..].lines().next().unwrap_or("").to_owned();

        let within = |at: usize| (0..=(at - start).min(text.len())).rfind(|at| text.is_char_boundary(*at)).unwrap_or(0);
        Some(Self { number: before.matches('\n').count() + 1, span: within(span.start)..within(span.end), text })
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

pub fn text_of(bytes: &[u8], kind: &str) -> Result<String, FileError> {
    let (text, encoding) = decode(bytes);
    // Bytes of a legacy code page do no harm in a comment, but a value cannot be guessed.
    let damaged = |line: &str| !line.trim_start().starts_with('#') && line.contains('\u{fffd}');
    match text.lines().position(damaged) {
        Some(line) => Err(FileError::new(format!("line {} is not {encoding}: save the {kind} as UTF-8", line + 1))),
        None => Ok(pasted::clean(&text)),
    }
}

/// Turns serde's words about a field into the user's words about a key.
pub fn explain(message: &str, where_to_look: &str) -> FileError {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(key) if message.starts_with("unknown field") => {
            let known: Vec<_> = quoted.collect();

            let help = match nearest(key, known.iter().copied()) {
                Some(near) => format!("did you mean `{near}`?"),
                None if key == "isolated_lab" || key == "cases" => {
                    "it belongs at the top of the file, before the first [table]".to_owned()
                }
                None => format!("the keys here are {}", known.join(", ")),
            };
            FileError { help: Some(help), ..FileError::new(format!("unknown key `{key}`")) }
        }
        Some(key) if message.starts_with("missing field") => {
            FileError { help: Some(where_to_look.to_owned()), ..FileError::new(format!("`{key}` is missing")) }
        }
        _ => FileError::new(message),
    }
}

/// The text of a file, with LF line ends. `kind` names it in an error, as "lab file" does.
pub fn read_text(path: &Path, kind: &str) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) => Err(FileError::new(format!("cannot read the {kind}: {error}"))),
        Ok(length) if length as u64 > MAX_BYTES => Err(FileError::new(format!("the {kind} is larger than 1 MiB"))),
        Ok(_) => text_of(&bytes, kind),
    }
}

/// The known word that `word` is likely to be a slip for.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance = |known: &&str| strsim::damerau_levenshtein(word, known);
    known.into_iter().min_by_key(distance).filter(|near| distance(near) <= 1 + word.len() / 4)
}

/// Trims a key or a value, and drops what a paste has hidden in it. `written` is its spelling in the file: an escape
/// there is meant. So is a joiner or a wide blank among the letters of another script.
fn tidy_text(text: &str, written: Option<&str>) -> String {
    if written.is_some_and(|written| written.contains(pasted::is_invisible)) {
        let plain = pasted::as_it_looks(text);
        let tidy = if plain.is_ascii() { plain.trim() } else { text.trim_matches(pasted::is_invisible).trim() };
        return tidy.to_owned();
    }
    text.trim().to_owned()
}

/// A TOML string that is read back as this text: a character that cannot be seen is written as an escape.
pub fn quoted(text: &str) -> String {
    if !text.contains(pasted::is_invisible) {
        return toml::Value::from(text).to_string();
    }
    let spell = |c: char| {
        let needs_escape = pasted::is_invisible(c) || c.is_control() || matches!(c, '"' | '\\');
        if needs_escape { format!("\\u{:04X}", u32::from(c)) } else { c.to_string() }
    };
    format!("\"{}\"", String::from_iter(text.chars().map(spell)))
}

/// Folds the letter case and the hyphens of keys, trims values, and notes where each value stands.
pub struct Tidier {
    /// The tables whose keys are the user's own words.
    pub free_tables: &'static [&'static str],
    /// Whether a key's value is taken as it stands.
    pub is_verbatim: fn(&str) -> bool,
    /// The place of each value, by its dotted key.
    pub places: HashMap<String, Range<usize>>,
}

impl Tidier {
    pub fn parse<'a>(&mut self, source: &'a str) -> Result<Spanned<DeTable<'a>>, FileError> {
        let mut table = DeTable::parse(source).map_err(|error| {
            let help = "this is not valid TOML; text and numbers such as an IMSI stand in straight quotes";
            let error = FileError::new(error.message()).with_help(help).at(source, error.span());
            match &error.place {
                Some(place) if pasted::is_outside_fence(source, place.number) => {
                    error.with_help("this line stands outside the Markdown fence: keep only what is inside it")
                }
                _ => error,
            }
        })?;
        match self.tidy_table(source, table.get_mut(), "", false) {
            Ok(()) => Ok(table),
            Err(span) => Err(FileError::new("this key is given twice").at(source, Some(span))),
        }
    }

    /// An error has the place of a key that stands twice.
    fn tidy_table(&mut self, source: &str, table: &mut DeTable, path: &str, is_free: bool) -> Result<(), Range<usize>> {
        for (key, mut value) in std::mem::take(table) {
            let name = tidy_text(key.get_ref(), source.get(key.span()));
            let name = if is_free { name } else { name.to_ascii_lowercase().replace('-', "_") };
            self.places.insert(format!("{path}{name}"), value.span());
            if !(self.is_verbatim)(&name) {
                let holds_free_keys = is_free || self.free_tables.contains(&name.as_str());
                self.tidy_value(source, &mut value, &format!("{path}{name}."), holds_free_keys)?;
            }
            if table.insert(Spanned::new(key.span(), name.into()), value).is_some() {
                return Err(key.span());
            }
        }
        Ok(())
    }

    fn tidy_value(
        &mut self,
        source: &str,
        value: &mut Spanned<DeValue>,
        path: &str,
        is_free: bool,
    ) -> Result<(), Range<usize>> {
        let written = source.get(value.span());
        match value.get_mut() {
            DeValue::String(text) => *text = tidy_text(text, written).into(),
            DeValue::Table(table) => self.tidy_table(source, table, path, is_free)?,
            DeValue::Array(items) => {
                for item in items.iter_mut() {
                    self.tidy_value(source, item, path, is_free)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
