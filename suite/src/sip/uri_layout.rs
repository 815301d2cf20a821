//! A parsed URI as places in its text. It borrows nothing, so a value can keep it without any lifetime of its own.

use std::net::Ipv4Addr;

use super::frame::position;
use super::grammar::Params;
use super::uri::{HostPort, SipUri, TelUri, Uri};

/// Each field is the position at which that piece begins, unless it says otherwise.
#[derive(Clone, Copy, Debug)]
pub(super) enum UriLayout {
    Sip { secure: bool, host: u32, host_end: u32, port: Option<u16>, ipv4: Option<Ipv4Addr>, params: u32, headers: u32 },
    Tel { params: u32 },
    Other { rest: u32 },
}

impl UriLayout {
    /// `None` if `text` breaks the grammar.
    pub fn parse(text: &str) -> Option<Self> {
        let start_of = |piece: &str| {
            let span = position(text.as_bytes(), piece.as_bytes()).expect("each piece of a URI is a slice of its text");
            span.start as u32
        };
        Some(match Uri::parse(text).ok()? {
            Uri::Sip(sip) => Self::Sip {
                secure: sip.secure,
                host: start_of(sip.host.host),
                host_end: start_of(sip.host.host) + sip.host.host.len() as u32,
                port: sip.host.port,
                ipv4: sip.host.ipv4,
                params: start_of(sip.params.0),
                headers: start_of(sip.headers),
            },
            Uri::Tel(tel) => Self::Tel { params: start_of(tel.params.0) },
            Uri::Other { rest, .. } => Self::Other { rest: start_of(rest) },
        })
    }

    /// `text` is the one that was parsed.
    #[inline(always)]
    pub fn uri(self, text: &str) -> Uri<'_> {
        let piece = |start: u32, end: u32| &text[start as usize..end as usize];
        let end = text.len() as u32;
        match self {
            Self::Sip { secure, host, host_end, port, ipv4, params, headers } => {
                let user = if secure { "sips:".len() } else { "sip:".len() } as u32;
                Uri::Sip(SipUri {
                    secure,
                    user: if host > user { Some(piece(user, host - 1)) } else { None },
                    host: HostPort { host: piece(host, host_end), port, ipv4 },
                    params: Params(piece(params, headers)),
                    headers: piece(headers, end),
                })
            }
            Self::Tel { params } => {
                Uri::Tel(TelUri { number: piece("tel:".len() as u32, params), params: Params(piece(params, end)) })
            }
            Self::Other { rest } => Uri::Other { scheme: piece(0, rest - 1), rest: piece(rest, end) },
        }
    }
}

#[test]
fn a_layout_gives_its_uri_back() {
    let sip = ["sip:a", "SIPS:u:p@[::1]:5061;lr?x=y", "sip:192.0.2.1:5060", "sip:ü", "sip:"];
    for text in sip.into_iter().chain(["tel:+1-555", "tel:112;phone-context=+1", "urn:service:sos", ""]) {
        assert_eq!(UriLayout::parse(text).map(|layout| layout.uri(text)), Uri::parse(text).ok());
    }
}
