//! eCall over IMS: the minimum set of data and the control block (RFC 8147).

use std::str::FromStr;

use super::msd::{MsdValues, Trigger};
use super::xml::{self, elements};
use crate::sip::grammar::strip_prefix;
use crate::sip::{Message, MessageBuilder, Part};

pub const MSD_TYPE: &str = "application/EmergencyCallData.eCall.MSD";
pub const CONTROL_TYPE: &str = "application/EmergencyCallData.Control+xml";
/// The name of the Info Package, and the purpose of an MSD in Call-Info.
pub const PACKAGE: &str = "EmergencyCallData.eCall.MSD";
pub const TEST_URN: &str = "urn:service:test.sos.ecall";
pub const MAX_MSD: usize = 140;

const CONTROL_PURPOSE: &str = "EmergencyCallData.Control";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:EmergencyCallData:control";

/// An MSD as bytes, which need not be valid. [`MsdValues`] reads them.
#[derive(Clone, Debug)]
pub struct Msd(pub Vec<u8>);

impl FromStr for Msd {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits: String =
            strip_prefix(text, "0x").unwrap_or(text).chars().filter(|c| !c.is_whitespace() && *c != ':').collect();
        let bytes = hex::decode(digits).ok().filter(|bytes| (1..=MAX_MSD).contains(&bytes.len()));
        bytes.map(Self).ok_or("an MSD is 1 to 140 bytes, in hex")
    }
}

fn attach(builder: &mut MessageBuilder, media_type: &str, purpose: &str, content: &[u8]) {
    let id = format!("{:016x}@ecall.invalid", fastrand::u64(..));
    let disposition = if builder.method() == "INFO" { "By-Reference" } else { "By-Reference;handling=optional" };
    builder.attach(
        &[("Content-Type", media_type), ("Content-ID", &format!("<{id}>")), ("Content-Disposition", disposition)],
        content,
    );
    builder.add("Call-Info", format!("<cid:{id}>;purpose={purpose}"));
    if builder.method() == "INFO" {
        builder.add("Info-Package", PACKAGE);
        builder.add("Content-Disposition", "Info-Package");
    } else {
        builder.add("Recv-Info", PACKAGE);
    }
}

impl Msd {
    /// The message identifier of the MSD in an INVITE.
    pub const FIRST: u8 = 1;
    /// The message identifier of the MSD that answers the PSAP's request.
    pub const UPDATE: u8 = 2;

    /// A valid one with test values, and with the bytes at which stacks cut or change a body.
    pub fn sample(trigger: Trigger, message_id: u8) -> Self {
        Self(MsdValues::sample(trigger, message_id).encode().expect("the test values fit their version"))
    }

    /// Puts it into an INVITE or an INFO, with the fields that go with it.
    pub fn attach(&self, request: &mut MessageBuilder) {
        attach(request, MSD_TYPE, PACKAGE, &self.0);
        if request.method() == "INVITE" {
            request.add("Accept", CONTROL_TYPE);
        }
    }
}

/// Whether Call-Info names this part as the MSD or the control block that it is.
pub fn is_announced(message: &Message, part: &Part) -> bool {
    let due = if part.is(CONTROL_TYPE) { CONTROL_PURPOSE } else { PACKAGE };
    message.addresses("Call-Info").any(|info| {
        let id = strip_prefix(info.uri, "cid:").map(|id| percent_encoding::percent_decode_str(id).decode_utf8_lossy());
        id.is_some()
            && id.as_deref() == part.id()
            && info.params.value("purpose").is_some_and(|purpose| purpose.eq_ignore_ascii_case(due))
    })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    /// The PSAP has the MSD with this Content-ID.
    Received(String),
    /// The PSAP asks for a new MSD.
    SendData,
    /// The vehicle cannot do what the block with this Content-ID asks.
    Unable(String),
}

impl Control {
    pub fn of(message: &Message) -> Option<Self> {
        Self::parse(message.part(CONTROL_TYPE)?.content)
    }

    pub fn parse(content: &[u8]) -> Option<Self> {
        let read = xml::read(content, |root| {
            elements(root).find_map(|child| {
                let (reference, has) =
                    (child.attribute("ref").map(str::to_owned), |name| child.has_tag_name((NAMESPACE, name)));
                let is_unable =
                    elements(child).any(|result| matches!(result.attribute("success"), Some("false" | "0")));
                match child.attribute("received") {
                    Some("true" | "1") if has("ack") => reference.map(Self::Received),
                    _ if has("ack") && is_unable => reference.map(Self::Unable),
                    _ => (has("request") && child.attribute("action") == Some("send-data")).then_some(Self::SendData),
                }
            })
        });
        read.ok().flatten()
    }

    pub fn write(&self) -> String {
        let escaped = |id: &str| -> String {
            id.chars()
                .map(|c| {
                    if c.is_ascii_alphanumeric() || "@.-_".contains(c) {
                        c.to_string()
                    } else {
                        format!("&#{};", u32::from(c))
                    }
                })
                .collect()
        };
        let child = match self {
            Self::Received(id) => format!("<ack received=\"true\" ref=\"{}\"/>", escaped(id)),
            Self::SendData => "<request action=\"send-data\" datatype=\"eCall.MSD\"/>".to_owned(),
            Self::Unable(id) => format!(
                "<ack ref=\"{}\"><actionResult action=\"send-data\" success=\"false\" reason=\"unable\"/></ack>",
                escaped(id)
            ),
        };
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<EmergencyCallData.Control xmlns=\"{NAMESPACE}\">{child}</EmergencyCallData.Control>"
        )
    }

    /// Puts it into a final response or an INFO, with the fields that go with it.
    pub fn attach(&self, builder: &mut MessageBuilder) {
        attach(builder, CONTROL_TYPE, CONTROL_PURPOSE, self.write().as_bytes());
    }
}
