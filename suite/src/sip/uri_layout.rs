//! A parsed URI as places in its text. It borrows nothing, so a value can keep it without any lifetime of its own.

use std::ops::Range;

use super::frame::position;
use super::grammar::Params;
use super::uri::{HostPort, SipUri, TelUri, Uri};

type Place = Range<u32>;

#[derive(Clone, Debug)]
pub(super) enum UriLayout {
    Sip { secure: bool, user: Option<Place>, host: Place, port: Option<u16>, params: Place, headers: Place },
    Tel { number: Place, params: Place },
    Other { scheme: Place, rest: Place },
}

impl UriLayout {
    /// `None` if `text` breaks the grammar.
    pub fn parse(text: &str) -> Option<Self> {
        let place = |piece: &str| {
            let span = position(text.as_bytes(), piece.as_bytes()).expect("each piece of a URI is a slice of its text");
            span.start as u32..span.end as u32
        };
        Some(match Uri::parse(text).ok()? {
            Uri::Sip(sip) => Self::Sip {
                secure: sip.secure,
                user: sip.user.map(place),
                host: place(sip.host.host),
                port: sip.host.port,
                params: place(sip.params.0),
                headers: place(sip.headers),
            },
            Uri::Tel(tel) => Self::Tel { number: place(tel.number), params: place(tel.params.0) },
            Uri::Other { scheme, rest } => Self::Other { scheme: place(scheme), rest: place(rest) },
        })
    }

    /// `text` is the one that was parsed.
    #[inline]
    pub fn uri<'a>(&self, text: &'a str) -> Uri<'a> {
        let piece = |place: &Place| &text[place.start as usize..place.end as usize];
        match self {
            Self::Sip { secure, user, host, port, params, headers } => Uri::Sip(SipUri {
                secure: *secure,
                user: user.as_ref().map(piece),
                host: HostPort { host: piece(host), port: *port },
                params: Params(piece(params)),
                headers: piece(headers),
            }),
            Self::Tel { number, params } => Uri::Tel(TelUri { number: piece(number), params: Params(piece(params)) }),
            Self::Other { scheme, rest } => Uri::Other { scheme: piece(scheme), rest: piece(rest) },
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
