//! What the core withholds or adds because its lab file declares so (TS 24.229 5.2.10.2, 5.2.10.3, 5.11.1, 5.11.2).

use super::body_edits::remove_position;
use super::fault::Fault;
use super::forward::{ASSERTED, PREFERRED};
use super::policy::Emergency;
use super::setting::Setting;
use crate::ims::{Imei, location, privacy};
use crate::sip::{Message, MessageBuilder};

/// Adds a parameter to the last asserted tel URI.
fn add_to_number(request: &mut MessageBuilder, parameter: &str) {
    request.edit(ASSERTED, |identities| {
        if let Some(start) = identities.rfind("<tel:")
            && let Some(length) = identities[start..].find('>')
        {
            identities.insert_str(start + length, parameter);
        }
    });
}

fn name_unregistered_caller(setting: &Setting, received: &Message, request: &mut MessageBuilder) {
    let (lab, declared) = (&setting.lab, &setting.lab.declared);
    if request.get(ASSERTED).is_some() {
        return;
    }
    if declared.pcrf_identities {
        if !setting.has(Fault::PcrfKeepsPreferred) {
            request.remove(PREFERRED);
        }
        if !setting.has(Fault::PcrfNoImsi) {
            request.add(ASSERTED, format!("<{}>", lab.temporary_impu()));
        }
        request.add(ASSERTED, setting.tel_identity());
    } else if declared.non_dialable_number && !setting.has(Fault::NoNonDialable) {
        // 911 and the last seven digits of the equipment identifier (J-STD-036 annex C).
        let digits = Imei::of(received).map_or("0".repeat(14), |imei| imei.to_string().replace('-', ""));
        request.add(ASSERTED, format!("<tel:911{};phone-context=+1>", &digits[7..14]));
    }
}

fn withhold(setting: &Setting, received: &Message, request: &mut MessageBuilder) {
    let declared = &setting.lab.declared;
    if declared.privacy_identity == Some(true) {
        request.remove(ASSERTED);
        if setting.has(Fault::PrivacyLeaks) {
            request.add("Remote-Party-ID", setting.tel_identity());
        }
    }
    if declared.privacy_location == Some(true) && setting.has(Fault::PrivacyKeepsMultipart) {
        request.detach(location::MEDIA_TYPE);
        request.remove(location::HEADER);
        request.remove(location::ROUTING_HEADER);
    } else if declared.privacy_location == Some(true) {
        remove_position(received, request);
    }
}

impl Emergency {
    pub fn regulate(&self, setting: &Setting, received: &Message, request: &mut MessageBuilder) {
        let declared = &setting.lab.declared;
        if !self.is_registered {
            name_unregistered_caller(setting, received, request);
        }
        if declared.calling_party_category && !setting.has(Fault::NoCategory) {
            add_to_number(request, ";cpc=emergency");
        }
        if declared.attestation && self.is_registered && !self.on_normal_registration {
            add_to_number(request, ";verstat=TN-Validation-Passed");
            if !setting.has(Fault::NoAttestation) {
                request.add("Attestation-Info", "A");
                request.add("Origination-Id", "00000000-0000-4000-8000-000000000001");
            }
        }
        if privacy::is_requested(received) && !setting.has(Fault::IgnoresPrivacy) {
            withhold(setting, received, request);
        }
    }
}
