//! One subscription to the subscriber's registration: the UE's, or the MSC's for the proposed CS to PS transfer.

use std::net::SocketAddr;

use super::fault::Fault;
use super::registrar::Registrar;
use super::setting::Setting;
use crate::sip::MessageBuilder;
use crate::stack::{Incoming, unique};

pub struct Watcher {
    subscribe: Incoming,
    tag: String,
    notified: u32,
}

impl Watcher {
    /// Returns the watcher and the 200 for it.
    pub fn accept(setting: &Setting, subscribe: Incoming) -> (Self, MessageBuilder) {
        let tag = unique();
        let ok =
            subscribe.response(200, &tag).with("Expires", 60).with("Contact", format!("<sip:{}>", setting.address));
        (Self { subscribe, tag, notified: 0 }, ok)
    }

    pub fn address(&self) -> SocketAddr {
        self.subscribe.source
    }

    /// One that reports a registration ends the subscription.
    pub fn notify_msc(&mut self, setting: &Setting, is_registered: bool) -> (MessageBuilder, SocketAddr) {
        let mut notify = self.notify(setting, if is_registered { "active" } else { "init" }, "");
        if is_registered {
            notify.set("Subscription-State", "terminated;reason=noresource");
        }
        if is_registered && !setting.has(Fault::NoManagementUri) {
            notify.add("Feature-Caps", format!("*;+g.3gpp.atcf-mgmt-uri=\"<sip:atcf@{}>\"", setting.eatf));
        }
        (notify, self.address())
    }

    pub fn notify_ue(&mut self, setting: &Setting, registrar: &Registrar) -> (MessageBuilder, SocketAddr) {
        let own = registrar.binding_at(self.address());
        let emergency = registrar.emergency().next().filter(|_| setting.has(Fault::ListsEmergency));
        let mut contacts = String::new();
        for (id, binding) in own.into_iter().chain(emergency).enumerate() {
            let uri = maud::html! { (binding.uri) }.into_string();
            contacts +=
                &format!("<contact id=\"{id}\" state=\"active\" event=\"registered\"><uri>{uri}</uri></contact>");
        }
        (self.notify(setting, "active", &contacts), self.address())
    }

    /// The next NOTIFY, for a registration in this state and with these `contact` elements.
    fn notify(&mut self, setting: &Setting, state: &str, contacts: &str) -> MessageBuilder {
        self.notified += 1;
        let request = &self.subscribe.message;
        let field = |name| request.header(name).unwrap_or("");
        let mut notify = MessageBuilder::request(
            "NOTIFY",
            request.address("Contact").map_or("sip:msc.invalid", |contact| contact.uri),
        )
        .with("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", setting.address, unique()))
        .with("Max-Forwards", 70)
        .with("From", format!("{};tag={}", field("To"), self.tag))
        .with("To", field("From"))
        .with("Call-ID", field("Call-ID"))
        .with("CSeq", format!("{} NOTIFY", self.notified))
        .with("Contact", format!("<sip:{}>", setting.address))
        .with("Event", "reg")
        .with("Subscription-State", "active;expires=60");
        let (aor, version) = (setting.lab.impu(), self.notified - 1);
        let body = format!(
            "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"{version}\" state=\"full\">\
             <registration aor=\"{aor}\" id=\"1\" state=\"{state}\">{contacts}</registration></reginfo>"
        );
        notify.set_body("application/reginfo+xml", body);
        notify
    }
}
