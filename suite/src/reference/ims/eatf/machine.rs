//! The EATF's user agent: it takes each new INVITE as a call to anchor, or as the transfer of one.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use super::anchor::{Anchor, Legs};
use crate::ims::Imei;
use crate::reference::ims::body_edits::replace_in_body;
use crate::reference::ims::fault::Fault;
use crate::reference::ims::habit::Habit;
use crate::reference::ims::relay::Relay;
use crate::reference::ims::setting::Setting;
use crate::reference::ims::{forward, sdp_edits};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::stack::{Handle, Machine, Offers, Profile, Transactions, UserAgent, unique};

/// The fields that the new INVITE takes over.
const PASSED_ON: [&str; 14] = [
    "Attestation-Info",
    "Origination-Id",
    "Call-Info",
    "Recv-Info",
    "P-Asserted-Identity",
    "P-Preferred-Identity",
    "P-Access-Network-Info",
    "Cellular-Network-Info",
    "Geolocation",
    "Geolocation-Routing",
    "Resource-Priority",
    "Supported",
    "Accept",
    "Content-Type",
];

pub struct Eatf {
    setting: Rc<Setting>,
    agent: UserAgent,
    anchors: Vec<Anchor>,
    /// The latest session that has been looked at.
    known: Option<Handle>,
    now: Instant,
}

impl Eatf {
    pub fn new(setting: Rc<Setting>, now: Instant) -> Self {
        let mut agent = UserAgent::new(Profile::new(setting.eatf, setting.timers(), setting.lab.guard()), now);
        agent.changed = Some(Vec::new());
        Self { agent, setting, anchors: Vec::new(), known: None, now }
    }

    fn step(&mut self) {
        let new: Vec<_> = self
            .agent
            .sessions()
            .rev()
            .take_while(|(handle, _)| Some(*handle) > self.known)
            .filter(|(_, session)| session.is_incoming())
            .map(|(handle, session)| (handle, session.invite.clone()))
            .collect();
        for (handle, invite) in new.into_iter().rev() {
            self.known = Some(handle);
            self.agent.act(handle, |session, _| session.offers = Offers::Held(Vec::new()));
            if self.is_transfer(&invite) { self.transfer(handle, &invite) } else { self.anchor(handle, &invite) }
        }
        // Only the calls with news are stepped. With hundreds of calls up, stepping all for each message takes seconds.
        let changed = self.agent.changed.take().unwrap_or_default();
        self.anchors.retain_mut(|anchor| {
            !anchor.has_news(&changed, self.now) || anchor.step(&self.setting, &mut self.agent, self.now)
        });
        self.agent.changed = Some(Vec::new());
        if self.anchors.is_empty() && self.agent.is_idle() {
            self.agent.forget_ended();
        }
    }

    fn is_transfer(&self, invite: &Message) -> bool {
        let is_strict = self.setting.has(Fault::StrictNumber) && invite.uri().contains('-');
        let is_number = self.setting.is_e_stn_sr(invite.uri()) && !is_strict;
        (is_number || Uri::same_text(invite.uri(), &self.setting.sti_rsr())) && !self.setting.has(Fault::SecondCall)
    }

    fn anchor(&mut self, access: Handle, received: &Message) {
        let setting = &self.setting;
        let mut invite = MessageBuilder::request("INVITE", received.uri())
            .with("Max-Forwards", 70)
            .with("Route", format!("<sip:psap@{};lr>", setting.psap))
            .with("From", format!("<{}>;tag={}", received.address("From").map_or("", |from| from.uri), unique()))
            .with("To", received.header("To").unwrap_or(""))
            .with("Call-ID", unique())
            .with("CSeq", "1 INVITE")
            .with(
                "Contact",
                format!(
                    "<sip:eatf@{}>{}",
                    setting.eatf,
                    received.address("Contact").map_or("", |contact| contact.params.0)
                ),
            );
        for name in PASSED_ON {
            invite.copy(received, name);
        }
        invite.body = received.body().to_vec();
        if setting.has(Fault::ThroughScscf) {
            invite.add("Record-Route", format!("<sip:{};lr>", setting.scscf()));
        }
        if setting.does(Habit::HidesImei) {
            forward::remove_imei(received, &mut invite);
        }
        let relay = if setting.does(Habit::MediaRelay) { Relay::start(setting.eatf.ip()).ok() } else { None };
        if let Some((relay, offer)) = relay.as_ref().zip(sdp_edits::text_of(received)) {
            replace_in_body(&mut invite, &offer, &relay.towards_psap(&offer));
        }
        let remote = self.agent.call(invite, setting.psap, None);
        if let Some(priority) = received.header("Resource-Priority") {
            self.agent.act(remote, |session, _| session.fields.push(("Resource-Priority", priority.to_owned())));
        }
        let sent = self.agent.session(remote).and_then(|session| sdp_edits::text_of(&session.invite));
        self.anchors.push(Anchor::new(Legs { access, remote }, received, sent.unwrap_or_default(), relay));
    }

    fn transfer(&mut self, leg: Handle, invite: &Message) {
        let (imei, to_ps) = (Imei::of(invite), !self.setting.is_e_stn_sr(invite.uri()));
        let may_move = |anchor: &&mut Anchor| !to_ps || anchor.has_subscriber || self.setting.has(Fault::MovesLimited);
        let mut anchors = self.anchors.iter_mut().filter(may_move);
        let found = match self.setting.fault {
            Some(Fault::MovesLatest) => anchors.next_back(),
            Some(Fault::NoTransferToPs) if to_ps => None,
            _ => anchors.rfind(|anchor| imei.is_some() && anchor.imei == imei),
        };
        let has_begun = match found {
            Some(anchor) => {
                anchor.can_move(&self.setting, &self.agent, invite)
                    && anchor.begin_transfer(&self.setting, leg, invite, self.now)
            }
            None => false,
        };
        if !has_begun {
            let status = if self.setting.has(Fault::RefusesWith404) { 404 } else { 480 };
            self.agent.act(leg, |session, ua| session.refuse(ua, status));
            self.agent.dismiss(leg);
        }
    }
}

impl Machine for Eatf {
    fn advance(&mut self, now: Instant) {
        self.now = now;
        self.agent.advance(now);
        self.step();
    }

    fn receive(&mut self, message: Arc<Message>, source: SocketAddr) {
        self.agent.receive(message, source);
        self.step();
    }

    fn deadline(&self) -> Option<Instant> {
        self.anchors.iter().filter_map(Anchor::deadline).chain(self.agent.deadline()).min()
    }

    fn on_transport_error(&mut self, request: &Message, cause: &str) {
        self.agent.on_transport_error(request, cause);
        self.step();
    }

    fn transactions(&mut self) -> &mut Transactions {
        self.agent.transactions()
    }
}
