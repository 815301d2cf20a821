//! The changes that a step makes to the message that it sends.

use super::format::{BodyPart, Step, items};
use crate::sip::{Address, MessageBuilder, long_name};

/// A case file has LF line ends, and SIP has CRLF.
fn on_the_wire(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\n', "\r\n")
}

fn attach(message: &mut MessageBuilder, part: &BodyPart) {
    let id = part.id.as_ref().map(|id| format!("<{id}>"));
    let mut headers = vec![("Content-Type", part.content_type.as_str())];
    headers.extend(id.as_deref().map(|id| ("Content-ID", id)));
    headers.extend(part.disposition.as_deref().map(|disposition| ("Content-Disposition", disposition)));
    message.attach(&headers, on_the_wire(&part.body).as_bytes());
}

/// A new From or To keeps the tag of the old one, which holds the dialog together.
fn with_old_tag(message: &MessageBuilder, name: &str, value: &str) -> String {
    let has_tag = ["From", "To"].iter().any(|own| own.eq_ignore_ascii_case(long_name(name)));
    match message.get(name).and_then(|old| Address::parse(old).tag()) {
        Some(tag) if has_tag && Address::parse(value).tag().is_none() => format!("{value};tag={tag}"),
        _ => value.to_owned(),
    }
}

impl Step {
    /// Removes, then replaces, then adds.
    pub fn edit(&self, message: &mut MessageBuilder) {
        for name in items(&self.remove) {
            message.remove(name);
        }
        for (name, values) in self.replace.iter().flatten() {
            match values.split_first() {
                Some((first, further)) => {
                    message.set(name, with_old_tag(message, name, first));
                    for value in further {
                        message.add(name, value);
                    }
                }
                None => message.remove(name),
            }
        }
        for (name, values) in self.add.iter().flatten() {
            for value in values.iter() {
                message.add(name, value);
            }
        }

        if let (Some(media_type), Some(body)) = (&self.content_type, &self.body) {
            message.set_body(media_type, on_the_wire(body));
        }
        let replaced = self.replace_parts.iter().flatten().map(|part| part.content_type.as_str());
        for media_type in items(&self.remove_parts).chain(replaced) {
            message.detach(media_type.split(';').next().unwrap_or(media_type).trim());
        }
        for part in self.replace_parts.iter().chain(&self.add_parts).flatten() {
            attach(message, part);
        }
    }
}
