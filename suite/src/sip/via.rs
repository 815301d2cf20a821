//! One hop of a Via header field (RFC 3261 20.42, RFC 3581).

use std::net::SocketAddr;

use nom::Parser;
use nom::bytes::complete::{take_while, take_while1};
use nom::character::complete::char;

use super::grammar::{Params, Parsed, is_blank, is_token, token, with_params};
use super::{DEFAULT_PORT, HostPort, ParseError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    pub text: &'a str,
    pub transport: &'a str,
    pub sent_by: HostPort<'a>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ParseError<'a>> {
        fn transport(input: &str) -> Parsed<'_, &str> {
            let slash = || (take_while(is_blank), char('/'), take_while(is_blank));
            (token, slash(), token, slash(), token, take_while1(is_blank)).map(|parts| parts.4).parse(input)
        }
        let (head, params) = with_params(text);
        let usual_form = || {
            let (transport, host) = head.strip_prefix("SIP/2.0/")?.split_at_checked(3)?;
            let host = host.strip_prefix(' ')?;
            (is_token(transport) && !host.starts_with(is_blank)).then_some((host, transport))
        };
        let (host, transport) = usual_form()
            .or_else(|| transport(head).ok())
            .ok_or_else(|| ParseError::header(text, "a hop does not start with a protocol and a host"))?;
        let sent_by =
            HostPort::parse(host).map_err(|error| ParseError { kind: super::SyntaxClass::Header, ..error })?;
        Ok(Self { text, transport, sent_by, params })
    }

    pub fn branch(&self) -> Option<&'a str> {
        self.params.value("branch")
    }

    /// Where the responses go to a request that came from `source` (RFC 3261 18.2.2, RFC 3581 clause 4).
    pub fn reply_to(&self, source: SocketAddr) -> SocketAddr {
        if let Some(ip) = self.params.value("maddr").and_then(|maddr| HostPort::parse(maddr).ok()?.ip()) {
            return SocketAddr::new(ip, self.sent_by.port.unwrap_or(DEFAULT_PORT));
        }
        let mut address = source;
        if !self.params.has("rport") {
            address.set_port(self.sent_by.port.unwrap_or(DEFAULT_PORT));
        }
        address
    }

    /// This hop as a server records it: with `received`, and `rport` filled in.
    pub fn stamped(&self, source: SocketAddr) -> String {
        let rport = self.params.has("rport");
        if !rport && self.sent_by.ip() == Some(source.ip()) {
            return self.text.to_owned();
        }
        let mut text = with_params(self.text).0.to_owned();
        for param in self.params.iter() {
            if param.name.eq_ignore_ascii_case("rport") {
                text += &format!(";rport={}", source.port());
            } else if !param.name.eq_ignore_ascii_case("received") {
                text += &format!(";{}", param.text);
            }
        }
        format!("{text};received={}", source.ip())
    }
}
