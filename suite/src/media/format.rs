//! The payload formats that our roles offer and accept.

use crate::sip::sdp::Stream;

/// Payload type, encoding and parameters.
pub type Row = (&'static str, &'static str, &'static str);

const AMR: &str = "mode-change-capability=2;max-red=220";

/// What a VoLTE handset offers (TS 26.114 6.2.2.2).
pub const HANDSET: [Row; 7] = [
    ("116", "AMR-WB/16000", AMR),
    ("118", "AMR/8000", AMR),
    ("109", "EVS/16000", "br=9.6-24.4;bw=nb-swb"),
    ("8", "PCMA/8000", ""),
    ("0", "PCMU/8000", ""),
    ("111", "telephone-event/16000", "0-15"),
    ("110", "telephone-event/8000", "0-15"),
];

/// What a phone with EVS offers: that first, each kind of AMR in both packings, and no G.711 (TS 26.114 6.2.2.2).
pub const EVS_PHONE: [Row; 7] = [
    ("109", "EVS/16000", "br=5.9-24.4;bw=nb-swb;max-red=220"),
    ("104", "AMR-WB/16000", AMR),
    ("105", "AMR-WB/16000", "octet-align=1;mode-change-capability=2;max-red=220"),
    ("102", "AMR/8000", AMR),
    ("103", "AMR/8000", "octet-align=1;mode-change-capability=2;max-red=220"),
    ("111", "telephone-event/16000", "0-15"),
    ("110", "telephone-event/8000", "0-15"),
];

/// Real-time text, with two redundant generations (RFC 4103 clause 4).
pub const TEXT: [Row; 2] = [("113", "red/1000", "112/112/112"), ("112", "t140/1000", "")];

pub const VIDEO: [Row; 1] = [("99", "H264/90000", "profile-level-id=42c01f")];

/// An MSC cannot know the handset's payload types, and has its own.
pub const MSC: [Row; 6] = [
    ("96", "AMR-WB/16000", AMR),
    ("97", "AMR/8000", AMR),
    ("8", "PCMA/8000", ""),
    ("0", "PCMU/8000", ""),
    ("100", "telephone-event/16000", "0-15"),
    ("101", "telephone-event/8000", "0-15"),
];

/// An MSC whose payload types mean other codecs in the handset's offer.
pub const CLASHING_MSC: [Row; 6] = [
    ("118", "AMR-WB/16000", AMR),
    ("116", "AMR/8000", AMR),
    ("8", "PCMA/8000", ""),
    ("0", "PCMU/8000", ""),
    ("110", "telephone-event/16000", "0-15"),
    ("111", "telephone-event/8000", "0-15"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub number: String,
    /// With the clock rate, such as `AMR-WB/16000`.
    pub encoding: String,
    pub parameters: String,
}

impl Format {
    pub fn new((number, encoding, parameters): (&str, &str, &str)) -> Self {
        Self { number: number.to_owned(), encoding: encoding.to_owned(), parameters: parameters.to_owned() }
    }

    /// The formats of a stream, in its order.
    pub fn all(stream: &Stream) -> Vec<Self> {
        let format = |number: &&str| {
            Self::new((number, stream.encoding(number).unwrap_or(""), stream.of_format("fmtp", number).unwrap_or("")))
        };
        stream.formats.iter().map(format).collect()
    }

    /// The encoding in capitals, without its clock rate.
    pub fn name(&self) -> String {
        self.encoding.split('/').next().unwrap_or("").to_ascii_uppercase()
    }

    pub fn clock(&self) -> Option<&str> {
        self.encoding.split('/').nth(1)
    }

    pub fn is_tones(&self) -> bool {
        self.name() == "TELEPHONE-EVENT"
    }

    pub fn payload_type(&self) -> u8 {
        self.number.parse::<u8>().unwrap_or(0) & 0x7f
    }

    pub fn is_same_codec(&self, other: &Self) -> bool {
        self.encoding.eq_ignore_ascii_case(&other.encoding)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        let mut pairs = self.parameters.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// Whether a role takes this codec from an offer. It sends no AMR with a CRC, sorting or interleaving.
    pub fn is_accepted(&self) -> bool {
        let is_on = |name| self.parameter(name).is_some_and(|value| value != "0");
        match &*self.encoding.to_ascii_uppercase() {
            "PCMA/8000" | "PCMU/8000" => true,
            "AMR/8000" | "AMR-WB/16000" => !["crc", "robust-sorting", "interleaving"].into_iter().any(is_on),
            _ => false,
        }
    }
}
