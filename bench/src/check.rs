//! `imsos check` with all rules, beside tshark that only decodes.

use std::io::{BufWriter, Write};
use std::path::Path;

use crate::parse::invite;
use crate::{measure, median};

const MESSAGES: usize = 20_000;

fn write_capture(path: &Path, messages: usize) -> std::io::Result<()> {
    let mut file = BufWriter::new(std::fs::File::create(path)?);
    file.write_all(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, 101].map(u32::to_le_bytes).concat())?;
    for number in 0..messages {
        let (builder, mut packet) = (etherparse::PacketBuilder::ipv4([192, 0, 2, 2], [192, 0, 2, 1], 64), Vec::new());
        builder.udp(5060, 5060).write(&mut packet, invite(number, true).as_bytes()).map_err(std::io::Error::other)?;
        file.write_all(
            &[number / 100, number % 100 * 10_000, packet.len(), packet.len()]
                .map(|field| (field as u32).to_le_bytes())
                .concat(),
        )?;
        file.write_all(&packet)?;
    }
    file.flush()
}

pub fn compare(folder: &Path) {
    write_capture(&folder.join("small.pcap"), MESSAGES)
        .and_then(|()| write_capture(&folder.join("large.pcap"), 10 * MESSAGES))
        .expect("room");
    let tshark = median(|| measure(folder, "tshark", &["-n", "-r", "small.pcap", "-Y", "sip"]));
    let [own, large] = ["small.pcap", "large.pcap"].map(|name| median(|| measure(folder, "imsos", &["check", name])));
    let [ours, theirs] = [own, tshark].map(|usage| MESSAGES as f64 / usage.seconds);
    println!(
        "check, {MESSAGES} INVITEs of {} bytes: imsos {ours:.0} a second in {:.0} MB, tshark {theirs:.0} a second in {:.0} MB ({:.1} times); \
         ten times as many: {:.0} a second in {:.0} MB",
        invite(0, true).len(),
        own.megabytes,
        tshark.megabytes,
        ours / theirs,
        10.0 * MESSAGES as f64 / large.seconds,
        large.megabytes,
    );
}
