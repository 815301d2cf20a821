//! Starts the proxy and the EATF on their sockets, and writes the lab file that reaches them.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use super::eatf::Eatf;
use super::fault::Fault;
use super::habit::Habit;
use super::proxy::Proxy;
use super::setting::Setting;
use crate::faults;
use crate::lab::{Lab, Preference};
use crate::reference::control::{self, Control, Verb};
use crate::reference::mode::Mode;
use crate::reference::ports::ReservedPort;
use crate::security::{SecAgree, SecAgreeRole};
use crate::stack::{Impairment, Recorder, Resolver, SocketDriver, Sockets, TransportLayer};
use crate::trace::Role;

/// How the core differs from its default behaviour.
#[derive(Clone, Copy, Default)]
pub struct Conduct {
    pub fault: Option<Fault>,
    pub habit: Option<Habit>,
}

/// Serves until it is dropped.
pub struct Core {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub address: SocketAddr,
    /// Its task owns the socket drivers.
    _control: Control,
    _ports: [ReservedPort; 2],
}

impl Core {
    /// `ip` is a loopback address.
    pub fn start(ip: IpAddr, Conduct { fault, habit }: Conduct, mode: Mode) -> io::Result<Self> {
        let bind = || Sockets::bind(SocketAddr::new(ip, 0), |_| true);
        let (mut front, back) = (bind()?, bind()?);
        let ports = [ReservedPort::pick(ip)?, ReservedPort::pick(ip)?];
        let (address, eatf, psap, north) = (front.local, back.local, ports[0].address, ports[1].address);
        let listener = control::listen(ip)?;
        let mut lab_file = mode.apply(include_str!("lab.toml"));
        if mode.policies || fault.is_some_and(Fault::needs_centres) || habit.is_some_and(Habit::needs_centres) {
            lab_file = lab_file.replace("[declared]\n", include_str!("policies.toml"));
            lab_file = lab_file.replace("[subscriber]\n", "[subscriber]\ncount = 2\n");
        }
        for changes in [fault.map(Fault::lab_changes), habit.map(Habit::lab_changes)].into_iter().flatten() {
            for (old, new) in changes {
                lab_file = lab_file.replace(old, new);
            }
        }
        let lab_file = lab_file
            .replace("{core}", &address.to_string())
            .replace("{eatf}", &eatf.to_string())
            .replace("{psap}", &psap.to_string())
            .replace("{north}", &north.to_string())
            .replace("{control}", &control::hook(&listener)?);
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let protected_port = if lab.signalling.ipsec { Some(front.protect(ip)?) } else { None };
        let setting = Rc::new(Setting { lab: lab.clone(), address, protected_port, eatf, psap, north, fault, habit });
        let agree =
            |port| SecAgree::new(SecAgreeRole::Pcscf { is_strict: true }, lab.signalling.suites(), ip, address, port);
        let mut outer = TransportLayer::new(Preference::Udp, true, protected_port.map(agree));
        let mut inner = TransportLayer::new(Preference::Udp, true, None);
        outer.fixed_peers = vec![psap, north, eatf];
        inner.fixed_peers = vec![psap, north, address];
        let (now, recorder, resolver) = (Instant::now(), Recorder::new(Role::Core), Resolver::new(&lab));
        let proxy = SocketDriver::start(front, outer, Proxy::new(setting.clone(), now), &resolver, &recorder, None)?;
        let eatf = SocketDriver::start(back, inner, Eatf::new(setting.clone(), now), &resolver, &recorder, None)?;
        faults::inject_into_transport(&proxy, fault.and_then(Fault::deviation));
        proxy.set_impairment(mode.lossy.map(Impairment::new));
        // A datagram between the proxy and the EATF has already passed the proxy's impairment.
        eatf.set_impairment(mode.lossy.map(|seed| Impairment::new(!seed).sparing(address)));
        let obey = async move |verb, _| {
            let Verb::Restart = verb else { return Err("a core can only be restarted".to_owned()) };
            proxy.act(|proxy| *proxy = Proxy::new(setting.clone(), Instant::now()));
            eatf.act(|eatf| *eatf = Eatf::new(setting.clone(), Instant::now()));
            Ok(String::new())
        };
        Ok(Self { lab_file, lab, address, _control: Control::start(listener, obey)?, _ports: ports })
    }
}
