//! Packets as `tshark -T json`, `-T jsonraw` and `-T ek` print them.
//!
//! The text is scanned for keys and their string values, and no tree is built: a file is one array of any size, and a
//! packet in a tunnel has the same keys twice. The later value is that of the inner layer.

use std::net::{IpAddr, SocketAddr};

use super::heading::epoch_time;
use super::line::Line;
use super::paste::Paste;
use crate::input::CapturedMessage;
use crate::input::captured::{Ends, NO_ENDS, Stamp, transport_of};
use crate::input::loss::Loss;
use crate::input::packets::{Layers, TcpSegment, link};
use crate::trace::{SourcePosition, Transport};

/// No value is longer: it would be a packet of over a mebibyte.
const MAX_VALUE: usize = 3 << 20;
const TCP_FIN: u16 = 1;
const TCP_SYN: u16 = 2;

/// What is known of one packet.
#[derive(Default)]
struct Packet {
    line: u64,
    number: Option<u64>,
    time: Option<std::time::Duration>,
    /// The length on the wire, and in the capture.
    lengths: [Option<usize>; 2],
    /// With `-x`, the whole frame.
    frame: Option<Vec<u8>>,
    hosts: [Option<IpAddr>; 2],
    ports: [u16; 2],
    transport: Option<Transport>,
    spi: Option<u32>,
    sequence: Option<u32>,
    flags: u16,
    payload: Option<Vec<u8>>,
    /// The TCP bytes of the message that this segment has made whole.
    reassembled: Option<Vec<u8>>,
    /// It is in TLS or in WebSocket.
    is_wrapped: bool,
    /// It is quoted in an ICMP error.
    is_quote: bool,
    /// Each SIP message that tshark has dissected, as far as its text shows it.
    messages: Vec<String>,
}

#[derive(Default)]
pub struct TsharkJson {
    packet: Option<Packet>,
    /// The key that waits for its value.
    key: Option<String>,
    /// The start of a string that goes on in the next piece of a very long line.
    rest: Vec<u8>,
}

fn bytes(value: &str) -> Option<Vec<u8>> {
    hex::decode(value.replace(':', "")).ok()
}

fn integer<T: TryFrom<u64>>(value: &str) -> Option<T> {
    let number = value.strip_prefix("0x").map_or_else(|| value.parse(), |digits| u64::from_str_radix(digits, 16));
    number.ok()?.try_into().ok()
}

/// A key as `-T json` has it. `-T ek` writes `udp.payload` as `udp_udp_payload`.
fn plain_key(key: &str) -> String {
    match key.split_once('_') {
        Some((layer, rest))
            if !key.contains('.') && rest.strip_prefix(layer).is_some_and(|own| own.starts_with('_')) =>
        {
            rest.to_owned()
        }
        _ => key.replace('.', "_"),
    }
}

impl Packet {
    fn note(&mut self, key: &str, value: &str) {
        match key {
            "frame_number" => self.number = integer(value),
            "frame_time_epoch" => self.time = epoch_time(value),
            "frame_len" => self.lengths[0] = integer(value),
            "frame_cap_len" => self.lengths[1] = integer(value),
            "frame_raw" => self.frame = bytes(value),
            "ip_src" | "ipv6_src" | "exported_pdu_ipv4_src" | "exported_pdu_ipv6_src" => {
                // What has been noted so far was of a tunnel.
                (self.hosts[0], self.payload, self.transport) = (value.parse().ok(), None, None);
            }
            "ip_dst" | "ipv6_dst" | "exported_pdu_ipv4_dst" | "exported_pdu_ipv6_dst" => {
                self.hosts[1] = value.parse().ok()
            }
            "udp_srcport" | "tcp_srcport" | "sctp_srcport" | "exported_pdu_src_port" => {
                self.ports[0] = integer(value).unwrap_or(0);
                self.transport = key.split('_').next().and_then(crate::input::captured::transport_named);
            }
            "udp_dstport" | "tcp_dstport" | "sctp_dstport" | "exported_pdu_dst_port" => {
                self.ports[1] = integer(value).unwrap_or(0);
            }
            "esp_spi" => (self.spi, self.payload, self.transport) = (integer(value), None, None),
            "icmp_type" | "icmpv6_type" => self.is_quote = true,
            "tcp_seq_raw" => self.sequence = integer(value),
            "tcp_flags" => self.flags = integer(value).unwrap_or(0),
            "udp_payload" | "tcp_payload" => self.payload = bytes(value),
            "tcp_reassembled_data" => self.reassembled = bytes(value),
            "tls_record_length" | "websocket_opcode" => self.is_wrapped = true,
            "sip_Request-Line" | "sip_Status-Line" => self.messages.push(format!("{value}\r\n")),
            "sip_msg_hdr" => self.messages.last_mut().into_iter().for_each(|message| message.push_str(value)),
            _ => {}
        }
    }

    fn ends(&self) -> Ends {
        let [Some(source), Some(destination)] = self.hosts else { return NO_ENDS };
        [SocketAddr::new(source, self.ports[0]), SocketAddr::new(destination, self.ports[1])]
    }

    fn show(self, layers: &mut Layers) {
        let place = self.number.map_or(SourcePosition::Record(self.line), SourcePosition::Frame);
        let stamp = Stamp { spi: self.spi, ..Stamp::new(place, self.time) };
        let is_cut = self.lengths[1] < self.lengths[0] && self.lengths[1].is_some();
        let link_type = self.frame.as_deref().and_then(link::guess);
        // What tshark has decrypted or unmasked is only in its text.
        let needs_text = self.is_wrapped && !self.messages.is_empty();
        let is_decrypted = self.spi.is_some() && self.transport.is_some();
        match (&self.frame, link_type, &self.payload) {
            _ if self.is_quote => {}
            _ if needs_text => self.show_text(stamp, layers),
            _ if self.is_wrapped => {}
            (Some(frame), Some(link_type), _) if !is_decrypted => {
                layers.frame(Stamp { spi: None, ..stamp }, link_type, frame);
            }
            (_, _, Some(payload)) if self.transport == Some(Transport::Udp) => {
                layers.datagram(stamp, self.ends(), payload, is_cut);
            }
            (_, _, payload)
                if self.transport == Some(Transport::Tcp) && (payload.is_some() || self.messages.is_empty()) =>
            {
                self.show_segment(stamp, is_cut, layers);
            }
            _ if self.spi.is_some() && self.transport.is_none() => layers.output.losses.count(Loss::Encrypted, place),
            _ => self.show_text(stamp, layers),
        }
    }

    fn show_segment(&self, stamp: Stamp, is_cut: bool, layers: &mut Layers) {
        let payload = self.payload.as_deref().unwrap_or(&[]);
        // A display filter leaves out the earlier segments of a message. Their bytes are in the reassembled ones.
        if let (Some(whole), Some(sequence)) = (&self.reassembled, self.sequence)
            && let Some(shared) =
                (1..=payload.len().min(whole.len())).rfind(|count| whole.ends_with(&payload[..*count]))
        {
            let earlier = &whole[..whole.len() - shared];
            let sequence = Some(sequence.wrapping_sub(earlier.len() as u32));
            layers.segment(stamp, self.ends(), &TcpSegment { sequence, payload: earlier, ..TcpSegment::default() });
        }
        let (is_syn, is_fin) = (self.flags & TCP_SYN != 0, self.flags & TCP_FIN != 0 && !is_cut);
        layers.segment(stamp, self.ends(), &TcpSegment { sequence: self.sequence, is_syn, is_fin, payload });
    }

    fn show_text(&self, stamp: Stamp, layers: &mut Layers) {
        for text in &self.messages {
            let restored = Paste::of(text.as_bytes()).restore_logged(None);
            let transport = transport_of(&restored.message, self.transport);
            let captured = CapturedMessage::new(stamp, self.ends(), transport, restored.message);
            layers.output.show_restored(captured, restored.loss, None);
        }
    }
}

impl TsharkJson {
    /// Whether the line is a part of such output. Once that has begun, it goes on to its closing bracket.
    pub fn takes(&self, line: &Line) -> bool {
        let text = line.bytes.trim_ascii_start();
        let begins = matches!(text, [b'"' | b'{' | b'[', ..])
            && [&b"\"_index\""[..], b"\"layers\""].iter().any(|key| memchr::memmem::find(text, key).is_some());
        begins || self.packet.is_some()
    }

    pub fn add(&mut self, line: &Line, layers: &mut Layers) {
        self.packet.get_or_insert_with(|| Packet { line: line.number, ..Packet::default() });
        let text = [&std::mem::take(&mut self.rest)[..], &line.bytes].concat();
        let is_whole = line.text().len() < line.bytes.len();
        let mut rest = &text[..];
        while let Some(quote) = memchr::memchr(b'"', rest) {
            let mut strings = serde_json::Deserializer::from_slice(&rest[quote..]).into_iter::<String>();
            let string = strings.next();
            let after = rest[quote + strings.byte_offset()..].trim_ascii_start();
            let Some(Ok(string)) = string.filter(|_| is_whole || !after.is_empty()) else {
                if !is_whole && rest.len() - quote < MAX_VALUE {
                    self.rest = rest[quote..].to_vec();
                }
                break;
            };
            rest = after;
            if !after.starts_with(b":") {
                if let (Some(key), Some(packet)) = (self.key.take(), &mut self.packet) {
                    packet.note(&key, &string);
                }
            } else if string == "layers" {
                self.show_packet(layers);
                self.packet = Some(Packet { line: line.number, ..Packet::default() });
            } else {
                self.key = Some(plain_key(&string));
            }
        }
        if line.text() == b"]" {
            self.show_packet(layers);
        }
    }

    fn show_packet(&mut self, layers: &mut Layers) {
        if let Some(packet) = self.packet.take() {
            packet.show(layers);
        }
    }

    pub fn finish(mut self, layers: &mut Layers) {
        if let Some(packet) = self.packet.as_ref().filter(|_| !self.rest.is_empty()) {
            layers.output.losses.count(Loss::Cut, SourcePosition::Record(packet.line));
        }
        self.show_packet(layers);
    }
}
