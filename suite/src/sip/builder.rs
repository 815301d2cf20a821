//! A message being written or edited.

use super::fields::long_name;
use super::grammar::split;
use super::{Address, Header, Message, Part};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageBuilder {
    start_line: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

fn named(field: &(String, String), name: &str) -> bool {
    long_name(&field.0).eq_ignore_ascii_case(long_name(name))
}

impl MessageBuilder {
    pub fn request(method: &str, uri: &str) -> Self {
        Self { start_line: format!("{method} {uri} SIP/2.0"), headers: Vec::new(), body: Vec::new() }
    }

    /// A response with the fields that RFC 3261 8.2.6.2 copies. `tag` goes on a To that has none, except in a 100.
    pub fn response(request: &Message, status: u16, tag: &str) -> Self {
        let start_line = format!("SIP/2.0 {status} {}", reason(status));
        let mut builder = Self { start_line, headers: Vec::new(), body: Vec::new() };
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            builder.copy(request, name);
        }
        if let Some(to) = request.header("To").filter(|to| status > 100 && Address::parse(to).tag().is_none()) {
            builder.set("To", format!("{to};tag={tag}"));
        }
        builder
    }

    /// An editable copy. Content-Length is written afresh by [`Self::build`].
    pub fn from_message(message: &Message) -> Self {
        let kept = message.headers().filter(|header| !header.is("Content-Length"));
        let headers = kept.map(|header| (header.name.to_owned(), header.value.to_owned())).collect();
        Self { start_line: message.start_line().to_owned(), headers, body: message.body().to_vec() }
    }

    /// The first word of the start line: a request's method.
    pub fn method(&self) -> &str {
        self.start_line.split(' ').next().unwrap_or("")
    }

    /// The second word of the start line: a request's URI.
    pub fn uri(&self) -> &str {
        self.start_line.split(' ').nth(1).unwrap_or("")
    }

    pub fn set_uri(&mut self, uri: &str) {
        self.start_line = format!("{} {uri} SIP/2.0", self.method());
    }

    pub fn set_status(&mut self, status: u16) {
        self.start_line = format!("SIP/2.0 {status} {}", reason(status));
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|field| named(field, name)).map(|(_, value)| value.as_str())
    }

    pub fn add(&mut self, name: &str, value: impl ToString) {
        self.headers.push((name.to_owned(), value.to_string()));
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.add(name, value);
        self
    }

    /// Adds each line of that name in `message`.
    pub fn copy(&mut self, message: &Message, name: &str) {
        for value in message.lines(name) {
            self.add(name, value);
        }
    }

    /// Puts a value before all others of that name.
    pub fn prepend(&mut self, name: &str, value: impl ToString) {
        let at = self.headers.iter().position(|field| named(field, name)).unwrap_or(0);
        self.headers.insert(at, (name.to_owned(), value.to_string()));
    }

    /// Replaces all lines of that name by one, in the place of the first.
    pub fn set(&mut self, name: &str, value: impl ToString) {
        let at = self.headers.iter().position(|field| named(field, name));
        self.remove(name);
        self.headers.insert(at.unwrap_or(self.headers.len()), (name.to_owned(), value.to_string()));
    }

    /// Lets `change` work on each line of that name.
    pub fn edit(&mut self, name: &str, change: impl Fn(&mut String)) {
        for (_, value) in self.headers.iter_mut().filter(|field| named(field, name)) {
            change(value);
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.headers.retain(|field| !named(field, name));
    }

    /// Keeps the values of a list field that `keep` approves, in order.
    pub fn retain(&mut self, name: &str, mut keep: impl FnMut(&str) -> bool) {
        self.headers.retain_mut(|field| {
            if named(field, name) {
                field.1 = split(&field.1, b',').filter(|value| keep(value)).collect::<Vec<_>>().join(", ");
            }
            !(named(field, name) && field.1.is_empty())
        });
    }

    /// Takes the first value off a list field.
    pub fn pop(&mut self, name: &str) -> Option<String> {
        let mut first = None;
        self.retain(name, |value| {
            if first.is_some() {
                return true;
            }
            first = Some(value.to_owned());
            false
        });
        first
    }

    pub fn set_body(&mut self, media_type: &str, content: impl Into<Vec<u8>>) {
        self.set("Content-Type", media_type);
        self.body = content.into();
    }

    /// The message so far, for its parts. imsos compresses nothing, so a Content-Encoding that a case or the fuzzer
    /// has added must not hide them.
    pub fn build_without_encoding(&self) -> Message {
        let mut plain = self.clone();
        plain.remove("Content-Encoding");
        plain.build()
    }

    /// Adds a part with these header fields, and makes the body multipart/mixed if it is not yet.
    pub fn attach(&mut self, headers: &[(&str, &str)], content: &[u8]) {
        let before = self.build_without_encoding();
        let headers = headers.iter().map(|&(name, value)| Header { name, value }).collect();
        self.set_multipart(before.parts().chain([&Part::new(headers, content)]));
    }

    /// Takes out each part of this media type, or the whole body if it is of that type.
    pub fn detach(&mut self, media_type: &str) {
        let before = self.build_without_encoding();
        let kept = Vec::from_iter(before.parts().filter(|part| !part.is(media_type)));
        if kept.len() == before.parts().count() {
            return;
        }
        if kept.is_empty() {
            self.remove("Content-Type");
            self.body.clear();
        } else {
            self.set_multipart(kept.into_iter());
        }
    }

    fn set_multipart<'a>(&mut self, parts: impl Iterator<Item = &'a Part<'a>>) {
        let boundary = format!("imsos-{:016x}", fastrand::u64(..));
        let mut body = Vec::new();
        for part in parts {
            body.extend(format!("--{boundary}\r\n").bytes());
            for header in &part.headers {
                body.extend(format!("{}: {}\r\n", long_name(header.name), header.value).bytes());
            }
            body.extend([b"\r\n", part.content, b"\r\n"].concat());
        }
        body.extend(format!("--{boundary}--\r\n").bytes());
        self.set_body(&format!("multipart/mixed;boundary={boundary}"), body);
    }

    pub fn build(&self) -> Message {
        let length = self.body.len().to_string();
        let lines = self.headers.iter().map(|(name, value)| (&**name, &**value)).chain([("Content-Length", &*length)]);
        let size = lines.clone().map(|(name, value)| name.len() + value.len() + 4).sum::<usize>();
        let mut text = String::with_capacity(self.start_line.len() + size + 4 + self.body.len());
        text.push_str(&self.start_line);
        for (name, value) in lines {
            text.extend(["\r\n", name, ": ", value]);
        }
        let mut bytes = (text + "\r\n\r\n").into_bytes();
        bytes.extend_from_slice(&self.body);
        Message::parse(bytes)
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        181 => "Call Is Being Forwarded",
        182 => "Queued",
        183 => "Session Progress",
        200 => "OK",
        202 => "Accepted",
        301 => "Moved Permanently",
        302 => "Moved Temporarily",
        380 => "Alternative Service",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        483 => "Too Many Hops",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        494 => "Security Agreement Required",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        600 => "Busy Everywhere",
        603 => "Decline",
        _ => "Unspecified",
    }
}

#[test]
fn a_content_encoding_hides_no_part_from_an_edit() {
    let contents = |builder: &MessageBuilder| {
        Vec::from_iter(builder.build_without_encoding().parts().map(|part| part.content.to_vec()))
    };
    let mut invite = MessageBuilder::request("INVITE", "urn:service:sos").with("Content-Encoding", "gzip");
    invite.set_body("application/sdp", "v=0");
    invite.attach(&[("Content-Type", "text/plain")], b"Third floor");
    assert_eq!(contents(&invite), [&b"v=0"[..], b"Third floor"]);
    invite.detach("application/sdp");
    assert_eq!(contents(&invite), [b"Third floor"]);
    assert_eq!(invite.get("Content-Encoding"), Some("gzip"));
}
