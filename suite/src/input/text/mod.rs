//! Messages in text: wire bytes, pastes, and the logs of common tools.

mod heading;
mod ngrep;
mod paste;
mod wireshark;

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use heading::Heading;
use paste::Paste;

use super::captured::{peek, size_of_message};
use super::loss::Loss;
use super::{CapturedMessage, Reading, Source};
use crate::sip::stream::{find_start, is_start_line};
use crate::sip::{MAX_MESSAGE, Message};
use crate::trace::{SourcePosition, Transport};

/// What is being collected.
enum Open {
    Paste(Box<Paste>),
    Dotted(ngrep::Dotted),
    Tree(wireshark::Tree),
}

struct Splitter<'a> {
    /// The file is wire bytes: it starts with a start line that ends in CRLF.
    is_wire: bool,
    /// What the lines since the last message have said of the next.
    heading: Heading,
    open: Option<(u64, Heading, Open)>,
    /// The latest message was in a datagram, and was the file's first.
    follows_datagram: Option<bool>,
    reading: Reading,
    sink: &'a mut dyn FnMut(CapturedMessage),
}

impl Splitter<'_> {
    fn line(&mut self, number: u64, line: &[u8]) {
        let heading = Heading::parse(line);
        match &mut self.open {
            Some((.., Open::Paste(paste))) if paste.is_in_nested_body() && heading.is_none() => return paste.add(line),
            Some((.., Open::Tree(tree))) if line.starts_with(b"    ") => return tree.add(line),
            Some((.., Open::Dotted(dotted))) if line.starts_with(b"  ") => return dotted.add(line),
            Some((.., Open::Paste(_))) | None => {}
            Some(_) => self.close(false),
        }
        let indent = paste::indent(line);
        let text = &line[indent..];
        // tcpdump -A prints the packet's own header before the start line.
        let start = match &self.open {
            None if self.heading.ends.is_some() => find_start(text).map(|at| indent + at),
            _ => is_start_line(text).then_some(indent),
        };
        let open = if let Some(heading) = heading {
            self.close(false);
            return self.heading.add(heading);
        } else if let Some(tree) = wireshark::Tree::start(line) {
            Open::Tree(tree)
        } else if let Some(dotted) = ngrep::Dotted::start(line)
            && self.open.is_none()
        {
            Open::Dotted(dotted)
        } else if paste::without_dot(text)
            .is_some_and(|text| is_start_line(text) && (self.heading.is_ngrep || start.is_none()))
        {
            Open::Paste(Box::new(Paste::start(text, indent, true)))
        } else if let Some(start) = start {
            Open::Paste(Box::new(Paste::start(&line[start..], indent, false)))
        } else if let Some((.., Open::Paste(paste))) = &mut self.open {
            return paste.add(line);
        } else {
            return;
        };
        self.close(false);
        self.open = Some((number, std::mem::take(&mut self.heading), open));
    }

    fn close(&mut self, is_last: bool) {
        let Some((line, heading, open)) = self.open.take() else { return };
        let place = if let Open::Paste(_) = open { SourcePosition::Line(line) } else { SourcePosition::Record(line) };
        let is_restored = !(self.is_wire && matches!(open, Open::Paste(_)));
        let (message, is_cut) = match open {
            Open::Paste(paste) if self.is_wire => (Message::parse(paste.into_bytes()), false),
            Open::Paste(paste) => paste.restore(),
            Open::Dotted(dotted) => dotted.restore(),
            Open::Tree(tree) => tree.restore(),
        };
        let is_tcp = message.via().is_some_and(|via| !via.transport.eq_ignore_ascii_case("UDP"));
        // Two messages each end where their length says. One datagram may have anything after its message.
        if self.is_wire && is_last && self.follows_datagram == Some(true) && !message.surplus().trim_ascii().is_empty()
        {
            return self.reading.losses.count(Loss::Surplus, place);
        }
        self.follows_datagram = Some(self.follows_datagram.is_none() && !is_tcp);
        if is_cut {
            self.reading.losses.count(Loss::Cut, place);
        }
        let transport = if is_tcp { Transport::Tcp } else { Transport::Udp };
        (self.sink)(CapturedMessage {
            size: size_of_message(&message),
            place,
            time: heading.time,
            ends: heading.ends,
            transport,
            spi: None,
            message,
            is_cut,
            is_restored,
        });
    }
}

fn split(source: Source, splitter: &mut Splitter, number: &mut u64) -> io::Result<()> {
    let (start, source) = peek(source)?;
    // UTF-16 with no byte-order mark shows in the NUL beside the first, ASCII, character.
    let guess = match start[..] {
        [0, _, ..] => Some(UTF_16BE),
        [_, 0, ..] => Some(UTF_16LE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let mut reader = BufReader::new(decoder.encoding(guess).utf8_passthru(true).strip_bom(true).build(source));
    let mut line = Vec::new();
    while reader.by_ref().take(MAX_MESSAGE as u64).read_until(b'\n', &mut line)? > 0 {
        if *number == 0 {
            let is_unchanged = line.iter().zip(&start).all(|(read, saved)| read == saved);
            splitter.is_wire = is_unchanged && is_start_line(&line) && line.ends_with(b"\r\n");
        }
        splitter.line(*number + 1, &line);
        *number += u64::from(line.ends_with(b"\n"));
        line.clear();
    }
    Ok(())
}

pub fn read(source: Source, sink: &mut dyn FnMut(CapturedMessage)) -> Reading {
    let mut splitter = Splitter {
        is_wire: false,
        heading: Default::default(),
        open: None,
        follows_datagram: None,
        reading: Reading::default(),
        sink,
    };
    let mut number = 0;
    match split(source, &mut splitter, &mut number) {
        Ok(()) => splitter.close(true),
        Err(error) => splitter.reading.broken = Some(format!("it breaks off after line {number}: {error}")),
    }
    splitter.reading
}
