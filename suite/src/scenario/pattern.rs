//! What an `expect` or a `forbid` step says of a message.

use crate::sip::Address;
use wildmatch::WildMatch;

use super::format::{Step, items};
use crate::lab::toml_file::nearest;
use crate::sip::grammar::is_token;
use crate::sip::stream::METHODS;
use crate::sip::{Message, Span, long_name};

/// One alternative of `message`.
pub enum MessagePattern {
    Request(String),
    /// An `x` in the status stands for any digit.
    Response {
        status: String,
        method: Option<String>,
    },
}

/// A method in capitals. One that is nearly a known method is taken for a slip, since nothing would ever match it.
fn method(word: &str) -> Result<String, String> {
    let method = word.to_ascii_uppercase();
    match nearest(&method, METHODS) {
        Some(near) if near != method => Err(format!("did you mean `{near}`?")),
        _ if is_token(&method) => Ok(method),
        _ => Err("a method is a word such as INVITE".to_owned()),
    }
}

impl MessagePattern {
    /// An error has the advice for the user.
    pub fn parse(text: &str) -> Result<Self, String> {
        let advice = "write a method, or a status such as 380, 4xx or \"200 BYE\"";
        let is_status = |word: &str| matches!(word.as_bytes(), [b'1'..=b'6', rest @ ..] if rest.len() == 2 && rest.iter().all(|digit| digit.is_ascii_digit() || digit.eq_ignore_ascii_case(&b'x')));
        let is_method = |word: &str| METHODS.iter().any(|known| known.eq_ignore_ascii_case(word));
        match Vec::from_iter(text.split_whitespace())[..] {
            [status] if is_status(status) => Ok(Self::Response { status: status.to_ascii_lowercase(), method: None }),
            [status, word] if is_status(status) && is_method(word) => {
                Ok(Self::Response { status: status.to_ascii_lowercase(), method: Some(method(word)?) })
            }
            [status, ..] if is_status(status) => Err(format!("leave the reason phrase out: {advice}")),
            [word] if word.starts_with(|c: char| c.is_ascii_alphabetic()) => Ok(Self::Request(method(word)?)),
            _ => Err(advice.to_owned()),
        }
    }

    /// Whether `message` is a response to the request that this pattern is about. A bare status is about the role's
    /// `latest` request.
    pub fn is_about_response(&self, message: &Message, latest: Option<&str>) -> bool {
        let Self::Response { method, .. } = self else { return false };
        let answered = message.transaction_method();
        message.status().is_some()
            && match (method, latest) {
                (Some(method), _) => method == answered,
                // A CANCEL has its own response, and ends the INVITE too.
                (None, Some("CANCEL")) => matches!(answered, "CANCEL" | "INVITE"),
                (None, latest) => latest.is_none_or(|latest| latest == answered),
            }
    }

    pub fn matches(&self, message: &Message, latest: Option<&str>) -> bool {
        match self {
            Self::Request(method) => message.is(method),
            Self::Response { status, .. } => {
                let digits = message.status().unwrap_or_default().to_string();
                self.is_about_response(message, latest)
                    && status.bytes().zip(digits.bytes()).all(|(due, digit)| due == b'x' || due == digit)
            }
        }
    }
}

/// One way in which a message differs from what a step says.
pub struct Mismatch {
    pub span: Span,
    pub expected: String,
    pub actual: String,
}

fn glob_matches(glob: &str, text: &str) -> bool {
    WildMatch::new_case_insensitive(glob).matches(text)
}

/// The text of a field that a glob matches: one of its values, one of its lines, or all of its lines as one list.
fn matching<'a>(message: &'a Message, name: &str, glob: &str) -> Option<&'a str> {
    let fits =
        |text: &&str| glob_matches(glob, text) || (text.contains('<') && glob_matches(glob, Address::parse(text).uri));
    let single = message.values(name).chain(message.lines(name)).find(fits);
    let first = message.header(name)?;
    single.or_else(|| glob_matches(glob, &all_lines(message, name)).then_some(first))
}

fn all_lines(message: &Message, name: &str) -> String {
    Vec::from_iter(message.lines(name)).join(", ")
}

fn find_in_body<'a>(message: &'a Message, text: &str) -> Option<&'a [u8]> {
    let body = message.body();
    let with_crlf = text.replace('\n', "\r\n");
    [text, &with_crlf]
        .into_iter()
        .find_map(|text| Some(&body[memchr::memmem::find(body, text.as_bytes())?..][..text.len()]))
}

/// Each thing that the step says of a message's Request-URI, fields and body, and that is not so.
pub fn mismatches(step: &Step, message: &Message) -> Vec<Mismatch> {
    let mut found = Vec::new();
    let mut add = |at: &[u8], expected: String, actual: String| {
        found.push(Mismatch { span: message.span_of(at), expected, actual });
    };
    let start_line = message.start_line().as_bytes();
    if let Some(globs) = &step.uri
        && !globs.iter().any(|glob| glob_matches(glob, message.uri()))
    {
        add(message.uri().as_bytes(), format!("the Request-URI {}", globs.join(" or ")), message.uri().to_owned());
    }
    for (name, globs) in step.has.iter().flatten() {
        let name = long_name(name);
        if !globs.iter().any(|glob| matching(message, name, glob).is_some()) {
            let expected = format!("{name}: {}", globs.join(" or "));
            match message.header(name) {
                Some(first) => add(first.as_bytes(), expected, all_lines(message, name)),
                None => add(start_line, expected, format!("no {name}")),
            }
        }
    }
    for name in items(&step.lacks).map(long_name) {
        if let Some(first) = message.header(name) {
            add(first.as_bytes(), format!("no {name}"), all_lines(message, name));
        }
    }
    for (name, globs) in step.lacks_values.iter().flatten() {
        for glob in globs.iter() {
            if let Some(value) = matching(message, long_name(name), glob) {
                add(value.as_bytes(), format!("no {}: {glob}", long_name(name)), value.to_owned());
            }
        }
    }
    if let Some(texts) = &step.body_has
        && !texts.iter().any(|text| find_in_body(message, text).is_some())
    {
        let (at, actual) =
            if message.body().is_empty() { (start_line, "no body") } else { (message.body(), "a body without it") };
        add(at, format!("a body with {}", texts.join(" or ")), actual.to_owned());
    }
    for text in items(&step.body_lacks) {
        if let Some(at) = find_in_body(message, text) {
            add(at, format!("a body without {text}"), text.to_owned());
        }
    }
    found
}
