//! A call's voice ports: they send marked RTP and its RTCP wherever the session says, and note what arrives.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Instant;

use tokio::net::UdpSocket;
use tokio::time::MissedTickBehavior;

use super::Endpoint;
use crate::media::Media;
use crate::media::rtcp::Reporter;
use crate::media::rtp::{self, Header, Route};
use crate::media::tones;
use crate::stack::{Handle, Session};

/// The most packets that one voice sends, and notes as heard: five minutes' worth.
const MAX_PACKETS: u32 = 15_000;

/// The most digits that are noted as heard.
const MAX_DIGITS: usize = 256;

/// The DTMF of one end of a call.
#[derive(Default)]
pub struct Keypad {
    /// The event codes that are still to be sent.
    pub waiting: VecDeque<u8>,
    pub heard: String,
}

struct Speaker {
    endpoint: Rc<Endpoint>,
    rtp: UdpSocket,
    rtcp: UdpSocket,
    origin: u32,
    sent: u32,
    reporter: Reporter,
    keypad: Rc<RefCell<Keypad>>,
    /// The number of the packet with which the first of the waiting digits has begun.
    digit_began: Option<u32>,
    /// The timestamps of the digits that have been heard.
    digits_heard: Vec<u32>,
}

impl Speaker {
    /// The packet of a digit, if one takes the place of the voice now.
    fn tone_packet(&mut self, route: &Route) -> Option<Vec<u8>> {
        let mut keypad = self.keypad.borrow_mut();
        let (code, payload_type) = (*keypad.waiting.front()?, route.tones?);
        let began = *self.digit_began.get_or_insert(self.sent);
        let interval = self.sent - began;
        if interval + 1 == tones::INTERVALS {
            keypad.waiting.pop_front();
            self.digit_began = None;
        }
        let payload = tones::payload(code, interval, route.timestamp(1))?;
        let timestamp = route.timestamp(began);
        let header = Header { marker: interval == 0, payload_type, timestamp, ..route.header(self.origin, self.sent) };
        Some([header.bytes(), payload.into()].concat())
    }

    fn hear_digit(&mut self, datagram: &[u8], payload_types: &[u8]) {
        if let Some((digit, timestamp)) = tones::read(datagram, payload_types)
            && !self.digits_heard.contains(&timestamp)
            && self.digits_heard.len() < MAX_DIGITS
        {
            self.digits_heard.push(timestamp);
            self.keypad.borrow_mut().heard.push(digit);
        }
    }

    /// A packet that cannot be sent is one that does not arrive.
    async fn send_voice(&mut self, route: &Route) {
        let context = &self.endpoint.context;
        let is_allowed = context.lab.guard().allows(route.to.ip());
        context.recorder.with_voice(self.origin, |voice, now| {
            if voice.routes.last().is_none_or(|(_, to, _)| *to != route.to) {
                voice.routes.push((now, route.to, is_allowed));
            }
        });
        if is_allowed {
            let packet = self.tone_packet(route).unwrap_or_else(|| route.packet(self.origin, self.sent));
            let _ = self.rtp.send_to(&packet, route.to).await;
            self.reporter.note_sent(&packet, route.timestamp(self.sent), route.clock_rate());
        }
        self.sent += 1;
    }

    async fn send_report(&mut self, route: &Route, is_last: bool) {
        if let Some(to) = route.rtcp.filter(|to| self.endpoint.context.lab.guard().allows(to.ip())) {
            let _ = self.rtcp.send_to(&self.reporter.report(Instant::now(), is_last), to).await;
        }
    }

    fn hear(&mut self, datagram: &[u8]) {
        let Some(packet) = rtp::Packet::read(datagram) else { return };
        self.reporter.note_heard(packet, Instant::now());
        let recorder = &self.endpoint.context.recorder;
        recorder.with_voice(self.origin, |voice, now| {
            if voice.heard.len() < MAX_PACKETS as usize {
                voice.heard.push((now, packet.origin));
            }
        });
        recorder.wake();
    }
}

fn asynchronous(socket: std::net::UdpSocket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// Runs until it is dropped, or its session is over.
pub async fn speak(
    endpoint: Rc<Endpoint>,
    handle: Handle,
    (rtp, rtcp): (std::net::UdpSocket, std::net::UdpSocket),
    origin: u32,
    keypad: Rc<RefCell<Keypad>>,
) -> io::Result<()> {
    let (rtp, rtcp) = (asynchronous(rtp)?, asynchronous(rtcp)?);
    let mut speaker = Speaker {
        endpoint,
        rtp,
        rtcp,
        origin,
        sent: 0,
        reporter: Reporter::new(origin, Instant::now()),
        keypad,
        digit_began: None,
        digits_heard: Vec::new(),
    };
    let (mut voice_buffer, mut report_buffer) = ([0; 2048], [0; 2048]);
    let mut ticks = tokio::time::interval(rtp::INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while speaker.sent < MAX_PACKETS {
        tokio::select! {
            _ = ticks.tick() => {
                let (route, is_over) = match speaker.endpoint.driver.get().session(handle) {
                    Some(session) => (session.media().and_then(|media| media.route().cloned()), session.is_over()),
                    None => break,
                };
                match route {
                    Some(route) if is_over => {
                        speaker.send_report(&route, true).await;
                        break;
                    }
                    None if is_over => break,
                    None => {}
                    Some(route) => {
                        speaker.send_voice(&route).await;
                        if speaker.reporter.is_due(Instant::now()) {
                            speaker.send_report(&route, false).await;
                        }
                    }
                }
            }
            Ok(length) = speaker.rtp.recv(&mut voice_buffer) => {
                let tone_types = speaker.endpoint.driver.get().session(handle).and_then(Session::media).map(Media::tone_types);
                speaker.hear_digit(&voice_buffer[..length], &tone_types.unwrap_or_default());
                speaker.hear(&voice_buffer[..length]);
            }
            Ok(length) = speaker.rtcp.recv(&mut report_buffer) => {
                speaker.reporter.note_report(&report_buffer[..length], Instant::now());
                speaker.endpoint.context.recorder.with_voice(origin, |voice, _| voice.reports += 1);
            }
        }
    }
    Ok(())
}
