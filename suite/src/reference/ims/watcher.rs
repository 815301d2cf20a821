//! The MSC's subscription to the subscriber's registration, for the proposed CS to PS transfer.

use std::net::SocketAddr;

use super::fault::Fault;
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

    /// The next NOTIFY and its address. One that reports a registration ends the subscription.
    pub fn notify(&mut self, setting: &Setting, is_registered: bool) -> (MessageBuilder, SocketAddr) {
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
        .with("Subscription-State", if is_registered { "terminated;reason=noresource" } else { "active;expires=60" });
        if is_registered && !setting.has(Fault::NoManagementUri) {
            notify.add("Feature-Caps", format!("*;+g.3gpp.atcf-mgmt-uri=\"<sip:atcf@{}>\"", setting.eatf));
        }
        let (aor, state) = (setting.lab.impu(), if is_registered { "active" } else { "init" });
        let body = format!(
            "<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" version=\"{}\" state=\"full\"><registration aor=\"{aor}\" id=\"1\" state=\"{state}\"/></reginfo>",
            self.notified - 1
        );
        notify.set_body("application/reginfo+xml", body);
        (notify, self.subscribe.source)
    }
}
