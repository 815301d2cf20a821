//! The reference IMS: P-CSCF, S-CSCF and E-CSCF as one stateful proxy, and an EATF beside it.

mod eatf;
mod fault;
mod forward;
mod habit;
mod policy;
mod protection;
mod proxy;
mod registrar;
mod shedding;
mod watcher;
mod weakness;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use eatf::Eatf;
pub use fault::Fault;
pub use habit::Habit;
use proxy::Proxy;

use super::control::{self, Control, Verb};
use super::{Mode, free_ports};
use crate::lab::{Lab, Preference, Timers};
use crate::security::{SecAgree, SecAgreeRole};
use crate::sip::{Address, Uri};
use crate::stack::{Impairment, Recorder, Resolver, SocketDriver, Sockets, TransportLayer};
use crate::trace::Role;

/// Pieces of the reference's lab file, each with what takes its place.
type LabChanges = &'static [(&'static str, &'static str)];

/// How the core departs from its plain self.
#[derive(Clone, Copy, Default)]
pub struct Conduct {
    pub fault: Option<Fault>,
    pub habit: Option<Habit>,
}

/// What every part of the core knows.
struct Setting {
    /// The core's policy is what its own lab file declares.
    lab: Lab,
    address: SocketAddr,
    protected_port: Option<u16>,
    eatf: SocketAddr,
    psap: SocketAddr,
    fault: Option<Fault>,
    habit: Option<Habit>,
}

impl Setting {
    fn does(&self, habit: Habit) -> bool {
        self.habit == Some(habit)
    }

    fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    /// T1 is short, so that a silent PSAP is given up after 1.6 s. T2 is the lab's, which on a bad network
    /// shrinks with T1: at 4 s it would leave room for 7 tries, where the standard timers give 11.
    fn timers(&self) -> Timers {
        self.lab.timers.with_t1(Duration::from_millis(25))
    }

    fn is_e_stn_sr(&self, uri: &str) -> bool {
        let own = self.lab.ims.as_ref().and_then(|ims| ims.e_stn_sr.as_ref());
        own.is_some_and(|own| Uri::parse(uri).ok().and_then(Uri::number).as_deref() == Some(own.as_str()))
    }

    /// The proxy's entry in Record-Route, with these further parameters.
    fn record_route(&self, parameters: &str) -> String {
        let (ip, port) = (self.address.ip(), self.address.port());
        match self.habit {
            Some(Habit::NamedRoutes) => format!("<sip:core.ims.test:{port};lr{parameters}>"),
            Some(Habit::Maddr) => format!("<sip:nowhere.ims.test:{port};maddr={ip};lr{parameters}>"),
            _ => format!("<sip:{};lr{parameters}>", self.address),
        }
    }

    fn is_own_route(&self, route: &str) -> bool {
        let Some(uri) = Address::parse(route).parsed().and_then(Uri::sip) else { return false };
        let has_own_host = uri.host.ip().is_none_or(|ip| ip == self.address.ip());
        has_own_host
            && (uri.host.port == Some(self.address.port())
                || (uri.host.port.is_some() && uri.host.port == self.protected_port))
    }

    fn sti_rsr(&self) -> String {
        format!("sip:sti-rsr@{}", self.eatf)
    }

    fn scscf(&self) -> String {
        format!("scscf.{}", self.lab.domain)
    }

    /// The P-CSCF's entry in Path.
    fn path(&self) -> String {
        format!("<sip:term@{};lr>", self.address)
    }

    fn sip_identity(&self) -> String {
        format!("<sip:{}@{}>", self.lab.subscriber.msisdn, self.lab.domain)
    }

    fn tel_identity(&self) -> String {
        format!("<tel:{}>", self.lab.subscriber.msisdn)
    }
}

/// Serves until it is dropped.
pub struct Core {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub address: SocketAddr,
    /// It holds the nodes.
    _control: Control,
}

impl Core {
    /// `ip` is a loopback address.
    pub fn start(ip: IpAddr, Conduct { fault, habit }: Conduct, mode: Mode) -> io::Result<Self> {
        let bind = || Sockets::bind(SocketAddr::new(ip, 0), |_| true);
        let (mut front, back) = (bind()?, bind()?);
        let (address, eatf, [psap]) = (front.local, back.local, free_ports(ip)?);
        let listener = control::listen(ip)?;
        let places = [("{core}", address), ("{eatf}", eatf), ("{psap}", psap)];
        let changes = fault.map_or(&[][..], Fault::lab_changes).iter().chain(habit.map_or(&[][..], Habit::lab_changes));
        let template = changes.fold(mode.apply(include_str!("lab.toml")), |text, (old, new)| text.replace(old, new));
        let lab_file = places.iter().fold(template, |text, (name, place)| text.replace(name, &place.to_string()));
        let lab_file = lab_file.replace("{control}", &control::hook(&listener)?);
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let protected_port = lab.signalling.ipsec.then(|| front.protect(ip)).transpose()?;
        let setting = Rc::new(Setting { lab: lab.clone(), address, protected_port, eatf, psap, fault, habit });
        let agree =
            |port| SecAgree::new(SecAgreeRole::Pcscf { is_strict: true }, lab.signalling.suites(), ip, address, port);
        let [outer, inner] =
            [protected_port.map(agree), None].map(|agreement| TransportLayer::new(Preference::Udp, true, agreement));
        let (now, recorder, resolver) = (Instant::now(), Recorder::new(Role::Core), Resolver::new(&lab));
        let proxy = SocketDriver::start(front, outer, Proxy::new(setting.clone(), now), &resolver, &recorder, None)?;
        let eatf = SocketDriver::start(back, inner, Eatf::new(setting.clone(), now), &resolver, &recorder, None)?;
        crate::faults::inject_into_transport(&proxy, fault.and_then(Fault::deviation));
        proxy.set_impairment(mode.lossy.map(Impairment::new));
        // Between the two, a datagram has met the proxy's weather.
        eatf.set_impairment(mode.lossy.map(|seed| Impairment::new(!seed).sparing(address)));
        let obey = async move |verb, _| {
            let Verb::Restart = verb else { return Err("a core can only be restarted".to_owned()) };
            proxy.act(|proxy| *proxy = Proxy::new(setting.clone(), Instant::now()));
            eatf.act(|eatf| *eatf = Eatf::new(setting.clone(), Instant::now()));
            Ok(String::new())
        };
        Ok(Self { lab_file, lab, address, _control: Control::start(listener, obey)? })
    }
}
