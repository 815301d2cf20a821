//! The `reg` event of a handset's normal registration (RFC 3680, TS 24.229 5.4.2.1).

use std::net::SocketAddr;

use maud::html;

use super::registrar::Registrar;
use crate::ims::contact;
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Incoming, unique};

/// The longest subscription, in seconds. It outlasts the registration.
const LONGEST: u32 = 7200;

struct Subscription {
    call_id: String,
    tag: String,
    /// How many NOTIFYs it has had.
    notified: u32,
}

/// It keeps the latest subscription, since a handset has one.
#[derive(Default)]
pub struct Notifier {
    subscription: Option<Subscription>,
}

/// The whole state: each identity of the registration that `grant` has made, with its one contact.
fn reginfo(grant: &Message, seconds_left: u64, version: u32) -> String {
    let Some(contact) = grant.address("Contact") else { return String::new() };
    let document = html! {
        reginfo xmlns="urn:ietf:params:xml:ns:reginfo" xmlns:gr="urn:ietf:params:xml:ns:gruuinfo" version=(version) state="full" {
            @for (at, identity) in grant.addresses("P-Associated-URI").enumerate() {
                registration aor=(identity.uri) id={ "r" (at) } state="active" {
                    contact id={ "c" (at) } state="active" event=(if at == 0 { "registered" } else { "created" }) expires=(seconds_left) {
                        uri { (contact.uri) }
                        @if let Some(instance) = contact.params.get("+sip.instance").and_then(|param| param.value) {
                            unknown-param name="+sip.instance" { (instance) }
                        }
                        @if let Some(gruu) = contact.params.value("pub-gruu") {
                            gr:pub-gruu uri=(gruu) {}
                        }
                    }
                }
            }
        }
    };
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n{}\r\n", document.into_string())
}

impl Notifier {
    /// The response to a SUBSCRIBE, and the NOTIFY that follows a 200. `address` is the one that the P-CSCF advertises.
    pub fn subscribe(
        &mut self,
        registrar: &Registrar,
        address: SocketAddr,
        request: &Incoming,
    ) -> (MessageBuilder, Option<MessageBuilder>) {
        let message = &request.message;
        let refusal = |status| (request.response(status, &unique()), None);
        // An emergency registration has no such event (TS 24.229 5.1.6.3).
        if !message.lists("Event", "reg") || contact::is_emergency_in(message) {
            return refusal(489);
        }
        let (Some((grant, seconds_left)), Some(target)) = (registrar.normal_grant(), message.address("Contact")) else {
            return refusal(403);
        };
        if message.tag_of_to().is_none() {
            self.subscription =
                Some(Subscription { call_id: message.call_id().to_owned(), tag: unique(), notified: 0 });
        }
        let Some(subscription) = self.subscription.as_mut().filter(|own| own.call_id == message.call_id()) else {
            return refusal(481);
        };

        let seconds = message.number("Expires").map_or(LONGEST, |asked: u32| asked.min(LONGEST));
        let own_contact = format!("<sip:{address}>");
        let ok = request.response(200, &subscription.tag).with("Expires", seconds).with("Contact", &own_contact);
        let state =
            if seconds == 0 { "terminated;reason=timeout".to_owned() } else { format!("active;expires={seconds}") };
        let mut notify = MessageBuilder::request("NOTIFY", target.uri)
            .with("Max-Forwards", 70)
            .with("From", ok.get("To").unwrap_or(""))
            .with("To", message.header("From").unwrap_or(""))
            .with("Call-ID", message.call_id())
            .with("CSeq", format!("{} NOTIFY", subscription.notified + 1))
            .with("Contact", own_contact)
            .with("Event", message.header("Event").unwrap_or("reg"))
            .with("Subscription-State", state);
        notify.set_body("application/reginfo+xml", reginfo(grant, seconds_left, subscription.notified));
        subscription.notified += 1;
        (ok, Some(notify))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_state_lists_each_identity_and_keeps_the_contact_as_text() {
        let register = MessageBuilder::request("REGISTER", "sip:ims.test").build();
        let grant = MessageBuilder::response(&register, 200, "x")
            .with("Contact", "<sip:a&b@127.0.0.1>;+sip.instance=\"<urn:gsma:imei:1>\";pub-gruu=\"sip:a@ims.test;gr=1\"")
            .with("P-Associated-URI", "<sip:a@ims.test>, <tel:+15555550100>");
        let text = reginfo(&grant.build(), 60, 0);
        let document = roxmltree::Document::parse(&text).unwrap();
        let named = |name| document.descendants().filter(move |node| node.tag_name().name() == name);
        let identities = Vec::from_iter(named("registration").filter_map(|node| node.attribute("aor")));
        assert_eq!(identities, ["sip:a@ims.test", "tel:+15555550100"]);
        assert_eq!(named("uri").next().unwrap().text(), Some("sip:a&b@127.0.0.1"));
        assert_eq!(named("pub-gruu").next().unwrap().attribute("uri"), Some("sip:a@ims.test;gr=1"));
    }
}
