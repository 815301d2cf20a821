//! One party's side of offer and answer in one dialog (RFC 3264).

use std::net::SocketAddr;

use super::format::{self, Format, Row};
use super::precondition::{self, Qos};
use super::rtp::Route;
use super::text::TextRoute;
use crate::sip::sdp::{Sdp, Stream};

/// The RTCP bandwidth for senders and for receivers, in bit/s (RFC 3556).
const RTCP_SENDERS: u32 = 600;
const RTCP_RECEIVERS: u32 = 2000;

/// The voice codecs that our answers choose from.
#[derive(Clone, Copy, Debug)]
enum Codecs {
    Usual,
    WithEvs,
    G711,
}

impl Codecs {
    fn include(self, format: &Format) -> bool {
        match self {
            Self::Usual => format.is_accepted(),
            Self::WithEvs => format.is_accepted() || format.name() == "EVS",
            Self::G711 => format.is_accepted() && format.name().starts_with("PCM"),
        }
    }
}

/// One `m=` section of ours.
#[derive(Clone, Debug)]
struct Line {
    kind: String,
    protocol: String,
    formats: Vec<Format>,
    direction: &'static str,
    /// The direction in our last offer that was answered, or in our last answer.
    agreed_direction: &'static str,
    active: bool,
    /// It has been through an offer and its answer.
    is_agreed: bool,
}

impl Line {
    fn new(kind: &str, formats: &[Row]) -> Self {
        let formats = formats.iter().copied().map(Format::new).collect();
        Self {
            kind: kind.to_owned(),
            protocol: "RTP/AVP".to_owned(),
            formats,
            direction: "sendrecv",
            agreed_direction: "sendrecv",
            active: true,
            is_agreed: false,
        }
    }

    /// Takes a stream's first format that we know, and the tones that go with it. Text has its redundancy too.
    fn answering(stream: &Stream, codecs: Codecs) -> Self {
        let offered = Format::all(stream);
        let known = |format: &&Format| match stream.kind {
            "audio" => codecs.include(format),
            "text" => format.name() == "T140",
            kind => kind == "video",
        };
        let is_usable = stream.port != 0 && ["RTP/AVP", "RTP/AVPF"].contains(&stream.protocol);
        let codec = if is_usable { offered.iter().find(known) } else { None };
        let tones =
            codec.and_then(|codec| offered.iter().find(|format| format.is_tones() && format.clock() == codec.clock()));
        let direction = match stream.direction() {
            "sendonly" => "recvonly",
            "recvonly" => "sendonly",
            "inactive" => "inactive",
            _ => "sendrecv",
        };
        let redundancy =
            offered.iter().find(|format| stream.kind == "text" && codec.is_some() && format.name() == "RED");
        let formats = redundancy.into_iter().chain(codec.or(offered.first())).chain(tones).cloned().collect();
        Self {
            kind: stream.kind.to_owned(),
            protocol: stream.protocol.to_owned(),
            formats,
            direction,
            agreed_direction: direction,
            active: codec.is_some(),
            is_agreed: true,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Media {
    address: SocketAddr,
    id: u32,
    version: u32,
    lines: Vec<Line>,
    codecs: Codecs,
    qos: Option<Qos>,
    /// Our answers take up an offer's preconditions.
    knows_preconditions: bool,
    has_rtcp: bool,
    /// Our last description was an offer, and has had no answer.
    awaits_answer: bool,
    route: Option<Route>,
    text_route: Option<TextRoute>,
    /// Our last description, without its origin.
    described: String,
}

impl Media {
    /// Voice at this address, in the formats of a handset.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            id: fastrand::u32(1..1 << 31),
            version: 0,
            lines: vec![Line::new("audio", &format::HANDSET)],
            codecs: Codecs::Usual,
            qos: None,
            knows_preconditions: true,
            has_rtcp: true,
            awaits_answer: false,
            route: None,
            text_route: None,
            described: String::new(),
        }
    }

    /// Offers the formats of an MSC. With `clashes`, its payload types mean other codecs in a handset's offer.
    pub fn use_msc_formats(&mut self, clashes: bool) {
        self.lines = vec![Line::new("audio", if clashes { &format::CLASHING_MSC } else { &format::MSC })];
    }

    /// Offers the formats of a phone that has EVS, and no G.711.
    pub fn use_evs_phone_formats(&mut self) {
        self.lines = vec![Line::new("audio", &format::EVS_PHONE)];
    }

    /// Chooses EVS too, where an offer prefers that.
    pub fn accept_evs(&mut self) {
        self.codecs = Codecs::WithEvs;
    }

    /// Adds real-time text, or else video. No video is ever sent.
    pub fn add(&mut self, kind: &str) {
        self.lines.push(Line::new(kind, if kind == "text" { &format::TEXT } else { &format::VIDEO }));
    }

    /// Makes our next offer one that puts the peer on hold, or takes it off (RFC 3264 8.4).
    pub fn set_hold(&mut self, holds: bool) {
        for line in &mut self.lines {
            line.direction = if holds { "sendonly" } else { "sendrecv" };
        }
    }

    pub fn text_only(&mut self) {
        self.lines.clear();
        self.add("text");
    }

    /// Offers and accepts only PCMA and PCMU.
    pub fn keep_to_g711(&mut self) {
        self.codecs = Codecs::G711;
        for line in &mut self.lines {
            line.formats.retain(|format| format.encoding.starts_with("PCM"));
        }
    }

    pub fn has_g711(description: &Sdp) -> bool {
        description.audio().is_some_and(|audio| Format::all(audio).iter().any(|format| Codecs::G711.include(format)))
    }

    /// Says that no RTCP is sent or wanted (RFC 3556 clause 2).
    pub fn turn_rtcp_off(&mut self) {
        self.has_rtcp = false;
    }

    /// How to send voice now, if at all.
    pub fn route(&self) -> Option<&Route> {
        self.route.as_ref()
    }

    /// Whether both ends have agreed on a stream of this kind.
    pub fn has(&self, kind: &str) -> bool {
        self.lines.iter().any(|line| line.kind == kind && line.active && line.is_agreed)
    }

    pub fn text_route(&self) -> Option<TextRoute> {
        self.text_route
    }

    /// The payload types with which we take DTMF.
    pub fn tone_types(&self) -> Vec<u8> {
        let formats = self.lines.iter().flat_map(|line| &line.formats);
        formats.filter(|format| format.is_tones()).map(Format::payload_type).collect()
    }

    /// The port of the line at this place. Each line other than voice has the next even one.
    fn port_of(&self, at: usize) -> u16 {
        if self.lines[at].kind == "audio" {
            return self.address.port();
        }
        let others = self.lines[..=at].iter().filter(|line| line.kind != "audio").count();
        self.address.port().saturating_add(u16::try_from(2 * others).unwrap_or(u16::MAX))
    }

    fn settle_text(&mut self, peers: &Sdp) {
        self.text_route = None;
        for (at, (line, stream)) in self.lines.iter().zip(&peers.streams).enumerate() {
            if line.kind == "text" && line.active && self.text_route.is_none() {
                self.text_route = TextRoute::to(stream, self.port_of(at), &line.formats);
            }
        }
    }

    /// Offers preconditions, with our bearer up already or not.
    pub fn use_preconditions(&mut self, ready: bool) {
        self.qos = Some(Qos::for_offer(ready));
    }

    /// Answers as an end does that does not support preconditions (RFC 3312 clause 11).
    pub fn ignore_preconditions(&mut self) {
        self.knows_preconditions = false;
    }

    /// Whether `offer` forbids us to ring until the caller reports its bearer.
    pub fn must_wait_for(&self, offer: &Sdp) -> bool {
        self.knows_preconditions && Self::lacks_bearer(offer)
    }

    /// Whether the writer of a description says that the bearer for its voice is not up.
    pub fn lacks_bearer(description: &Sdp) -> bool {
        description.audio().is_some_and(|audio| !precondition::is_ready(audio))
    }

    pub fn peer_is_ready(&self) -> bool {
        self.qos.is_none_or(|qos| qos.remote)
    }

    /// Marks our bearer as up. Says whether the peer must be told.
    pub fn reserve(&mut self) -> bool {
        let Some(qos) = &mut self.qos else { return false };
        qos.local = true;
        std::mem::take(&mut qos.report_due)
    }

    pub fn offer(&mut self) -> String {
        self.awaits_answer = true;
        self.describe(false)
    }

    pub fn awaits_answer(&self) -> bool {
        self.awaits_answer
    }

    /// The peer has refused our offer, so the session stays as it was.
    pub fn withdraw_offer(&mut self) {
        for line in self.lines.iter_mut().filter(|line| line.is_agreed) {
            line.direction = line.agreed_direction;
        }
        self.awaits_answer = false;
    }

    /// `None` when nothing in the offer can be used.
    pub fn answer(&mut self, offer: &Sdp) -> Option<String> {
        let lines: Vec<_> = offer.streams.iter().map(|stream| Line::answering(stream, self.codecs)).collect();
        if !lines.iter().any(|line| line.active) {
            return None;
        }
        self.lines = lines;
        self.awaits_answer = false;
        self.route = None;
        for (line, stream) in self.lines.iter().zip(&offer.streams) {
            if line.kind == "audio" && line.active && self.route.is_none() {
                self.route = Route::to(stream, line.formats[0].clone(), self.has_rtcp);
            }
        }
        self.settle_text(offer);
        // Preconditions are taken up only when they are needed, or are in use already.
        let in_use = self.qos.is_some() || self.must_wait_for(offer);
        self.qos = offer.audio().filter(|audio| in_use && precondition::are_used(audio)).map(Qos::for_answer);
        Some(self.describe(true))
    }

    /// Voice then goes in the answer's first codec that was offered, with the answer's payload type and parameters
    /// (RFC 3264 5.1, 7). A description that answers no offer is ignored.
    pub fn take_answer(&mut self, answer: &Sdp) {
        if !self.awaits_answer {
            return;
        }
        self.awaits_answer = false;
        self.route = None;
        for (line, stream) in self.lines.iter_mut().zip(&answer.streams) {
            line.active = stream.port != 0;
            line.is_agreed = true;
            line.agreed_direction = line.direction;
            let mut answered = Format::all(stream);
            // An answer may leave rtpmap out for a payload type that it takes over from the offer.
            for format in answered.iter_mut().filter(|format| format.encoding.is_empty()) {
                if let Some(offered) = line.formats.iter().find(|offered| offered.number == format.number) {
                    format.encoding.clone_from(&offered.encoding);
                }
            }
            answered.retain(|format| line.formats.iter().any(|offered| offered.is_same_codec(format)));
            let Some(codec) = answered.iter().find(|format| !format.is_tones()) else { continue };
            if line.kind == "audio" && line.active && line.direction.starts_with("send") && self.route.is_none() {
                self.route = Route::to(stream, codec.clone(), self.has_rtcp);
            }
            line.formats.retain(|offered| answered.iter().any(|format| format.is_same_codec(offered)));
            line.formats.sort_by_key(|offered| answered.iter().position(|format| format.is_same_codec(offered)));
        }
        self.settle_text(answer);
        let audio = answer.audio().filter(|audio| precondition::are_used(audio));
        self.qos = self.qos.zip(audio).map(|(qos, audio)| qos.after_answer(audio));
    }

    fn section(&self, line: &Line, port: u16, is_answer: bool) -> String {
        let numbers = Vec::from_iter(line.formats.iter().map(|format| format.number.as_str())).join(" ");
        if !line.active {
            return format!("m={} 0 {} {numbers}\r\n", line.kind, line.protocol);
        }
        let is_voice = line.kind == "audio";
        let bandwidth = if line.kind == "video" { 512 } else { 88 };
        let (senders, receivers) = if is_voice && self.has_rtcp { (RTCP_SENDERS, RTCP_RECEIVERS) } else { (0, 0) };
        let mut text = format!(
            "m={} {port} {} {numbers}\r\nb=AS:{bandwidth}\r\nb=RS:{senders}\r\nb=RR:{receivers}\r\n",
            line.kind, line.protocol
        );
        for format in &line.formats {
            for (name, value) in [("a=rtpmap:", &format.encoding), ("a=fmtp:", &format.parameters)] {
                if !value.is_empty() {
                    text.extend([name, &format.number, " ", value, "\r\n"]);
                }
            }
        }
        if is_voice {
            text += "a=ptime:20\r\na=maxptime:240\r\n";
            if let Some(qos) = self.qos {
                text += &qos.lines(is_answer);
            }
        }
        text + "a=" + line.direction + "\r\n"
    }

    /// The version goes up only when the description changes.
    fn describe(&mut self, is_answer: bool) -> String {
        let ip = self.address.ip();
        let host = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
        let mut text = format!("s=-\r\nc={host}\r\nt=0 0\r\n");
        for (at, line) in self.lines.iter().enumerate() {
            text += &self.section(line, self.port_of(at), is_answer);
        }
        if text != self.described {
            self.version += 1;
            self.described = text;
        }
        format!("v=0\r\no=- {} {} {host}\r\n{}", self.id, self.version, self.described)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn description(media: &str) -> String {
        format!("v=0\no=- 1 1 IN IP4 127.0.0.2\ns=-\nc=IN IP4 127.0.0.2\nt=0 0\n{}", media.replace('|', "\n"))
    }

    fn answered(media: &str) -> Media {
        let mut own = Media::new(([127, 0, 0, 1], 4000).into());
        own.offer();
        own.take_answer(&Sdp::parse(description(media).as_bytes()));
        own
    }

    #[rstest]
    #[case::renumbered(
        "m=audio 5000 RTP/AVP 97 111|a=rtpmap:97 AMR-WB/16000|a=rtpmap:111 telephone-event/16000",
        "97 AMR-WB"
    )]
    #[case::the_answers_order("m=audio 5000 RTP/AVP 8 116|a=rtpmap:116 AMR-WB/16000", "8 PCMA")]
    #[case::our_number_for_another_codec("m=audio 5000 RTP/AVP 116|a=rtpmap:116 amr/8000/1", "116 AMR")]
    #[case::first_one_not_offered("m=audio 5000 RTP/AVP 9 0|a=rtpmap:9 G722/8000", "0 PCMU")]
    #[case::no_rtpmap("m=audio 5000 RTP/AVP 116", "116 AMR-WB")]
    fn voice_goes_as_the_answer_says(#[case] media: &str, #[case] expected: &str) {
        let format = answered(media).route().unwrap().format.clone();
        assert_eq!(format!("{} {}", format.number, format.name()), expected);
    }

    #[rstest]
    #[case::next_port("", Some("127.0.0.2:5001"))]
    #[case::own_port("|a=rtcp:5011", Some("127.0.0.2:5011"))]
    #[case::own_address("|a=rtcp:5011 IN IP4 127.0.0.3", Some("127.0.0.3:5011"))]
    #[case::turned_off("|b=RS:0|b=RR:0", None)]
    fn rtcp_goes_where_the_answer_says(#[case] more: &str, #[case] expected: Option<&str>) {
        let media = answered(&format!("m=audio 5000 RTP/AVP 8{more}"));
        assert_eq!(media.route().unwrap().rtcp.map(|to| to.to_string()).as_deref(), expected);
    }

    #[test]
    fn amr_with_a_crc_is_passed_over() {
        let offer = description("m=audio 5000 RTP/AVP 97 8|a=rtpmap:97 AMR/8000|a=fmtp:97 octet-align=1; crc=1");
        let answer = Media::new(([127, 0, 0, 1], 4000).into()).answer(&Sdp::parse(offer.as_bytes())).unwrap();
        assert!(answer.contains("m=audio 4000 RTP/AVP 8\r\n"), "{answer}");
    }
}
