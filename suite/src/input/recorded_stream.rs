//! The messages in one direction of a recorded TCP connection.
//!
//! A receiver has only Content-Length to go by, so a length that is too long swallows the start of the next message.
//! Here the message ends where the next one begins, and the rules judge its length.

use crate::sip::grammar::strip_prefix;
use crate::sip::stream::{Awaited, Framer, METHODS, Piece, find_start};
use crate::sip::{MediaType, Message};

#[derive(Default)]
pub struct RecordedStream {
    framer: Framer,
    /// The latest bytes began with a start line, as those of a new message do.
    has_new_start: bool,
    /// The sender has sent all that it will send.
    is_closed: bool,
}

/// Whether the bytes begin with a known method or with the version.
pub fn begins_as_message(bytes: &[u8]) -> bool {
    let is_first_word = |word: &&str| bytes.strip_prefix(word.as_bytes()).is_some_and(|rest| rest.starts_with(b" "));
    METHODS.iter().chain(&["SIP/2.0"]).any(is_first_word)
}

/// Where another message begins in what Content-Length claims for the body.
fn next_message(awaited: &Awaited) -> Option<usize> {
    let head = Message::parse_copy(&awaited.bytes[..awaited.head]);
    let content_type = head.header("Content-Type").unwrap_or("");
    let mut at = awaited.head;
    // A body may hold a message or quote one, and so may each of its parts.
    if ["message/", "text/"].iter().any(|kind| strip_prefix(content_type, kind).is_some()) {
        return None;
    }
    if let Some(delimiter) = MediaType::parse(content_type).close_delimiter() {
        at += memchr::memmem::find(&awaited.bytes[at..], delimiter.as_bytes())?;
    }
    for line in awaited.bytes[at..].split_inclusive(|byte| *byte == b'\n') {
        if at >= awaited.length {
            break;
        }
        if let Some(start) = find_start(line).filter(|start| begins_as_message(&line[*start..])) {
            return Some(at + start).filter(|end| *end < awaited.length);
        }
        at += line.len();
    }
    None
}

impl RecordedStream {
    pub fn push(&mut self, bytes: &[u8]) {
        self.has_new_start = !self.rest().is_empty() && begins_as_message(bytes);
        self.framer.push(bytes);
    }

    /// Notes that nothing is missing, and nothing more will come.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// The bytes that wait for more.
    pub fn rest(&self) -> &[u8] {
        self.framer.rest()
    }

    pub fn pop(&mut self) -> Option<Piece> {
        self.framer.pop_ending(|awaited| match awaited.bytes.get(awaited.length..).map(<[u8]>::trim_ascii_start) {
            Some(after) if after.is_empty() || begins_as_message(after) => None,
            Some(_) => next_message(awaited),
            None if self.is_closed => next_message(awaited).or(Some(awaited.bytes.len())),
            None if self.has_new_start => next_message(awaited),
            None => None,
        })
    }
}
