//! One line of a CSV file or of a sheet, before its columns have a meaning.

/// The most columns of a table.
pub const MAX_COLUMNS: usize = 1000;

/// What a spreadsheet has stored. All of a CSV file is text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Text,
    Number,
    /// A number that is shown with an exponent, as one is that was typed as 1E5.
    Scientific,
    Date,
    /// A formula that was saved without its value.
    Uncalculated,
}

#[derive(Clone, Debug, Default)]
pub struct Field {
    pub text: String,
    pub kind: Kind,
}

impl Field {
    /// Drops the blanks around a text, and the marks by which people keep a spreadsheet from making a number of it.
    pub fn text(text: &str) -> Self {
        let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
        let text = text.trim_matches(is_blank);
        let quoted = text.strip_prefix('=').unwrap_or(text).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let bare = quoted.filter(|inner| !inner.contains('"')).or(text.strip_prefix('\'')).unwrap_or(text);
        Self { text: bare.trim_matches(is_blank).to_owned(), kind: Kind::Text }
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty() && self.kind != Kind::Uncalculated
    }
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    /// As an editor or a spreadsheet counts, from 1.
    pub line: u64,
    pub fields: Vec<Field>,
}

impl Record {
    /// How many of its fields hold something.
    pub fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

    /// Whether it is empty, or a remark that starts with `#` and has no further columns.
    pub fn is_blank(&self) -> bool {
        let mut filled = self.fields.iter().filter(|field| !field.is_empty());
        filled.next().is_none_or(|first| first.text.starts_with('#') && filled.next().is_none())
    }
}

/// Why a table cannot be used, and what to do about it.
#[derive(Clone, Debug)]
pub struct Problem {
    pub sheet: Option<String>,
    pub line: Option<u64>,
    pub message: String,
    pub cure: String,
}

impl Problem {
    pub fn new(message: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { sheet: None, line: None, message: message.into(), cure: cure.into() }
    }

    pub fn unreadable(error: impl std::fmt::Display) -> Self {
        Self::new(format!("cannot read the table: {error}"), "a routing table is a CSV file or an xlsx workbook")
    }

    pub fn at(self, line: u64) -> Self {
        Self { line: Some(line), ..self }
    }
}

/// Takes the records of a file in their order. An error ends the reading.
pub trait Visitor {
    /// A CSV file is one sheet with no name.
    fn begin_sheet(&mut self, name: Option<&str>);
    fn record(&mut self, record: Record) -> Result<(), Problem>;
    fn end_sheet(&mut self);
    fn hidden_sheet(&mut self, name: &str);
}
