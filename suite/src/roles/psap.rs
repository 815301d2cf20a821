//! The emergency centre, or the MGCF in front of one.

use std::net::SocketAddr;
use std::rc::Rc;

use super::{Line, Site, Station, Step};
use crate::sip::Draft;
use crate::stack::unique;
use crate::trace::Party;

/// The PSAP's own number. The core must put an emergency number in its place.
const NUMBER: &str = "tel:+15555550190";

pub struct Psap {
    pub station: Rc<Station>,
    /// Where a call into the core goes.
    entry: SocketAddr,
}

impl Psap {
    pub fn open(site: &Rc<Site>, address: SocketAddr, entry: SocketAddr) -> Step<Self> {
        Ok(Self { station: Station::open(site, Party::Psap, address, entry, &site.lab.psap)?, entry })
    }

    pub fn next_call(&self) -> Option<Step<Line>> {
        let identify =
            |line: &Line| line.act(|session, _| session.fields.push(("P-Asserted-Identity", format!("<{NUMBER}>"))));
        Some(self.station.next_call()?.inspect(identify))
    }

    /// A silent PSAP does not even send 100.
    pub fn set_silent(&self, silent: bool) {
        self.station.node.withhold(if silent { |_| true } else { |_| false });
    }

    /// Calls a caller back (RFC 7090).
    pub fn call_back(&self, uri: &str) -> Step<Line> {
        let invite = Draft::request("INVITE", uri)
            .with("Max-Forwards", 70)
            .with("From", format!("<{NUMBER}>;tag={}", unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", "1 INVITE")
            .with("Contact", format!("<sip:psap@{}>", self.station.address))
            .with("P-Asserted-Identity", format!("<{NUMBER}>"))
            .with("Priority", "psap-callback")
            .with("Supported", "100rel");
        Line::call(&self.station, invite, self.entry, |_| {}, |_| {})
    }
}
