//! One input: a valid flow, and what is changed in one of its steps.

use std::fmt;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::fields;
use crate::sip::{Message, Span};

/// The largest message that a change may make. It still fits a datagram.
pub const MAX_BYTES: usize = 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flow {
    Call,
    Anonymous,
    Register,
    Cancel,
    Number,
    Transfer,
    HandsetCall,
    HandsetRedirect,
}

impl Flow {
    /// Its name, and the steps that are changed.
    pub fn describe(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Call => ("call", &["INVITE", "ACK", "UPDATE", "BYE"]),
            Self::Anonymous => ("anonymous", &["INVITE"]),
            Self::Register => ("register", &["REGISTER", "authorized REGISTER"]),
            Self::Cancel => ("cancel", &["CANCEL"]),
            Self::Number => ("number", &["INVITE"]),
            Self::Transfer => ("transfer", &["MSC INVITE", "MSC ACK"]),
            Self::HandsetCall => {
                ("handset-call", &["401 to REGISTER", "200 to REGISTER", "183 to INVITE", "200 to INVITE"])
            }
            Self::HandsetRedirect => ("handset-redirect", &["380 to INVITE"]),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// The field becomes `text`, `times` over.
    Set,
    Append,
    /// Its second half goes.
    Cut,
    /// Its line goes.
    Remove,
    /// Its line stands `times` more often.
    Repeat,
    /// The step's message is not sent.
    Drop,
    Twice,
    /// It is sent after the next one.
    Late,
}

impl Action {
    pub fn is_about_order(self) -> bool {
        matches!(self, Self::Drop | Self::Twice | Self::Late)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    pub action: Action,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub field: String,
    /// Percent-encoded.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub text: String,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub times: usize,
}

fn one() -> usize {
    1
}

fn is_one(times: &usize) -> bool {
    *times == 1
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    pub flow: Flow,
    pub step: String,
    #[serde(rename = "change")]
    pub changes: Vec<Change>,
}

impl Change {
    /// Which bytes go, and what comes in their place. `None` if that would be too much.
    fn edit(&self, bytes: &[u8], field: Span) -> Option<(Span, Vec<u8>)> {
        let start = memchr::memrchr(b'\n', &bytes[..field.start]).map_or(0, |at| at + 1);
        let line = start..memchr::memchr(b'\n', &bytes[field.end..]).map_or(bytes.len(), |at| field.end + at + 1);
        let repeated =
            |piece: &[u8]| (piece.len().saturating_mul(self.times) < MAX_BYTES).then(|| piece.repeat(self.times));
        let text = || repeated(&Vec::from_iter(percent_decode_str(&self.text)));
        Some(match self.action {
            Action::Set => (field, text()?),
            Action::Append => (field.end..field.end, text()?),
            Action::Cut => (field.start + field.len() / 2..field.end, Vec::new()),
            Action::Remove => (line, Vec::new()),
            Action::Repeat => (line.end..line.end, repeated(&bytes[line])?),
            Action::Drop | Action::Twice | Action::Late => return None,
        })
    }

    /// Content-Length follows a change in the body.
    fn apply(&self, message: &Message) -> Option<Message> {
        let field = fields::locate(message, &self.field)?;
        let is_in_body = !message.body().is_empty() && field.start >= message.span_of(message.body()).start;
        let (old, new) = self.edit(message.bytes(), field)?;
        let (mut bytes, length) =
            (message.bytes().to_vec(), (message.body().len() + new.len()).saturating_sub(old.len()));
        bytes.splice(old, new);
        if let Some(stated) = fields::locate(message, "content-length")
            && is_in_body
        {
            bytes.splice(stated, length.to_string().into_bytes());
        }
        (bytes.len() <= MAX_BYTES).then(|| Message::parse(bytes))
    }
}

impl Input {
    pub fn valid(flow: Flow) -> Self {
        Self { flow, step: String::new(), changes: Vec::new() }
    }

    pub fn has(&self, action: Action) -> bool {
        self.changes.iter().any(|change| change.action == action)
    }

    /// A change that would name a new host is left out, and so is one that finds no field.
    pub fn apply(&self, original: &Message) -> Message {
        let known = fields::hosts(original);
        let stays_in_lab = |changed: &Message| fields::hosts(changed).iter().all(|host| known.contains(host));
        self.changes
            .iter()
            .fold(original.clone(), |message, change| change.apply(&message).filter(stays_in_lab).unwrap_or(message))
    }

    /// What each change touches. Findings that touch the same are taken for one.
    pub fn places(&self) -> Vec<String> {
        let place = |change: &Change| {
            format!("{} {}", self.step, if change.action.is_about_order() { "order" } else { &change.field })
        };
        self.changes.iter().map(place).collect()
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { field, text, times, .. } = self;
        let piece = if *times == 1 { format!("\"{text}\"") } else { format!("{times} times \"{text}\"") };
        match self.action {
            Action::Set => write!(f, "{field} set to {piece}"),
            Action::Append => write!(f, "{piece} after {field}"),
            Action::Cut => write!(f, "{field} cut in half"),
            Action::Remove => write!(f, "the line of {field} removed"),
            Action::Repeat => write!(f, "the line of {field} {times} more times"),
            Action::Drop => f.write_str("its first copy lost"),
            Action::Twice => f.write_str("a second copy"),
            Action::Late => f.write_str("the next message before it"),
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let changes = Vec::from_iter(self.changes.iter().map(Change::to_string)).join(", and ");
        write!(f, "the {} of the flow `{}` with {changes}", self.step, self.flow.describe().0)
    }
}
