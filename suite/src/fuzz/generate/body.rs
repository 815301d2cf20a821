//! Tells the changes that keep a target from reading a body from those that it only sees by reading that.
//!
//! A target takes a message whose body it cannot read as if there were none, so no refusal shows what has been hidden.
//! An XML parser gives up at the first defect, and would see hardly any value if both sorts went out together.

use super::sample::Sample;
use crate::fuzz::mutation::grammar::BODIES;
use crate::fuzz::mutation::{Action, Change, decode};

/// The header fields by which a target finds a body, and learns how to read it.
const LEADS_TO_BODY: [&str; 5] = ["Content-Type", "Content-Length", "Content-Encoding", "Geolocation", "Call-Info"];
/// The same for one part, and the part with its header fields.
const LEADS_TO_PART: [&str; 3] = ["content-id", "/Content-", "/@part"];
const XML_BODIES: [&str; 3] = ["pidf", "3gpp-xml", "ecall-control"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EffectOnBody {
    /// It changes one value, and leaves the body readable.
    ChangesValue,
    MayHideValues,
}

fn is_markup_or_forbidden(character: char) -> bool {
    ['<', '>', '&', '"', char::REPLACEMENT_CHARACTER].contains(&character)
        || (character.is_control() && !character.is_ascii_whitespace())
}

/// Whether an XML document stays well-formed, with all its other elements in their places and namespaces.
fn keeps_document(change: &Change, sample: &Sample) -> bool {
    let Some(field) = sample.field(&change.field) else { return false };
    let bytes = sample.message.bytes();
    let (before, unit) = (&bytes[..field.unit.start], &bytes[field.unit.clone()]);
    let holds_markup = bytes[field.span.clone()].contains(&b'<');
    let declares_namespace = unit.starts_with(b" xmlns") || before.ends_with(b" xmlns");
    let is_attribute = unit.ends_with(b"\"");
    // The unit of a field with a short name is its whole line, whatever other tags stand there.
    let is_whole_line = unit.ends_with(b"\n");
    let changes_markup = match change.action {
        Action::Nest => true,
        Action::Repeat => is_attribute || is_whole_line,
        Action::Remove => is_whole_line,
        _ => String::from_utf8_lossy(&decode(&change.text, "")).contains(is_markup_or_forbidden),
    };
    !holds_markup && !declares_namespace && !changes_markup
}

/// `None` for a change that has nothing to do with a body that the message has.
pub fn effect_on_body(change: &Change, sample: &Sample) -> Option<EffectOnBody> {
    if sample.message.body().is_empty() || !change.action.changes_value() {
        return None;
    }
    let area = change.area();
    if LEADS_TO_BODY.contains(&area) || ["body", "multipart"].contains(&area) || change.action == Action::Attach {
        return Some(EffectOnBody::MayHideValues);
    }
    if BODIES.iter().all(|(name, _)| *name != area) {
        return None;
    }
    let is_about_whole_part = change.field == area || LEADS_TO_PART.iter().any(|piece| change.field.contains(piece));
    if is_about_whole_part || (XML_BODIES.contains(&area) && !keeps_document(change, sample)) {
        return Some(EffectOnBody::MayHideValues);
    }
    Some(EffectOnBody::ChangesValue)
}
