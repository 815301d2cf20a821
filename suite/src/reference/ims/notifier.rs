//! Who is told of a registration: the UE and the MSC by NOTIFY, and an application server by a third-party REGISTER.

use std::net::SocketAddr;

use super::fault::Fault;
use super::registrar::Registrar;
use super::setting::Setting;
use super::watcher::Watcher;
use crate::ims::contact;
use crate::sip::MessageBuilder;
use crate::stack::{Incoming, unique};

type Request = (MessageBuilder, SocketAddr);

#[derive(Default)]
pub struct Notifier {
    msc: Option<Watcher>,
    /// The latest UE that has subscribed.
    ue: Option<Watcher>,
}

fn third_party_register(setting: &Setting) -> Request {
    let register = MessageBuilder::request("REGISTER", &format!("sip:{}", setting.psap))
        .with("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", setting.address, unique()))
        .with("Max-Forwards", 70)
        .with("From", format!("<sip:{}>;tag={}", setting.scscf(), unique()))
        .with("To", setting.sip_identity())
        .with("Call-ID", unique())
        .with("CSeq", "1 REGISTER")
        .with("Contact", format!("<sip:{}>", setting.scscf()))
        .with("Expires", 3600);
    (register, setting.psap)
}

impl Notifier {
    /// Returns the 200, and the first NOTIFY.
    pub fn subscribe(
        &mut self,
        setting: &Setting,
        registrar: &Registrar,
        request: Incoming,
    ) -> (MessageBuilder, Request) {
        let is_ue = registrar.binding_at(request.source).is_some();
        let (mut watcher, ok) = Watcher::accept(setting, request);
        let notify = if is_ue { watcher.notify_ue(setting, registrar) } else { watcher.notify_msc(setting, false) };
        *if is_ue { &mut self.ue } else { &mut self.msc } = Some(watcher);
        (ok, notify)
    }

    /// The requests that a REGISTER causes which has been granted.
    pub fn after(&mut self, setting: &Setting, registrar: &Registrar, register: &Incoming) -> Vec<Request> {
        let message = &register.message;
        let Some(contact) = message.address("Contact") else { return Vec::new() };
        let (is_emergency, is_removal) = (contact::is_emergency(contact), message.expiry(contact) == Some(0));
        let mut requests = Vec::new();
        if !is_emergency
            && !setting.has(Fault::MscUninformed)
            && let Some(mut msc) = self.msc.take()
        {
            requests.push(msc.notify_msc(setting, true));
        }
        self.ue.take_if(|ue| registrar.binding_at(ue.address()).is_none_or(|binding| binding.is_emergency));
        if let Some(ue) = &mut self.ue
            && (ue.address() == register.source || (is_emergency && setting.has(Fault::NotifiesEmergency)))
        {
            requests.push(ue.notify_ue(setting, registrar));
        }
        let is_told = !is_emergency || setting.has(Fault::ThirdPartyForEmergency);
        if setting.lab.declared.third_party_register && is_told && !is_removal {
            requests.push(third_party_register(setting));
        }
        requests
    }
}
