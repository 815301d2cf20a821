//! The guard on changed messages: none may name a host or a number to which the target could send something, unless
//! the valid message names it too.
//!
//! A broken message has no one reading, so this does not parse. It takes for a host whatever any parser might.

use std::cell::OnceCell;
use std::net::IpAddr;

use memchr::{memchr_iter, memmem, memrchr};
use percent_encoding::percent_decode_str;

use crate::ims::{TEST_NUMBER_DIGITS, is_test_number};
use crate::scenario::ROUTING_FIELDS;
use crate::sip::grammar::{TOKEN, split};
use crate::sip::{Message, long_name};

/// The fields whose URIs are next hops for SIP. A parser may take any word in them for a host.
const NEXT_HOPS: [&str; 6] = ["Route", "Record-Route", "Contact", "Path", "Service-Route", "Refer-To"];
/// No longer name fits into a DNS query (RFC 1035 2.3.4).
const MAX_NAME: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Use {
    /// Signalling or media may be sent there.
    Hop,
    /// The Request-URI outside a dialog, which may name the lab's domain.
    Target,
    /// It may be fetched by HTTP or the like.
    Link,
    /// It only names a party, as in From.
    Identity,
    /// A telephone number with its country code, which may be called.
    Number,
    /// A next hop that is no URI with a host.
    Unreadable,
}

#[derive(Debug, PartialEq, Eq)]
struct Destination {
    name: String,
    usage: Use,
}

#[derive(Default)]
struct Found(Vec<Destination>);

/// A lone CR is no blank here, since a parser may count it to a host.
fn is_space_or_tab(c: char) -> bool {
    matches!(c, ' ' | '\t')
}

/// The host that begins at `start`, with any bytes that a parser might count to it.
fn host_at(line: &str, start: usize) -> &str {
    let is_bracketed = line[..start].rfind(['<', '>']).is_some_and(|at| line[at..].starts_with('<'));
    let ends: &[char] = if is_bracketed { &[':', ';', '?', '>'] } else { &[':', ';', '?', '>', ',', '"', ' ', '\t'] };
    let text = if is_bracketed { &line[start..] } else { line[start..].trim_start_matches([' ', '\t', '"']) };
    match text.strip_prefix('[') {
        Some(inner) => match inner.split_once(']') {
            Some((address, after)) if after.is_empty() || after.starts_with(ends) => address,
            _ => text.split(['>', ' ']).next().unwrap_or(text),
        },
        // Where a host must begin, a parser may take even a separator for its first letter.
        None if text.starts_with([';', '?', ',']) => text.split(['>', ' ']).next().unwrap_or(text),
        None => text.split(ends).next().unwrap_or(text),
    }
}

impl Found {
    fn add(&mut self, name: &str, usage: Use) {
        // An identity may stand in an attribute of XML.
        let name = if usage == Use::Identity { name.split(['"', '\'']).next().unwrap_or(name) } else { name };
        if !name.is_empty() && !self.0.iter().any(|known| known.usage == usage && known.name == name) {
            self.0.push(Destination { name: name.to_owned(), usage });
        }
    }

    /// The hosts of URIs with a user part. Without an `@` before the URI's end, the user part is the host.
    fn add_uri_hosts(&mut self, line: &str, is_start_line: bool, usage: Use) {
        for (colon, _) in line.match_indices(':') {
            let before = line[..colon].trim_end_matches(is_space_or_tab);
            let Some(before) = ["sip", "sips", "pres", "<im"].iter().find_map(|scheme| before.strip_suffix(scheme))
            else {
                continue;
            };
            let ends: &[char] = match is_start_line || before.ends_with('<') {
                true => &['>', '<', '"', ' ', '\t', '\0'],
                false => &['>', '<', '"', ' ', '\t', '\0', ';', ',', '?'],
            };
            let rest = line[colon + 1..].trim_start_matches(is_space_or_tab);
            let user_info = rest.split(ends).next().unwrap_or(rest).split_once('@').map(|(user_info, _)| user_info);
            // No password has these separators, so a parser may take it for a port.
            let has_port =
                |user_info: &str| user_info.split_once(':').is_some_and(|(_, after)| after.contains([';', '?']));
            if user_info.is_none_or(has_port) {
                self.add(host_at(line, colon + 1), usage);
            }
        }
        for (at, _) in line.match_indices('@') {
            let uri = line[..at].rsplit('<').next().unwrap_or("");
            if !uri.starts_with("cid:") && (usage != Use::Identity || uri.contains(':')) {
                self.add(host_at(line, at + 1), usage);
            }
        }
    }

    fn add_parameter_hosts(&mut self, line: &str) {
        for name in ["maddr", "received"] {
            for (at, _) in line.match_indices(name) {
                let Some(value) = line[at + name.len()..].trim_start_matches(is_space_or_tab).strip_prefix('=') else {
                    continue;
                };
                // Here an IPv6 address may stand without brackets, so a colon does not end the host.
                let whole =
                    value.trim_start_matches(is_space_or_tab).split([';', ',', ' ', '\t', '>']).next().unwrap_or(value);
                let is_whole = whole.contains([':', '"']) && !whole.starts_with('[');
                self.add(if is_whole { whole } else { host_at(line, line.len() - value.len()) }, Use::Hop);
            }
        }
    }

    /// An XML namespace looks like a link, and is never fetched.
    fn add_links(&mut self, line: &str) {
        for (at, _) in line.match_indices(':').filter(|(at, _)| line[*at..].starts_with("://")) {
            if line[..at].rsplit(is_space_or_tab).next().is_some_and(|attribute| attribute.starts_with("xmlns")) {
                continue;
            }
            let authority = line[at + 3..].split(['/', '>', ' ', '"']).next().unwrap_or("");
            for piece in authority.split('@') {
                self.add(host_at(piece, 0), Use::Link);
            }
        }
    }

    fn add_ipv4_addresses(&mut self, line: &str) {
        let is_outside = |c: char| !c.is_ascii_digit() && c != '.';
        let mut rest = line;
        while let Some(dot) = rest.find('.') {
            let start = rest[..dot].trim_end_matches(|c| !is_outside(c)).len();
            let end = rest[dot..].find(is_outside).map_or(rest.len(), |length| dot + length);
            if rest[start..end].split('.').filter(|group| !group.is_empty()).count() == 4 {
                self.add(rest[start..end].trim_matches('.'), Use::Identity);
            }
            rest = &rest[end..];
        }
    }

    fn add_numbers(&mut self, line: &str) {
        for after_plus in line.split('+').skip(1) {
            let written = after_plus.split(|c: char| !c.is_ascii_digit() && !"-.()".contains(c)).next().unwrap_or("");
            self.add(&String::from_iter(written.chars().filter(char::is_ascii_digit)), Use::Number);
        }
    }

    /// Each word between a Via's protocol and its parameters, but for the port.
    fn add_via_hosts(&mut self, value: &str) {
        // A parser may or may not see a comma within quotes.
        for via in value.split(',') {
            let sent = via.split(';').next().unwrap_or(via);
            let from_transport = sent.splitn(3, '/').last().unwrap_or(sent);
            let mut is_port = false;
            for word in from_transport.split(is_space_or_tab).filter(|word| !word.is_empty()).skip(1) {
                if !is_port {
                    self.add(host_at(word, 0), Use::Hop);
                }
                is_port = word.ends_with(':');
            }
        }
    }

    fn add_media_hosts(&mut self, line: &str) {
        let words_before = match line.split([':', ' ']).next() {
            Some("a=rtcp") => 3,
            Some("a=candidate") => 4,
            _ if line.starts_with("c=") => 2,
            _ => return,
        };
        if let Some(word) = line.split(is_space_or_tab).filter(|word| !word.is_empty()).nth(words_before) {
            self.add(word.split('/').next().unwrap_or(word), Use::Hop);
        }
    }

    fn add_unreadable_hops(&mut self, field: &str, value: &str) {
        for hop in split(value, b',') {
            let is_uri = ["sip:", "sips:", "tel:", "://"].iter().any(|start| hop.contains(start));
            if !is_uri && hop.contains(char::is_alphanumeric) {
                self.add(field, Use::Unreadable);
            }
        }
    }

    /// `usage` is that of a URI in it, if the line is one that traffic follows.
    fn add_followed(&mut self, line: &str, is_start_line: bool, usage: Use) {
        self.add_uri_hosts(line, is_start_line, usage);
        let decoded = percent_decode_str(line).decode_utf8_lossy().to_ascii_lowercase();
        self.add_parameter_hosts(&decoded);
        self.add_numbers(&decoded);
        // The headers of a URI may hold a Route.
        if let Some((_, headers)) = line.split_once('?')
            && headers.contains('%')
        {
            let decoded = percent_decode_str(headers).decode_utf8_lossy().to_ascii_lowercase();
            if decoded.contains("sip") {
                self.add_uri_hosts(&decoded, false, Use::Hop);
            }
        }
    }

    fn add_line(&mut self, line: &str) {
        self.add_links(line);
        self.add_ipv4_addresses(line);
        self.add_media_hosts(line);
        let (name, value) = (name_of(line.as_bytes()), line.split_once(':').map_or("", |(_, value)| value));
        let is = |field: &&str| field.eq_ignore_ascii_case(name);
        if is(&"Via") {
            self.add_via_hosts(value);
            self.add_parameter_hosts(value);
        } else if ROUTING_FIELDS.iter().any(is) {
            self.add_followed(value, false, Use::Hop);
        } else {
            self.add_uri_hosts(value, false, Use::Identity);
        }
        if NEXT_HOPS.iter().any(is) {
            self.add_unreadable_hops(name, value);
        }
    }

    fn add_request_line(&mut self, line: &str, lines: &[&[u8]]) {
        let mut to_fields = lines.iter().filter(|line| is_named(line, "To"));
        let is_in_dialog = to_fields.any(|to| memmem::find(&to.to_ascii_lowercase(), b"tag").is_some());
        self.add_links(line);
        self.add_ipv4_addresses(line);
        self.add_followed(line, true, if is_in_dialog { Use::Hop } else { Use::Target });
        // Within a dialog, the Request-URI is the hop after the last Route.
        if is_in_dialog && lines.iter().any(|line| is_named(line, "Route")) {
            self.add_unreadable_hops("request-uri", line.split(is_space_or_tab).nth(1).unwrap_or(""));
        }
    }

    /// Several messages may follow each other in the lines. Those among `checked` are passed over.
    fn add_lines(&mut self, lines: &[&[u8]], checked: &[&[u8]]) {
        for (at, line) in lines.iter().enumerate() {
            let is = |piece: Option<&[u8]>, text: &[u8]| piece.is_some_and(|piece| piece.eq_ignore_ascii_case(text));
            let ends_with_version = is(line.last_chunk::<8>().map(|end| &end[..]), b" SIP/2.0");
            if ends_with_version || (at == 0 && !is(line.get(..8), b"SIP/2.0 ")) {
                self.add_request_line(&unfolded(line), lines);
            } else if lines[..at].last() != Some(line) && !checked.contains(line) {
                self.add_line(&unfolded(line));
            }
        }
    }

    /// The destinations in a message, but for those in the lines that it shares with `checked`.
    fn in_message(bytes: &[u8], checked: &[u8]) -> Self {
        let (mut found, checked) = (Self::default(), lines(checked));
        found.add_lines(&lines(bytes), &checked);
        // A parser may or may not take a lone CR for a line end.
        let mut lone = memchr_iter(b'\r', bytes).filter(|at| bytes.get(at + 1) != Some(&b'\n')).peekable();
        if lone.peek().is_some() {
            let mut with_line_ends = bytes.to_vec();
            for at in lone {
                with_line_ends[at] = b'\n';
            }
            found.add_lines(&lines(&with_line_ends), &checked);
        }
        found
    }
}

/// The lines that are not empty, each with the folds that go on with it.
fn lines(bytes: &[u8]) -> Vec<&[u8]> {
    let (mut lines, mut start) = (Vec::with_capacity(64), 0);
    let ends = memchr_iter(b'\n', bytes).filter(|at| !matches!(bytes.get(at + 1), Some(b' ' | b'\t')));
    for end in ends.chain([bytes.len()]) {
        let line = &bytes[start..end];
        lines.extend(Some(line.strip_suffix(b"\r").unwrap_or(line)).filter(|line| !line.is_empty()));
        start = end + 1;
    }
    lines
}

/// A line in lower case, with blanks in the place of its folds.
fn unfolded(line: &[u8]) -> String {
    let mut bytes = line.trim_ascii_start().to_ascii_lowercase();
    while let Some(at) = memrchr(b'\n', &bytes) {
        let start = if bytes[..at].ends_with(b"\r") { at - 1 } else { at };
        bytes[start..=at].fill(b' ');
    }
    String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}

/// The long name of the header field that a line starts with, whatever follows that. A line of SDP has none.
fn name_of(line: &[u8]) -> &str {
    if line.get(1) == Some(&b'=') {
        return "";
    }
    let length = line.iter().position(|byte| !TOKEN.has(*byte)).unwrap_or(line.len());
    long_name(str::from_utf8(&line[..length]).unwrap_or(""))
}

fn is_named(line: &[u8], name: &str) -> bool {
    line[0].eq_ignore_ascii_case(&name.as_bytes()[0]) && name_of(line).eq_ignore_ascii_case(name)
}

/// Whether nobody can be called by these digits, or they begin with one of the numbers +1 NPA 555-01xx.
fn is_nobodys_number(digits: &str) -> bool {
    digits.get(..TEST_NUMBER_DIGITS).is_some_and(is_test_number) || !(7..=15).contains(&digits.len())
}

/// The destinations that a valid message names.
pub struct Allowed<'a> {
    original: &'a Message,
    known: OnceCell<Found>,
    domain: &'a str,
}

impl<'a> Allowed<'a> {
    pub fn by(original: &'a Message, domain: &'a str) -> Self {
        Self { original, known: OnceCell::new(), domain }
    }

    fn allows(&self, Destination { name, usage }: &Destination) -> bool {
        let is_known_as = |uses: &[Use]| {
            let known = self.known.get_or_init(|| Found::in_message(self.original.bytes(), b""));
            known.0.iter().any(|known| known.name == *name && uses.contains(&known.usage))
        };
        let is_nowhere = match name.parse::<IpAddr>() {
            Ok(ip) => ip.is_unspecified() || ip == std::net::Ipv6Addr::LOCALHOST,
            Err(_) => name.len() > MAX_NAME && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'.'),
        };
        let is_domain = name.eq_ignore_ascii_case(self.domain);
        match usage {
            Use::Number => is_known_as(&[Use::Number]) || is_nobodys_number(name),
            Use::Unreadable => is_known_as(&[Use::Unreadable]),
            _ if is_nowhere || is_known_as(&[Use::Hop, *usage]) => true,
            Use::Hop | Use::Link => false,
            Use::Target => is_domain,
            Use::Identity => {
                is_domain || is_known_as(&[Use::Target]) || name.trim_end_matches('.').ends_with(".invalid")
            }
        }
    }

    /// Whether a changed message leads nowhere else. `before` is the original, or a message that is covered.
    pub fn covers(&self, changed: &[u8], before: &[u8]) -> bool {
        Found::in_message(changed, before).0.iter().all(|destination| self.allows(destination))
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::vectors;

    fn is_covered(old: &str, new: &str) -> bool {
        let text = std::fs::read_to_string(vectors::path("messages/invite.sip")).unwrap();
        assert!(text.contains(old));
        Allowed::by(&Message::parse(text.clone()), "ims.test")
            .covers(text.replacen(old, new, 1).as_bytes(), text.as_bytes())
    }

    #[rstest]
    #[case::via("UDP 192.0.2.7", "UDP 192.0.2.8")]
    #[case::via_split("UDP 192", "U DP 192")]
    #[case::ipv6_runs_on("UDP 192.0.2.7", "UDP [::1]()")]
    #[case::second_via("z9hG4bK71", "z9hG4bK71 , SIP / 2.0 / UDP elsewhere")]
    #[case::maddr(";rport", ";MADDR = elsewhere")]
    #[case::escaped_maddr(";sos>", ";%6daddr=elsewhere>")]
    #[case::at_sign_lost("ue@192", "ue192")]
    #[case::user_cut_short("ue@", "ue>@")]
    #[case::user_cut_by_nul("ue@", "ue\0@")]
    #[case::password_as_port("ue@", "ue:9;a@")]
    #[case::scheme_lost("<sip:ue@192.0.2.7:5060;sos>", "elsewhere")]
    #[case::host_lost("ue@192.0.2.7:5060", "ue@")]
    #[case::blank_in_host("ue@192.0.2.7", "ue@192.0.2.7 1")]
    #[case::host_runs_on("ue@192.0.2.7", "ue@192.0.2.7x")]
    #[case::identity_becomes_hop("From:", "Route:")]
    #[case::compact_name("From:", "m:")]
    #[case::folded("From:", "Route:\r\n\t<sip:elsewhere>\r\nFrom:")]
    #[case::lone_carriage_return("Max-Forwards: 70", "Max-Forwards: 70\rRoute: <sip:a.invalid>")]
    #[case::route_in_uri(";sos>", "?Route=%3Csip%3Aelsewhere%3E>")]
    #[case::request_uri("urn:service:sos.police SIP", "sip:elsewhere SIP")]
    #[case::real_number("urn:service:sos.police SIP", "tel:+1-555-556-0100 SIP")]
    #[case::location_server("cid:here", "https://here")]
    #[case::presence_server("cid:here", "pres:here")]
    #[case::media("c=IN IP4 192.0.2.7", "c=IN IP4 elsewhere")]
    #[case::rtcp("t=0 0", "a=rtcp:9 IN IP6 2001:db8::1")]
    #[case::entity("<presence", "<!DOCTYPE a SYSTEM \"http://www.opengis.net/\"><presence")]
    #[case::identity("100@ims.test", "100@ims.example.com")]
    #[case::address_anywhere("s=-", "s=198.51.100.1")]
    fn a_new_destination_is_refused(#[case] old: &str, #[case] new: &str) {
        assert!(!is_covered(old, new));
    }

    #[rstest]
    #[case::port(":5060;rport", ":99999;rport")]
    #[case::own_host(";rport", ";maddr=192.0.2.7")]
    #[case::user("ue@", "u%00e;x?y@")]
    #[case::no_host("ue@192.0.2.7", "ue@")]
    #[case::too_long_for_dns("ue@192.0.2.7", &format!("ue@192.0.2.7{}", ".a".repeat(200)))]
    #[case::test_number("urn:service:sos.police SIP", "sip:+15555550142@ims.test SIP")]
    #[case::cid("cid:here@ims.test", "cid:here@ims.testAAAA")]
    #[case::reserved_identity("100@ims.test", "100@a_b.invalid")]
    #[case::namespace("www.opengis.net", "www.opengis.nex")]
    #[case::hold("c=IN IP4 192.0.2.7", "c=IN IP4 0.0.0.0")]
    fn other_changes_pass(#[case] old: &str, #[case] new: &str) {
        assert!(is_covered(old, new));
    }
}
