//! The captures that `check` is measured on.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::Ipv4Addr;
use std::path::Path;

use crate::parse::invite;

/// One caller's registration and call. Each message follows a line with `@`, its sender and its receiver.
const CALL: &str = include_str!("../call.sip");
const CORE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const PSAP: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 20);
/// The callers' addresses count up from here, in the range for benchmarks (RFC 2544).
const FIRST_UE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// How many calls are under way at a time.
const CONCURRENT_CALLS: usize = 50;

/// A pcap file of raw IP packets, 100 to the second.
struct Pcap {
    file: BufWriter<File>,
    packets: usize,
}

impl Pcap {
    fn create(path: &Path) -> io::Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        file.write_all(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, 101].map(u32::to_le_bytes).concat())?;
        Ok(Self { file, packets: 0 })
    }

    fn add(&mut self, from: Ipv4Addr, to: Ipv4Addr, message: &str) -> io::Result<()> {
        let mut packet = Vec::new();
        let builder = etherparse::PacketBuilder::ipv4(from.octets(), to.octets(), 64).udp(5060, 5060);
        builder.write(&mut packet, message.as_bytes()).map_err(io::Error::other)?;
        let header = [self.packets / 100, self.packets % 100 * 10_000, packet.len(), packet.len()];
        self.packets += 1;
        self.file.write_all(&header.map(|field| (field as u32).to_le_bytes()).concat())?;
        self.file.write_all(&packet)
    }

    /// Returns the number of packets.
    fn finish(mut self) -> io::Result<usize> {
        self.file.flush()?;
        Ok(self.packets)
    }
}

/// INVITEs of one handset that nobody answers.
pub fn write_invites(path: &Path, count: usize) -> io::Result<usize> {
    let mut pcap = Pcap::create(path)?;
    for number in 0..count {
        pcap.add(Ipv4Addr::new(192, 0, 2, 2), CORE, &invite(number, true))?;
    }
    pcap.finish()
}

fn write_step(pcap: &mut Pcap, step: &str, caller: usize) -> io::Result<()> {
    let ue = Ipv4Addr::from_bits(FIRST_UE.to_bits() + caller as u32);
    let address = |name| match name {
        "ue" => ue,
        "core" => CORE,
        _ => PSAP,
    };
    let (hop, template) = step.split_once('\n').expect("a line with the hop");
    let (from, to) = hop.split_once(' ').expect("a sender and a receiver");
    let text = template
        .replace("{ue}", &ue.to_string())
        .replace("{id}", &format!("{caller:016x}"))
        .replace("{imei}", &format!("00112233-{caller:06}-0"))
        .replace("{number}", &format!("+1{}55501{:02}", 200 + caller / 100, caller % 100))
        .replace("{psap_port}", &(20_000 + 2 * caller).to_string())
        .replace('\n', "\r\n");
    let (head, body) = text.split_once("\r\n\r\n").expect("a header and a body");
    pcap.add(address(from), address(to), &format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()))
}

/// Whole calls, each of another caller: a challenged registration, and both legs from the INVITE to the BYE.
pub fn write_calls(path: &Path, count: usize) -> io::Result<usize> {
    let mut pcap = Pcap::create(path)?;
    for first in (0..count).step_by(CONCURRENT_CALLS) {
        for step in CALL.split("@ ").skip(1) {
            for caller in first..count.min(first + CONCURRENT_CALLS) {
                write_step(&mut pcap, step, caller)?;
            }
        }
    }
    pcap.finish()
}
