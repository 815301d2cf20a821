//! One party's side of offer and answer (RFC 3264), with QoS preconditions (RFC 3312).

use std::fmt::Write;
use std::net::SocketAddr;

use super::rtp::Route;
use crate::sip::sdp::{Sdp, Stream};

/// What a VoLTE handset offers: payload type, encoding and parameters.
const VOICE: [(&str, &str, &str); 6] = [
    ("116", "AMR-WB/16000", "mode-change-capability=2;max-red=220"),
    ("118", "AMR/8000", "mode-change-capability=2;max-red=220"),
    ("8", "PCMA/8000", ""),
    ("0", "PCMU/8000", ""),
    ("111", "telephone-event/16000", "0-15"),
    ("110", "telephone-event/8000", "0-15"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
struct Format {
    number: String,
    encoding: String,
    parameters: String,
}

impl Format {
    fn new((number, encoding, parameters): (&str, &str, &str)) -> Self {
        Self { number: number.to_owned(), encoding: encoding.to_owned(), parameters: parameters.to_owned() }
    }

    fn offered(stream: &Stream, number: &str) -> Self {
        Self::new((number, stream.encoding(number).unwrap_or(""), stream.of_format("fmtp", number).unwrap_or("")))
    }

    fn is_tones(&self) -> bool {
        self.encoding.to_ascii_lowercase().starts_with("telephone-event")
    }

    fn clock(&self) -> Option<&str> {
        self.encoding.split('/').nth(1)
    }
}

/// One `m=` section of ours.
#[derive(Clone, Debug)]
struct Line {
    kind: String,
    protocol: String,
    formats: Vec<Format>,
    direction: &'static str,
    active: bool,
}

impl Line {
    fn new(kind: &str, formats: &[(&str, &str, &str)]) -> Self {
        let formats = formats.iter().copied().map(Format::new).collect();
        Self { kind: kind.to_owned(), protocol: "RTP/AVP".to_owned(), formats, direction: "sendrecv", active: true }
    }

    /// Takes a stream's first format that we know, and the tones that go with it.
    fn answering(stream: &Stream) -> Self {
        let offered: Vec<_> = stream.formats.iter().map(|number| Format::offered(stream, number)).collect();
        let known = |format: &&Format| match stream.kind {
            "audio" => {
                !format.is_tones()
                    && VOICE.iter().any(|(_, encoding, _)| encoding.eq_ignore_ascii_case(&format.encoding))
            }
            kind => ["video", "text"].contains(&kind),
        };
        let codec = offered
            .iter()
            .find(known)
            .filter(|_| stream.port != 0 && ["RTP/AVP", "RTP/AVPF"].contains(&stream.protocol));
        let tones =
            codec.and_then(|codec| offered.iter().find(|format| format.is_tones() && format.clock() == codec.clock()));
        let direction = match stream.direction() {
            "sendonly" => "recvonly",
            "recvonly" => "sendonly",
            "inactive" => "inactive",
            _ => "sendrecv",
        };
        let formats = codec.or(offered.first()).into_iter().chain(tones).cloned().collect();
        Self {
            kind: stream.kind.to_owned(),
            protocol: stream.protocol.to_owned(),
            formats,
            direction,
            active: codec.is_some(),
        }
    }
}

/// Whether each end's bearer is up.
#[derive(Clone, Copy, Debug)]
struct Qos {
    local: bool,
    remote: bool,
    /// The peer has answered with preconditions of its own, and wants to hear when ours are met.
    report_due: bool,
}

fn receiver(description: &Sdp) -> Option<SocketAddr> {
    description
        .audio()
        .filter(|audio| audio.port != 0 && !["sendonly", "inactive"].contains(&audio.direction()))?
        .address()
}

fn says_ready(stream: &Stream) -> bool {
    stream.values("curr").any(|status| status == "qos local sendrecv")
}

#[derive(Clone, Debug)]
pub struct Media {
    address: SocketAddr,
    id: u32,
    version: u32,
    lines: Vec<Line>,
    qos: Option<Qos>,
    /// Where the peer takes voice.
    peer: Option<SocketAddr>,
    /// Our last description, without its origin.
    described: String,
}

impl Media {
    /// Voice at this address.
    pub fn new(address: SocketAddr) -> Self {
        let lines = vec![Line::new("audio", &VOICE)];
        Self {
            address,
            id: fastrand::u32(1..1 << 31),
            version: 0,
            lines,
            qos: None,
            peer: None,
            described: String::new(),
        }
    }

    /// Adds real-time text, or else video. Nothing is sent in either.
    pub fn add(&mut self, kind: &str) {
        let format =
            if kind == "text" { ("112", "t140/1000", "") } else { ("99", "H264/90000", "profile-level-id=42c01f") };
        self.lines.push(Line::new(kind, &[format]));
    }

    pub fn text_only(&mut self) {
        self.lines.clear();
        self.add("text");
    }

    /// Offers only the encodings whose names start so.
    pub fn keep_to(&mut self, name: &str) {
        self.lines.iter_mut().for_each(|line| line.formats.retain(|format| format.encoding.starts_with(name)));
    }

    /// How to send voice now, if at all.
    pub fn route(&self) -> Option<Route> {
        let voice =
            self.lines.iter().find(|line| line.kind == "audio" && line.active && line.direction.starts_with("send"))?;
        let Format { number, encoding, parameters } = voice.formats.iter().find(|format| !format.is_tones())?.clone();
        Some(Route { to: self.peer?, payload_type: number.parse().ok()?, encoding, parameters })
    }

    /// Offers preconditions, with our bearer up already or not.
    pub fn use_preconditions(&mut self, ready: bool) {
        self.qos = Some(Qos { local: ready, remote: false, report_due: false });
    }

    /// Whether `offer` forbids ringing until the caller reports its bearer.
    pub fn must_wait_for(offer: &Sdp) -> bool {
        offer.audio().is_some_and(|audio| {
            audio.values("des").any(|d| d.starts_with("qos mandatory local")) && !says_ready(audio)
        })
    }

    pub fn peer_is_ready(&self) -> bool {
        self.qos.is_none_or(|qos| qos.remote)
    }

    /// Marks our bearer as up. Says whether the peer must be told.
    pub(super) fn reserve(&mut self) -> bool {
        self.qos.as_mut().is_some_and(|qos| {
            qos.local = true;
            std::mem::take(&mut qos.report_due)
        })
    }

    pub fn offer(&mut self) -> String {
        self.describe(false)
    }

    /// `None` when nothing in the offer can be used.
    pub fn answer(&mut self, offer: &Sdp) -> Option<String> {
        let lines: Vec<_> = offer.streams.iter().map(Line::answering).collect();
        if !lines.iter().any(|line| line.active) {
            return None;
        }
        (self.lines, self.peer) = (lines, receiver(offer));
        // Preconditions are taken up only when they are needed, or are in use already.
        let audio = offer.audio().filter(|audio| audio.values("des").next().is_some());
        let in_use = self.qos.is_some() || Self::must_wait_for(offer);
        self.qos =
            audio.filter(|_| in_use).map(|audio| Qos { local: true, remote: says_ready(audio), report_due: false });
        Some(self.describe(true))
    }

    pub(super) fn take_answer(&mut self, answer: &Sdp) {
        self.peer = receiver(answer);
        for (line, stream) in self.lines.iter_mut().zip(&answer.streams) {
            line.active = stream.port != 0;
            if line.formats.iter().any(|format| stream.formats.contains(&format.number.as_str())) {
                line.formats.retain(|format| stream.formats.contains(&format.number.as_str()));
            }
        }
        let audio = answer.audio().filter(|audio| audio.values("des").next().is_some());
        self.qos =
            self.qos.zip(audio).map(|(qos, audio)| Qos { remote: says_ready(audio), report_due: !qos.local, ..qos });
    }

    /// The version goes up only when the description changes.
    fn describe(&mut self, is_answer: bool) -> String {
        let ip = self.address.ip();
        let host = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
        let mut text = format!("s=-\r\nc={host}\r\nt=0 0\r\n");
        let mut put = |line: std::fmt::Arguments| write!(text, "{line}\r\n").unwrap_or(());
        let mut other_port = self.address.port();
        for line in &self.lines {
            let is_voice = line.kind == "audio";
            if !is_voice {
                other_port = other_port.saturating_add(2);
            }
            let port = if !line.active {
                0
            } else if is_voice {
                self.address.port()
            } else {
                other_port
            };
            let numbers: Vec<_> = line.formats.iter().map(|format| format.number.as_str()).collect();
            put(format_args!("m={} {port} {} {}", line.kind, line.protocol, numbers.join(" ")));
            if !line.active {
                continue;
            }
            put(format_args!("b=AS:{}", if line.kind == "video" { 512 } else { 88 }));
            for format in &line.formats {
                for (name, value) in [("rtpmap", &format.encoding), ("fmtp", &format.parameters)] {
                    if !value.is_empty() {
                        put(format_args!("a={name}:{} {value}", format.number));
                    }
                }
            }
            if is_voice {
                put(format_args!("a=ptime:20\r\na=maxptime:240"));
            }
            if let Some(qos) = self.qos.filter(|_| is_voice) {
                let status = |ready| if ready { "sendrecv" } else { "none" };
                put(format_args!("a=curr:qos local {}\r\na=curr:qos remote {}", status(qos.local), status(qos.remote)));
                let answers_unready = is_answer && !qos.remote;
                let strength = if qos.remote || answers_unready { "mandatory" } else { "optional" };
                put(format_args!("a=des:qos mandatory local sendrecv\r\na=des:qos {strength} remote sendrecv"));
                if answers_unready {
                    put(format_args!("a=conf:qos remote sendrecv"));
                }
            }
            put(format_args!("a={}", line.direction));
        }
        if text != self.described {
            self.version += 1;
            self.described = text;
        }
        format!("v=0\r\no=- {} {} {host}\r\n{}", self.id, self.version, self.described)
    }
}
