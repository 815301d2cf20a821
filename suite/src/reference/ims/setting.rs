//! What every part of the core knows: its addresses, its policy, and its fault or habit.

use std::net::SocketAddr;
use std::time::Duration;

use super::fault::Fault;
use super::habit::Habit;
use crate::ims::Msisdn;
use crate::lab::{Lab, Timers};
use crate::sip::{Address, Uri};

/// A further number in the subscriber's implicit registration set, for the fault that needs one.
pub const SECOND_NUMBER: &str = "tel:+15555550168";

pub struct Setting {
    /// The core's policy is what its own lab file declares.
    pub lab: Lab,
    pub address: SocketAddr,
    pub protected_port: Option<u16>,
    pub eatf: SocketAddr,
    pub psap: SocketAddr,
    /// The centre that has an address of its own.
    pub north: SocketAddr,
    pub fault: Option<Fault>,
    pub habit: Option<Habit>,
}

impl Setting {
    pub fn does(&self, habit: Habit) -> bool {
        self.habit == Some(habit)
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    /// T1 is 25 ms, so that a silent PSAP is given up after 1.6 s. T2 comes from the lab, which shortens it on a bad
    /// network: with a T2 of 4 s a request would be sent only 7 times, where the standard timers give 11.
    pub fn timers(&self) -> Timers {
        self.lab.timers.with_t1(Duration::from_millis(25))
    }

    pub fn is_e_stn_sr(&self, uri: &str) -> bool {
        let declared = self.lab.ims.as_ref().and_then(|ims| ims.e_stn_sr.as_ref());
        declared.is_some_and(|number| Uri::parse(uri).ok().and_then(Uri::number).as_deref() == Some(number.as_str()))
    }

    /// The proxy's entry in Record-Route, with these further parameters.
    pub fn record_route(&self, parameters: &str) -> String {
        let (ip, port) = (self.address.ip(), self.address.port());
        match self.habit {
            Some(Habit::NamedRoutes) => format!("<sip:core.ims.test:{port};lr{parameters}>"),
            Some(Habit::Maddr) => format!("<sip:nowhere.ims.test:{port};maddr={ip};lr{parameters}>"),
            _ => format!("<sip:{};lr{parameters}>", self.address),
        }
    }

    pub fn is_own_route(&self, route: &str) -> bool {
        let Some(uri) = Address::parse(route).parsed().and_then(Uri::sip) else { return false };
        let has_own_host = uri.host.ip().is_none_or(|ip| ip == self.address.ip());
        has_own_host
            && (uri.host.port == Some(self.address.port())
                || (uri.host.port.is_some() && uri.host.port == self.protected_port))
    }

    pub fn sti_rsr(&self) -> String {
        format!("sip:sti-rsr@{}", self.eatf)
    }

    pub fn scscf(&self) -> String {
        format!("scscf.{}", self.lab.domain)
    }

    /// The P-CSCF's entry in Path.
    pub fn path(&self) -> String {
        format!("<sip:term@{};lr>", self.address)
    }

    /// The SIP and the tel identity of the subscriber with this number.
    pub fn identities_of(&self, msisdn: &Msisdn) -> (String, String) {
        (format!("<sip:{msisdn}@{}>", self.lab.domain), format!("<tel:{msisdn}>"))
    }

    pub fn sip_identity(&self) -> String {
        self.identities_of(&self.lab.subscriber.msisdn).0
    }

    pub fn tel_identity(&self) -> String {
        self.identities_of(&self.lab.subscriber.msisdn).1
    }
}
