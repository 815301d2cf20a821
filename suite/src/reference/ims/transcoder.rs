//! Stands in for a transcoder between a caller with AMR-WB and a PSAP that has only G.711. The roles send marks in the
//! place of speech, so it changes each packet's payload type, and leaves the payload alone.

use super::body_edits::replace_in_body;
use super::relay::Relay;
use super::sdp_edits::{text_of, with_voice_formats};
use super::setting::Setting;
use crate::media::Media;
use crate::sip::{Message, MessageBuilder};

const PCMA: u8 = 8;

pub struct Transcoder {
    relay: Relay,
    /// The caller's payload type for AMR-WB.
    amr_wb: u8,
}

impl Transcoder {
    /// `None` if the caller has G.711 itself, or has no AMR-WB.
    pub fn start(setting: &Setting, invite: &Message) -> Option<Self> {
        let voice = invite.sdp().filter(|offer| !Media::has_g711(offer))?.audio()?;
        let amr_wb =
            voice.formats.iter().find(|format| voice.encoding(format) == Some("AMR-WB/16000"))?.parse().ok()?;
        let relay = Relay::start(setting.address.ip()).ok()?;
        relay.set_payload_types(amr_wb, PCMA);
        Some(Self { relay, amr_wb })
    }

    pub fn edit_offer(&self, received: &Message, invite: &mut MessageBuilder) {
        if let Some(offer) = text_of(received) {
            let in_g711 = with_voice_formats(&offer, &PCMA.to_string(), "");
            replace_in_body(invite, &offer, &self.relay.towards_psap(&in_g711));
        }
    }

    pub fn edit_answer(&self, received: &Message, response: &mut MessageBuilder) {
        if let Some(answer) = text_of(received) {
            let map = format!("a=rtpmap:{} AMR-WB/16000\r\n", self.amr_wb);
            let in_amr_wb = with_voice_formats(&answer, &self.amr_wb.to_string(), &map);
            replace_in_body(response, &answer, &self.relay.towards_access(&in_amr_wb));
        }
    }
}
