//! What all roles have in common: a socket with a user agent on it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::{Abort, FlowResult, RunContext};
use crate::lab::{MediaPath, Preference, RoleSettings};
use crate::media::Media;
use crate::security::digest::Credentials;
use crate::security::{SecAgree, SecAgreeRole};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Handle, MediaPorts, Profile, SocketDriver, Sockets, TransportLayer, UserAgent};
use crate::trace::{Deviation, EventKind, Role};

fn cannot_listen(role: Role, address: SocketAddr, error: &io::Error) -> Abort {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "the port is in use by another program".to_owned(),
        ErrorKind::AddrNotAvailable => "this machine has no such address".to_owned(),
        _ => error.to_string(),
    };
    Abort::StopRun(format!("the {role} cannot listen on {address}: {cause}"))
}

/// One role's socket and user agent.
pub struct Endpoint {
    pub context: Rc<RunContext>,
    pub role: Role,
    /// The address in Via and Contact.
    pub address: SocketAddr,
    pub driver: SocketDriver<UserAgent>,
    /// The incoming calls that a case has taken.
    pub(super) taken: RefCell<HashSet<Handle>>,
}

impl Endpoint {
    /// Listens on `address`, or on a fresh port if that has none. `peer` decides what a wildcard stands for.
    pub fn open(
        context: &Rc<RunContext>,
        role: Role,
        address: SocketAddr,
        peer: SocketAddr,
        settings: &RoleSettings,
    ) -> FlowResult<Rc<Self>> {
        let sockets = context.sockets(address).map_err(|error| cannot_listen(role, address, &error))?;
        Self::on(context, role, sockets, peer, settings)
    }

    pub(super) fn on(
        context: &Rc<RunContext>,
        role: Role,
        mut sockets: Sockets,
        peer: SocketAddr,
        settings: &RoleSettings,
    ) -> FlowResult<Rc<Self>> {
        let (lab, address) = (&context.lab, sockets.local);
        let ip = if address.ip().is_unspecified() { RunContext::address_towards(peer)? } else { address.ip() };
        let start = || {
            let own = settings.advertised(SocketAddr::new(ip, sockets.local.port()));
            let end = match role {
                Role::Ue => lab.subscriber.keys().map(SecAgreeRole::Ue),
                Role::Core => Some(SecAgreeRole::Pcscf { is_strict: false }),
                _ => None,
            };
            let agreement = match end {
                Some(end) if lab.signalling.ipsec => {
                    Some(SecAgree::new(end, lab.signalling.suites(), ip, own, sockets.protect(ip)?))
                }
                _ => None,
            };
            // A P-CSCF follows its handset.
            let preference = if role == Role::Core { Preference::Udp } else { lab.signalling.transport };
            let is_access = role == Role::Core || agreement.is_some();
            let transport_layer = TransportLayer::new(preference, role != Role::Ue, agreement);
            let profile = Profile {
                settings: settings.clone(),
                credentials: (role == Role::Ue).then(|| Credentials::of(lab)),
                more_options: if is_access { &["sec-agree", "path", "gruu"] } else { &[] },
                keeps_to_peer: is_access,
                ends_stray_calls: context.is_fuzzing.get(),
                centres: lab.centres.clone(),
                is_application_server: role == Role::Psap && lab.declared.third_party_register,
                ..Profile::new(own, lab.timers, lab.guard())
            };
            SocketDriver::start(
                sockets,
                transport_layer,
                UserAgent::new(profile, Instant::now()),
                &context.resolver,
                &context.recorder,
                Some(role),
            )
        };
        let driver = start().map_err(|error| cannot_listen(role, address, &error))?;
        let address = driver.get().ua.profile.address;
        Ok(Rc::new(Self { context: context.clone(), role, address, driver, taken: RefCell::default() }))
    }

    /// Makes a UE's endpoint as it was when it was opened, for the next case. Its port and connections stay.
    pub(super) fn renew(&self) {
        let lab = &self.context.lab;
        self.driver.withhold(|_| false);
        self.set_deviation(None);
        self.driver.prefer(lab.signalling.transport);
        self.driver.forget_associations();
        self.driver.act(|agent| {
            agent.ua.profile.credentials = Some(Credentials::of(lab));
            agent.give_up_requests();
        });
    }

    pub fn set_deviation(&self, deviation: Option<Deviation>) {
        crate::faults::inject(&self.driver, &self.context.lab, deviation);
    }

    /// Does something wrong or unusual from now on, and notes that for the rules.
    pub fn inject(&self, deviation: Deviation) {
        self.context.recorder.note(EventKind::Provoking(deviation));
        self.set_deviation(Some(deviation));
    }

    /// What the Contact of a role that keeps to TCP has after its address.
    pub fn transport_param(&self) -> &'static str {
        if self.driver.preference() == Preference::Tcp { ";transport=tcp" } else { "" }
    }

    /// Makes the lab's changes to a request that starts something.
    pub fn edit(&self, builder: &mut MessageBuilder) {
        self.driver.get().ua.profile.settings.edit(builder);
    }

    /// Sends a request outside any dialog, and waits for its final response.
    pub async fn request(&self, builder: MessageBuilder, to: SocketAddr) -> FlowResult<Arc<Message>> {
        let what = format!("answer to {} from {to}", builder.method());
        let handle = self.driver.act(|agent| agent.request(builder, to));
        let end = || {
            let agent = self.driver.get();
            let error = agent.transport_error(handle).map(|cause| Err(Abort::Timeout(format!("no {what}: {cause}"))));
            agent.outcome(handle).cloned().map(Ok).or(error)
        };
        self.context.expect(&what, end).await?
    }

    /// Voice ports of our own, so that the target's media goes nowhere else.
    pub fn voice(&self) -> FlowResult<(Media, MediaPorts)> {
        let local = SocketAddr::new(self.driver.local().ip(), 0);
        let bound = MediaPorts::bind(local.ip()).and_then(|ports| Ok((ports.rtp.local_addr()?.port(), ports)));
        let (port, ports) = bound.map_err(|error| cannot_listen(self.role, local, &error))?;
        let mut media = Media::new(SocketAddr::new(self.address.ip(), port));
        if self.context.lab.declared.media_path == Some(MediaPath::None) {
            media.turn_rtcp_off();
        }
        Ok((media, ports))
    }

    /// Media and ports that many calls can share, since nothing is sent in them.
    pub fn silent_voice(&self) -> FlowResult<(Media, MediaPorts)> {
        let (mut media, ports) = self.voice()?;
        media.turn_rtcp_off();
        Ok((media, ports))
    }
}
