//! What stock handsets do that the specs allow. Under each habit, with the keys that it needs, no case may fail.

use crate::reference::behaviours::{LabChanges, behaviours};

behaviours! { Habit:
    RegistersNormally  "ue-registers-normally"   "Always registers and subscribes to reg, and drops the registration if that is refused.",
    SecondAddress      "ue-second-address"       "Has another IP address for its emergency connection.",
    Slow               "ue-slow"                 "Takes two seconds for its emergency connection, and again after a 380.",
    NeedsBearer        "ue-needs-bearer"         "Gets no voice bearer, and cancels a call whose 183 asks for one.",
    NeedsRtcp          "ue-needs-rtcp"           "Hangs up if no RTCP comes in a call's first second.",
    IgnoresHangUp      "ue-ignores-hang-up"      "Ignores the hang_up hook in an emergency call.",
    Stock              "ue-stock"                "Has all six habits above.",
    TwoImeis           "ue-two-imeis"            "Uses its second IMEI when it has no SIM.",
    NoSqnCheck         "ue-no-sqn-check"         "Has a SIM that accepts any SQN.",
    RegistersIfLimited "ue-registers-if-limited" "Makes an emergency registration in limited service.",
    WifiCalling        "ue-wifi-calling"         "Makes an emergency registration on WLAN, as through an ePDG.",
}

impl Habit {
    pub(super) fn includes(self, other: Self) -> bool {
        self == other || (self == Self::Stock && (other as usize) < (Self::Stock as usize))
    }

    /// What the lab file must say for a handset with this habit.
    pub(super) fn lab_changes(self) -> LabChanges {
        const MORE_TIME: (&str, &str) = ("reselection = \"3s\"", "reselection = \"6s\"");
        const NO_BEARER: (&str, &str) = ("preconditions = true\n", "");
        match self {
            Self::Slow => &[MORE_TIME],
            Self::NeedsBearer => &[NO_BEARER],
            Self::Stock => &[MORE_TIME, NO_BEARER],
            Self::TwoImeis => &[("[device]", "[device]\nsecond_imei = \"00112233-000002-0\"")],
            Self::NoSqnCheck => &[("sqn_check = true\n", "")],
            Self::RegistersIfLimited => &[("[declared]", "[declared]\nregisters_in_limited_service = true")],
            Self::WifiCalling => &[("plain_wlan = true\n", "")],
            _ => &[],
        }
    }
}
