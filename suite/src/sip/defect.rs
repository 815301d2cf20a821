//! What can be wrong with a message's syntax.

use std::borrow::Cow;

use super::Span;

/// The class of a syntax defect. Each has one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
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
pub struct Flaw<'a> {
    pub kind: Kind,
    pub at: &'a [u8],
    pub what: Cow<'static, str>,
}

impl<'a> Flaw<'a> {
    pub fn new(kind: Kind, at: &'a (impl AsRef<[u8]> + ?Sized), what: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, at: at.as_ref(), what: what.into() }
    }

    pub fn header(at: &'a str, what: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Header, at, what)
    }
}

/// A [`Flaw`], placed in its message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Defect {
    pub kind: Kind,
    pub span: Span,
    pub what: String,
}
