//! Makes the changes to a message, under the guard on destinations.

use super::change::{Action, Change, SLOT, decode};
use super::destinations::Allowed;
use super::fields::{self, Field};
use super::named;
use super::spelling::{Replacement, respell};
use crate::sip::{Message, MessageBuilder, Uri};

/// The largest message that a change may make. It still fits a datagram.
pub const MAX_BYTES: usize = 60_000;

pub struct Changed {
    pub message: Message,
    /// For each change, whether it was made. One is left out if it finds no field, makes the message too large, or
    /// could send the target outside the lab.
    pub is_made: Vec<bool>,
}

/// The host that the sender of a valid message gives as its own. A response that gives none has its receiver's.
pub fn own_host(message: &Message) -> String {
    let contact = message.address("Contact").and_then(|contact| contact.parsed()).and_then(Uri::sip);
    let via = message.via().map(|via| via.sent_by.host);
    let host = if message.method().is_some() { via } else { contact.map(|uri| uri.host.host).or(via) };
    match host.unwrap_or("").trim_matches(['[', ']']) {
        ipv6 if ipv6.contains(':') => format!("[{ipv6}]"),
        other => other.to_owned(),
    }
}

fn repeated(piece: &[u8], times: usize) -> Option<Vec<u8>> {
    (piece.len().saturating_mul(times) < MAX_BYTES).then(|| piece.repeat(times))
}

fn text_of(change: &Change, host: &str) -> Option<Vec<u8>> {
    let (before, after) = change.within.split_once(SLOT).unwrap_or((&change.within, ""));
    Some([decode(before, host), repeated(&decode(&change.text, host), change.times)?, decode(after, host)].concat())
}

fn rebuilt(message: &Message, edit: impl FnOnce(&mut MessageBuilder)) -> Replacement {
    let mut builder = MessageBuilder::from_message(message);
    edit(&mut builder);
    (0..message.bytes().len(), builder.build().bytes().to_vec())
}

fn attached(message: &Message, media_type: &str, content: Vec<u8>) -> Replacement {
    rebuilt(message, |builder| match builder.body.is_empty() {
        true => builder.set_body(media_type, content),
        false => builder.attach(&[("Content-Type", media_type)], &content),
    })
}

fn nested(message: &Message, field: &Field, depth: usize) -> Option<Replacement> {
    if !["body", "multipart"].contains(&&*field.name) {
        let value = &message.bytes()[field.span.clone()];
        return Some((field.span.clone(), [&repeated(b"<a>", depth)?, value, &repeated(b"</a>", depth)?].concat()));
    }
    let (mut media_type, mut body) = (message.header("Content-Type")?.to_owned(), message.body().to_vec());
    for level in 0..depth {
        let (start, end) =
            (format!("--n{level}n\r\nContent-Type: {media_type}\r\n\r\n"), format!("\r\n--n{level}n--\r\n"));
        body = [start.as_bytes(), &body, end.as_bytes()].concat();
        media_type = format!("multipart/mixed;boundary=n{level}n");
        if body.len() > MAX_BYTES {
            return None;
        }
    }
    Some(rebuilt(message, |builder| builder.set_body(&media_type, body)))
}

/// Further header lines stand before the last one, which is Content-Length.
fn added(message: &Message, name: &str, value: &[u8], lines: usize) -> Option<Replacement> {
    let at = message.span_of(message.headers().last()?.name).start;
    Some((at..at, repeated(&[name.as_bytes(), b": ", value, b"\r\n"].concat(), lines)?))
}

fn replacement(change: &Change, message: &Message, host: &str) -> Option<Replacement> {
    let (text, times) = (|| text_of(change, host), change.times);
    match change.action {
        Action::Add => return added(message, &change.field, &text()?, 1),
        Action::AddLines => return added(message, &change.field, &decode(&change.text, host), times),
        Action::Attach => return Some(attached(message, &change.field, text()?)),
        _ => {}
    }
    let field = fields::locate(message, &change.field)?;
    let (bytes, span, unit) = (message.bytes(), field.span.clone(), field.unit.clone());
    let at = span.start.saturating_add(change.at).min(span.end);
    let up_to = |length: usize| at..at.saturating_add(length).min(span.end);
    Some(match change.action {
        Action::Set => (span, text()?),
        Action::Append => (span.end..span.end, text()?),
        Action::Prepend => (span.start..span.start, text()?),
        Action::Cut => (span.start + span.len() / 2..span.end, Vec::new()),
        Action::Remove => (unit, Vec::new()),
        Action::Repeat => (unit.end..unit.end, repeated(&bytes[unit], times)?),
        Action::List => (span.end..span.end, repeated(&[b",", &bytes[span]].concat(), times)?),
        Action::Nest => nested(message, &field, times)?,
        Action::Insert => (at..at, text()?),
        Action::Overwrite => (up_to(text()?.len()), text()?),
        Action::Delete => (up_to(times), Vec::new()),
        Action::End => (at..bytes.len(), text()?),
        Action::Respell => respell(message, &field, &change.text)?,
        _ => return None,
    })
}

/// Makes replacements that do not overlap. Content-Length follows those in the body, unless it is changed itself.
fn replace(message: &Message, mut replacements: Vec<Replacement>) -> Message {
    let body = message.span_of(message.body());
    let mut length = body.len();
    for (old, new) in replacements.iter().filter(|(old, _)| !body.is_empty() && old.start >= body.start) {
        length = (length + new.len()).saturating_sub(old.len());
    }
    if let Some(stated) = named::locate(message, "content-length")
        && length != body.len()
        && !replacements.iter().any(|(old, _)| old.start <= stated.end && stated.start <= old.end)
    {
        replacements.push((stated, length.to_string().into_bytes()));
    }
    let growth: usize = replacements.iter().map(|(_, new)| new.len()).sum();
    replacements.sort_by_key(|(old, _)| old.start);
    let (mut bytes, mut copied) = (Vec::with_capacity(message.bytes().len() + growth), 0);
    for (old, new) in replacements {
        bytes.extend_from_slice(&message.bytes()[copied..old.start]);
        bytes.extend(new);
        copied = old.end;
    }
    bytes.extend_from_slice(&message.bytes()[copied..]);
    Message::parse(bytes)
}

/// Each change works on what those before it have made. `is_allowed` gets a message after and before a change, which
/// is left out if it refuses.
fn apply_in_turn(original: &Message, changes: &[&Change], is_allowed: impl Fn(&Message, &Message) -> bool) -> Changed {
    let (host, mut message, mut is_made) = (own_host(original), original.clone(), Vec::new());
    let is_addition = |change: &Change| matches!(change.action, Action::Add | Action::AddLines);
    let with = |message: &Message, changes: &[&Change]| {
        let replacements: Option<_> = changes.iter().map(|change| replacement(change, message, &host)).collect();
        Some(replace(message, replacements?)).filter(|changed| is_allowed(changed, message))
    };
    // Further header lines do not depend on each other, and an input has many, so they are added in one go if they can be.
    for group in changes.chunk_by(|one, next| is_addition(one) && is_addition(next)) {
        if let Some(changed) = if group.len() > 1 { with(&message, group) } else { None } {
            is_made.extend(group.iter().map(|_| true));
            message = changed;
            continue;
        }
        for change in group {
            let changed = with(&message, &[change]);
            is_made.push(changed.is_some());
            message = changed.unwrap_or(message);
        }
    }
    Changed { message, is_made }
}

/// `domain` is the lab's.
pub fn apply(original: &Message, changes: &[&Change], domain: &str) -> Changed {
    let allowed = Allowed::by(original, domain);
    apply_in_turn(original, changes, |changed, before| {
        changed.bytes().len() <= MAX_BYTES && allowed.covers(changed.bytes(), before.bytes())
    })
}
