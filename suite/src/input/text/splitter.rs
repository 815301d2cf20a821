//! Finds the messages in records and in bare lines, and says what the text has lost of each.

use super::heading::Heading;
use super::line::Line;
use super::paste::{self, Paste, Restored};
use super::record::Record;
use super::{ngrep, repair, start, wireshark};
use crate::ims::ecall::MSD_TYPE;
use crate::input::CapturedMessage;
use crate::input::captured::{NO_ENDS, Stamp, transport_of};
use crate::input::loss::{Loss, contains_via};
use crate::input::output::Output;
use crate::input::recorded_stream::RecordedStream;
use crate::sip::Message;
use crate::sip::stream::{Piece, find_start, is_start_line, starts_message};
use crate::trace::{SourcePosition, Transport};

/// A Via and a CSeq within this many lines are taken for the fields of one message.
const MAX_FIELDS_APART: u64 = 30;

/// What is being collected.
enum Open {
    Paste(Box<Paste>),
    Dotted(ngrep::Dotted),
    Tree(wireshark::Tree),
}

/// What the record of a message says of it.
#[derive(Clone, Copy, Default)]
struct Origin {
    heading: Heading,
    is_logged: bool,
    may_be_quote: bool,
    /// The heading holds for each message of the record, and not only for the first.
    is_from_stream: bool,
    /// The lines of the message are not those of the file.
    is_rearranged: bool,
}

#[derive(Default)]
pub struct Splitter {
    pub is_wire: bool,
    /// For the next message.
    origin: Origin,
    open: Option<(u64, Origin, Open)>,
    /// The latest message was in a datagram, and was the file's first.
    follows_datagram: Option<bool>,
    /// The file has hex dumps, which are better than Wireshark's trees of the same packets.
    has_dumps: bool,
    /// The lines of the latest Via and CSeq outside any message.
    stray_fields: [Option<u64>; 2],
}

fn captured(place: SourcePosition, heading: &Heading, message: Message) -> CapturedMessage {
    let transport = transport_of(&message, heading.transport);
    CapturedMessage::new(Stamp::new(place, heading.time), heading.ends.unwrap_or(NO_ENDS), transport, message)
}

/// Whether a message has an MSD that has been handled as text: cut at a NUL, with other characters for its bytes, or
/// grown by those. An MSD begins with its version, which is no printable character.
fn has_spoilt_msd(message: &Message) -> bool {
    let Some(part) = message.part(MSD_TYPE) else { return false };
    let has_replacement = memchr::memmem::find(part.content, "\u{fffd}".as_bytes()).is_some();
    let is_short = message.number("Content-Length") > Some(message.body().len());
    has_replacement || is_short || matches!(part.content, [b'.' | b'?', ..])
}

/// Whether a message in a file of wire bytes has been left as it was.
fn is_as_sent(paste: &Paste) -> bool {
    let may_have_msd = memchr::memmem::find(paste.bytes(), b"eCall").is_some();
    !(paste.has_changed_line_ends() || (may_have_msd && has_spoilt_msd(&Message::parse_copy(paste.bytes()))))
}

/// The messages of a record that still has the bytes of the wire, each with its offset. `None` for any other record.
fn wire_messages(record: &Record) -> Option<Vec<(usize, Message)>> {
    let proven = record.wire_bytes();
    let is_proven = proven.is_some();
    let bytes = proven.or_else(|| record.is_delimited.then(|| record.text())).filter(|bytes| starts_message(bytes))?;
    // With no size to go by, only lengths that fit show that nobody has edited the log.
    let fits = |message: &Message| {
        let has_its_length = message.number("Content-Length") == Some(message.body().len());
        has_its_length && message.surplus().is_empty() && !Paste::of(message.bytes()).has_changed_line_ends()
    };
    let whole = Message::parse_copy(&bytes);
    let is_stream = record.is_from_stream && transport_of(&whole, record.heading.transport) == Transport::Tcp;
    if !is_stream {
        return (is_proven || fits(&whole)).then(|| vec![(0, whole)]);
    }
    let mut stream = RecordedStream::default();
    stream.push(&bytes);
    if record.is_followed {
        stream.close();
    }
    let mut messages = Vec::new();
    while let Some(piece) = stream.pop() {
        match piece {
            Piece::Message(message) if is_proven || fits(&message) => {
                messages.push((bytes.len() - stream.rest().len() - message.bytes().len(), message));
            }
            Piece::Ping => {}
            _ => return None,
        }
    }
    stream.rest().trim_ascii().is_empty().then_some(messages)
}

impl Splitter {
    pub fn new(is_wire: bool) -> Self {
        Self { is_wire, ..Self::default() }
    }

    /// Returns the record's heading if it has had no message, and so may belong to what follows.
    pub fn record(&mut self, mut record: Record, output: &mut Output) -> Option<Heading> {
        self.close(output);
        let heading = record.heading;
        let first_line = record.lines.first().map_or(0, |line| line.number);
        let is_unspoilt = |messages: &Vec<(usize, Message)>| !messages.iter().any(|(_, own)| has_spoilt_msd(own));
        if let Some(messages) = wire_messages(&record).filter(is_unspoilt) {
            for (offset, message) in messages {
                let place = match offset {
                    0 if !record.is_joined => SourcePosition::Line(first_line),
                    _ => SourcePosition::Record(record.line_at(offset)),
                };
                output.show_logged(captured(place, &heading, message), heading.direction);
            }
            return None;
        }
        let has_lost_empty_lines = record.has_prefix_on_each_line && repair::restore_empty_lines(&mut record.lines);
        let is_escaped = record.lines.get(1).is_some_and(|second| second.number == first_line);
        self.origin = Origin {
            heading,
            is_logged: !record.is_paste,
            may_be_quote: record.may_be_quote,
            is_from_stream: record.is_from_stream,
            is_rearranged: record.is_joined || is_escaped || has_lost_empty_lines,
        };
        let mut has_message = false;
        for line in &record.lines {
            self.line(line, output);
            has_message |= self.open.is_some();
        }
        // A hex dump of the same packet may follow a tree.
        if !record.is_open && !matches!(self.open, Some((.., Open::Tree(_)))) {
            self.close(output);
        }
        self.origin = Origin::default();
        (!has_message).then_some(heading)
    }

    pub fn line(&mut self, line: &Line, output: &mut Output) {
        let bytes = &line.bytes[..];
        match &mut self.open {
            Some((.., Open::Paste(paste))) if paste.is_in_nested_body() => return paste.add(bytes),
            Some((.., Open::Tree(tree))) if bytes.starts_with(b"    ") || line.is_blank() => return tree.add(bytes),
            Some((.., Open::Dotted(dotted))) if bytes.starts_with(b"  ") => return dotted.add(bytes),
            Some((.., Open::Paste(_))) | None => {}
            Some(_) if bytes.starts_with(b"Frame (") => self.close_before_dump(output),
            Some(_) => self.close(output),
        }
        let indent = start::indent(bytes);
        let text = &bytes[indent..];
        let start = match &self.open {
            // tcpdump -A prints the packet's own header before the start line.
            None if self.origin.heading.ends.is_some() => find_start(text).map(|at| indent + at),
            _ => start::find(bytes).filter(|at| *at == indent),
        };
        let open = if let Some(tree) = wireshark::Tree::start(bytes) {
            Open::Tree(tree)
        } else if let Some(dotted) = ngrep::Dotted::start(bytes)
            && self.open.is_none()
        {
            Open::Dotted(dotted)
        } else if paste::without_dot(text).is_some_and(|text| is_start_line(text) && start.is_none()) {
            Open::Paste(Box::new(Paste::start(text, indent, true)))
        } else if let Some(start) = start {
            Open::Paste(Box::new(Paste::start(&bytes[start..], indent, false)))
        } else {
            return self.other_line(line, output);
        };
        self.close(output);
        let origin = Origin { may_be_quote: self.origin.may_be_quote || start > Some(indent), ..self.origin };
        self.origin.heading.size = None;
        if !origin.is_from_stream {
            self.origin = Origin::default();
        }
        self.open = Some((line.number, origin, open));
    }

    /// Whether a line is the next field of a paste, and quotes a start line.
    pub fn is_quoting_field(&self, line: &Line) -> bool {
        let is_in_header = matches!(&self.open, Some((.., Open::Paste(paste))) if paste.is_in_header());
        is_in_header && start::version_in(&line.bytes).is_some() && start::is_message_field(&line.bytes)
    }

    /// Takes a line that begins no message.
    fn other_line(&mut self, line: &Line, output: &mut Output) {
        if let Some((first, origin, Open::Paste(paste))) = &mut self.open {
            let is_past_message = paste.is_complete();
            paste.add(&line.bytes);
            if line.ends_record {
                origin.is_logged = true;
                origin.is_rearranged |= line.number == *first;
                self.close(output);
            }
            if !is_past_message || self.is_wire {
                return;
            }
        }
        // Samsung's IMS stack logs only the start line and the CSeq.
        if memchr::memmem::find(&line.bytes, b"SIPMSG[").is_some() {
            output.losses.count(Loss::Cut, SourcePosition::Line(line.number));
        }
        if contains_via(&line.bytes) {
            self.stray_fields[0] = Some(line.number);
        }
        if memchr::memmem::find(&line.bytes, b"CSeq:").is_some() {
            self.stray_fields[1] = Some(line.number);
        }
        if let [Some(via), Some(cseq)] = self.stray_fields
            && via.abs_diff(cseq) <= MAX_FIELDS_APART
        {
            output.losses.count(Loss::StrayFields, SourcePosition::Line(via.min(cseq)));
            self.stray_fields = [None; 2];
        }
    }

    pub fn close_before_dump(&mut self, output: &mut Output) {
        self.has_dumps = true;
        self.close(output);
    }

    pub fn close(&mut self, output: &mut Output) {
        let Some((line, origin, open)) = self.open.take() else { return };
        let is_in_place = matches!(open, Open::Paste(_)) && !origin.is_rearranged;
        let place = if is_in_place { SourcePosition::Line(line) } else { SourcePosition::Record(line) };
        let mut is_restored = true;
        let Restored { message, loss } = match open {
            Open::Paste(paste) if self.is_wire && !origin.is_logged && is_as_sent(&paste) => {
                is_restored = false;
                Restored { message: Message::parse(paste.into_bytes()), loss: None }
            }
            Open::Paste(paste) if origin.may_be_quote && !paste.has_sure_field() => return,
            Open::Paste(paste) if origin.is_logged => paste.restore_logged(origin.heading.size),
            Open::Paste(paste) => paste.restore(),
            Open::Tree(_) if self.has_dumps => return,
            Open::Dotted(dotted) => dotted.restore(),
            Open::Tree(tree) => tree.restore(),
        };
        let loss = origin.heading.loss.or(loss);
        let captured = captured(place, &origin.heading, message);
        self.follows_datagram = Some(self.follows_datagram.is_none() && captured.transport == Transport::Udp);
        if is_restored {
            output.show_restored(captured, loss, origin.heading.direction);
        } else {
            output.show_logged(captured, origin.heading.direction);
        }
    }

    pub fn finish(mut self, output: &mut Output) {
        // Two messages each end where their length says. One datagram may have anything after its message.
        if let Some((line, _, Open::Paste(paste))) = &self.open
            && self.is_wire
            && self.follows_datagram == Some(true)
            && is_as_sent(paste)
            && !Message::parse_copy(paste.bytes()).surplus().trim_ascii().is_empty()
        {
            return output.losses.count(Loss::Surplus, SourcePosition::Line(*line));
        }
        self.close(output);
    }
}
