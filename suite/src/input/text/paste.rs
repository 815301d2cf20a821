//! One message as lines of text, and the way back to the bytes that it was on the wire.

use super::line::{self, without_end};
use super::start::{indent, is_field, sure_field_in};
use super::{body, repair};
use crate::ims::ecall::MSD_TYPE;
use crate::input::loss::Loss;
use crate::sip::grammar::strip_prefix;
use crate::sip::{MAX_MESSAGE, MediaType, Message};

/// Hiding addresses by hand takes no more than this from a body. One that lacks more has been cut.
const MAX_EDITED: usize = 64;

/// `ngrep -W byline` shows the CR at the end of a line as a dot.
pub fn without_dot(line: &[u8]) -> Option<&[u8]> {
    line.trim_ascii_end().strip_suffix(b".")
}

/// A message with CRLF, without the text after it, and with the Content-Length that then fits.
pub struct Restored {
    pub message: Message,
    /// What the text has lost of it.
    pub loss: Option<Loss>,
}

/// The header of a paste, once its empty line has come.
struct Head {
    /// Where the body begins.
    length: usize,
    fields: Message,
    close_delimiter: Option<String>,
}

pub struct Paste {
    /// Without their indentation, and with the line ends that they have in the file.
    bytes: Vec<u8>,
    indent: usize,
    has_dots: bool,
    head: Option<Head>,
    /// The length of the body so far, with CRLF at the end of each line.
    restored: usize,
    is_closed: bool,
    /// The latest part is an MSD, at whose first NUL a logger may have stopped.
    is_in_msd: bool,
}

fn close_delimiter(head: &Message) -> Option<String> {
    MediaType::parse(head.header("Content-Type")?).close_delimiter()
}

fn has_bare_end(line: &[u8]) -> bool {
    (line.ends_with(b"\n") && !line.ends_with(b"\r\n")) || line.ends_with(b"\r")
}

fn with_length(head: &Message, body: &[u8]) -> Message {
    let mut bytes = head.bytes().to_vec();
    if let Some(value) = head.header("Content-Length")
        && head.number::<usize>("Content-Length").is_some()
    {
        bytes.splice(head.span_of(value), body.len().to_string().bytes());
    }
    bytes.extend(body);
    Message::parse(bytes)
}

impl Paste {
    pub fn start(line: &[u8], indent: usize, has_dots: bool) -> Self {
        let mut paste = Self {
            bytes: Vec::new(),
            indent: 0,
            has_dots,
            head: None,
            restored: 0,
            is_closed: false,
            is_in_msd: false,
        };
        paste.add(line);
        Self { indent, ..paste }
    }

    pub fn of(text: &[u8]) -> Self {
        let mut lines = line::split(text);
        let mut paste = Self::start(lines.next().unwrap_or(b"\n"), 0, false);
        for line in lines {
            paste.add(line);
        }
        paste
    }

    pub fn add(&mut self, line: &[u8]) {
        if self.bytes.len() > MAX_MESSAGE {
            return;
        }
        let line = &line[indent(line).min(self.indent)..];
        let bare = if self.has_dots { without_dot(line) } else { None };
        self.bytes.extend(bare.unwrap_or(line));
        if bare.is_some() {
            self.bytes.extend(b"\r\n");
        }
        let text = bare.unwrap_or(without_end(line));
        match &self.head {
            Some(head) => {
                self.restored += text.len() + 2;
                if let Some(kind) = str::from_utf8(text).ok().and_then(|text| strip_prefix(text, "Content-Type:")) {
                    self.is_in_msd = MediaType::parse(kind.trim()).is(MSD_TYPE);
                }
                self.is_closed |= head.close_delimiter.as_ref().is_some_and(|own| text.starts_with(own.as_bytes()));
            }
            None if text.trim_ascii().is_empty() => {
                let fields = self.header();
                self.head = Some(Head { length: self.bytes.len(), close_delimiter: close_delimiter(&fields), fields });
            }
            None => {}
        }
    }

    fn header_text(&self) -> &[u8] {
        &self.bytes[..self.head.as_ref().map_or(self.bytes.len(), |head| head.length)]
    }

    fn body_text(&self) -> &[u8] {
        &self.bytes[self.header_text().len()..]
    }

    /// The header with CRLF.
    fn header(&self) -> Message {
        let mut lines = Vec::from_iter(line::split(self.header_text()).map(<[u8]>::trim_ascii_end));
        // What follows the last field with no empty line between is the log's own text. Further on, that may
        // look like a field again.
        let zero_length = lines.iter().position(|line| repair::content_length(line) == Some(0));
        if let Some(at) = zero_length.filter(|at| lines.get(at + 1).is_some_and(|next| !is_field(next))) {
            lines.truncate(at + 1);
        }
        lines.truncate(lines.iter().rposition(|line| is_field(line)).map_or(1, |last| last + 1));
        // A status line keeps the blank before an empty reason.
        let blank: &[u8] = if lines[0].split(|byte| *byte == b' ').count() == 2 { b" " } else { b"" };
        let first = [lines[0], blank].concat();
        lines[0] = &first;
        Message::parse([&lines.join(&b"\r\n"[..])[..], b"\r\n\r\n"].concat())
    }

    fn stated_length(&self) -> Option<usize> {
        self.head.as_ref()?.fields.number("Content-Length")
    }

    /// Whether a start line here would belong to the body.
    pub fn is_in_nested_body(&self) -> bool {
        self.head.as_ref().is_some_and(|head| {
            let kind = head.fields.header("Content-Type").unwrap_or("");
            let may_nest = ["message/", "multipart/"].iter().any(|start| strip_prefix(kind, start).is_some());
            may_nest && !self.is_in_msd && !self.is_complete()
        })
    }

    pub fn is_in_header(&self) -> bool {
        self.head.is_none()
    }

    /// Whether the body has all that the header has announced.
    pub fn is_complete(&self) -> bool {
        self.head.is_some() && (self.is_closed || Some(self.restored) >= self.stated_length())
    }

    pub fn has_sure_field(&self) -> bool {
        line::split(self.header_text()).any(|line| sure_field_in(line) == Some(0))
    }

    /// Whether a message that begins as wire bytes has been through an editor that has mixed or padded its line ends.
    /// A body may have LF on the wire, but then its length says so.
    pub fn has_changed_line_ends(&self) -> bool {
        let body = self.body_text();
        let is_short = self.stated_length().is_some_and(|stated| body.len() < stated && stated <= self.restored);
        let has_cr_alone = !repair::is_binary(body) && line::split(body).any(|line| line.ends_with(b"\r"));
        let is_body_changed = has_cr_alone || (is_short && line::split(body).any(has_bare_end));
        let is_padded =
            line::split(self.header_text()).take(3).filter(|line| without_end(line).ends_with(b" ")).count() == 3;
        is_body_changed || is_padded || line::split(self.header_text()).any(has_bare_end)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    fn is_too_long(&self) -> bool {
        self.bytes.len() > MAX_MESSAGE && self.head.as_ref().is_none_or(|head| head.fields.has("Content-Type"))
    }

    /// Whether the body is shorter than it says, and visibly unfinished.
    fn breaks_off(&self, head: &Message, body: &[u8]) -> bool {
        // tcpdump -v leaves out a last line that has no end, and marks that.
        let is_marked = memchr::memmem::find(&self.bytes, b"[|sip]").is_some();
        let is_open =
            body.is_empty() || (close_delimiter(head).is_some() && !self.is_closed) || body::is_open_xml(body);
        is_marked || (is_open && head.number("Content-Length") > Some(body.len()) && head.has("Content-Type"))
    }

    /// The message of a paste. People edit those, so its length tells little.
    pub fn restore(self) -> Restored {
        if self.is_too_long() {
            return Restored { message: Message::parse(self.bytes), loss: None };
        }
        let head = self.header();
        let body = body::restore(&head, self.body_text());
        Restored { message: with_length(&head, &body), loss: self.breaks_off(&head, &body).then_some(Loss::Cut) }
    }

    /// The message of a log, which may state its `size`. Loggers cut messages and break lines, and the sender must not
    /// be blamed for that.
    pub fn restore_logged(self, size: Option<usize>) -> Restored {
        if self.is_too_long() {
            return self.restore();
        }
        let head = self.header();
        let mut body = body::restore(&head, self.body_text());
        let stated = head.number::<usize>("Content-Length").unwrap_or(body.len());
        // Nothing is missing or added, so whatever is wrong was wrong on the wire.
        if size == Some(head.bytes().len() + body.len()) && self.head.is_some() && !repair::is_binary(&body) {
            return Restored { message: Message::parse([head.bytes(), &body].concat()), loss: None };
        }
        // The header is as it was, so nobody has edited the log.
        let is_unedited = size.is_some_and(|size| size.checked_sub(head.bytes().len()) == Some(stated));
        let has_broken_field = line::split(head.bytes().trim_ascii_end()).skip(1).any(|line| !is_field(line));
        // The last line need not have had an end.
        if is_unedited && body.len().checked_sub(2) == Some(stated) {
            body.truncate(stated);
        }
        let message = with_length(&head, &body);

        // Two bytes are a last line end, which loggers add and trim. XML often has LF alone on the wire.
        let length_with_lf = body.len() - body::count_xml_lines(&body);
        let fits = body.len().abs_diff(stated) <= 2 || length_with_lf.abs_diff(stated) <= 2;
        let has_more_text = is_unedited && !fits && body.len() > stated;
        let is_unclosed = close_delimiter(&head).is_some() && !self.is_closed && !fits;
        let is_short = body.len() + 2 < stated && !self.is_closed;
        let is_body_cut =
            is_short && (is_unedited || stated - body.len() > MAX_EDITED || self.ends_within_line(&message));
        let is_cut =
            self.is_header_cut(&head, &body, size) || is_unclosed || is_body_cut || self.breaks_off(&head, &body);
        let inner_lines = line::split(&body).count().saturating_sub(1);
        let may_have_had_lf = line::split(self.body_text()).take(inner_lines).any(has_bare_end);
        let loss = if is_cut {
            Some(Loss::Cut)
        } else if has_broken_field || (has_more_text && repair::count_defects(&message) > 0) {
            Some(Loss::Garbled)
        } else if body.len().abs_diff(stated) > 2 && !(fits && may_have_had_lf) {
            Some(Loss::Length)
        } else {
            None
        };
        Restored { message, loss }
    }

    /// The empty line that seems to end a header may be the log's own.
    fn is_header_cut(&self, head: &Message, body: &[u8], size: Option<usize>) -> bool {
        let ends_with_length = head.headers().last().is_some_and(|last| last.is("Content-Length"));
        if !body.is_empty() || ends_with_length {
            return body.is_empty() && head.number("Content-Length") != Some(0_usize);
        }
        let text = self.header_text();
        let has_lost_cr =
            line::split(text).next().is_some_and(|first| first.ends_with(b"\r\n")) && !text.ends_with(b"\r\n");
        self.head.is_none() || has_lost_cr || (size > Some(head.bytes().len()) && !head.has("Content-Length"))
    }

    /// Whether the last line of the body lacks the CR that the first has, or is no whole line by its grammar.
    fn ends_within_line(&self, message: &Message) -> bool {
        let count = line::split(message.body()).count();
        let has_cr = |at: usize| line::split(self.body_text()).nth(at).is_some_and(|line| line.ends_with(b"\r\n"));
        let last_line = message.bytes().len() - line::split(message.body()).last().map_or(0, <[u8]>::len);
        let has_lost_cr = count > 1 && has_cr(0) && !has_cr(count - 1);
        has_lost_cr || message.syntax_errors().iter().any(|error| error.span.start >= last_line)
    }
}
