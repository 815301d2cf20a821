//! A call's voice ports: they send marked RTP and its RTCP wherever the session says, and note what arrives.

use std::io;
use std::rc::Rc;
use std::time::Instant;

use tokio::net::UdpSocket;
use tokio::time::MissedTickBehavior;

use super::Endpoint;
use crate::media::rtcp::Reporter;
use crate::media::rtp::{self, Route};
use crate::stack::{Handle, MediaPorts};

/// The most packets that one voice sends, and notes as heard: five minutes' worth.
const MAX_PACKETS: u32 = 15_000;

struct Speaker {
    endpoint: Rc<Endpoint>,
    rtp: UdpSocket,
    rtcp: UdpSocket,
    origin: u32,
    sent: u32,
    reporter: Reporter,
}

impl Speaker {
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
            let packet = route.packet(self.origin, self.sent);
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
pub async fn speak(endpoint: Rc<Endpoint>, handle: Handle, ports: MediaPorts, origin: u32) -> io::Result<()> {
    let (rtp, rtcp) = (asynchronous(ports.rtp)?, asynchronous(ports.rtcp)?);
    let mut speaker = Speaker { endpoint, rtp, rtcp, origin, sent: 0, reporter: Reporter::new(origin, Instant::now()) };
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
            Ok(length) = speaker.rtp.recv(&mut voice_buffer) => speaker.hear(&voice_buffer[..length]),
            Ok(length) = speaker.rtcp.recv(&mut report_buffer) => {
                speaker.reporter.note_report(&report_buffer[..length], Instant::now());
            }
        }
    }
    Ok(())
}
