//! What P-CSCF and E-CSCF change in an emergency call (TS 24.229 5.2.1, 5.2.10, 5.11.2).

use super::body_edits::{remove_position, replace_in_body};
use super::centres::Centre;
use super::fault::Fault;
use super::habit::Habit;
use super::mid_call;
use super::policy::Emergency;
use super::sdp_edits::misdirected;
use super::setting::{SECOND_NUMBER, Setting};
use crate::ims::access::{self, Access, AccessInfo};
use crate::ims::shapes::has_broken_location;
use crate::ims::{Imei, ServiceUrn, ecall, location};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::stack::{Incoming, unique};

pub const ASSERTED: &str = "P-Asserted-Identity";
pub const PREFERRED: &str = "P-Preferred-Identity";
/// The number of the PSAP in the PSTN.
const PSTN_PSAP: &str = "tel:+15555550191";
const ROUTING_KEY: &str = "tel:+15555550171";
const STRANGER: &str = "tel:+15555550167";

pub fn prioritise(setting: &Setting, request: &mut MessageBuilder) {
    let is_left_out = setting.has(Fault::PriorityOnInviteAndBye) && !["INVITE", "BYE"].contains(&request.method());
    if !setting.has(Fault::NoResourcePriority) && !is_left_out {
        request.set("Resource-Priority", "esnet.1");
    }
}

fn misdirect_voice(setting: &Setting, builder: &mut MessageBuilder) {
    builder.body = misdirected(&String::from_utf8_lossy(&builder.body), setting.address.port()).into_bytes();
}

/// Edits a provisional response or a 2xx on its way to the UE.
pub fn towards_ue(setting: &Setting, request: &Incoming, response: &mut MessageBuilder) {
    let is_behind_nat = request.message.via().is_some_and(|via| via.sent_by.ip() != Some(request.source.ip()));
    if is_behind_nat && setting.lab.declared.nat_keep_alive && !setting.has(Fault::NoKeepValue) {
        response.edit("Via", |via| *via = via.replace(";keep;", ";keep=30;"));
    }
    name_the_service(setting, response);
    match setting.fault {
        Some(Fault::NoMedia | Fault::OneWayCall) => misdirect_voice(setting, response),
        Some(Fault::InactiveAnswer) => replace_in_body(response, "a=sendrecv", "a=inactive"),
        Some(Fault::ForeignCodec) => replace_in_body(response, "AMR-WB/16000", "G7221/16000"),
        Some(Fault::ChargingToUe) => response.add("P-Charging-Vector", format!("icid-value={}", unique())),
        Some(Fault::StripsCallInfo) => response.remove("Call-Info"),
        _ => {}
    }
    if setting.does(Habit::Renumbers) {
        for place in ["RTP/AVP ", "rtpmap:", "fmtp:"] {
            replace_in_body(response, &format!("{place}116"), &format!("{place}97"));
        }
    }
}

pub fn name_the_service(setting: &Setting, response: &mut MessageBuilder) {
    if !setting.has(Fault::NoAnswerNumber) {
        response.remove(PREFERRED);
        response.set(ASSERTED, format!("<tel:112;phone-context={}>", setting.lab.domain));
    }
}

impl Emergency {
    pub fn towards_psap(&self, setting: &Setting, received: &Message, invite: &mut MessageBuilder) {
        let in_pstn = setting.lab.declared.mgcf_services.iter().flatten().any(|service| *service == self.service);
        if setting.does(Habit::EmergencyNumberToMgcf) && self.service == ServiceUrn::sos() {
            let dialled = Uri::parse(received.uri()).ok().and_then(Uri::number);
            invite.set_uri(&format!("tel:{};phone-context=+1", dialled.as_deref().unwrap_or("112")));
        } else if in_pstn && !setting.has(Fault::UrnToMgcf) {
            invite.set_uri(PSTN_PSAP);
        } else if setting.does(Habit::PsapAsUri) {
            invite.set_uri("sip:psap@esinet.test");
        } else if !(self.was_number && setting.has(Fault::KeepsNumber)) {
            invite.set_uri(&self.service.to_string());
        }
        if in_pstn && !setting.has(Fault::RequiredPidf) {
            replace_in_body(invite, "Disposition: render\r\n", "Disposition: render;handling=optional\r\n");
        }
        invite.set("Route", self.centre.route(setting));
        if setting.has(Fault::NoPsapRoute) || (setting.does(Habit::BehindBorder) && self.centre != Centre::South) {
            invite.remove("Route");
        }
        if setting.has(Fault::OwnRoute) {
            invite.prepend("Route", format!("<sip:{};lr>", setting.address));
        }
        if setting.has(Fault::OwnRouteByName) {
            invite.prepend("Route", "<sip:ecscf.ims.test;lr>");
            invite.prepend("Record-Route", "<sip:ecscf.ims.test;lr>");
        }
        if setting.has(Fault::ChargingToPsap) || setting.does(Habit::BehindBorder) {
            invite.set("P-Charging-Vector", format!("icid-value={}", unique()));
        }
        if !setting.has(Fault::NoRecordRoute) {
            invite.prepend("Record-Route", setting.record_route(";emergency"));
        }
        if setting.has(Fault::NoMedia) {
            misdirect_voice(setting, invite);
        }
        if setting.has(Fault::CutsMsd)
            && let Some(msd) = received.part(ecall::MSD_TYPE)
            && let Some(start) = memchr::memmem::find(&invite.body, msd.content)
            && let Some(nul) = memchr::memchr(0, msd.content)
        {
            invite.body.drain(start + nul..start + msd.content.len());
        }
        if setting.has(Fault::StripsRecvInfo) {
            invite.remove("Recv-Info");
        }
        prioritise(setting, invite);
        self.assert_identity(setting, received, invite);
        mid_call::edit_offer(setting, received, invite);
        locate(setting, received, invite);
        self.regulate(setting, received, invite);
        match setting.fault.filter(|_| received.is("MESSAGE")) {
            Some(Fault::EmptiesMessage) => invite.body.clear(),
            Some(Fault::MessageFromStranger) => invite.add(ASSERTED, format!("<{STRANGER}>")),
            Some(Fault::MessageWithoutCell) => invite.remove(access::HEADER),
            _ => {}
        }
    }

    fn assert_identity(&self, setting: &Setting, received: &Message, invite: &mut MessageBuilder) {
        if !setting.has(Fault::TrustsAsserted) {
            invite.remove(ASSERTED);
        }
        if setting.has(Fault::StripsImei) {
            remove_imei(received, invite);
        }
        if let Some(imei) = Imei::of(received).filter(|_| setting.has(Fault::AltersImei)) {
            invite
                .edit("Contact", |contact| *contact = contact.replace(&imei.to_string(), &imei.sibling(7).to_string()));
        }
        if self.is_registered && !setting.has(Fault::KeepsPreferred) {
            invite.remove(PREFERRED);
        }
        if setting.does(Habit::RoutingKey) {
            return invite.set(ASSERTED, format!("<{ROUTING_KEY}>"));
        }
        if !self.is_registered {
            if setting.has(Fault::InventsIdentity) {
                invite.add(ASSERTED, format!("<{STRANGER}>"));
            }
            return;
        }
        let own = self.msisdn.as_ref().filter(|_| !setting.has(Fault::OneSubscriber));
        let (sip, tel) = setting.identities_of(own.unwrap_or(&setting.lab.subscriber.msisdn));
        let preferred = received.header(PREFERRED);
        let identities = match (setting.fault, preferred) {
            (Some(Fault::NoCallbackTel), _) => sip,
            (Some(Fault::NoSipIdentity), _) => tel,
            (Some(Fault::StrangerFirst), _) => format!("<{STRANGER}>, {sip}, {tel}"),
            (Some(Fault::SecondNumber), _) => format!("{sip}, <{SECOND_NUMBER}>"),
            _ if setting.does(Habit::TelOnly) => tel,
            _ if setting.does(Habit::NationalNumber) => {
                format!("{sip}, {}", tel.replace("+1", "").replace('>', ";phone-context=+1>"))
            }
            (Some(Fault::TrustsPreferred), Some(claim)) if claim.contains("tel:") => format!("{claim}, {sip}"),
            (_, Some(claim)) if claim == tel => format!("{tel}, {sip}"),
            _ => format!("{sip}, {tel}"),
        };
        invite.add(ASSERTED, identities);
    }
}

fn locate(setting: &Setting, received: &Message, invite: &mut MessageBuilder) {
    if !setting.has(Fault::KeepsForgedLocation) {
        invite.retain(access::HEADER, |entry| !AccessInfo::parse(entry).is_network_provided());
    }
    let given = AccessInfo::of_ue(received).and_then(|info| info.access());
    match (setting.fault, given.clone()) {
        (Some(Fault::StripsCell), _) => invite.remove(access::HEADER),
        (Some(Fault::TruncatesNcgi), Some(given)) if given.kind.starts_with("3GPP-NR") => {
            invite.set(access::HEADER, given.with_cell(|cell| cell.id.truncate(5)));
        }
        (Some(Fault::StripsGeolocation), _) => invite.remove(location::HEADER),
        (Some(Fault::StripsContentId), _) => replace_in_body(invite, "Content-ID:", "X-Was-ID:"),
        (Some(Fault::MovesPosition), _) => replace_in_body(invite, "<gml:pos>1", "<gml:pos>2"),
        (Some(Fault::DropsAltitude), _) => replace_in_body(invite, " 31.5</gml:pos>", " 0</gml:pos>"),
        (Some(Fault::DropsConfidence), _) => replace_in_body(invite, ">68</con:", ">95</con:"),
        (Some(Fault::DropsLeadingZeros), _) => replace_in_body(invite, "HNO>00", "HNO>"),
        (Some(Fault::ManglesText), _) => {
            invite.body = invite.body.iter().map(|byte| if byte.is_ascii() { *byte } else { b'?' }).collect()
        }
        (Some(Fault::FirstLocationOnly), _) if let Some(first) = received.values(location::HEADER).next() => {
            invite.set(location::HEADER, first)
        }
        _ => {}
    }
    match (setting.habit, given) {
        (Some(Habit::RemovesCell), _) => invite.remove(access::HEADER),
        (Some(Habit::VouchesForCell), Some(given)) => {
            return invite.set(access::HEADER, format!("{given};network-provided"));
        }
        (Some(Habit::RemovesPosition), _) => remove_position(received, invite),
        (Some(Habit::RemovesBadLocation), _) if has_broken_location(received) => remove_position(received, invite),
        _ => {}
    }
    // The network provides the cell where it last saw the UE, which differs from the one that the UE names.
    let last_seen = Access::e_utran(&setting.lab.home_plmn()).with_cell(|cell| cell.id = "00C0D02".into());
    match setting.fault {
        Some(Fault::NoNetworkLocation) => {}
        Some(Fault::PlacelessLocation) => invite.add(access::HEADER, "3GPP-E-UTRAN;network-provided"),
        _ => invite.add(access::HEADER, format!("3GPP-E-UTRAN;{};network-provided", last_seen.point)),
    }
}

/// Removes the IMEI in `received` from the Contact of the INVITE that is forwarded.
pub(super) fn remove_imei(received: &Message, onward: &mut MessageBuilder) {
    if let Some(imei) = Imei::of(received) {
        let contact = onward.build().header("Contact").unwrap_or("").replace(&imei.instance_param(), "");
        onward.set("Contact", contact);
    }
}
