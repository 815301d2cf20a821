//! Where messages begin and end in a stream of bytes (RFC 3261 18.3).

use memchr::{memchr, memmem};

use super::frame::{MAX_MESSAGE, usual_request, usual_status};
use super::grammar::{TOKEN, number, with_params};
use super::{Message, fields};

pub const METHODS: [&str; 14] = [
    "INVITE",
    "PRACK",
    "ACK",
    "BYE",
    "CANCEL",
    "REGISTER",
    "OPTIONS",
    "UPDATE",
    "SUBSCRIBE",
    "NOTIFY",
    "MESSAGE",
    "INFO",
    "REFER",
    "PUBLISH",
];

pub fn is_version(word: &[u8]) -> bool {
    matches!(word, [s, i, p, b'/', b'0'..=b'9', b'.', b'0'..=b'9'] if [*s, *i, *p].eq_ignore_ascii_case(b"SIP"))
}

/// Whether a line is meant as a request line or a status line. It may still break the grammar.
pub fn is_start_line(line: &[u8]) -> bool {
    if usual_status(line).is_some() || usual_request(line.trim_ascii_end()).is_some() {
        return true;
    }
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let (Some(first), Some(second)) = (words.next(), words.next()) else { return false };
    let is_request = || {
        first.iter().all(|byte| TOKEN.has(*byte))
            && (second.contains(&b':') || first.iter().all(u8::is_ascii_uppercase))
    };
    let is_response = is_version(first) && second.iter().all(u8::is_ascii_digit);
    line.starts_with(first) && (is_response || (words.next_back().is_some_and(is_version) && is_request()))
}

/// Whether the first line of a datagram is a start line.
pub fn starts_message(datagram: &[u8]) -> bool {
    let text = datagram.trim_ascii_start();
    text.first().is_some_and(|byte| TOKEN.has(*byte))
        && is_start_line(&text[..memchr(b'\n', text).unwrap_or(text.len())])
}

/// Where a start line begins in a line that may have other bytes before it.
pub fn find_start(line: &[u8]) -> Option<usize> {
    let version = memmem::find(line, b"SIP/2.0").unwrap_or(0);
    let is_whole = |at: &usize| is_start_line(&line[*at..]);
    let after = |method: &&str| memmem::rfind(&line[..version], format!("{method} ").as_bytes()).filter(is_whole);
    let method = if version > 0 { METHODS.iter().find_map(after) } else { None };
    method.or_else(|| [0, version].into_iter().find(is_whole))
}

/// The Content-Length in the header of a message, whose fields begin at `start`.
fn content_length(head: &[u8], start: usize) -> Option<usize> {
    let mut fields = fields::Fields::new();
    fields::read(head, start, &mut fields, &mut Vec::new());
    let is_length = |name: &[u8]| name.eq_ignore_ascii_case(b"Content-Length") || name.eq_ignore_ascii_case(b"l");
    let field = fields.iter().find(|field| is_length(&head[field.name()]))?;
    number(with_params(str::from_utf8(&head[field.value()]).ok()?).0)
}

#[derive(Debug)]
pub enum Piece {
    Message(Message),
    /// A keep-alive that asks for an answer (RFC 5626 3.5.1).
    Ping,
    /// Bytes that begin no message, or a message beyond the limit.
    Garbage(Vec<u8>),
}

/// Holds no more than one message and what was last pushed.
#[derive(Debug, Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// What has been handed out ends here.
    start: usize,
    /// No line ends, or no header, within this many bytes from `start`.
    searched: usize,
    /// The length of the message at `start`, once its header is whole.
    length: Option<usize>,
    /// The length of that header.
    head: usize,
}

/// A message whose header is whole.
pub struct Awaited<'a> {
    /// All that has come, from its first byte on.
    pub bytes: &'a [u8],
    /// The length of its header, and its length by Content-Length.
    pub head: usize,
    pub length: usize,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    /// The bytes that wait for more.
    pub fn rest(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        let taken = self.rest()[..length].to_vec();
        (self.start, self.searched, self.length) = (self.start + length, 0, None);
        if self.rest().is_empty() {
            *self = Self::default();
        }
        taken
    }

    /// The bytes in which a header must end. What lies beyond is not searched, even if it has already come.
    fn window(&self) -> &[u8] {
        &self.rest()[..self.rest().len().min(MAX_MESSAGE + 1)]
    }

    fn wait(&mut self) -> Option<Piece> {
        self.searched = self.window().len();
        (self.searched > MAX_MESSAGE).then(|| Piece::Garbage(self.take(self.searched)))
    }

    pub fn pop(&mut self) -> Option<Piece> {
        self.pop_ending(|_| None)
    }

    /// As [`Self::pop`]. `early_end` may give a length that counts in place of the one by Content-Length.
    pub fn pop_ending(&mut self, early_end: impl Fn(&Awaited) -> Option<usize>) -> Option<Piece> {
        while self.length.is_none() {
            let rest = self.window();
            match rest {
                [] | [b'\r'] | [b'\r', b'\n'] | [b'\r', b'\n', b'\r'] => return None,
                [b'\r', b'\n', b'\r', b'\n', ..] => {
                    self.take(4);
                    return Some(Piece::Ping);
                }
                [b'\r' | b'\n', ..] => {
                    self.take(1);
                    continue;
                }
                _ => {}
            }
            if memchr(b'\n', &rest[self.searched..]).is_none() {
                return self.wait();
            }
            let line = &rest[..=memchr(b'\n', rest)?];
            match find_start(line).unwrap_or(line.len()) {
                0 => {}
                garbage => return Some(Piece::Garbage(self.take(garbage))),
            }
            let from = self.searched.saturating_sub(2);
            let ends_header = |at: usize| {
                [&b"\n\r\n"[..], b"\n\n"].iter().find(|end| rest[at..].starts_with(end)).map(|end| at + end.len())
            };
            let Some(head) = memchr::memchr_iter(b'\n', &rest[from..]).find_map(|at| ends_header(from + at)) else {
                return self.wait();
            };
            // With no length, or one beyond the limit, the header goes on alone for the rules to judge.
            let body = content_length(&rest[..head], line.len()).filter(|body| *body <= MAX_MESSAGE);
            self.head = head;
            self.length = Some(head + body.unwrap_or(0));
        }
        let awaited = Awaited { bytes: self.rest(), head: self.head, length: self.length? };
        let length = early_end(&awaited).unwrap_or(awaited.length);
        if length > awaited.bytes.len() {
            return None;
        }
        Some(Piece::Message(Message::parse(self.take(length))))
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const INFO: &str = "INFO sip:a@ims.test SIP/2.0\r\nl: 18\r\n\r\nSIP/2.0 200 OK\r\n\r\n";

    #[rstest]
    fn the_pieces_do_not_depend_on_how_the_bytes_come(#[values(1, 2, 7, 1000)] size: usize) {
        let (mut framer, mut pieces) = (Framer::default(), Vec::new());
        for chunk in format!("</presence>{INFO}\r\n\r\n{INFO}\r\n{INFO}").as_bytes().chunks(size) {
            framer.push(chunk);
            pieces.extend(std::iter::from_fn(|| framer.pop()).map(|piece| match piece {
                Piece::Message(message) => message.bytes().to_vec(),
                Piece::Ping => b"ping".to_vec(),
                Piece::Garbage(bytes) => bytes,
            }));
        }
        assert_eq!(pieces, ["</presence>", INFO, "ping", INFO, INFO].map(str::as_bytes));
    }

    #[rstest]
    fn an_endless_line_or_header_is_given_up(#[values("x", "X: y\r\n")] filler: &str) {
        let mut framer = Framer::default();
        framer.push(format!("SIP/2.0 200 OK\r\n{}", filler.repeat(MAX_MESSAGE)).as_bytes());
        let pieces = Vec::from_iter(std::iter::from_fn(|| framer.pop()));
        assert!(!pieces.is_empty() && pieces.iter().all(|piece| matches!(piece, Piece::Garbage(_))));
        assert!(framer.rest().len() < 100);
    }

    #[test]
    fn a_header_beyond_the_limit_is_given_up_even_if_it_comes_all_at_once() {
        let mut framer = Framer::default();
        framer.push(format!("SIP/2.0 200 OK\r\nX: {}\r\n\r\n", "x".repeat(MAX_MESSAGE)).as_bytes());
        assert!(matches!(framer.pop(), Some(Piece::Garbage(_))));
    }
}
