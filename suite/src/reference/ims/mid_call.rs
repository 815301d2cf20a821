//! What the proxy does to the requests within a call, and to the media that either end offers.

use std::time::Instant;

use super::body_edits::{remove_position, replace_in_body};
use super::fault::Fault;
use super::habit::Habit;
use super::registrar::Binding;
use super::sdp_edits::{self, with_port_of};
use super::setting::Setting;
use crate::ims::access;
use crate::sip::{Message, MessageBuilder, unique};

pub enum Treatment {
    Relay,
    Drop,
    Reply(u16),
    /// The other end gets a BYE in its place.
    Release,
}

/// Who has sent a request within a call.
pub struct Sender<'a> {
    pub is_psap: bool,
    /// The registration of the UE at either end.
    pub binding: Option<&'a Binding>,
}

pub fn treatment(setting: &Setting, request: &Message, sender: &Sender, now: Instant) -> Treatment {
    let is_refresh = (request.is("INVITE") || request.is("UPDATE")) && !request.lists("Require", "precondition");
    let holds = request.sdp().and_then(|offer| offer.audio()).is_some_and(|voice| voice.direction() == "sendonly");
    if is_refresh && holds && !sender.is_psap && setting.does(Habit::RefusesHold) {
        return Treatment::Reply(488);
    }
    match (setting.fault, request.method().unwrap_or("")) {
        (Some(Fault::DropsAck), "ACK") | (Some(Fault::DropsUpdate), "UPDATE") | (Some(Fault::DropsInfo), "INFO") => {
            Treatment::Drop
        }
        (Some(Fault::DropsLaterAck), "ACK") if request.cseq().is_some_and(|(sequence, _)| sequence > 1) => {
            Treatment::Drop
        }
        (Some(Fault::AbsorbsBye), "BYE") => Treatment::Reply(200),
        (Some(Fault::AbsorbsUpdate), "UPDATE") if is_refresh => Treatment::Reply(200),
        (Some(Fault::LateRecall), "INVITE") if request.has("Reason") => Treatment::Reply(200),
        _ if !is_refresh => Treatment::Relay,
        (Some(Fault::DropsPsapOffer), _) if sender.is_psap => Treatment::Drop,
        (Some(Fault::RefusesRefresh), _) if !sender.is_psap => Treatment::Reply(481),
        (Some(Fault::ReleasesAtRefresh), _) if !sender.is_psap => Treatment::Release,
        (Some(Fault::ForgetsGruu), _) if request.uri().contains(";gr=") => Treatment::Reply(481),
        (Some(Fault::ForgetsAtRegister), _) if sender.binding.is_some_and(|own| own.is_refreshed) => {
            Treatment::Reply(481)
        }
        (Some(Fault::EndsAtExpiry), _) if sender.binding.is_some_and(|own| own.expires <= now) => Treatment::Reply(481),
        _ => Treatment::Relay,
    }
}

/// A BYE in the dialog of `request`, and in its direction.
pub fn bye_for(setting: &Setting, request: &Message) -> MessageBuilder {
    let mut bye = MessageBuilder::request("BYE", request.uri())
        .with("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", setting.address, unique()))
        .with("CSeq", format!("{} BYE", request.cseq().map_or(1, |(sequence, _)| sequence)));
    for name in ["Max-Forwards", "From", "To", "Call-ID"] {
        bye.copy(request, name);
    }
    bye
}

/// Edits a request within a call.
pub fn edit_request(setting: &Setting, received: &Message, request: &mut MessageBuilder) {
    match (setting.fault, request.method()) {
        (Some(Fault::StripsInfoPackage), _) => request.remove("Info-Package"),
        (Some(Fault::AckSequence), "ACK") => request.set("CSeq", "99 ACK"),
        (Some(Fault::EmptiesInfo), "INFO") => request.body.clear(),
        (Some(Fault::StripsNewLocation), _) => remove_position(received, request),
        (Some(Fault::StaleCell), "INVITE") => request.set(access::HEADER, setting.lab.home_access()),
        (Some(Fault::StaysOnHold), "INVITE" | "UPDATE") => replace_in_body(request, "a=sendrecv", "a=inactive"),
        (Some(Fault::StaleTarget), _) if let Some((_, host)) = received.uri().split_once('@') => {
            request.set_uri(&format!("sip:{host}"))
        }
        _ => {}
    }
    edit_offer(setting, received, request);
}

/// Edits the session that the first INVITE or a later request offers.
pub fn edit_offer(setting: &Setting, received: &Message, request: &mut MessageBuilder) {
    if let Some(interval) = received.header("Session-Expires") {
        let parameters = interval.trim_start_matches(|c: char| c.is_ascii_digit());
        let is_long = received.number::<u32>("Session-Expires") > Some(600);
        if setting.has(Fault::RaisesInterval) {
            request.set("Session-Expires", format!("7200{parameters}"));
        } else if setting.does(Habit::ShortensSession) && is_long {
            request.set("Session-Expires", format!("600{parameters}"));
        }
    }
    let change: fn(&str) -> String = match setting.fault {
        Some(Fault::DropsStream) => sdp_edits::voice_only,
        Some(Fault::ClosesText) => |offer| with_port_of("text", offer, 0),
        Some(Fault::ClosesVideo) => |offer| with_port_of("video", offer, 0),
        Some(Fault::StripsTones) => |offer| offer.replace(" 111 110\r\n", "\r\n"),
        _ => return,
    };
    if let Some(offer) = sdp_edits::text_of(received) {
        replace_in_body(request, &offer, &change(&offer));
    }
}

/// Edits the answer to any offer.
pub fn edit_answer(setting: &Setting, response: &mut MessageBuilder) {
    match setting.fault {
        Some(Fault::IgnoresHold) => replace_in_body(response, "a=recvonly", "a=sendrecv"),
        Some(Fault::StripsInterval) => response.remove("Session-Expires"),
        Some(Fault::MisdirectsText) => {
            response.body = with_port_of("text", &String::from_utf8_lossy(&response.body), 9).into_bytes()
        }
        Some(Fault::RenumbersTones) => {
            for (old, new) in [(" 111\r", " 101\r"), ("rtpmap:111", "rtpmap:101"), ("fmtp:111", "fmtp:101")] {
                replace_in_body(response, old, new);
            }
        }
        _ => {}
    }
}
