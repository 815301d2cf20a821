//! A writer for each form of capture.

use etherparse::IpNumber;
use fastrand::Rng;

use super::Sent;
use super::packets::{
    ETHERNET, Frame, OUTER, RAW_IP, Sequences, ether_type, ethernet, ip, ip_packets, octets, outer_udp, pcap, udp,
};

const EXPORTED_PDU: u32 = 252;

/// The call's packets, each wrapped into a frame of this link type.
fn wrapped(call: &[Sent], random: &mut Rng, link_type: u32, wrap: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut frames = ip_packets(call, random);
    for frame in &mut frames {
        frame.bytes = wrap(&frame.bytes);
    }
    pcap(link_type, &frames)
}

pub fn vxlan(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let port = random.choice([4789, 8472, 4790]).unwrap();
    wrapped(call, random, RAW_IP, |packet| {
        outer_udp(port, &[&[8, 0, 0, 0, 0, 0, 7, 0], &ethernet(packet)[..]].concat())
    })
}

pub fn geneve(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let header = [1, 0, 0x65, 0x58, 0, 0, 7, 0, 1, 2, 3, 0];
    wrapped(call, random, RAW_IP, |packet| outer_udp(6081, &[&header, &ethernet(packet)[..]].concat()))
}

pub fn gre(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let kind = random.u8(..4);
    wrapped(call, random, RAW_IP, |packet| {
        let ppp = if packet[0] >> 4 == 6 { 0x57 } else { 0x21 };
        let header = match kind {
            0 => [[0, 0], ether_type(packet)].concat(),
            // With a checksum, a key and a sequence number.
            1 => [&[0xb0, 0][..], &ether_type(packet), &[7; 12]].concat(),
            2 => [&[0, 0, 0x65, 0x58][..], &[2; 12], &ether_type(packet)].concat(),
            _ => [&[0x30, 0x81, 0x88, 0x0b][..], &[7; 12], &[0xff, 3, 0, ppp]].concat(),
        };
        ip(OUTER, IpNumber::GRE, &[&header, packet].concat())
    })
}

pub fn erspan(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let header = match random.u8(..4) {
        0 => vec![0, 0, 0x88, 0xbe],
        1 => [&[0x10, 0, 0x88, 0xbe][..], &[0; 12]].concat(),
        2 => [&[0x10, 0, 0x22, 0xeb][..], &[0; 16]].concat(),
        _ => [&[0, 0, 0x22, 0xeb][..], &[1; 20]].concat(),
    };
    wrapped(call, random, RAW_IP, |packet| ip(OUTER, IpNumber::GRE, &[&header, &ethernet(packet)[..]].concat()))
}

pub fn mpls(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let labels = [[0, 1, 0, 64].repeat(random.usize(..3)), vec![0, 2, 1, 64]].concat();
    let is_pseudowire = random.bool();
    wrapped(call, random, ETHERNET, |packet| {
        let inner = if is_pseudowire { [vec![0; 4], ethernet(packet)].concat() } else { packet.to_vec() };
        [&[2; 12][..], &[0x88, 0x47], &labels, &inner].concat()
    })
}

pub fn pppoe(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    wrapped(call, random, ETHERNET, |packet| {
        [&[2; 12][..], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, if packet[0] >> 4 == 6 { 0x57 } else { 0x21 }], packet]
            .concat()
    })
}

pub fn scat_packets(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    wrapped(call, random, RAW_IP, |packet| outer_udp(47290, packet))
}

pub fn scat_messages(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let frame = |sent: &Sent| {
        let (mut hosts, mut ports) = ([[10, 0, 0, 2].into(), [10, 0, 0, 1].into()], [50600, 5060]);
        if sent.is_from_core {
            hosts.reverse();
            ports.reverse();
        }
        sent.frame(outer_udp(47290, &ip(hosts, IpNumber::UDP, &udp(ports, &sent.bytes))))
    };
    pcap(RAW_IP, &Vec::from_iter(call.iter().map(frame)))
}

/// Long messages go in fragments, which come in any order and some of them twice.
pub fn sctp(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut frames, mut tsn) = (Vec::new(), u32::MAX - 3);
    for sent in call {
        let (mut packets, pieces) = (Vec::new(), Vec::from_iter(sent.bytes.chunks(701)));
        for (at, piece) in pieces.iter().enumerate() {
            tsn = tsn.wrapping_add(1);
            let mut packet = [sent.source.port(), sent.destination.port(), 0, 7, 0, 0].map(u16::to_be_bytes).concat();
            // A SACK comes first.
            packet.extend([&[3, 0, 0, 16][..], &[0; 12]].concat());
            packet.extend([0, 2 * u8::from(at == 0) + u8::from(at + 1 == pieces.len())]);
            packet.extend([&(piece.len() as u16 + 16).to_be_bytes()[..], &tsn.to_be_bytes(), &[0; 8], piece].concat());
            packet.resize(packet.len().next_multiple_of(4), 0);
            packets.extend(vec![packet; random.usize(1..3)]);
        }
        random.shuffle(&mut packets);
        frames.extend(packets.iter().map(|packet| sent.frame(ip(sent.hosts(), IpNumber::SCTP, packet))));
    }
    pcap(RAW_IP, &frames)
}

fn hep_3(sent: &Sent, bytes: &[u8]) -> Vec<u8> {
    let first_address = if sent.source.is_ipv6() { 5 } else { 3 };
    let chunks: [(u16, Vec<u8>); 9] = [
        (2, vec![if sent.is_tcp { 6 } else { 17 }]),
        (first_address, octets(sent.source.ip())),
        (first_address + 1, octets(sent.destination.ip())),
        (7, sent.source.port().to_be_bytes().into()),
        (8, sent.destination.port().to_be_bytes().into()),
        (9, (sent.milliseconds as u32 / 1000).to_be_bytes().into()),
        (10, (sent.milliseconds as u32 % 1000 * 1000).to_be_bytes().into()),
        (11, vec![1]),
        (15, bytes.to_vec()),
    ];
    let chunks =
        chunks.map(|(kind, value)| [[0, kind, value.len() as u16 + 6].map(u16::to_be_bytes).concat(), value].concat());
    [&b"HEP3"[..], &(chunks.concat().len() as u16 + 6).to_be_bytes(), &chunks.concat()].concat()
}

pub fn hep(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let mut frames = Vec::new();
    for sent in call {
        frames.extend(sent.pieces(random).iter().map(|piece| sent.frame(outer_udp(9060, &hep_3(sent, piece)))));
    }
    pcap(RAW_IP, &frames)
}

pub fn hep_over_tcp(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (source, destination) = ((OUTER[0], 40_000).into(), (OUTER[1], 9061).into());
    let report =
        |sent: &Sent| Sent { source, destination, is_tcp: true, bytes: hep_3(sent, &sent.bytes), ..sent.clone() };
    pcap(RAW_IP, &ip_packets(&Vec::from_iter(call.iter().map(report)), random))
}

pub fn hep_1_or_2(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let version = random.u8(1..=2);
    let frame = |sent: &Sent| {
        let mut packet =
            vec![version, 16, if sent.source.is_ipv6() { 10 } else { 2 }, if sent.is_tcp { 6 } else { 17 }];
        packet.extend([sent.source.port(), sent.destination.port()].map(u16::to_be_bytes).concat());
        packet.extend(sent.hosts().map(octets).concat());
        packet.extend(vec![0; if version == 2 { 12 } else { 0 }]);
        sent.frame(outer_udp(9060, &[&packet, &sent.bytes[..]].concat()))
    };
    pcap(RAW_IP, &Vec::from_iter(call.iter().map(frame)))
}

/// Each message is there in clear, and before or after that in HEP.
pub fn hep_beside_sip(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut frames, mut sequences) = (Vec::new(), Sequences::default());
    for sent in call {
        let (protocol, payload) = sequences.wrap(sent, &sent.bytes, false);
        let mut both = [ip(sent.hosts(), protocol, &payload), outer_udp(9060, &hep_3(sent, &sent.bytes))];
        random.shuffle(&mut both);
        frames.extend(both.map(|packet| sent.frame(packet)));
    }
    pcap(RAW_IP, &frames)
}

fn pdu(sent: &Sent, dissector: &[u8; 4], bytes: &[u8]) -> Frame {
    let first_address = if sent.source.is_ipv6() { 22 } else { 20 };
    let tags: [(u16, Vec<u8>); 7] = [
        (12, dissector.to_vec()),
        (first_address, octets(sent.source.ip())),
        (first_address + 1, octets(sent.destination.ip())),
        (24, vec![0, 0, 0, if sent.is_tcp { 2 } else { 3 }]),
        (25, u32::from(sent.source.port()).to_be_bytes().into()),
        (26, u32::from(sent.destination.port()).to_be_bytes().into()),
        (0, vec![]),
    ];
    let tags = tags.map(|(tag, value)| [[tag, value.len() as u16].map(u16::to_be_bytes).concat(), value].concat());
    sent.frame([&tags.concat(), bytes].concat())
}

pub fn exported_messages(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    pcap(EXPORTED_PDU, &Vec::from_iter(call.iter().map(|sent| pdu(sent, b"sip\0", &sent.bytes))))
}

pub fn exported_segments(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut frames, mut sequences) = (Vec::new(), Sequences::default());
    for sent in call {
        for piece in sent.pieces(random) {
            frames.push(pdu(
                sent,
                if sent.is_tcp { b"tcp\0" } else { b"udp\0" },
                &sequences.wrap(sent, piece, false).1,
            ));
        }
    }
    pcap(EXPORTED_PDU, &frames)
}

/// A pcapng as sloppy tools write it: Latin-1 in its options, an original length that is too small, and ticks of
/// 2^-32 s.
pub fn sloppy_pcapng(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let is_big_endian = random.bool();
    let words = |words: &[u32]| {
        Vec::from_iter(
            words.iter().flat_map(|word| if is_big_endian { word.to_be_bytes() } else { word.to_le_bytes() }),
        )
    };
    let pair =
        |first: u32, second: u32| words(&[if is_big_endian { first << 16 | second } else { second << 16 | first }]);
    let padded = |bytes: &[u8]| [bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat();
    let option = |code, value: &[u8]| [pair(code, value.len() as u32), padded(value)].concat();
    let block = |kind, parts: &[Vec<u8>]| {
        let length = parts.concat().len() as u32 + 12;
        [words(&[kind, length]), parts.concat(), words(&[length])].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[words(&[0x1a2b_3c4d]), pair(1, 0), vec![0xff; 8], option(1, b"\xe9t\xe9")]);
    file.extend(block(1, &[pair(RAW_IP, 0), words(&[0]), option(3, b"R\xe9seau"), option(9, &[0x80 + 32])]));
    file.extend(block(4, &[option(1, b"\xc0\0\x02\x01h\xf4te\0"), option(0, b"")]));
    for Frame { milliseconds, bytes } in ip_packets(call, random) {
        let (seconds, fraction) = (milliseconds / 1000, ((milliseconds % 1000) << 32).div_ceil(1000));
        let header = words(&[0, seconds as u32, fraction as u32, bytes.len() as u32, bytes.len() as u32 - 4]);
        file.extend(block(6, &[header, padded(&bytes), option(1, b"d\xe9but")]));
    }
    file
}
