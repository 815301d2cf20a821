//! One change to one message, as it stands in a finding's file.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};

use super::fields;

/// What stands for the sender's own host in a text, so that a finding can be replayed from another address.
const HOST: &str = "{host}";
/// The place of `text` in `within`.
pub const SLOT: &str = "{}";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// The field becomes the text.
    #[default]
    Set,
    Append,
    Prepend,
    /// The field's second half goes.
    Cut,
    /// Its line, parameter, element or part goes.
    Remove,
    /// Its line, parameter, element or part stands `times` more often.
    Repeat,
    /// Its value stands `times` more often, after commas.
    List,
    /// It is wrapped `times` deep: a body in multiparts, anything else in XML elements.
    Nest,
    /// The message gets `times` further header lines with the field's name.
    AddLines,
    /// The message gets one further header line.
    Add,
    /// The message gets a body, or a further part. The field is its media type.
    Attach,
    /// The text is put in at the byte `at` of the field.
    Insert,
    Overwrite,
    /// `times` bytes go from `at` on.
    Delete,
    /// The message ends at the byte `at` of the field, with the text.
    End,
    /// The field gets the legal spelling that the text names.
    Respell,
    /// The message is carried in the way that the text names.
    Frame,
    /// The message's first copy is not sent.
    Drop,
    Twice,
    /// It is sent after the next one.
    Late,
    /// The message that the text names follows at once, `times` over, whether or not it fits there.
    Then,
}

impl Action {
    pub fn is_about_order(self) -> bool {
        matches!(self, Self::Drop | Self::Twice | Self::Late | Self::Then)
    }

    /// Whether it changes the bytes of a message.
    pub fn is_edit(self) -> bool {
        !self.is_about_order() && self != Self::Frame
    }

    /// Whether it changes what a message says, and not only how that is spelled.
    pub fn changes_value(self) -> bool {
        self.is_edit() && self != Self::Respell
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    /// Empty for the input's own step.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub step: String,
    pub action: Action,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub field: String,
    /// Percent-encoded.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub text: String,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub times: usize,
    /// What stands around the repeated text, whose place is `{}`. Percent-encoded.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub within: String,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub at: usize,
}

fn one() -> usize {
    1
}

fn is_one(times: &usize) -> bool {
    *times == 1
}

fn is_zero(at: &usize) -> bool {
    *at == 0
}

/// Bytes as the text of a change. `host` is the sender's own.
pub fn encode(bytes: &[u8], host: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'{');
    let text = percent_encode(bytes, ESCAPED).to_string();
    if host.is_empty() { text } else { text.replace(host, HOST) }
}

pub fn decode(text: &str, host: &str) -> Vec<u8> {
    percent_decode_str(&text.replace(HOST, host)).collect()
}

impl Change {
    pub fn new(action: Action, field: &str, text: &str) -> Self {
        let (field, text) = (field.to_owned(), text.to_owned());
        Self { step: String::new(), action, field, text, times: 1, within: String::new(), at: 0 }
    }

    pub fn times(self, times: usize) -> Self {
        Self { times, ..self }
    }

    pub fn at(self, at: usize) -> Self {
        Self { at, ..self }
    }

    /// What it touches, in the words of a report: a header field, a body, the order, or a way to write or carry a
    /// message.
    pub fn area(&self) -> &str {
        match self.action {
            Action::Attach => fields::part_name(|media_type| media_type == self.field),
            Action::Frame => "framing",
            action if action.is_about_order() => "order",
            _ => fields::area(&self.field),
        }
    }

    /// About how many bytes it adds. A line or a value that is repeated counts as one of the usual length.
    pub fn growth(&self) -> usize {
        const USUAL_LINE: usize = 60;
        match self.action {
            Action::Repeat | Action::List | Action::Nest | Action::AddLines => USUAL_LINE.saturating_mul(self.times),
            _ => self.text.len().saturating_mul(self.times).saturating_add(self.within.len()),
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const SHOWN: usize = 120;
        let Self { field, times, at, .. } = self;
        let cut = self.text.floor_char_boundary(SHOWN);
        let text = format!("{}{}", &self.text[..cut], if cut < self.text.len() { "..." } else { "" });
        let mut piece = if *times == 1 { format!("\"{text}\"") } else { format!("{times} times \"{text}\"") };
        if !self.within.is_empty() {
            piece += &format!(" within \"{}\"", self.within);
        }
        match self.action {
            Action::Set => write!(f, "{field} set to {piece}"),
            Action::Append => write!(f, "{piece} after {field}"),
            Action::Prepend => write!(f, "{piece} before {field}"),
            Action::Cut => write!(f, "{field} cut in half"),
            Action::Remove => write!(f, "{field} removed"),
            Action::Repeat => write!(f, "{field} {times} more times"),
            Action::List => write!(f, "the value of {field} {times} more times"),
            Action::Nest => write!(f, "{field} nested {times} deep"),
            Action::AddLines => write!(f, "{times} further lines of {field} with \"{text}\""),
            Action::Add => write!(f, "a further {field} of {piece}"),
            Action::Attach => write!(f, "a body of the type {field} with {piece}"),
            Action::Insert => write!(f, "{piece} put in at byte {at} of {field}"),
            Action::Overwrite => write!(f, "{piece} written over byte {at} of {field}"),
            Action::Delete => write!(f, "{times} bytes deleted at byte {at} of {field}"),
            Action::End if text.is_empty() => write!(f, "its end at byte {at} of {field}"),
            Action::End => write!(f, "{piece} as its end from byte {at} of {field}"),
            Action::Respell => write!(f, "{field} in the legal spelling `{text}`"),
            Action::Frame => write!(f, "the framing `{text}`"),
            Action::Drop => f.write_str("its first copy lost"),
            Action::Twice => f.write_str("a second copy"),
            Action::Late => f.write_str("the next message before it"),
            Action::Then if *times == 1 => write!(f, "a {text} right after it"),
            Action::Then => write!(f, "{times} times a {text} right after it"),
        }
    }
}
