//! Lists the changes that a message gets one by one: values, messages out of turn, framings and spellings.

use super::boundaries::Shape;
use super::deck::{Deck, Place};
use super::expected_fields::expected_in;
use super::sample::Sample;
use crate::fuzz::flows::{self, Opening};
use crate::fuzz::mutation::fields::{self, Field};
use crate::fuzz::mutation::grammar::{self, BODIES};
use crate::fuzz::mutation::{Action, Change, encode, framing, spelling};
use crate::fuzz::play::out_of_turn;
use crate::sip::stream::METHODS;
use crate::trace::Role;

/// The status codes that each response gets in the place of its own.
const STATUSES: [&str; 18] = [
    "000", "099", "100", "101", "183", "199", "200", "299", "302", "380", "401", "422", "488", "499", "503", "699",
    "700", "999",
];
/// How many copies of a message out of turn make a flood.
const FLOOD: usize = 10;

fn shape_of(name: &str, value: &[u8]) -> Shape {
    let is_number = value.iter().any(u8::is_ascii_digit) && value.iter().all(|byte| b"0123456789.-".contains(byte));
    let depth_of_lines = usize::from(!fields::is_in_header(name) && !name.starts_with("request-uri"));
    if is_number && value.len() <= 10 && value.iter().filter(|byte| **byte == b'.').count() < 2 {
        Shape::Number
    } else if name.matches('/').count() > depth_of_lines && !name.ends_with("@uri") {
        Shape::Word
    } else {
        Shape::Line
    }
}

/// A header field is one lane, and so is each line or element of a body.
fn lane_of(field: &str) -> &str {
    let area = fields::area(field);
    match field.match_indices('/').nth(1) {
        _ if fields::is_in_header(area) || !field.contains('/') || area == "request-uri" => area,
        Some((second_slash, _)) => &field[..second_slash],
        None => field,
    }
}

/// Plans a text that the message lacks: as it is, and with the boundary values in each of its words.
fn add_lacking(deck: &mut Deck, sample: &Sample, action: Action, field: &str, text: &[u8]) {
    let encoded = |bytes: &[u8]| encode(bytes, &sample.names.host);
    let place = |span: std::ops::Range<usize>| Place::Lacking {
        action,
        field: field.to_owned(),
        before: encoded(&text[..span.start]),
        word: encoded(&text[span.clone()]),
        after: encoded(&text[span.end..]),
    };
    let lane = lane_of(field);
    deck.add_card(lane, "added", Change::new(action, field, &encoded(text)));
    if action == Action::Add {
        deck.add_boundaries(lane, place(0..text.len()), Shape::Line);
    }
    for Field { span, unit, .. } in fields::words(text, 0..text.len()) {
        let shape = if shape_of("", &text[span.clone()]) == Shape::Number { Shape::Number } else { Shape::Word };
        deck.add_boundaries(lane, place(span), shape);
        if text[unit.start] == b';' {
            let without = [&text[..unit.start], &text[unit.end..]].concat();
            deck.add_card(lane, "missing", Change::new(action, field, &encoded(&without)));
        }
    }
}

fn add_present(deck: &mut Deck, sample: &Sample, field: &Field) {
    let (name, value) = (&field.name, &sample.message.bytes()[field.span.clone()]);
    if name.ends_with("@line") {
        return;
    }
    let shape = shape_of(name, value);
    deck.add_boundaries(lane_of(name), Place::Field(name.to_string()), shape);
    if shape == Shape::Number && !name.contains('/') {
        deck.add_boundaries(lane_of(name), Place::Field(name.to_string()), Shape::Line);
    }
    // The optional pieces that this field does not have here.
    let parameters = format!("{name};");
    if grammar::has_rule(&parameters) {
        add_lacking(deck, sample, Action::Append, name, &sample.names.example(&parameters));
    }
    if value.starts_with(b"<") && sample.field(&format!("{name}/@uri")).is_some() {
        add_lacking(deck, sample, Action::Prepend, name, &sample.names.example("display-name"));
    }
    if (name.ends_with("@uri") || name == "request-uri") && value.starts_with(b"sip:") {
        add_lacking(deck, sample, Action::Append, name, &sample.names.example("uri-params"));
        add_lacking(deck, sample, Action::Append, name, &sample.names.example("uri-headers"));
    }
}

pub fn values(sample: &Sample) -> Deck {
    let mut deck = Deck::default();
    for field in &sample.fields {
        add_present(&mut deck, sample, field);
    }
    for name in grammar::header_names() {
        let example = sample.names.example(name);
        if sample.message.has(name) {
            deck.add_card(name, "added", Change::new(Action::Add, name, &encode(&example, &sample.names.host)));
        } else {
            add_lacking(&mut deck, sample, Action::Add, name, &example);
        }
    }
    for name in expected_in(&sample.message).iter().filter(|name| !sample.message.has(name)) {
        deck.prefer_lane(name);
    }
    for (rule, media_type) in BODIES {
        let example = Change::new(Action::Attach, media_type, &encode(&sample.names.example(rule), &sample.names.host));
        deck.add_card("body", "added", example);
        deck.add_card("body", "empty", Change::new(Action::Attach, media_type, ""));
        deck.add_card("body", "long", Change::new(Action::Attach, media_type, "A").times(4200));
    }
    if sample.field("sdp").is_some() {
        let stream = Change::new(Action::Append, "sdp", "m=audio 9 RTP/AVP 0%0D%0A");
        deck.add_card("sdp", "repeated", stream.times(120));
    }
    if sample.is_request() {
        for method in METHODS {
            deck.add_card("method", "other method", Change::new(Action::Set, "method", method));
            deck.add_card("CSeq", "other method", Change::new(Action::Set, "CSeq/2", method));
        }
    } else {
        for status in STATUSES {
            deck.add_card("status", "other status", Change::new(Action::Set, "status", status));
        }
        for method in ["INVITE", "CANCEL", "ACK", "BYE"] {
            deck.add_card("CSeq", "other method", Change::new(Action::Set, "CSeq/2", method));
        }
    }
    deck
}

/// The roles that hold the two ends of a flow's call, each with whether it is the callee.
fn parties(opening: Opening) -> &'static [(Role, bool)] {
    match opening {
        Opening::Register { .. } | Opening::Requests => &[],
        Opening::Transferable => &[(Role::Ue, false), (Role::Msc, false), (Role::Psap, true)],
        Opening::CallBack => &[(Role::Psap, false), (Role::Ue, true)],
        Opening::Dial | Opening::Redirect => &[(Role::Core, true)],
        Opening::CallHandset => &[(Role::Core, false)],
        _ => &[(Role::Ue, false), (Role::Psap, true)],
    }
}

/// A case gets no messages out of turn: it can write those as steps of its own.
pub fn sequences(sample: &Sample) -> Deck {
    const KIND: &str = "sequence";
    let mut deck = Deck::default();
    for action in [Action::Drop, Action::Twice, Action::Late] {
        deck.add_card("last", KIND, Change::new(action, "", ""));
    }
    let Some(flow) = flows::find(&sample.flow).filter(|_| sample.message.transaction_method() != "REGISTER") else {
        return deck;
    };
    for &(role, is_callee) in parties(flow.opening) {
        for (at, what) in out_of_turn::messages(is_callee).into_iter().enumerate() {
            let text = format!("{} {what}", out_of_turn::name_of(role));
            let lane = if out_of_turn::ends_call(&text) { "last" } else { ["first", "second", "third"][at % 3] };
            let change = Change::new(Action::Then, "", &text);
            if ["180", "200", "forked 200", "INVITE", "UPDATE", "INFO", "CANCEL"].contains(&what) {
                deck.add_card(lane, KIND, change.clone().times(FLOOD));
            }
            deck.add_card(lane, KIND, change);
        }
    }
    if flow.opening == Opening::Transferable {
        deck.add_card("last", KIND, Change::new(Action::Then, "", out_of_turn::TRANSFER));
    }
    deck
}

pub fn framings(sample: &Sample, random: &mut fastrand::Rng) -> Deck {
    let mut deck = Deck::default();
    let is_over_tcp = sample.is_request() || sample.path.transport.is_reliable();
    let over_tcp = framing::over_tcp().filter(|_| is_over_tcp);
    for name in over_tcp.chain(framing::in_esp().filter(|_| sample.path.sa.is_some())) {
        let at = random.usize(1..sample.message.bytes().len());
        deck.add_card("framing", "framing", Change::new(Action::Frame, "", name).at(at));
    }
    deck
}

/// Only the messages that an emergency call cannot do without are spelled in other ways.
pub fn spellings(sample: &Sample) -> Deck {
    let mut deck = Deck::default();
    let is_needed = |flow: &flows::Flow| match flow.opening {
        Opening::Register { emergency } => emergency,
        Opening::Dial => sample.step.starts_with("200") || sample.step.starts_with("401"),
        _ => flow.must_get_through() && ["INVITE", "PSAP 200 to INVITE"].contains(&&*sample.step),
    };
    if flows::find(&sample.flow).is_some_and(is_needed) {
        for (field, name) in spelling::all_of(&sample.message) {
            deck.add_card(fields::area(&field), "spelling", Change::new(Action::Respell, &field, name));
        }
    }
    deck
}
