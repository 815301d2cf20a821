//! A writer for each form of log. A node's log is that of the core, and a handset's that of the UE.

use std::io::Write;
use std::net::SocketAddr;

use fastrand::Rng;
use serde_json::json;

use super::packets::{Sequences, ethernet, ip_packets};
use super::{Sent, Writer};

impl Sent {
    fn clock(&self) -> String {
        let seconds = self.milliseconds / 1000;
        format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600, seconds / 60 % 60, seconds % 60, self.milliseconds % 1000)
    }

    fn transport(&self) -> &'static str {
        if self.is_tcp { "TCP" } else { "UDP" }
    }

    /// The core's end and the other.
    fn own_and_far(&self) -> [SocketAddr; 2] {
        if self.is_from_core { [self.source, self.destination] } else { [self.destination, self.source] }
    }

    /// One of two words, by whether the core has sent the message or received it.
    fn word(&self, sent: &'static str, received: &'static str) -> &'static str {
        if self.is_from_core { sent } else { received }
    }

    fn pjsua(&self) -> Vec<u8> {
        let (verb, preposition, far) = (self.word("TX", "RX"), self.word("to", "from"), self.own_and_far()[1]);
        let heading = format!(
            "{}   pjsua_core.c  ..{verb} {} bytes Request msg INVITE/cseq=1 (tdta0x55) {preposition} {} {far}:\n",
            self.clock(),
            self.bytes.len(),
            self.transport()
        );
        [heading.as_bytes(), &self.bytes, b"\n--end msg--\n"].concat()
    }

    fn xlog(&self) -> Vec<u8> {
        let text = format!("INFO: <script>: {} {}: ", self.word("sent to", "received from"), self.own_and_far()[1]);
        [text.as_bytes(), &self.bytes, b"\n"].concat()
    }
}

fn without_brackets(socket: SocketAddr) -> String {
    format!("{}:{}", socket.ip(), socket.port())
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n')
}

fn without_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

pub fn replace(text: &[u8], old: &str, new: &str) -> Vec<u8> {
    let (mut replaced, mut at) = (Vec::new(), 0);
    for found in memchr::memmem::find_iter(text, old) {
        replaced.extend([&text[at..found], new.as_bytes()].concat());
        at = found + old.len();
    }
    [&replaced, &text[at..]].concat()
}

pub fn asterisk(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let (clock, size, transport) = (sent.clock(), sent.bytes.len(), sent.transport());
        let (verb, preposition, far) =
            (sent.word("Transmitting", "Received"), sent.word("to", "from"), sent.own_and_far()[1]);
        write!(log, "[2026-01-01 {clock}] VERBOSE[912] res_pjsip_logger.c: ").unwrap();
        writeln!(log, "<--- {verb} SIP request ({size} bytes) {preposition} {transport}:{far} --->").unwrap();
        // It stops at a NUL.
        log.extend(sent.bytes.split(|byte| *byte == 0).next().unwrap());
        writeln!(log, "\n[2026-01-01 {clock}] DEBUG[913] pbx.c: Executing [112@ims:1] Dial, after SIP/2.0 100 Trying")
            .unwrap();
    }
    log
}

pub fn chan_sip(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let words = sent.word("Reliably Transmitting (no NAT) to ", "SIP read from UDP:");
        let words = words.replace("UDP", sent.transport());
        writeln!(log, "\n<--- {words}{} --->", sent.own_and_far()[1]).unwrap();
        log.extend([&sent.bytes[..], b"\n<------------->\n--- (12 headers 8 lines) ---\n"].concat());
    }
    log
}

pub fn pjsua(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    call.iter().flat_map(Sent::pjsua).collect()
}

fn sofia_heading(sent: &Sent, verb: &'static str, size: usize) -> String {
    let (verb, preposition, far) = (sent.word(verb, "recv"), sent.word("to", "from"), sent.own_and_far()[1]);
    let (transport, host, port) = (sent.transport().to_lowercase(), far.ip(), far.port());
    format!("{verb} {size} bytes {preposition} {transport}/[{host}]:{port} at {}000:\n", sent.clock())
}

pub fn freeswitch_trace(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut log, indent) = (Vec::new(), random.choice(["", "   "]).unwrap());
    let dashes = format!("{indent}{}\n", "-".repeat(72));
    for sent in call {
        log.extend([sofia_heading(sent, "send", sent.bytes.len()), dashes.clone()].concat().as_bytes());
        for line in lines(sent.bytes.split(|byte| *byte == 0).next().unwrap()) {
            log.extend([indent.as_bytes(), without_end(line), b"\n"].concat());
        }
        log.extend(if indent.is_empty() { "" } else { &dashes }.as_bytes());
        writeln!(log, "2026-01-01 {}000 [DEBUG] sofia.c:7325 Channel entering state [ready][200]", sent.clock())
            .unwrap();
    }
    log
}

/// The reads and writes of a call. Over TCP a message is split, and a piece of another hop may come in between.
fn reads<'a>(call: &'a [Sent], random: &mut Rng) -> Vec<(&'a Sent, &'a [u8])> {
    let mut reads: Vec<(&Sent, &[u8])> = Vec::new();
    let mut may_be_overtaken = false;
    for sent in call {
        let pieces = sent.pieces(random);
        let at = reads.len();
        reads.extend(pieces.iter().map(|piece| (sent, *piece)));
        if may_be_overtaken && reads[at - 1].0.own_and_far()[1] != sent.own_and_far()[1] {
            reads.swap(at - 1, at);
        }
        may_be_overtaken = pieces.len() > 2;
    }
    reads
}

pub fn sofia_record(sent: &Sent, piece: &[u8]) -> Vec<u8> {
    [sofia_heading(sent, "sent", piece.len()).as_bytes(), piece, b"\x0b\n"].concat()
}

pub fn freeswitch_dump(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    reads(call, random).into_iter().flat_map(|(sent, piece)| sofia_record(sent, piece)).collect()
}

pub fn oracle(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut log, interface) = (Vec::new(), random.choice(["", "[1:0]"]).unwrap());
    let end = format!("\n{}\n", "-".repeat(40));
    for (sent, piece) in reads(call, random) {
        let ([own, far], clock) = (sent.own_and_far(), sent.clock());
        writeln!(log, "Jan  1 {clock} On {interface}{own} {} {far}", sent.word("sent to", "received from")).unwrap();
        log.extend([piece, end.as_bytes()].concat());
        match random.u8(..6) {
            0 => writeln!(log, "Jan  1 {clock} TCP{interface}{own} OPENED").unwrap(),
            1 => log.extend([format!("Jan  1 {clock} Post-NAT\n").as_bytes(), &sent.bytes, end.as_bytes()].concat()),
            _ => {}
        }
    }
    log
}

pub fn homer(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    let arrow = random.choice(["--->", "-->"]).unwrap();
    for sent in call {
        let [source, destination] = [sent.source, sent.destination].map(without_brackets);
        write!(log, "proto:{} 2026-01-01T{}Z  {source} {arrow} {destination}\r\n\r\n", sent.transport(), sent.clock())
            .unwrap();
        log.extend([&sent.bytes[..], b"\r\n"].concat());
    }
    log
}

pub fn sipdump(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let (source, destination) = (sent.source, sent.destination);
        writeln!(log, "{}\ntag: {}\npid: 4410\nprocess: 1", "=".repeat(20), sent.word("snd", "rcv")).unwrap();
        writeln!(log, "time: {}.{:03}000", sent.milliseconds / 1000, sent.milliseconds % 1000).unwrap();
        writeln!(log, "date: Thu Jan  1 10:00:00 1970\nproto: {} ipv4", sent.transport().to_lowercase()).unwrap();
        writeln!(log, "srcip: {}\nsrcport: {}", source.ip(), source.port()).unwrap();
        writeln!(log, "dstip: {}\ndstport: {}\n{}", destination.ip(), destination.port(), "~".repeat(20)).unwrap();
        log.extend([&sent.bytes[..], &[b'|'; 20], b"\n"].concat());
    }
    log
}

pub fn ngrep(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for (sent, piece) in reads(call, random) {
        let letter = &sent.transport()[..1];
        let [source, destination] = [sent.source, sent.destination].map(without_brackets);
        writeln!(log, "#\n{letter} 2026/01/01 {}000 {source} -> {destination} #1", sent.clock()).unwrap();
        log.extend(piece.iter().map(|byte| if *byte == b'\n' || matches!(byte, b' '..=b'~') { *byte } else { b'.' }));
        log.push(b'\n');
    }
    log
}

/// Kamailio's own output. Only the start line has a prefix.
pub fn xlog(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let record = |sent: &Sent| [&b" 3(4410) "[..], &sent.xlog(), b" 4(4411) INFO: <script>: routed\n"].concat();
    call.iter().flat_map(record).collect()
}

/// Linphone's words for a message, in Android Studio. That indents the further lines of an entry, and trims its end.
pub fn linphone(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let prefix = format!("2026-01-01 {} 812-830/com.example.phone I/belle-sip: channel [0x8e79]:", sent.clock());
        let (words, far) = (sent.word("message sent to", "received [9] new bytes from"), sent.own_and_far()[1]);
        write!(log, "{prefix} {words} [{}://{far}]:\n    ", sent.transport()).unwrap();
        log.extend(replace(sent.bytes.trim_ascii_end(), "\r\n", "\n    "));
        writeln!(log, "\n{prefix} [9] bytes parsed\nWARNING: keep-alive sent to 192.0.2.99:5060\n{prefix} idle")
            .unwrap();
    }
    log
}

pub fn escaped(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (cr, lf) = random.choice([("#015", "#012"), ("<013>", "<010>"), ("\\r", "\\n"), ("\\x0d", "\\x0a")]).unwrap();
    let mut log = Vec::new();
    for sent in call {
        let text =
            replace(sent.xlog().strip_suffix(b"\n").unwrap(), "\\", if cr.starts_with('\\') { "\\\\" } else { "\\" });
        write!(log, "2026-01-01T{}+01:00 pcscf kamailio[4410]: ", sent.clock()).unwrap();
        log.extend([&replace(&replace(&text, "\r", cr), "\n", lf)[..], b"\n"].concat());
    }
    log
}

/// What each logger puts before a line, by the time, the process, and a count of the lines.
const PREFIXES: [fn(&str, u32, usize) -> String; 10] = [
    |clock, process, _| format!("01-31 {clock}  {process}  2188 I VoLTE SIPTX: "),
    |clock, process, _| format!("01-31 {clock} D/SIP     ({process:5}): "),
    |clock, process, _| format!("2026-01-31 {clock} {process}-2188/com.example.ims D/Sip: "),
    |clock, process, count| format!("{} {} bench1 phone[{process}]: ", ["Jan 31", "Feb  1"][count % 2], &clock[..8]),
    |clock, process, count| format!("{count}\t192.0.2.7\tinfo\tJan 31 {} bench1 phone[{process}]: ", &clock[..8]),
    |_, process, _| format!("pcscf-{process}  | "),
    |clock, process, _| format!("\x1b[36mpcscf_{process}  |\x1b[0m 2026-01-31T{clock}123456Z "),
    |_, process, count| format!("[{:5}.{count:06}] sip({process}) ", count / 7),
    |clock, process, count| format!("{clock} [{process}] #{count} INFO "),
    |clock, process, _| format!("2026-01-31 {},{} - sip.{process} - INFO - ", &clock[..8], &clock[9..]),
];

/// A prefix on each line of pjsua's log. Two processes write at once, and a third has other things to say.
pub fn prefixed(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (prefix, keeps_cr) = (random.choice(PREFIXES).unwrap(), random.bool());
    let mut log = Vec::new();
    let mut count = 0;
    for pair in call.chunks(2) {
        let texts = Vec::from_iter(pair.iter().map(Sent::pjsua));
        let mut waiting = Vec::from_iter(texts.iter().map(|text| lines(text).peekable()));
        let mut writer = 0;
        while waiting.iter_mut().any(|lines| lines.peek().is_some()) {
            if let Some(line) = waiting[writer].next() {
                count += 1;
                let before = prefix(&pair[writer].clock(), 812 + writer as u32, count);
                let text = if keeps_cr { line.strip_suffix(b"\n").unwrap() } else { without_end(line) };
                log.extend(
                    [if text.is_empty() { before.trim_end() } else { &before }.as_bytes(), text, b"\n"].concat(),
                );
                if random.u8(..8) == 0 {
                    writeln!(log, "{}Signal: 3 of 5", prefix(&pair[writer].clock(), 77, count)).unwrap();
                }
            }
            writer = random.usize(..pair.len());
        }
    }
    log
}

/// journald makes an entry of each line that a service prints, and drops the empty ones.
pub fn journald(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        for line in lines(&sent.xlog()).map(<[u8]>::trim_ascii_end).filter(|line| !line.is_empty()) {
            log.extend(
                [format!("Jan 01 {} pcscf kamailio[4410]: ", &sent.clock()[..8]).as_bytes(), line, b"\n"].concat(),
            );
        }
    }
    log
}

/// journalctl indents the further lines of one entry.
pub fn journalctl(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let prefix = format!("Jan 01 {} pcscf kamailio[4410]: ", &sent.clock()[..8]);
        let text = replace(sent.xlog().trim_ascii_end(), "\n", &format!("\n{}", " ".repeat(prefix.len())));
        log.extend([prefix.as_bytes(), &text, b"\n"].concat());
    }
    log
}

pub fn docker_json(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let entry = |line: &[u8]| format!("{}\n", json!({"log": String::from_utf8_lossy(line), "stream": "stderr"}));
    lines(&asterisk(call, random)).map(entry).collect::<String>().into_bytes()
}

/// The header is logged a line at a time, and the body in chunks.
pub fn android(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    android_in_chunks(call, random.choice([1024, 4000]).unwrap(), random.bool())
}

pub fn android_in_chunks(call: &[Sent], chunk: usize, is_hidden: bool) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let far = if is_hidden { "0.0.0.0:5060".to_owned() } else { without_brackets(sent.own_and_far()[0]) };
        let facts = format!("{}:{}:{far}_71_s0", sent.bytes.len(), sent.transport());
        let heading = if sent.is_from_core { format!("==RECV:{facts}==>>>") } else { format!("<<<==SEND:{facts}==") };
        let (head, body) = sent.bytes.split_at(memchr::memmem::find(&sent.bytes, b"\r\n\r\n").unwrap() + 4);
        let opening = format!("TEXT_SIP_START\n{heading}\n\n");
        for entry in [opening.as_bytes(), head].into_iter().chain(body.chunks(chunk)).chain([&b"TEXT_SIP_END"[..]]) {
            for line in lines(entry) {
                write!(log, "01-01 {}  2101  2188 I ImsStackN-SIP: ", sent.clock()).unwrap();
                log.extend([without_end(line), b"\n"].concat());
            }
            writeln!(log, "01-01 {}  1400  1455 D SST     : [0] poll done", sent.clock()).unwrap();
        }
    }
    log
}

pub fn qcat(call: &[Sent], _: &mut Rng) -> Vec<u8> {
    let mut log = Vec::new();
    for sent in call {
        let (clock, size) = (sent.clock(), sent.bytes.len());
        write!(log, "2026 Jan  1  {clock}  [40]  0x156E  IMS SIP Message  --  IMS_SIP_INVITE\r\n").unwrap();
        write!(log, "Version = 1\r\nDirection = {}\r\n", sent.word("NETWORK_TO_UE", "UE_TO_NETWORK")).unwrap();
        write!(log, "SIP Message Length = {size}\r\nSIP Message Logged Bytes = {}\r\nSip Message = ", size + 1)
            .unwrap();
        log.extend(&sent.bytes);
        write!(
            log,
            "\r\n2026 Jan  1  {clock}  [60]  0xB0E4  LTE NAS ESM Bearer Context State\r\nBearer ID = 6\r\n\r\n"
        )
        .unwrap();
    }
    log
}

/// In the layout of tshark, Open5GS, tcpdump or hexdump.
pub fn hex_dump(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut log, tool) = (String::new(), random.usize(..4));
    for frame in ip_packets(call, random) {
        let bytes = if tool == 0 { ethernet(&frame.bytes) } else { frame.bytes };
        log +=
            ["\n", "01/01 10:00:00.100: [upf] ERROR: Invalid packet [IP version:4]\n", "10:00:00.1 IP6 packet\n", ""]
                [tool];
        for (at, line) in bytes.chunks(16).enumerate() {
            let groups = |bytes: &[u8], size| Vec::from_iter(bytes.chunks(size).map(hex::encode)).join(" ");
            let text = String::from_iter(
                line.iter().map(|byte| if byte.is_ascii_graphic() { char::from(*byte) } else { '.' }),
            );
            let (offset, (left, right)) = (16 * at, line.split_at(line.len().min(8)));
            log += &match tool {
                0 => format!("{offset:04x}  {:47}   {text}\n", groups(line, 1)),
                1 => format!("{offset:04x}: {:35}   {text}\n", groups(line, 4)),
                2 => format!("\t0x{offset:04x}:  {:39}  {text}\n", groups(line, 2)),
                _ => format!("{offset:08x}  {:23}  {:23}  |{text}|\n", groups(left, 1), groups(right, 1)),
            };
        }
    }
    if tool == 1 && random.bool() {
        log = String::from_iter(log.lines().map(|line| format!("upf    | {line}\nsmf    | idle\n")));
    }
    log.into_bytes()
}

pub fn tshark_json(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let (mut packets, mut sequences) = (Vec::new(), Sequences::default());
    for sent in call {
        for piece in sent.pieces(random) {
            let (ip, transport) = (if sent.source.is_ipv6() { "ipv6" } else { "ip" }, sent.transport().to_lowercase());
            let sequence = u32::from_be_bytes(sequences.wrap(sent, piece, false).1[4..8].try_into().unwrap());
            let time = format!("{}.{:03}", sent.milliseconds / 1000, sent.milliseconds % 1000);
            packets.push(json!({"_index": "packets-2026-01-01", "_source": {"layers": {
                "frame": {"frame.time_epoch": time, "frame.number": (packets.len() + 1).to_string()},
                ip: {format!("{ip}.src"): sent.source.ip(), format!("{ip}.dst"): sent.destination.ip()},
                &transport: {
                    format!("{transport}.srcport"): sent.source.port().to_string(),
                    format!("{transport}.dstport"): sent.destination.port().to_string(),
                    format!("{transport}.seq_raw"): sequence.to_string(),
                    format!("{transport}.payload"): Vec::from_iter(piece.chunks(1).map(hex::encode)).join(":"),
                },
            }}}));
        }
    }
    if random.bool() { serde_json::to_vec_pretty(&packets) } else { serde_json::to_vec(&packets) }.unwrap()
}

/// A log that has been saved with other line ends: LF, CR, CRLF, or each in a part of it.
pub fn other_line_ends(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let writers: [Writer; 5] = [asterisk, sipdump, homer, pjsua, xlog];
    let log = random.choice(writers).unwrap()(call, random);
    let is_mixed = random.bool();
    let mut end = random.choice(["\n", "\r", "\r\n"]).unwrap();
    let mut saved = Vec::new();
    for line in lines(&log).map(without_end) {
        // CR and then an empty line with LF would be one line end.
        if is_mixed && !line.is_empty() && random.u8(..5) == 0 {
            end = random.choice(["\n", "\r", "\r\n"]).unwrap();
        }
        saved.extend([line, end.as_bytes()].concat());
    }
    saved
}
