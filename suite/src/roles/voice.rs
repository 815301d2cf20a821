//! A call's voice port: it sends marked RTP wherever the session says, and notes what arrives.

use std::io;
use std::net::UdpSocket;
use std::rc::Rc;

use tokio::time::MissedTickBehavior;

use super::Station;
use crate::stack::{Handle, rtp};
use crate::trace::Voice;

/// The most packets that one voice sends, and notes as heard: five minutes' worth.
const MAX_PACKETS: u32 = 15_000;

/// Runs until it is dropped, or its session is over.
pub async fn speak(station: Rc<Station>, handle: Handle, socket: UdpSocket, origin: u32) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    let (socket, site) = (tokio::net::UdpSocket::from_std(socket)?, &station.site);
    let (mut ticks, mut sent, mut buffer) = (tokio::time::interval(rtp::INTERVAL), 0, [0; 2048]);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    while sent < MAX_PACKETS {
        tokio::select! {
            _ = ticks.tick() => {
                let route = match station.node.get().session(handle).filter(|session| !session.is_over()) {
                    Some(session) => session.media.as_ref().and_then(|media| media.route()),
                    None => break,
                };
                let Some(route) = route else { continue };
                let is_allowed = site.lab.guard().allows(route.to.ip());
                site.tap.with_voice(origin, |voice: &mut Voice, now| {
                    if voice.routes.last().is_none_or(|(_, to, _)| *to != route.to) {
                        voice.routes.push((now, route.to, is_allowed));
                    }
                });
                if is_allowed {
                    // A packet that cannot be sent is one that does not arrive.
                    let _ = socket.send_to(&route.packet(origin, sent), route.to).await;
                }
                sent += 1;
            }
            received = socket.recv(&mut buffer) => {
                if let Some(mark) = received.ok().and_then(|length| rtp::origin(&buffer[..length])) {
                    site.tap.with_voice(origin, |voice, now| {
                        voice.heard.extend((voice.heard.len() < MAX_PACKETS as usize).then_some((now, mark)));
                    });
                    site.tap.wake();
                }
            }
        }
    }
    Ok(())
}
