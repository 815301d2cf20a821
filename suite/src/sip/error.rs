//! What can be wrong with a message's syntax.

use std::borrow::Cow;

use super::Span;

/// The class of a syntax defect. Each has one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyntaxClass {
    /// Not SIP at all, or beyond a stated limit.
    Unreadable,
    StartLine,
    Framing,
    ContentLength,
    Header,
    Uri,
    Range,
    Missing,
    Repeated,
    CSeqMethod,
    Multipart,
    Sdp,
}

/// A parser's complaint about a piece of its input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError<'a> {
    pub kind: SyntaxClass,
    pub at: &'a [u8],
    pub what: Cow<'static, str>,
}

impl<'a> ParseError<'a> {
    pub fn new(kind: SyntaxClass, at: &'a (impl AsRef<[u8]> + ?Sized), what: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, at: at.as_ref(), what: what.into() }
    }

    pub fn header(at: &'a str, what: impl Into<Cow<'static, str>>) -> Self {
        Self::new(SyntaxClass::Header, at, what)
    }
}

/// A [`ParseError`], placed in its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub kind: SyntaxClass,
    pub span: Span,
    pub what: String,
}
