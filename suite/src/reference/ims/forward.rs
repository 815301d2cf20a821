//! What P-CSCF and E-CSCF change in an emergency call (TS 24.229 5.2.1, 5.2.10, 5.11.2).

use super::eatf::sdp::misdirected;
use super::policy::Emergency;
use super::{Fault, Setting};
use crate::ims::access::{self, Access, AccessInfo};
use crate::ims::{Imei, ecall, location};
use crate::sip::{Draft, Message};

const ASSERTED: &str = "P-Asserted-Identity";
const PREFERRED: &str = "P-Preferred-Identity";
/// The number of the PSAP in the PSTN.
const PSTN_PSAP: &str = "tel:+15555550191";

pub fn prioritise(setting: &Setting, request: &mut Draft) {
    if !setting.has(Fault::NoResourcePriority) {
        request.set("Resource-Priority", "esnet.1");
    }
}

fn misdirect_voice(setting: &Setting, draft: &mut Draft) {
    draft.body = misdirected(&String::from_utf8_lossy(&draft.body), setting.address.port()).into_bytes();
}

/// Edits a provisional response or a 2xx on its way to the UE.
pub fn towards_ue(setting: &Setting, response: &mut Draft) {
    name_the_service(setting, response);
    match setting.fault {
        Some(Fault::NoMedia | Fault::OneWayCall) => misdirect_voice(setting, response),
        Some(Fault::InactiveAnswer) => replace_in_body(response, "a=sendrecv", "a=inactive"),
        Some(Fault::ForeignCodec) => replace_in_body(response, "AMR-WB/16000", "EVS/16000"),
        Some(Fault::StripsCallInfo) => response.remove("Call-Info"),
        _ => {}
    }
}

pub fn name_the_service(setting: &Setting, response: &mut Draft) {
    if !setting.has(Fault::NoAnswerNumber) {
        response.remove(PREFERRED);
        response.set(ASSERTED, format!("<tel:112;phone-context={}>", setting.lab.domain));
    }
}

fn replace_in_body(invite: &mut Draft, old: &str, new: &str) {
    if let Some(at) = memchr::memmem::find(&invite.body, old.as_bytes()) {
        invite.body.splice(at..at + old.len(), new.bytes());
    }
}

impl Emergency {
    pub fn towards_psap(&self, setting: &Setting, received: &Message, invite: &mut Draft) {
        let in_pstn = setting.lab.declared.mgcf_services.iter().flatten().any(|service| *service == self.service);
        if in_pstn && !setting.has(Fault::UrnToMgcf) {
            invite.set_uri(PSTN_PSAP);
        } else if !(self.was_number && setting.has(Fault::KeepsNumber)) {
            invite.set_uri(&self.service.to_string());
        }
        if in_pstn && !setting.has(Fault::RequiredPidf) {
            replace_in_body(invite, "Disposition: render\r\n", "Disposition: render;handling=optional\r\n");
        }
        invite.set("Route", format!("<sip:psap@{};lr>", setting.psap));
        if !setting.has(Fault::NoRecordRoute) {
            invite.prepend("Record-Route", format!("<sip:{};lr;emergency>", setting.address));
        }
        if setting.has(Fault::NoMedia) {
            misdirect_voice(setting, invite);
        }
        if let Some(msd) = received.part(ecall::MSD_TYPE).filter(|_| setting.has(Fault::CutsMsd)) {
            let cut = memchr::memmem::find(&invite.body, msd.content).zip(memchr::memchr(0, msd.content));
            cut.into_iter().for_each(|(start, nul)| drop(invite.body.drain(start + nul..start + msd.content.len())));
        }
        if setting.has(Fault::StripsRecvInfo) {
            invite.remove("Recv-Info");
        }
        prioritise(setting, invite);
        self.assert_identity(setting, received, invite);
        locate(setting, received, invite);
    }

    fn assert_identity(&self, setting: &Setting, received: &Message, invite: &mut Draft) {
        if !setting.has(Fault::TrustsAsserted) {
            invite.remove(ASSERTED);
        }
        if let Some(imei) = Imei::of(received).filter(|_| setting.has(Fault::StripsImei)) {
            invite.set("Contact", received.header("Contact").unwrap_or("").replace(&imei.instance_param(), ""));
        }
        if !self.is_registered {
            if setting.has(Fault::InventsIdentity) {
                invite.add(ASSERTED, setting.tel_identity());
            }
            return;
        }
        let (sip, tel) = (setting.sip_identity(), setting.tel_identity());
        let preferred = received.header(PREFERRED);
        let identities = match (setting.fault, preferred) {
            (Some(Fault::NoCallbackTel), _) => sip,
            (Some(Fault::NoSipIdentity), _) => tel,
            (Some(Fault::TrustsPreferred), Some(claim)) if claim.contains("tel:") => format!("{claim}, {sip}"),
            (_, Some(claim)) if claim == tel => format!("{tel}, {sip}"),
            _ => format!("{sip}, {tel}"),
        };
        invite.remove(PREFERRED);
        invite.add(ASSERTED, identities);
    }
}

fn locate(setting: &Setting, received: &Message, invite: &mut Draft) {
    if !setting.has(Fault::KeepsForgedLocation) {
        invite.retain(access::HEADER, |entry| !AccessInfo::parse(entry).is_network_provided());
    }
    let own = AccessInfo::of_ue(received).and_then(|info| info.access());
    match (setting.fault, own) {
        (Some(Fault::StripsCell), _) => invite.remove(access::HEADER),
        (Some(Fault::TruncatesNcgi), Some(own)) if own.kind.starts_with("3GPP-NR") => {
            invite.set(access::HEADER, own.with_cell(|cell| cell.id.truncate(5)));
        }
        (Some(Fault::StripsGeolocation), _) => invite.remove(location::HEADER),
        (Some(Fault::StripsContentId), _) => replace_in_body(invite, "Content-ID:", "X-Was-ID:"),
        (Some(Fault::MovesPosition), _) => replace_in_body(invite, "<gml:pos>1", "<gml:pos>2"),
        _ => {}
    }
    if !setting.has(Fault::NoNetworkLocation) {
        let known = Access { kind: "3GPP-E-UTRAN".to_owned(), ..Access::e_utran(&setting.lab.home_plmn()) };
        invite.add(access::HEADER, format!("{known};network-provided"));
    }
}
