//! The P-CSCF's checks against what a PCRF would report: the lab's subscriber, with its handsets (TS 24.229 5.2.10.1).

use super::fault::Fault;
use super::setting::Setting;
use crate::ims::Imei;
use crate::sip::Message;

/// Each of the handsets that a command counts through passes.
fn is_known_handset(setting: &Setting, request: &Message) -> bool {
    Imei::of(request) != Some(setting.lab.foreign_imei())
}

pub fn refuses_unregistered(setting: &Setting, invite: &Message) -> bool {
    setting.lab.declared.pcrf_checks_imei && !is_known_handset(setting, invite) && !setting.has(Fault::PcrfAnyImei)
}

pub fn refuses_registration(setting: &Setting, register: &Message) -> bool {
    let has_imsi = register.address("To").is_some_and(|to| setting.lab.has_imsi_as_user(to.uri));
    let is_subscriber = has_imsi && is_known_handset(setting, register);
    !is_subscriber && !setting.has(Fault::GibaUnverified)
}

/// The value of P-Associated-URI.
pub fn identities(setting: &Setting) -> String {
    let (sip, tel) = (setting.sip_identity().replace('>', ";user=phone>"), setting.tel_identity());
    if setting.has(Fault::GibaTelFirst) { format!("{tel}, {sip}") } else { format!("{sip}, {tel}") }
}
