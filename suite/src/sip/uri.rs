//! sip and sips (RFC 3261 19.1), tel (RFC 3966) and all other URIs, URNs among them.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use nom::Parser;
use nom::branch::alt;
use nom::bytes::complete::{take_till, take_while, take_while1};
use nom::character::complete::{alpha1, char};
use nom::combinator::{opt, recognize};
use nom::sequence::{preceded, terminated};
use percent_encoding::percent_decode_str;

use super::grammar::{Alphabet, Param, Params, Parsed, cut, first_char, is_blank, is_labels, number, trim};
use super::scan::find_any;
use super::{DEFAULT_PORT, ParseError, SyntaxClass};

fn error<'a>(at: &'a str, what: impl Into<Cow<'static, str>>) -> ParseError<'a> {
    ParseError::new(SyntaxClass::Uri, at, what)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostPort<'a> {
    /// An IPv6 address keeps its brackets.
    pub host: &'a str,
    pub port: Option<u16>,
    /// The host, if it is an IPv4 address that can mean only one thing.
    pub(super) ipv4: Option<Ipv4Addr>,
}

impl<'a> HostPort<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ParseError<'a>> {
        // The usual form is a name or an IPv4 address, with a port or without.
        let (host, port) = cut(text, b':');
        let number_of_port = port.get(1..).and_then(number);
        if (port.is_empty() || number_of_port.is_some())
            && let Some(parsed) = Self::name_or_ipv4(host, number_of_port)
        {
            return Ok(parsed);
        }
        Self::parse_any_form(text)
    }

    /// `None` unless the host is an IPv4 address, or a domain name whose last label starts with a letter.
    fn name_or_ipv4(host: &'a str, port: Option<u16>) -> Option<Self> {
        let name = host.strip_suffix('.').unwrap_or(host);
        if let Some(literal) = ipv4(name) {
            let is_plain = !literal.has_leading_zero && name.len() == host.len();
            return Some(Self { host, port, ipv4: is_plain.then_some(literal.address) });
        }
        let last_label = name.bytes().rposition(|byte| byte == b'.').map_or(0, |dot| dot + 1);
        (is_labels(name) && name.as_bytes()[last_label].is_ascii_alphabetic()).then_some(Self {
            host,
            port,
            ipv4: None,
        })
    }

    fn parse_any_form(text: &'a str) -> Result<Self, ParseError<'a>> {
        fn pieces(input: &str) -> Parsed<'_, (&str, Option<&str>)> {
            let bracketed = recognize((char('['), take_till(|c| c == ']'), char(']')));
            let port = preceded((take_while(is_blank), char(':')), nom::combinator::rest);
            (alt((bracketed, take_till(|c| c == ':'))), opt(port)).parse(input)
        }
        let Ok(("", (host, port))) = pieces(text) else { return Err(error(text, "text follows the host")) };
        if !text.starts_with('[') && port.is_some_and(|port| !cut(port, b':').1.is_empty()) {
            // An IPv4 address with two ports has the same characters, but only two colons.
            let is_ipv6 = cut(text, b'%').0.chars().all(|c| c.is_ascii_hexdigit() || ":.]".contains(c))
                && (text.contains("::") || text.matches(':').count() > 2);
            let what = if is_ipv6 {
                "an IPv6 address lacks its square brackets"
            } else {
                "more than one colon follows the host"
            };
            return Err(error(text, what));
        }
        let port = port.map(|port| number(trim(port)).ok_or_else(|| error(port, "the port is no number up to 65535")));
        let (host, port) = (trim(host), port.transpose()?);
        if let Some(parsed) = Self::name_or_ipv4(host, port) {
            return Ok(parsed);
        }
        let parsed = Self { host, port, ipv4: None };
        if parsed.ip().is_none() {
            return Err(error(text, "the host is neither a name nor an address"));
        }
        Ok(parsed)
    }

    #[inline]
    pub fn ip(&self) -> Option<IpAddr> {
        self.ipv4.map(IpAddr::from).or_else(|| self.ipv6().map(IpAddr::from))
    }

    fn ipv6(&self) -> Option<Ipv6Addr> {
        let address = self.host.strip_prefix('[')?.strip_suffix(']')?;
        // RFC 3261's grammar has three colons before an IPv4 tail by mistake (RFC 5118 4.10).
        if address.contains('.') { address.replacen(":::", "::", 1).parse().ok() } else { address.parse().ok() }
    }

    /// Where to send, when the host is an address rather than a name.
    pub fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip()?, self.port.unwrap_or(DEFAULT_PORT)))
    }

    fn same(&self, other: &HostPort) -> bool {
        let same_ip = self.ip().is_some() && self.ip() == other.ip();
        self.port == other.port && (same_ip || self.host.eq_ignore_ascii_case(other.host))
    }
}

/// An IPv4 address as SIP may spell it.
struct Ipv4Literal {
    address: Ipv4Addr,
    /// That is in order (RFC 3261 25.1), but some stacks take such a number for an octal one.
    has_leading_zero: bool,
}

/// Four numbers up to 255, parted by dots.
#[inline]
fn ipv4(text: &str) -> Option<Ipv4Literal> {
    let mut rest = text.as_bytes();
    let mut bits = 0;
    let mut has_leading_zero = false;
    for count in 0..4 {
        if count > 0 {
            rest = rest.strip_prefix(b".")?;
        }
        let mut value = u32::from(rest.split_off_first().filter(|byte| byte.is_ascii_digit())? - b'0');
        while let [digit @ b'0'..=b'9', later @ ..] = rest {
            has_leading_zero |= value == 0;
            value = 10 * value + u32::from(digit - b'0');
            rest = later;
            if value > 255 {
                return None;
            }
        }
        bits = bits << 8 | value;
    }
    rest.is_empty().then_some(Ipv4Literal { address: Ipv4Addr::from_bits(bits), has_leading_zero })
}

const UNRESERVED: Alphabet = Alphabet::with("-_.!~*'()");
const USER: Alphabet = UNRESERVED.and("&=+$,;?/:");
const PARAMS: Alphabet = UNRESERVED.and(";=[]/:&+$`");
const TEL_PARAMS: Alphabet = PARAMS.and("?@,");
const HEADERS: Alphabet = UNRESERVED.and("[]/?:+$&=");
const ANY: Alphabet = UNRESERVED.and(";/?:@&=+$,[]#");

/// Checks that `text` holds only escapes and what is `allowed`.
#[inline]
fn check_chars<'a>(text: &'a str, allowed: &Alphabet, part: &str) -> Result<(), ParseError<'a>> {
    if allowed.has_all(text) { Ok(()) } else { check_escapes(text, allowed, part) }
}

fn check_escapes<'a>(text: &'a str, allowed: &Alphabet, part: &str) -> Result<(), ParseError<'a>> {
    for (at, byte) in text.bytes().enumerate().filter(|(_, byte)| !allowed.has(*byte)) {
        let escape = || text.get(at + 1..at + 3).is_some_and(|hex| hex.bytes().all(|b| b.is_ascii_hexdigit()));
        if !(byte == b'%' && escape()) {
            let c = text[at..].chars().next().unwrap_or_default();
            return Err(error(first_char(&text[at..]), format!("{c:?} must be escaped in {part}")));
        }
    }
    Ok(())
}

fn check_params<'a>(params: Params<'a>, allowed: &Alphabet) -> Result<(), ParseError<'a>> {
    if params.0.is_empty() {
        return Ok(());
    }
    check_chars(params.0, allowed, "a URI parameter")?;
    match params.iter().any(|param| param.name.is_empty() || param.value == Some("")) {
        true => Err(error(params.0, "a URI parameter is empty")),
        false => Ok(()),
    }
}

/// The error for a whole URI in the place of a host, as in `sip:urn:service:sos`.
#[cold]
fn nested_uri(host: &str) -> Option<ParseError<'_>> {
    let (scheme, _) = host.split_once(':')?;
    let what = match &*scheme.to_ascii_lowercase() {
        "urn" => "a URN stands in the place of a host: it is a URI of its own, and takes no sip: before it",
        "tel" => "a tel URI stands in the place of a host: it is a URI of its own, and takes no sip: before it",
        "sip" | "sips" => "a second scheme stands in the place of a host",
        _ => return None,
    };
    Some(error(host, what))
}

fn unescape(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}

fn same_text(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b)
        || ((a.contains('%') || b.contains('%')) && unescape(a).eq_ignore_ascii_case(&unescape(b)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SipUri<'a> {
    pub secure: bool,
    /// With any password.
    pub user: Option<&'a str>,
    pub host: HostPort<'a>,
    pub params: Params<'a>,
    /// From the question mark on; empty when there is none.
    pub headers: &'a str,
}

impl<'a> SipUri<'a> {
    fn parse(secure: bool, text: &'a str) -> Result<Self, ParseError<'a>> {
        let (user, rest) = match cut(text, b'@') {
            (_, "") => (None, text),
            (user, rest) => (Some(user), &rest[1..]),
        };
        if let Some(user) = user {
            if user.is_empty() {
                return Err(error(text, "the user part before @ is empty"));
            }
            check_chars(user, &USER, "the user part")?;
        }
        let (host, rest) = rest.split_at(find_any([b';', b'?'], rest.as_bytes()).unwrap_or(rest.len()));
        let (params, headers) = cut(rest, b'?');
        let host = HostPort::parse(host).map_err(|wrong_host| nested_uri(host).unwrap_or(wrong_host))?;
        check_params(Params(params), &PARAMS)?;
        check_chars(headers, &HEADERS, "a URI header")?;
        Ok(Self { secure, user, host, params: Params(params), headers })
    }

    pub fn param(&self, name: &str) -> Option<Param<'a>> {
        if find_any([b'%'], self.params.0.as_bytes()).is_none() && find_any([b'%'], name.as_bytes()).is_none() {
            return self.params.get(name);
        }
        self.params.iter().find(|param| same_text(param.name, name))
    }

    /// Equality by RFC 3261 19.1.4.
    fn same(&self, other: &SipUri) -> bool {
        let agrees = |a: &SipUri, b: &SipUri| {
            a.params.iter().all(|param| match b.param(param.name) {
                // A parameter may be repeated, against the rule.
                Some(_) => b.params.iter().any(|twin| {
                    same_text(param.name, twin.name) && same_text(param.value.unwrap_or(""), twin.value.unwrap_or(""))
                }),
                None => !["user", "ttl", "method", "maddr", "transport"].iter().any(|n| same_text(n, param.name)),
            })
        };
        self.secure == other.secure
            && self.user.map(unescape) == other.user.map(unescape)
            && self.host.same(&other.host)
            && agrees(self, other)
            && agrees(other, self)
            && same_text(self.headers, other.headers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TelUri<'a> {
    /// As written, with separators.
    pub number: &'a str,
    pub params: Params<'a>,
}

impl<'a> TelUri<'a> {
    fn parse(text: &'a str) -> Result<Self, ParseError<'a>> {
        fn global(input: &str) -> Parsed<'_, &str> {
            preceded(char('+'), take_while1(|c: char| c.is_ascii_digit() || is_separator(c))).parse(input)
        }
        fn local(input: &str) -> Parsed<'_, &str> {
            take_while1(|c: char| c.is_ascii_hexdigit() || is_separator(c) || "*#%".contains(c)).parse(input)
        }
        let (number, params) = cut(text, b';');
        match alt((global, local)).parse(number) {
            Ok(("", digits)) if !digits.chars().all(is_separator) => {}
            _ => return Err(error(number, "this is no telephone number")),
        }
        check_params(Params(params), &TEL_PARAMS)?;
        Ok(Self { number, params: Params(params) })
    }

    pub fn is_local(&self) -> bool {
        !self.number.starts_with('+')
    }

    /// The number without separators; a global one keeps its plus.
    pub fn digits(&self) -> String {
        self.number.chars().filter(|c| !is_separator(*c)).collect()
    }
}

fn is_separator(c: char) -> bool {
    matches!(c, '-' | '.' | '(' | ')')
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uri<'a> {
    Sip(SipUri<'a>),
    Tel(TelUri<'a>),
    /// A URN, or any other absolute URI.
    Other {
        scheme: &'a str,
        rest: &'a str,
    },
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ParseError<'a>> {
        fn scheme(input: &str) -> Parsed<'_, &str> {
            let tail = take_while(|c: char| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.'));
            terminated(recognize((alpha1, tail)), char(':')).parse(input)
        }
        if let Some(at) = find_any([b' ', b'\t', b'\r', b'\n'], text.as_bytes()) {
            return Err(error(first_char(&text[at..]), "a URI holds a blank"));
        }
        if let Some(rest) = text.strip_prefix("sip:") {
            return SipUri::parse(false, rest).map(Self::Sip);
        }
        let (rest, scheme) = scheme(text).map_err(|_| error(text, "a URI has no scheme"))?;
        let is = |name: &str| scheme.eq_ignore_ascii_case(name);
        if is("sip") || is("sips") {
            SipUri::parse(is("sips"), rest).map(Self::Sip)
        } else if is("tel") {
            TelUri::parse(rest).map(Self::Tel)
        } else if rest.is_empty() {
            Err(error(text, "nothing follows the URI's scheme"))
        } else {
            check_chars(rest, &ANY, "a URI").map(|()| Self::Other { scheme, rest })
        }
    }

    pub fn sip(self) -> Option<SipUri<'a>> {
        if let Self::Sip(uri) = self { Some(uri) } else { None }
    }

    pub fn tel(self) -> Option<TelUri<'a>> {
        if let Self::Tel(uri) = self { Some(uri) } else { None }
    }

    /// The telephone number in a tel URI, or in the user part of a SIP URI.
    pub fn number(self) -> Option<String> {
        match self {
            Self::Tel(tel) => Some(tel.digits()),
            Self::Sip(sip) => {
                let user = percent_decode_str(cut(sip.user?, b';').0).decode_utf8().ok()?;
                let digits = TelUri::parse(&user).ok()?.digits();
                (!digits.contains(|c: char| c.is_ascii_alphabetic())).then_some(digits)
            }
            Self::Other { .. } => None,
        }
    }

    /// [`Uri::number`], in global form if it is a national one whose phone-context is a country code (RFC 3966 5.1.5).
    pub fn global_number(self) -> Option<String> {
        let number = self.number()?;
        let params = match self {
            Self::Tel(tel) => tel.params,
            _ => Params(cut(self.sip()?.user?, b';').1),
        };
        let context = percent_decode_str(params.value("phone-context").unwrap_or("")).decode_utf8_lossy();
        if number.starts_with('+') || !context.starts_with('+') {
            return Some(number);
        }
        Some(context.chars().filter(|c| !is_separator(*c)).chain(number.chars()).collect())
    }

    /// Whether this is a tel URI, or a SIP URI that stands for one (RFC 3261 19.1.6).
    pub fn is_telephone(self) -> bool {
        let user = self.sip().and_then(|sip| sip.param("user")?.value);
        self.tel().is_some() || user.is_some_and(|user| user.eq_ignore_ascii_case("phone"))
    }

    /// Equality by the scheme's own rules: RFC 3261 19.1.4, RFC 3966 clause 4.
    pub fn same(&self, other: &Uri) -> bool {
        match (self, other) {
            (Self::Sip(a), Uri::Sip(b)) => a.same(b),
            (Self::Tel(a), Uri::Tel(b)) => {
                let sorted = |tel: &TelUri| {
                    let mut params: Vec<_> = tel.params.iter().map(|param| param.text.to_ascii_lowercase()).collect();
                    params.sort();
                    params
                };
                a.digits().eq_ignore_ascii_case(&b.digits()) && sorted(a) == sorted(b)
            }
            (Self::Other { scheme: a, rest: x }, Uri::Other { scheme: b, rest: y }) => {
                a.eq_ignore_ascii_case(b) && unescape(x) == unescape(y)
            }
            _ => false,
        }
    }

    /// [`Uri::same`] on text. What does not parse equals only itself.
    pub fn same_text(a: &str, b: &str) -> bool {
        a == b || matches!((Uri::parse(a), Uri::parse(b)), (Ok(a), Ok(b)) if a.same(&b))
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("sip:%61nn@IMS.test;Transport=UDP", "sip:ann@ims.test;transport=udp", true)]
    #[case("sip:term@127.0.0.1:5060;lr", "sip:term@127.0.0.1:5060", true)]
    #[case("sip:[2001:db8::1]", "sip:[2001:DB8:0::1]", true)]
    #[case("sip:Ann@ims.test", "sip:ann@ims.test", false)]
    #[case("sip:ims.test", "sip:ims.test:5060", false)]
    #[case("sip:ims.test;transport=udp", "sip:ims.test", false)]
    #[case("sip:ims.test;x=1", "sip:ims.test;x=2", false)]
    #[case("sips:ims.test", "sip:ims.test", false)]
    #[case("tel:+1-555-555-0100;a=1;b=2", "TEL:+1(555)555.0100;B=2;a=1", true)]
    #[case("tel:+15555550100", "tel:15555550100;phone-context=+1", false)]
    fn equality(#[case] a: &str, #[case] b: &str, #[case] equal: bool) {
        assert_eq!(Uri::same_text(a, b), equal);
        assert_eq!(Uri::same_text(b, a), equal);
    }

    #[rstest]
    #[case("tel:112;phone-context=ims.test", Some("112"))]
    #[case("sip:1-1-2;phone-context=ims.test@ims.test;user=phone", Some("112"))]
    #[case("sip:%2B15555550100@ims.test", Some("+15555550100"))]
    #[case("sip:dead@ims.test", None)]
    #[case("urn:service:sos", None)]
    fn numbers(#[case] uri: &str, #[case] number: Option<&str>) {
        assert_eq!(Uri::parse(uri).unwrap().number().as_deref(), number);
    }

    #[rstest]
    #[case("192.0.2.1:5060", Some("192.0.2.1"))]
    #[case("192.0.2.1 : 5060", Some("192.0.2.1"))]
    #[case("0.0.0.0", Some("0.0.0.0"))]
    #[case("[2001:db8::1]", Some("2001:db8::1"))]
    #[case("192.0.2.010", None)]
    #[case("192.0.2.1.", None)]
    #[case("ims.test", None)]
    fn only_a_plain_address_is_one_to_send_to(#[case] text: &str, #[case] ip: Option<&str>) {
        assert_eq!(HostPort::parse(text).unwrap().ip(), ip.map(|ip| ip.parse().unwrap()));
    }

    #[rstest]
    #[case("sip:192.0.2.256", "host")]
    #[case("sip:2001:db8::1", "square brackets")]
    #[case("sip:ue@2001:db8:0:0:0:0:0:1:5060", "square brackets")]
    #[case("sip:fe80::1%eth0", "square brackets")]
    #[case("sip:urn:service:sos", "a URN stands in the place of a host")]
    #[case("sips:URN:service:sos.police;lr", "a URN stands in the place of a host")]
    #[case("sip:tel:+15555550100", "a tel URI stands in the place of a host")]
    #[case("sip:sip:ims.test:5060", "a second scheme")]
    #[case("sip:192.0.2.1:5060:5060", "more than one colon")]
    #[case("sip:ims.test::5060", "more than one colon")]
    #[case("sip:ims.test:70000", "port")]
    #[case("sip:a@", "host")]
    #[case("sip:a%zz@ims.test", "escaped")]
    #[case("sip:ims.test;;lr", "empty")]
    #[case("tel:+", "telephone number")]
    #[case("tel:police", "telephone number")]
    #[case("112", "scheme")]
    fn refusals(#[case] uri: &str, #[case] cause: &str) {
        let what = Uri::parse(uri).unwrap_err().what;
        assert!(what.contains(cause), "{what}");
    }
}
