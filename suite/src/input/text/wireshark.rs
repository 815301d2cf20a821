//! Wireshark's text export: a message as a tree of fields, each level indented by four blanks.

use super::paste::{Paste, Restored};
use crate::input::loss::Loss;
use crate::sip::MAX_MESSAGE;

/// What the lines under a line of the tree hold.
#[derive(Clone, Copy, PartialEq)]
enum Branch {
    Message,
    Header,
    Body,
    Sdp,
    Xml,
    Text,
    /// Wireshark's own reading of a field.
    Details,
}

pub struct Tree {
    /// The branch at each level above the current line.
    path: Vec<Branch>,
    text: String,
    is_cut: bool,
}

fn unescape(text: &str) -> String {
    text.replace("\\r", "\r").replace("\\n", "\n").replace("\\t", "\t")
}

impl Tree {
    pub fn start(line: &[u8]) -> Option<Self> {
        let tree = || Self { path: vec![Branch::Message], text: String::new(), is_cut: false };
        line.starts_with(b"Session Initiation Protocol").then(tree)
    }

    pub fn add(&mut self, line: &[u8]) {
        let line = String::from_utf8_lossy(line);
        let (level, text) = (line.bytes().take_while(|byte| *byte == b' ').count() / 4, line.trim());
        // A label that is too long is marked, with a blank before the mark.
        let whole = ["[truncated]", "[…]"].iter().all(|mark| !text.contains(mark));
        self.path.truncate(level);
        let parent =
            if self.path.len() == level && self.text.len() <= MAX_MESSAGE { self.path.last().copied() } else { None };
        let after = |label: &str| text.split_once(": ").filter(|(own, _)| own.ends_with(label)).map(|(_, value)| value);
        let (branch, piece) = match parent.unwrap_or(Branch::Details) {
            Branch::Details => (Branch::Details, None),
            _ if text.starts_with('[') && text.ends_with(']') => (Branch::Details, None),
            Branch::Message if text == "Message Header" => (Branch::Header, None),
            Branch::Message if text == "Message Body" => (Branch::Body, Some("\r\n".to_owned())),
            Branch::Message => (Branch::Details, after("-Line").map(|line| format!("{line}\r\n"))),
            Branch::Header => (Branch::Details, Some(format!("{}\r\n", unescape(text).trim_end()))),
            Branch::Body => self.body(text),
            Branch::Sdp => {
                let field = text.split_once("): ").and_then(|(label, value)| Some((label.rsplit_once('(')?.1, value)));
                (Branch::Details, field.map(|(letter, value)| format!("{letter}={value}\r\n")))
            }
            // An attribute stands on a line of its own, and so does the text between two tags.
            Branch::Xml => {
                let is_in_tag = self.text.rfind('<') > self.text.rfind('>');
                (Branch::Xml, Some(format!("{}{}", if is_in_tag { " " } else { "" }, unescape(text))))
            }
            Branch::Text => (Branch::Details, Some(unescape(text))),
        };
        self.is_cut |= piece.is_some() && !whole;
        self.text.extend(piece);
        self.path.push(branch);
    }

    fn body(&mut self, text: &str) -> (Branch, Option<String>) {
        let starts = |labels: &[&str]| labels.iter().any(|label| text.starts_with(label));
        if starts(&["Session Description Protocol"]) {
            (Branch::Sdp, None)
        } else if starts(&["eXtensible Markup Language"]) {
            (Branch::Xml, None)
        } else if starts(&["Line-based text data"]) {
            (Branch::Text, None)
        } else if starts(&["MIME Multipart", "Encapsulated multipart part"]) {
            (Branch::Body, None)
        } else if starts(&["First boundary: ", "Boundary: ", "Last boundary: "]) {
            (Branch::Details, text.split_once(": ").map(|(_, boundary)| unescape(boundary)))
        } else if text.ends_with("\\r\\n") {
            (Branch::Details, Some(unescape(text)))
        } else {
            // The export does not have the bytes of any other content.
            self.is_cut |= !starts(&["Preamble", "Trailer"]);
            (Branch::Details, None)
        }
    }

    pub fn restore(self) -> Restored {
        let Restored { message, loss } = Paste::of(self.text.as_bytes()).restore();
        let has_no_fields = message.headers().next().is_none();
        Restored { message, loss: if self.is_cut || has_no_fields { Some(Loss::Cut) } else { loss } }
    }
}
