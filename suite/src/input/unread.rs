//! The formats that imsos knows and does not read, each with the command that converts it.

const EDITCAP: &str = "editcap -F pcapng FILE out.pcapng";

/// The first bytes, what the file then is, and the command.
const FORMATS: [(&[u8], &str, &str); 17] = [
    (b"\x04\x22\x4d\x18", "packed with lz4", "lz4 -d FILE"),
    (b"\x02\x21\x4c\x18", "packed with lz4", "lz4 -d FILE"),
    (b"LZIP\x01", "packed with lzip", "lzip -dk FILE"),
    (b"\x1f\x9d", "packed with compress", "gzip -dk FILE"),
    (b"\x5d\0\0", "packed with lzma", "xz -dk FILE"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive", "7z x FILE"),
    (b"Rar!\x1a\x07", "a RAR archive", "unrar x FILE"),
    (b"snoop\0\0\0", "a snoop capture", EDITCAP),
    (b"GMBU", "a NetMon capture", EDITCAP),
    (b"RTSS", "a NetMon capture", EDITCAP),
    (b"XCP\0", "a NetXRay capture", EDITCAP),
    (b"TRSNIFF data", "a Sniffer capture", EDITCAP),
    (b"\x7fver", "an OmniPeek capture", EDITCAP),
    (b"ObserverPktBuffer", "an Observer capture", EDITCAP),
    (b"iptrace 1.0", "an AIX iptrace capture", EDITCAP),
    (b"iptrace 2.0", "an AIX iptrace capture", EDITCAP),
    (b"\xaa\xaa\xaa\xaa", "a 5View capture", EDITCAP),
];

/// ERF has no magic number. Its first record has a time of our age, a type with IP in it, and no lost packets.
fn is_erf(start: &[u8]) -> bool {
    let [_, _, _, _, _, _, _, top_of_seconds, kind, _, length_high, length_low, 0, 0, ..] = *start else {
        return false;
    };
    let is_after_1995 = (0x30..0x90).contains(&top_of_seconds);
    let has_ip = [1, 2, 10, 11, 16, 20, 22, 23, 24, 27].contains(&(kind & 0x7f));
    is_after_1995 && has_ip && u16::from_be_bytes([length_high, length_low]) >= 16
}

/// Why a file that begins so is not read, and what to do about it.
pub fn advice(start: &[u8]) -> Option<String> {
    let (kind, command) = match start {
        [0xef, 0xbf, 0xbd, ..] | [0xc3, 0x94, 0xc3, 0x83, ..] | [0x0d, 0x0a, 0x0d, 0x0d, ..] => {
            let why = "it is damaged from its first byte, as a capture is once it has been saved or copied as text";
            return Some(why.to_owned());
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("packed with bzip2", "bzip2 -dk FILE"),
        _ if is_erf(start) => ("an ERF capture", EDITCAP),
        _ if start.starts_with(b"<?xml") && memchr::memmem::find(start, b"<pdml ").is_some() => {
            ("Wireshark's PDML", "tshark -r CAPTURE -T json -x")
        }
        _ => {
            let (_, kind, command) = FORMATS.iter().find(|(magic, ..)| start.starts_with(magic))?;
            (*kind, *command)
        }
    };
    Some(format!("it is {kind}, which imsos does not read; convert it with `{command}`"))
}
