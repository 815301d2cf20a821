//! The sender reports of one voice (RFC 3550 clause 6). A gateway may end a call that sends none.

use std::time::{Duration, Instant, SystemTime};

use rtcp_types::prelude::*;
use rtcp_types::{Bye, Compound, Packet as Rtcp, ReportBlock, Sdes, SdesChunk, SdesItem, SenderReport};

use super::rtp::{self, Packet};

/// The least mean time between two reports (6.2).
const INTERVAL: Duration = Duration::from_secs(5);
/// The seconds from 1900, where NTP counts from, to 1970.
const NTP_EPOCH: u64 = 2_208_988_800;

/// What has come from the source that was heard last (6.4.1).
struct Reception {
    source: u32,
    first: u32,
    /// The highest sequence number. Its upper half counts how often the number has wrapped around.
    highest: u32,
    received: u32,
    expected_at_last_report: u32,
    received_at_last_report: u32,
    transit: u32,
    jitter: f64,
}

pub struct Reporter {
    source: u32,
    began: Instant,
    /// When the next report is due. The first goes at once, as it may between two parties (6.2).
    due: Instant,
    packets: u32,
    octets: u32,
    timestamp: u32,
    clock_rate: u32,
    reception: Option<Reception>,
    /// The middle of the NTP time in the peer's last sender report, and when that came.
    peer_report: Option<(u32, Instant)>,
}

fn ntp_now() -> u64 {
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    ((now.as_secs() + NTP_EPOCH) << 32) | ((u64::from(now.subsec_nanos()) << 32) / 1_000_000_000)
}

impl Reporter {
    pub fn new(source: u32, now: Instant) -> Self {
        Self {
            source,
            began: now,
            due: now,
            packets: 0,
            octets: 0,
            timestamp: 0,
            clock_rate: 8000,
            reception: None,
            peer_report: None,
        }
    }

    pub fn note_sent(&mut self, packet: &[u8], timestamp: u32, clock_rate: u32) {
        self.packets += 1;
        self.octets += (packet.len() - rtp::HEADER) as u32;
        self.timestamp = timestamp;
        self.clock_rate = clock_rate;
    }

    pub fn note_heard(&mut self, packet: Packet, now: Instant) {
        let arrival = ((now - self.began).as_secs_f64() * f64::from(self.clock_rate)) as u32;
        let transit = arrival.wrapping_sub(packet.timestamp);
        let Some(reception) = self.reception.as_mut().filter(|known| known.source == packet.source) else {
            let (source, first) = (packet.source, u32::from(packet.sequence));
            self.reception = Some(Reception {
                source,
                first,
                highest: first,
                received: 1,
                expected_at_last_report: 0,
                received_at_last_report: 0,
                transit,
                jitter: 0.0,
            });
            return;
        };
        let ahead = packet.sequence.wrapping_sub(reception.highest as u16);
        if ahead < 0x8000 {
            reception.highest = reception.highest.saturating_add(ahead.into());
        }
        reception.received = reception.received.saturating_add(1);
        let change = transit.wrapping_sub(reception.transit).cast_signed().unsigned_abs();
        reception.jitter += (f64::from(change) - reception.jitter) / 16.0;
        reception.transit = transit;
    }

    pub fn note_report(&mut self, datagram: &[u8], now: Instant) {
        if let Some(Ok(Rtcp::Sr(report))) = Compound::parse(datagram).ok().and_then(|mut packets| packets.next()) {
            self.peer_report = Some(((report.ntp_timestamp() >> 16) as u32, now));
        }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.due <= now
    }

    /// A sender report with our name. The last one says BYE as well.
    pub fn report(&mut self, now: Instant, is_last: bool) -> Vec<u8> {
        self.due = now + INTERVAL.mul_f64(0.5 + fastrand::f64());
        let mut report = SenderReport::builder(self.source)
            .ntp_timestamp(ntp_now())
            .rtp_timestamp(self.timestamp)
            .packet_count(self.packets)
            .octet_count(self.octets);
        if let Some(reception) = &mut self.reception {
            let expected = (reception.highest - reception.first).saturating_add(1);
            let newly_expected = u64::from(expected - reception.expected_at_last_report);
            let newly_lost =
                newly_expected.saturating_sub((reception.received - reception.received_at_last_report).into());
            reception.expected_at_last_report = expected;
            reception.received_at_last_report = reception.received;
            let (peer_time, came) = self.peer_report.unwrap_or((0, now));
            let block = ReportBlock::builder(reception.source)
                .fraction_lost((newly_lost * 256).checked_div(newly_expected).unwrap_or(0).min(255) as u8)
                .cumulative_lost(expected.saturating_sub(reception.received).min(0x7f_ffff))
                .extended_sequence_number(reception.highest)
                .interarrival_jitter(reception.jitter as u32)
                .last_sender_report_timestamp(peer_time)
                .delay_since_last_sender_report_timestamp(((now - came).as_secs_f64() * 65536.0) as u32);
            report = report.add_report_block(block);
        }
        let name = format!("imsos-{:08x}", self.source);
        let chunk = SdesChunk::builder(self.source).add_item(SdesItem::builder(SdesItem::CNAME, &name));
        let mut compound = Compound::builder().add_packet(report).add_packet(Sdes::builder().add_chunk(chunk));
        if is_last {
            compound = compound.add_packet(Bye::builder().add_source(self.source));
        }
        let mut bytes = vec![0; 256];
        let length = compound.write_into(&mut bytes).expect("one report block and a short name fit");
        bytes.truncate(length);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_counts_what_was_sent_and_what_was_lost_across_a_wrap() {
        let now = Instant::now();
        let mut reporter = Reporter::new(7, now);
        reporter.note_sent(&[0; 172], 160, 8000);
        for sequence in [65_534, 65_535, 1] {
            reporter.note_heard(Packet { source: 9, sequence, timestamp: 0, origin: None }, now);
        }
        let bytes = reporter.report(now, false);
        let packets = Vec::from_iter(Compound::parse(&bytes).unwrap().map(Result::unwrap));
        let [Rtcp::Sr(report), Rtcp::Sdes(_)] = &packets[..] else { panic!("{packets:?}") };
        assert_eq!((report.ssrc(), report.packet_count(), report.octet_count()), (7, 1, 160));
        let block = report.report_blocks().next().unwrap();
        assert_eq!((block.ssrc(), block.cumulative_lost(), block.fraction_lost()), (9, 1, 64));
        assert_eq!(block.extended_sequence_number(), 65_537);
        assert!(!reporter.is_due(now + INTERVAL / 3) && reporter.is_due(now + INTERVAL * 2));
    }
}
