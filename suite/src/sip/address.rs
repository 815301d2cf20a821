//! A value of From, To, Contact, Route and their kin: `name-addr` or `addr-spec`, with parameters (RFC 3261 20.10).

use std::ops::Range;
use std::sync::OnceLock;

use super::grammar::{Params, check_quoted, cut, find_outside, is_blank, is_token, trim, unwrap, with_params};
use super::uri_layout::UriLayout;
use super::{ParseError, Uri};

#[derive(Clone, Debug)]
pub struct Address<'a> {
    pub text: &'a str,
    /// Where in `text` the inside of the angle brackets lies, when there are any.
    brackets: Option<Range<u32>>,
    pub uri: &'a str,
    /// The URI is parsed when it is first asked for. `None` if it breaks its grammar.
    layout: OnceLock<Option<UriLayout>>,
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(text: &'a str) -> Self {
        let open = if text.starts_with('<') { Some(0) } else { find_outside(text, b'<') };
        let Some(open) = open else {
            let (uri, params) = with_params(text);
            return Self { text, brackets: None, uri, layout: OnceLock::new(), params };
        };
        let (inner, rest) = cut(&text[open + 1..], b'>');
        let rest = rest.get(1..).unwrap_or("");
        let uri = trim(inner);
        Self {
            text,
            brackets: Some(open as u32 + 1..(open + 1 + inner.len()) as u32),
            uri,
            layout: OnceLock::new(),
            params: Params(rest),
        }
    }

    /// As written, with any quotes; empty when absent.
    fn display(&self) -> &'a str {
        self.brackets.as_ref().map_or("", |inside| trim(&self.text[..inside.start as usize - 1]))
    }

    /// What stands between the angle brackets, when there are any.
    fn bracketed(&self) -> Option<&'a str> {
        self.brackets.as_ref().map(|inside| &self.text[inside.start as usize..inside.end as usize])
    }

    #[inline]
    fn layout(&self) -> Option<&UriLayout> {
        self.layout.get_or_init(|| UriLayout::parse(self.uri)).as_ref()
    }

    #[inline(always)]
    pub fn parsed(&self) -> Option<Uri<'a>> {
        Some(self.layout()?.uri(self.uri))
    }

    pub fn display_name(&self) -> &'a str {
        unwrap(self.display(), '"', '"')
    }

    /// A parameter `tag` with no value is none.
    pub fn tag(&self) -> Option<&'a str> {
        self.params.iter().find_map(|param| param.unquoted().filter(|_| param.name.eq_ignore_ascii_case("tag")))
    }

    /// Whether the URI itself, not the header field, has this parameter.
    pub fn has_uri_param(&self, name: &str) -> bool {
        self.parsed().and_then(Uri::sip).is_some_and(|uri| uri.param(name).is_some())
    }

    /// Where a SIP URI points, if its host is an IP address.
    pub fn socket(&self) -> Option<std::net::SocketAddr> {
        self.parsed()?.sip()?.host.socket()
    }

    fn same_uri(&self, other: &Address) -> bool {
        self.uri == other.uri || matches!((self.parsed(), other.parsed()), (Some(a), Some(b)) if a.same(&b))
    }

    /// Whether two contacts name one port. A P-CSCF may have changed their parameters.
    pub fn same_place(&self, other: &Address) -> bool {
        self.same_uri(other) || self.socket().is_some_and(|socket| Some(socket) == other.socket())
    }

    pub fn is_bracketed(&self) -> bool {
        self.brackets.is_some()
    }

    pub fn check(&self) -> Result<(), ParseError<'a>> {
        let display = self.display();
        if display.starts_with('"') {
            check_quoted(display)?;
        } else if !display.is_empty() && !display.split(is_blank).all(|word| word.is_empty() || is_token(word)) {
            return Err(ParseError::header(display, "a display name with a comma or another separator must be quoted"));
        }
        match self.bracketed() {
            Some(inner) if inner != self.uri => {
                return Err(ParseError::header(inner, "there are blanks inside the angle brackets"));
            }
            Some(inner) if self.params.0.is_empty() && self.text.ends_with(inner) && !self.text.ends_with('>') => {
                return Err(ParseError::header(self.text, "an angle bracket is never closed"));
            }
            None if self.uri.starts_with('"') => check_quoted(self.text)?,
            None if self.uri.contains(['?', ',']) => {
                return Err(ParseError::header(self.uri, "a URI with a question mark or comma needs angle brackets"));
            }
            _ => {}
        }
        if self.layout().is_none() {
            Uri::parse(self.uri)?;
        }
        self.params.check()
    }
}
