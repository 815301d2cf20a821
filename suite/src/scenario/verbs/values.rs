//! The values that steps give as words.

use std::time::Duration;

use crate::ims::access::Access;
use crate::ims::{Plmn, places};
use crate::lab::{Lab, UeKind};
use crate::scenario::format::{Actor, Step, folded, items};
use crate::trace::Deviation;

/// The home network, or the test network, with an MNC of this length.
fn with_mnc_digits(home: &Plmn, digits: usize) -> Plmn {
    if home.mnc.len() == digits {
        home.clone()
    } else {
        Plmn { mcc: "001".into(), mnc: format!("{:0digits$}", 1).into() }
    }
}

type NamedAccess = (&'static str, fn(&Plmn) -> Access);

/// Each is in the home network, but `visited` is in the lab's `roaming_plmn` if it declares one.
#[rustfmt::skip]
pub static ACCESSES: &[NamedAccess] = &[
    ("e-utran",          Access::e_utran),
    ("visited",          Access::e_utran),
    ("nr",               |home| Access::nr("FDD", home)),
    ("nr-short-mnc",     |home| Access::nr("FDD", &with_mnc_digits(home, 2))),
    ("nr-long-mnc",      |home| Access::nr("TDD", &with_mnc_digits(home, 3))),
    ("nr-snpn",          |home| Access::nr("FDD", home).with_cell(|cell| cell.nid = "10000A0B0C1".into())),
    ("nr-layer-2-relay", |home| Access::nr("ProSe-L2UNR", home)),
    ("nr-layer-3-relay", |home| Access::nr("ProSe-L3UNR", home)),
    ("wlan",             |_| Access::wlan()),
];

pub fn access(step: &Step, lab: &Lab) -> Option<Access> {
    let given = step.access.as_ref()?;
    let Some((name, access)) = ACCESSES.iter().find(|(name, _)| *name == folded(given)) else {
        return given.parse().ok();
    };
    match &lab.declared.roaming_plmn {
        Some(visited) if *name == "visited" => Some(access(visited)),
        _ => Some(access(&lab.home_plmn())),
    }
}

/// The content of `location-info` for each place that the step names.
pub fn places(step: &Step) -> Vec<String> {
    items(&step.location).filter_map(|name| places::named(name).or_else(|| places::named(&folded(name)))).collect()
}

pub static STATES: &[(&str, UeKind)] =
    &[("emergency", UeKind::Emergency), ("normal", UeKind::Normal), ("unregistered", UeKind::Unregistered)];

pub fn state(step: &Step) -> Option<UeKind> {
    let given = folded(step.state.as_ref()?);
    STATES.iter().find(|(name, _)| *name == given).map(|(_, kind)| *kind)
}

/// What a role can do wrong, or in an unusual way.
pub fn deviations_of(actor: Actor) -> &'static [(&'static str, Deviation)] {
    match actor {
        Actor::Pcscf => &[
            ("bad-mac", Deviation::BadMac),
            ("stale-sqn", Deviation::StaleSqn),
            ("zero-in-res", Deviation::ZeroInRes),
            ("no-security-server", Deviation::NoServer),
            ("split-messages", Deviation::Splits),
        ],
        _ => &[
            ("claims-bad-mac", Deviation::ClaimsBadMac),
            ("claims-stale-sqn", Deviation::ClaimsStaleSqn),
            ("wrong-response", Deviation::WrongResponse),
            ("no-security-verify", Deviation::NoVerify),
            ("altered-security-verify", Deviation::AlteredVerify),
            ("answer-without-esp", Deviation::ClearAnswer),
            ("answer-on-wrong-port", Deviation::WrongPort),
            ("split-messages", Deviation::Splits),
            ("keep-alives", Deviation::Pings),
        ],
    }
}

pub fn deviation(step: &Step) -> Option<Deviation> {
    let given = folded(step.deviation.as_ref()?);
    deviations_of(step.actor()).iter().find(|(name, _)| *name == given).map(|(_, deviation)| *deviation)
}

pub fn time(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(3600);
    let parsed = humantime::parse_duration(&text.to_ascii_lowercase()).ok();
    parsed.filter(|time| allowed.contains(time)).ok_or("write a time from 1ms to 1h, such as \"500ms\" or \"10s\"")
}

/// The time that a key gives, or else `usual`.
pub fn time_or(given: &Option<String>, usual: Duration) -> Duration {
    given.as_deref().and_then(|text| time(text).ok()).unwrap_or(usual)
}
