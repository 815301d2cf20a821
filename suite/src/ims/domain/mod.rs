//! Domain selection for an emergency call (TS 23.167 annex H): which attempts the tables allow.

mod tables;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::access::Access;

/// Which text of the tables applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    /// The published tables.
    #[default]
    FiveGs,
    Eps,
    /// Proposed, and never published.
    AnonymousFallback,
}

impl Version {
    pub const ALL: [(Self, &str); 3] =
        [(Self::FiveGs, "5gs"), (Self::Eps, "eps"), (Self::AnonymousFallback, "anonymous-fallback")];
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = Self::ALL.iter().find(|(_, name)| name.eq_ignore_ascii_case(&text.replace('_', "-")));
        known.map(|(version, _)| *version).ok_or("expected 5gs, eps or anonymous-fallback")
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(Self::ALL[*self as usize].1)
    }
}

/// The conditions of the tables. A handset's `prepare` hook gets them, so fields are only ever added.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Domains {
    pub cs_attached: bool,
    pub ps_attached: bool,
    /// There is a PS domain, attached or not.
    pub ps_available: bool,
    pub voims: bool,
    pub ems: bool,
    pub esfb: bool,
    pub ecl: bool,
    pub on_5gs: bool,
    pub other_rat: Option<OtherRat>,
    /// The handset is registered on the other RAT too.
    pub dual_registration: bool,
    pub normal_calls_in_cs: bool,
    /// The emergency bearer on the first RAT is refused, so that a PS attempt fails with no SIP (note 7).
    pub bearer_refused: bool,
    /// The emergency P-CSCF is dead, and the normal one is the alternate (note 8).
    pub first_pcscf_dead: bool,
    /// The first CS attempt leaves the handset in limited service (note 1).
    pub limited_after_cs: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OtherRat {
    pub access: Access,
    pub ems: bool,
    pub esfb: bool,
    pub ecl: bool,
    /// Under dual registration, the row follows from this system's VoIMS (note 3).
    #[serde(default)]
    pub voims: bool,
    /// The handset cannot tell whether it has EMS before it tries (table H.2 row C).
    #[serde(default)]
    pub ems_unknown: bool,
}

/// All that a choice depends on.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub domains: &'a Domains,
    pub cs_available: bool,
    pub has_voice: bool,
    pub is_ecall: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attempt {
    Cs,
    /// On the RAT that the handset is on.
    Ps,
    /// On E-UTRA, by emergency services fallback.
    Fallback,
    OtherRat,
    Anonymous,
    /// The handset makes no further attempt.
    Nothing,
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Cs => "CS",
            Self::Ps => "PS",
            Self::Fallback => "PS by fallback to E-UTRA",
            Self::OtherRat => "PS on the other RAT",
            Self::Anonymous => "an anonymous call in PS",
            Self::Nothing => "no attempt",
        })
    }
}

pub struct Selection {
    /// Such as `H.1 row A`.
    pub row: String,
    /// `None` where the table prescribes nothing.
    pub allowed: Option<BTreeSet<Attempt>>,
}

impl Selection {
    pub fn allows(&self, attempt: Attempt) -> bool {
        self.allowed.as_ref().is_none_or(|allowed| allowed.contains(&attempt))
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.allowed {
            Some(allowed) => f.write_str(&Vec::from_iter(allowed.iter().map(Attempt::to_string)).join(" or ")),
            None => f.write_str("anything"),
        }
    }
}

/// What may follow the attempts that have failed so far. `None` for conditions that are outside the table.
pub fn select(version: Version, situation: Situation, failed: &[Attempt]) -> Option<Selection> {
    let (table, row) = tables::rows(version, situation).into_iter().next()?;
    Some(Selection { row: format!("{table} row {}", row.letter), allowed: row.after(version, situation, failed) })
}

/// Each step that is allowed from the start, a line each, for people to read.
pub fn describe(version: Version, situation: Situation) -> String {
    let Some(first) = select(version, situation, &[]) else { return "outside the table".to_owned() };
    let mut text = format!("{}: first {first}", first.row);
    for attempt in first.allowed.iter().flatten().filter(|attempt| **attempt != Attempt::Nothing) {
        text.extend(select(version, situation, &[*attempt]).map(|next| format!("; after {attempt}, {next}")));
    }
    text
}
