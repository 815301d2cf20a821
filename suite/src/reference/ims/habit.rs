//! What operators' cores do that the specs allow. Under each habit, with the keys that it needs, no case may fail.

use crate::reference::behaviours::{LabChanges, behaviours};

behaviours! { Habit:
    PingsPsap             "pings-psap"               "Probes the PSAP by OPTIONS, and refuses calls while that seems down.",
    RingingAs183          "ringing-as-183"           "Turns 180 into 183.",
    OwnRingback           "own-ringback"             "Sends a 180 of its own before it routes a call.",
    Announcement          "announcement"             "Sends a 183 of its own before it routes a call, and before a failure.",
    ContactCap            "contact-cap"              "Keeps each emergency contact, and grants at most two.",
    RetryAfter            "retry-after"              "Answers every hundredth REGISTER with 503 and Retry-After, from the first on.",
    FloodProtection       "flood-protection"         "Goes deaf for a minute at the fourth call in a quarter of a second.",
    SeparateAddresses     "separate-addresses"       "Knows a UE by its address, and has a pool for each kind of registration.",
    NamedRoutes           "named-routes"             "Has a host name in Record-Route.",
    Maddr                 "maddr-routes"             "Has a name that leads nowhere in Record-Route, with its address in maddr.",
    ForksTwice            "forks-twice"              "Sends each call to the PSAP by two paths.",
    ForksToCentres        "forks-to-centres"         "Offers each call to two centres at once.",
    Overflows             "overflows"                "Offers each call that a centre refuses to another.",
    Glare                 "glare"                    "Answers a UE's first UPDATE with 491.",
    Renumbers             "renumbers"                "Gives AMR-WB another payload type in its answer.",
    RoutingKey            "routing-key"              "Asserts an LRF's reference number in the place of the caller's identity.",
    NationalNumber        "national-number"          "Asserts the caller's number in national form.",
    TelOnly               "tel-only"                 "Asserts the tel URI alone.",
    HidesImei             "hides-imei"               "Keeps the IMEI from the PSAP.",
    RemovesCell           "removes-cell"             "Removes the UE's cell, and keeps its position.",
    RemovesPosition       "removes-position"         "Removes the UE's position, and keeps its cell.",
    VouchesForCell        "vouches-for-cell"         "Puts its own entry with the same cell in the place of the UE's.",
    PsapAsUri             "psap-as-uri"              "Sends the PSAP's SIP URI as the Request-URI.",
    EmergencyNumberToMgcf "112-to-mgcf"              "Sends plain emergency calls to an MGCF that routes on the dialled number.",
    BehindBorder          "behind-border"            "Takes the PSAP for an IBCF, which gets the charging fields.",
    UnavailableAs500      "480-as-500"               "Has a node behind the P-CSCF that turns the PSAP's 480 into 500.",
    MediaRelay            "media-relay"              "Relays the voice of an anchored call, so that a transfer needs no new offer.",
    EndsAllOnRefusal      "ends-all-on-refusal"      "Ends all legs when the PSAP refuses the media of a transfer.",
    RefusesHold           "refuses-hold"             "Refuses a caller's offer of hold with 488.",
    ShortensSession       "shortens-session"         "Lowers Session-Expires to 600 s.",
    RefusesMessages       "refuses-messages"         "Refuses each emergency request but INVITE with 405.",
    RemovesBadLocation    "removes-bad-location"     "Removes a location that is broken, and lets the call go on.",
    PcrfIdentities        "pcrf-identities"          "Asserts the identities that the PCRF reports for an unregistered caller.",
    NoEmergencyRegistration "no-emergency-registration" "Refuses every emergency registration, as it declares.",
}

impl Habit {
    pub(super) fn needs_centres(self) -> bool {
        matches!(self, Self::ForksToCentres | Self::Overflows)
    }

    /// What the lab file must declare for a core with this habit.
    pub(super) fn lab_changes(self) -> LabChanges {
        match self {
            Self::OwnRingback => &[("[declared]", "[declared]\nlocal_ringback = true")],
            Self::FloodProtection => &[("[timers]", "[timers]\npause = \"100ms\"")],
            Self::SeparateAddresses => &[(
                "[listen]",
                "[listen]\nue = \"127.9.0.1\"\nue_emergency = \"127.9.0.2\"\nue_unregistered = \"127.9.0.3\"",
            )],
            Self::NamedRoutes => &[("[listen]", "[hosts]\n\"core.ims.test\" = \"{core}\"\n\n[listen]")],
            Self::RoutingKey => &[("[declared]", "[declared]\nrouting_keys = [\"+1555555017*\"]")],
            Self::TelOnly => &[("[declared]", "[declared]\nsip_identity_removed = true")],
            Self::HidesImei => &[("imei_forwarded = true\n", "")],
            Self::RemovesCell => &[("[declared]", "[declared]\ncell_removed = true")],
            Self::RemovesPosition => &[("[declared]", "[declared]\nposition_removed = true")],
            Self::PsapAsUri => {
                &[("[declared]", "[declared]\npsap_addresses = [\"sip:psap@esinet.test\", \"+15555550191\"]")]
            }
            Self::EmergencyNumberToMgcf => &[("mgcf_services = [", "mgcf_services = [\"sos\", ")],
            Self::BehindBorder => &[("next_hop = \"psap\"", "next_hop = \"ibcf\"")],
            Self::NoEmergencyRegistration => &[("[declared]", "[declared]\nemergency_registration = false")],
            Self::RefusesMessages => &[("emergency_messages = true\n", "")],
            Self::PcrfIdentities => &[("[declared]", "[declared]\npcrf_identities = true")],
            _ => &[],
        }
    }
}
