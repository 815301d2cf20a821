//! Which rules can be judged in a capture or a log, and what each needs to know.
//!
//! Nobody has set the conditions there, and a file may lack any message. So a rule that is not listed here, or is not
//! one for every message, is judged only in a live run.

use Need::{Core, Nothing, Psap, Registration, Subscriber};

use super::Rule;
use crate::trace::CaptureContext;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// The registration that the call was made on, or that there was none.
    Registration,
    /// A lab file whose subscriber is the caller.
    Subscriber,
    /// A lab file with the core's numbers.
    Core,
    /// A lab file with the PSAP's address.
    Psap,
}

#[rustfmt::skip]
const NEEDS: &[(Need, &[&str])] = &[
    (Nothing, &[
        "register.sos-contact", "register.only-emergency-contact", "register.no-temp-gruu", "register.gruu-sos",
        "register.no-service-route", "register.path", "register.associated-uri", "register.tel-uri",
        "register.no-deregistration", "register.no-subscription", "register.lifetime", "refusal.status", "refusal.body",
        "route.emergency-urn", "route.pstn-address", "route.record-route", "urn.kept", "urn.from-number",
        "identity.callback-tel", "identity.sip-uri", "call.resource-priority",
        "location.cell-intact", "location.geolocation-intact", "location.pidf-intact", "location.forged-dropped",
        "location.network-provided", "location.optional-for-pstn",
        "380.content-type", "380.body", "380.type", "380.action", "380.contact", "380.asserted-identity",
        "380.declared", "380.roaming",
        "srvcc.remote-update", "srvcc.answer", "srvcc.voice-only", "ecall.msd-intact", "ecall.offer-intact",
        "aka.keys-removed", "ipsec.server", "ue.security-verify",
        "ue.sos-parameter", "ue.register-imei", "ue.imei-no-svn", "ue.no-subscription", "ue.no-deregistration",
        "ue.to", "ue.access-in-dialog", "ue.location-form", "ue.380-contact", "ue.ecall-msd", "ue.ecall-fields",
    ]),
    (Registration, &[
        "identity.not-forged", "identity.anonymous", "imei.forwarded",
        "ue.from", "ue.preferred-identity", "ue.gruu", "ue.emergency-gruu", "ue.contact", "ue.imei", "ue.via", "ue.route",
    ]),
    (Subscriber, &["ue.register-identity", "ue.no-temporary-identity"]),
    (Core, &["identity.answer-number", "route.ordinary-refused", "route.no-false-emergency", "urn.not-listed", "charging.not-at-ue"]),
    (Psap, &[
        "srvcc.no-second-call", "identity.one-of-each", "identity.preferred-removed", "route.no-sec-agree",
        "route.psap-route", "charging.not-at-psap",
    ]),
];

impl Need {
    pub(super) fn is_met(self, observed: &CaptureContext) -> bool {
        match self {
            Nothing => true,
            Registration => observed.knows_registration,
            Subscriber => observed.knows_subscriber,
            Core => observed.knows_core,
            Psap => observed.knows_psap,
        }
    }
}

impl Rule {
    pub(super) fn need(&self) -> Option<Need> {
        NEEDS.iter().find(|(_, ids)| ids.contains(&self.id)).map(|(need, _)| *need)
    }

    /// Whether `check` judges it.
    pub fn in_captures(&self) -> &'static str {
        match self.need() {
            None if !super::is_common(self) => "no",
            None | Some(Nothing) => "yes",
            Some(Registration) => "if the registration is known",
            Some(Subscriber | Core | Psap) => "with `--lab`",
        }
    }
}

#[test]
fn each_listed_rule_exists() {
    assert_eq!(Vec::from_iter(NEEDS.iter().flat_map(|(_, ids)| *ids).filter(|id| super::find(id).is_none())), [&""; 0]);
}
