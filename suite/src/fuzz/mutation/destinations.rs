//! The guard on changed messages: none may name a host or a number to which the target could send something, unless
//! the valid message names it too.
//!
//! A broken message has no one reading, so this does not parse. It takes for a host whatever any parser might.

use std::net::IpAddr;

use percent_encoding::percent_decode_str;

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

fn is_blank(c: char) -> bool {
    matches!(c, ' ' | '\t')
}

/// The host at the start of `text`, with any bytes that a parser might count to it.
fn leading_host(text: &str) -> &str {
    let text = text.trim_start_matches([' ', '\t', '"']);
    match text.strip_prefix('[') {
        Some(inner) => inner.split(']').next().unwrap_or(inner),
        None => text.split([':', ';', '?', '/', '>', ',', '"', ' ', '\t']).next().unwrap_or(text),
    }
}

impl Found {
    fn add(&mut self, name: &str, usage: Use) {
        if !name.is_empty() && !self.0.iter().any(|known| known.usage == usage && known.name == name) {
            self.0.push(Destination { name: name.to_owned(), usage });
        }
    }

    /// The hosts of URIs with a user part. Without an `@` before the URI's end, the user part is the host.
    fn add_uri_hosts(&mut self, line: &str, is_start_line: bool, usage: Use) {
        for (colon, _) in line.match_indices(':') {
            let before = line[..colon].trim_end_matches(is_blank);
            let Some(before) = ["sip", "sips", "pres", "<im"].iter().find_map(|scheme| before.strip_suffix(scheme))
            else {
                continue;
            };
            let ends: &[char] = match is_start_line || before.ends_with('<') {
                true => &['>', '<', '"', ' ', '\t', '\0'],
                false => &['>', '<', '"', ' ', '\t', '\0', ';', ',', '?'],
            };
            let rest = line[colon + 1..].trim_start_matches(is_blank);
            if !rest.split(ends).next().unwrap_or(rest).contains('@') {
                self.add(leading_host(rest), usage);
            }
        }
        for (at, _) in line.match_indices('@') {
            let uri = line[..at].rsplit('<').next().unwrap_or("");
            if !uri.starts_with("cid:") && (usage != Use::Identity || uri.contains(':')) {
                self.add(leading_host(&line[at + 1..]), usage);
            }
        }
    }

    fn add_parameter_hosts(&mut self, line: &str) {
        for name in ["maddr", "received"] {
            for (at, _) in line.match_indices(name) {
                let Some(value) = line[at + name.len()..].trim_start_matches(is_blank).strip_prefix('=') else {
                    continue;
                };
                // Here an IPv6 address may stand without brackets.
                let whole = value.trim_start_matches(is_blank).split([';', ',', ' ', '\t']).next().unwrap_or(value);
                self.add(if whole.parse::<IpAddr>().is_ok() { whole } else { leading_host(value) }, Use::Hop);
            }
        }
    }

    /// An XML namespace looks like a link, and is never fetched.
    fn add_links(&mut self, line: &str) {
        for (at, _) in line.match_indices("://") {
            if line[..at].rsplit(is_blank).next().is_some_and(|attribute| attribute.starts_with("xmlns")) {
                continue;
            }
            let authority = line[at + 3..].split(['/', '>', ' ', '"']).next().unwrap_or("");
            for piece in authority.split('@') {
                self.add(leading_host(piece), Use::Link);
            }
        }
    }

    fn add_ipv4_addresses(&mut self, line: &str) {
        for run in line.split(|c: char| !c.is_ascii_digit() && c != '.').filter(|run| run.len() >= 7) {
            if run.split('.').filter(|group| !group.is_empty()).count() == 4 {
                self.add(run.trim_matches('.'), Use::Identity);
            }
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
            for word in from_transport.split(is_blank).filter(|word| !word.is_empty()).skip(1) {
                if !is_port {
                    self.add(leading_host(word), Use::Hop);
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
        if let Some(word) = line.split(is_blank).filter(|word| !word.is_empty()).nth(words_before) {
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
        let name_end = line.bytes().position(|byte| !TOKEN.has(byte)).unwrap_or(line.len());
        let (name, value) = (long_name(&line[..name_end]), line.split_once(':').map_or("", |(_, value)| value));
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

    /// `text` is in lower case. Several messages may follow each other in it.
    fn add_text(&mut self, text: &str) {
        let unfolded = text.replace("\r\n", "\n").replace("\n ", " ").replace("\n\t", " ");
        let is_to = |line: &&str| line.split(':').next().is_some_and(|name| ["to", "t"].contains(&name.trim_end()));
        let is_in_dialog = unfolded.lines().filter(is_to).any(|to| to.contains("tag"));
        let has_route = unfolded.contains("\nroute");
        for (at, line) in unfolded.trim_start().split('\n').enumerate() {
            let is_request_line = (at == 0 && !line.starts_with("sip/2.0 ")) || line.ends_with(" sip/2.0");
            if !is_request_line {
                self.add_line(line);
                continue;
            }
            self.add_links(line);
            self.add_ipv4_addresses(line);
            self.add_followed(line, true, if is_in_dialog { Use::Hop } else { Use::Target });
            // Within a dialog, the Request-URI is the hop after the last Route.
            if is_in_dialog && has_route {
                self.add_unreadable_hops("request-uri", line.split(is_blank).nth(1).unwrap_or(""));
            }
        }
    }

    fn in_message(bytes: &[u8]) -> Self {
        let (text, mut found) = (String::from_utf8_lossy(bytes).to_ascii_lowercase(), Self::default());
        found.add_text(&text);
        // A parser may or may not take a lone CR for a line end.
        if memchr::memchr_iter(b'\r', bytes).any(|at| bytes.get(at + 1) != Some(&b'\n')) {
            found.add_text(&text.replace("\r\n", "\n").replace('\r', "\n"));
        }
        found
    }
}

/// Whether nobody can be called by these digits, or they begin with one of the numbers +1 NPA 555-01xx.
fn is_nobodys_number(digits: &str) -> bool {
    let is_test_number = digits.len() >= 11 && digits.starts_with('1') && digits[4..].starts_with("55501");
    is_test_number || !(7..=15).contains(&digits.len())
}

/// The destinations that a valid message names.
pub struct Allowed<'a> {
    known: Found,
    domain: &'a str,
}

impl<'a> Allowed<'a> {
    pub fn by(original: &Message, domain: &'a str) -> Self {
        Self { known: Found::in_message(original.bytes()), domain }
    }

    fn allows(&self, Destination { name, usage }: &Destination) -> bool {
        let is_known_as =
            |uses: &[Use]| self.known.0.iter().any(|known| known.name == *name && uses.contains(&known.usage));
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

    /// Whether a changed message leads nowhere else.
    pub fn covers(&self, changed: &[u8]) -> bool {
        Found::in_message(changed).0.iter().all(|destination| self.allows(destination))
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
        Allowed::by(&Message::parse(text.clone()), "ims.test").covers(text.replacen(old, new, 1).as_bytes())
    }

    #[rstest]
    #[case::via("UDP 192.0.2.7", "UDP 192.0.2.8")]
    #[case::via_split("UDP 192", "U DP 192")]
    #[case::second_via("z9hG4bK71", "z9hG4bK71 , SIP / 2.0 / UDP elsewhere")]
    #[case::maddr(";rport", ";MADDR = elsewhere")]
    #[case::escaped_maddr(";sos>", ";%6daddr=elsewhere>")]
    #[case::at_sign_lost("ue@192", "ue192")]
    #[case::user_cut_short("ue@", "ue>@")]
    #[case::user_cut_by_nul("ue@", "ue\0@")]
    #[case::scheme_lost("<sip:ue@192.0.2.7:5060;sos>", "elsewhere")]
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
