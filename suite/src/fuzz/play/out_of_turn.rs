//! The messages that an input may send where its flow has none: a `UE CANCEL` against a 200, a `PSAP 486` after one.

use std::sync::Arc;

use super::leg::Leg;
use crate::sip::stream::METHODS;
use crate::sip::{Message, MessageBuilder, sdp, unique};
use crate::stack::{Machine, Session, Transmit, hop_request};
use crate::trace::Role;

/// One more transfer of the call.
pub const TRANSFER: &str = "MSC transfer";
/// The first INVITE once more, as if by another path (RFC 3261 8.2.2.2).
const MERGED: &str = "merged INVITE";
/// A method that no RFC defines.
const UNKNOWN: &str = "RESCUE";
/// A 200 with another To tag, as from a fork.
const FORKED: &str = "forked 200";
const RESPONSES: [&str; 11] = ["100", "180", "183", "199", "200", FORKED, "302", "486", "487", "500", "603"];

/// What the sender is called in a change.
pub fn name_of(role: Role) -> String {
    if role == Role::Core { "network".to_owned() } else { role.to_string() }
}

/// All that a caller or a callee can send.
pub fn messages(is_callee: bool) -> Vec<&'static str> {
    let own: &[&str] = if is_callee { &RESPONSES } else { &[MERGED] };
    [&METHODS[..], &[UNKNOWN], own].concat()
}

/// Whether a call may be over after the message that this text names.
pub fn ends_call(text: &str) -> bool {
    let last = text.rsplit(' ').next().unwrap_or(text);
    ["BYE", "CANCEL"].contains(&last) || last.parse::<u16>().is_ok_and(|status| status >= 200)
}

pub fn is_known(text: &str) -> bool {
    let Some((sender, what)) = text.split_once(' ') else { return false };
    let is_role = [Role::Ue, Role::Psap, Role::Msc, Role::Core].into_iter().any(|role| name_of(role) == sender);
    text == TRANSFER || (is_role && (messages(true).contains(&what) || what == MERGED))
}

fn response(session: &Session, what: &str) -> Option<Message> {
    let status = what.rsplit(' ').next()?.parse().ok()?;
    let own_tag = session.responses.iter().find_map(|response| response.tag_of_to()).filter(|_| what != FORKED);
    let mut response = MessageBuilder::response(&session.invite, status, &own_tag.map_or_else(unique, str::to_owned));
    if (101..400).contains(&status) {
        response.copy(&session.invite, "Record-Route");
        response.add("Contact", &session.contact);
    }
    let answer = session.responses.iter().find_map(|response| response.part(sdp::MEDIA_TYPE));
    if let Some(answer) = answer.filter(|_| [183, 200].contains(&status)) {
        response.set_body(sdp::MEDIA_TYPE, answer.content);
    }
    Some(response.build())
}

fn merged(invite: &Message) -> Message {
    let mut again = MessageBuilder::from_message(invite);
    again.edit("Via", |via| via.push_str(&unique()));
    again.build()
}

/// The fields without which a request with this method would be refused at once.
fn complete(request: &mut MessageBuilder, contact: &str) {
    let fields: &[(&str, &str)] = match request.method() {
        "PRACK" => &[("RAck", "1 1 INVITE")],
        "SUBSCRIBE" => &[("Event", "presence"), ("Contact", contact)],
        "NOTIFY" => &[("Event", "refer"), ("Subscription-State", "active"), ("Contact", contact)],
        "PUBLISH" => &[("Event", "presence")],
        "REFER" => &[("Refer-To", "<tel:+15555550142>"), ("Contact", contact)],
        _ => &[],
    };
    for (name, value) in fields {
        request.add(name, value);
    }
}

/// Sends a request of this method within the dialog. A re-INVITE and an UPDATE have an offer.
pub fn send_request(leg: &Leg, method: &str) {
    leg.act(|session, ua| {
        let contact = session.contact.clone();
        match method {
            "INVITE" | "UPDATE" => session.offer(ua, method, |_| {}),
            _ => session.send(ua, method, |request| complete(request, &contact)),
        }
    });
}

/// Sends the message, whatever the state of the call. Returns false if the leg has no dialog for it yet.
pub fn send(leg: &Leg, what: &str) -> bool {
    let outside_dialog = leg.read(|session| {
        let message = match what {
            "CANCEL" if !session.is_incoming() => hop_request(what, &session.invite, &session.invite),
            MERGED => merged(&session.invite),
            _ => response(session, what)?,
        };
        Some(Transmit { message: Arc::new(message), to: session.peer.into() })
    });
    match outside_dialog.flatten() {
        Some(transmit) => leg.endpoint.driver.act(|agent| agent.transactions().send(transmit)),
        None if leg.has_dialog() => send_request(leg, what),
        None => return false,
    }
    true
}
