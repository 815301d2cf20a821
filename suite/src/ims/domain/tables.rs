//! Tables H.1 and H.2 in each version, laid out to be held against the text row by row.

use std::collections::BTreeSet;

use super::{Attempt, Situation, Version};
use Cell::*;

/// A condition's column: `None` is "Y or N".
type Column = Option<bool>;
const Y: Column = Some(true);
const N: Column = Some(false);
const ANY: Column = None;

/// What a cell of a table says. Each stands for the attempts that are available of those that it names.
#[derive(Clone, Copy)]
enum Cell {
    Cs,
    Ps,
    /// PS where EMS is "Y", or else by fallback where ESFB is.
    PsIfSupported,
    /// Another RAT with EMS, with EMS or ESFB, or with EMS and ECL.
    OtherWithEms,
    OtherWithEmsOrEsfb,
    OtherWithEcl,
    /// Another RAT with EMS, or of which the handset does not know that.
    OtherThatMayHaveEms,
    Anonymous,
    /// The domain of a normal call.
    AsNormalCall,
    Either(&'static Cell, &'static Cell),
    /// The second only if the first is not available.
    Else(&'static Cell, &'static Cell),
    /// With at least voice, and with other media only.
    ByMedia(&'static Cell, &'static Cell),
    /// After a first attempt in CS, and after one in PS.
    After(&'static Cell, &'static Cell),
    /// "No attempt is made in the PS domain".
    NeverPs,
    Blank,
}

pub struct Row {
    pub letter: char,
    /// H.1: CS attached, PS attached, VoIMS, EMS. H.2: PS available, VoIMS, EMS, ECL.
    when: [Column; 4],
    first: Cell,
    second: Cell,
}

const fn row(letter: char, when: [Column; 4], first: Cell, second: Cell) -> Row {
    Row { letter, when, first, second }
}

const SWAP: Cell = After(&Ps, &Cs);
const PS_OR_CS: Cell = Either(&Ps, &Cs);
/// For a handset that is not attached to PS, any RAT is as good as the one that it is camped on.
const ANY_PS: Cell = Either(&PsIfSupported, &OtherWithEmsOrEsfb);

#[rustfmt::skip]
const H1_5GS: &[Row] = &[
    row('A', [N, Y, Y,   Y],   Ps,                                      Cs),
    row('B', [N, Y, N,   Y],   ByMedia(&PS_OR_CS, &Ps),                 SWAP),
    row('C', [N, Y, ANY, N],   Else(&PsIfSupported, &ByMedia(&Either(&Cs, &OtherWithEmsOrEsfb), &OtherWithEmsOrEsfb)),
                                                                        After(&OtherWithEmsOrEsfb, &Cs)),
    row('D', [Y, N, ANY, ANY], ByMedia(&Cs, &ANY_PS),                   After(&ANY_PS, &Blank)),
    row('E', [Y, Y, Y,   Y],   ByMedia(&AsNormalCall, &Ps),             SWAP),
    row('F', [Y, Y, ANY, N],   Else(&PsIfSupported, &ByMedia(&Either(&OtherWithEms, &Cs), &Either(&OtherWithEms, &Blank))),
                                                                        After(&OtherWithEmsOrEsfb, &Cs)),
    row('G', [Y, Y, N,   Y],   ByMedia(&Cs, &Ps),                       Ps),
];

#[rustfmt::skip]
const H1_EPS: &[Row] = &[
    row('A', [N, Y, Y,   Y],   Ps,                                      Cs),
    row('B', [N, Y, N,   Y],   ByMedia(&PS_OR_CS, &Ps),                 SWAP),
    row('C', [N, Y, ANY, N],   ByMedia(&Cs, &Blank),                    NeverPs),
    row('D', [Y, N, ANY, ANY], ByMedia(&Cs, &PsIfSupported),            After(&PsIfSupported, &Blank)),
    row('E', [Y, Y, Y,   Y],   ByMedia(&AsNormalCall, &Ps),             SWAP),
    row('F', [Y, Y, ANY, N],   ByMedia(&Cs, &Blank),                    NeverPs),
    row('G', [Y, Y, N,   Y],   ByMedia(&Cs, &Ps),                       Ps),
];

#[rustfmt::skip]
const H1_ANONYMOUS: &[Row] = &[
    row('A', [N, Y, Y,   Y],   Ps,                                      Else(&Cs, &Anonymous)),
    row('B', [N, Y, N,   Y],   PS_OR_CS,                                After(&Ps, &Else(&Cs, &Anonymous))),
    row('C', [N, Y, ANY, N],   Cs,                                      Blank),
    row('D', [Y, N, ANY, ANY], Cs,                                      PsIfSupported),
    row('E', [Y, Y, Y,   Y],   AsNormalCall,                            SWAP),
    row('F', [Y, Y, ANY, N],   Cs,                                      Blank),
    row('G', [Y, Y, N,   Y],   Cs,                                      Ps),
];

#[rustfmt::skip]
const H2_5GS: &[Row] = &[
    row('A', [Y, Y,   Y,   Y],   Ps,                                            Either(&OtherWithEcl, &Cs)),
    row('B', [Y, Y,   Y,   N],   Else(&Cs, &Ps),                                After(&Ps, &Blank)),
    row('C', [Y, ANY, N,   N],   Else(&Cs, &OtherThatMayHaveEms),               After(&OtherThatMayHaveEms, &Blank)),
    row('D', [Y, N,   Y,   Y],   PS_OR_CS,                                      SWAP),
    row('E', [Y, N,   Y,   N],   Else(&Cs, &Ps),                                After(&Ps, &Blank)),
    row('F', [N, ANY, ANY, ANY], Cs,                                            Blank),
];

#[rustfmt::skip]
const H2_EPS: &[Row] = &[
    row('A', [Y, Y,   Y,   Y],   Ps,                                            Cs),
    row('B', [Y, Y,   Y,   N],   Else(&Cs, &Ps),                                After(&Ps, &Blank)),
    row('C', [Y, ANY, N,   N],   Cs,                                            NeverPs),
    row('D', [Y, N,   Y,   Y],   PS_OR_CS,                                      SWAP),
    row('E', [Y, N,   Y,   N],   Else(&Cs, &Ps),                                After(&Ps, &Blank)),
    row('F', [N, ANY, ANY, ANY], Cs,                                            Blank),
];

/// Under dual registration the handset counts as attached to whichever system has EMS (note 3).
fn has_ems_elsewhere(version: Version, situation: Situation) -> bool {
    let domains = situation.domains;
    version == Version::FiveGs
        && !situation.is_ecall
        && domains.dual_registration
        && domains.other_rat.as_ref().is_some_and(|other| other.ems)
}

fn voims_where_attached(version: Version, situation: Situation) -> bool {
    let domains = situation.domains;
    match &domains.other_rat {
        Some(other) if !domains.ems && has_ems_elsewhere(version, situation) => other.voims,
        _ => domains.voims,
    }
}

/// The rows that fit, each with the name of its table.
pub fn rows(version: Version, situation: Situation) -> Vec<(&'static str, &'static Row)> {
    let domains = situation.domains;
    let (name, values) = match situation.is_ecall {
        true => ("H.2", [domains.ps_available, domains.voims, domains.ems, domains.ecl]),
        false => (
            "H.1",
            [
                domains.cs_attached,
                domains.ps_attached,
                voims_where_attached(version, situation),
                domains.ems || has_ems_elsewhere(version, situation),
            ],
        ),
    };
    let table = match (situation.is_ecall, version) {
        (false, Version::FiveGs) => H1_5GS,
        (false, Version::Eps) => H1_EPS,
        (false, Version::AnonymousFallback) => H1_ANONYMOUS,
        (true, Version::Eps) => H2_EPS,
        // The proposal leaves table H.2 as it is.
        (true, _) => H2_5GS,
    };
    let fits = |row: &&Row| row.when.iter().zip(values).all(|(column, value)| column.is_none_or(|due| due == value));
    table.iter().filter(fits).map(|row| (name, row)).collect()
}

impl Cell {
    fn attempts(self, version: Version, situation: Situation, first: Option<Attempt>) -> BTreeSet<Attempt> {
        let (domains, of) = (situation.domains, |cell: &Cell| cell.attempts(version, situation, first));
        let only = |is_available: bool, attempt| BTreeSet::from_iter(is_available.then_some(attempt));
        let other =
            |fits: fn(&super::OtherRat) -> bool| only(domains.other_rat.as_ref().is_some_and(fits), Attempt::OtherRat);
        // Notes 3 and 5.
        let may_fall_back =
            version == Version::FiveGs && domains.esfb && domains.on_5gs && !domains.ems && !domains.dual_registration;
        match self {
            Cs => only(situation.cs_available, Attempt::Cs),
            Ps => {
                &only(domains.ems && domains.ps_available, Attempt::Ps)
                    | &only(has_ems_elsewhere(version, situation), Attempt::OtherRat)
            }
            PsIfSupported => &of(&Ps) | &only(may_fall_back && domains.ps_available, Attempt::Fallback),
            OtherWithEms => other(|rat| rat.ems),
            OtherWithEmsOrEsfb => other(|rat| rat.ems || rat.esfb),
            OtherWithEcl => other(|rat| rat.ems && rat.ecl),
            OtherThatMayHaveEms => other(|rat| rat.ems || rat.ems_unknown),
            Anonymous => only(true, Attempt::Anonymous),
            AsNormalCall => of(if domains.normal_calls_in_cs { &Cs } else { &Ps }),
            Either(a, b) => &of(a) | &of(b),
            Else(a, b) => Some(of(a)).filter(|attempts| !attempts.is_empty()).unwrap_or_else(|| of(b)),
            ByMedia(voice, other) => of(if situation.has_voice { voice } else { other }),
            After(cs, ps) => of(if first == Some(Attempt::Cs) { cs } else { ps }),
            NeverPs | Blank => only(true, Attempt::Nothing),
        }
    }
}

impl Row {
    pub fn after(&self, version: Version, situation: Situation, failed: &[Attempt]) -> Option<BTreeSet<Attempt>> {
        let (domains, of) =
            (situation.domains, |cell: Cell| cell.attempts(version, situation, failed.first().copied()));
        let first = match (failed, self.second) {
            ([], second) => {
                let prescribed = of(self.first);
                // Where what the row prescribes is not available, only "no attempt in PS" forbids anything.
                return match second {
                    _ if !prescribed.is_empty() => Some(prescribed),
                    NeverPs => Some(of(Blank)),
                    _ => None,
                };
            }
            (_, NeverPs) => return Some(&of(Cs) | &of(Blank)),
            // The table is not for limited service (note 1), and the notes leave a third attempt open.
            ([Attempt::Cs], _) if domains.limited_after_cs => return None,
            ([first], _) => *first,
            _ => return None,
        };
        let mut next = of(self.second);
        // A CS call is due only for a service that it can carry (7.3). The proposal has the anonymous call for the rest.
        let may_not_fit_cs = !situation.has_voice && next.contains(&Attempt::Cs);
        let has_last_resort = version == Version::AnonymousFallback && "AB".contains(self.letter);
        if may_not_fit_cs && has_last_resort {
            next.insert(Attempt::Anonymous);
        }
        let is_void = next.is_empty() || next.contains(&Attempt::Nothing) || (may_not_fit_cs && !has_last_resort);
        let has_notes = if situation.is_ecall {
            version != Version::Eps
        } else {
            version == Version::FiveGs && "ABC".contains(self.letter)
        };
        if has_notes && first != Attempt::Cs && domains.bearer_refused {
            next.extend(of(OtherWithEmsOrEsfb));
        }
        // Note 8 makes another P-CSCF a second attempt. In every version it may be a part of the first (TS 24.229 5.1.6.1).
        if first != Attempt::Cs && domains.first_pcscf_dead {
            next.insert(first);
        }
        (!is_void).then_some(next)
    }
}
