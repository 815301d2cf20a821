//! From the names that a user types to cases, rules and faults.

use super::Failure;
use crate::cases::{self, Case};
use crate::lab::Lab;
use crate::reference::ims::Fault;
use crate::rules;

/// Refuses a name, and offers the nearest known one.
pub fn unknown<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>, lister: &str) -> Failure {
    let likeness =
        |known: &&str| if known.contains(name) { 1.0 } else { strsim::normalized_damerau_levenshtein(name, known) };
    let nearest = known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)).then(b.len().cmp(&a.len())));
    let hint = nearest
        .filter(|near| likeness(near) > 0.6)
        .map_or(format!("see `{lister}`"), |near| format!("did you mean `{near}`?"));
    Failure::usage(format!("{what} `{name}`; {hint}"))
}

fn require_match(filter: &str, cases: &[Case], what: &str) -> Result<(), Failure> {
    let ids = || cases.iter().map(|case| case.id.as_str());
    ids().any(|id| cases::matches(filter, id)).then_some(()).ok_or_else(|| unknown(what, filter, ids(), "imsos list"))
}

/// The cases that any filter picks, or all. Each filter must pick one.
pub fn cases(filters: &[String]) -> Result<Vec<Case>, Failure> {
    let mut cases = cases::catalogue();
    filters.iter().try_for_each(|filter| require_match(filter, &cases, "no case matches"))?;
    cases.retain(|case| filters.is_empty() || filters.iter().any(|filter| cases::matches(filter, &case.id)));
    Ok(cases)
}

pub fn fault(name: Option<&str>) -> Result<Option<Fault>, Failure> {
    let refuse =
        |name| unknown("there is no fault", name, Fault::ALL.iter().map(|(_, name, _)| *name), "imsos list --faults");
    name.map(|name| Fault::named(name).ok_or_else(|| refuse(name))).transpose()
}

/// A waiver with a misspelt id would never apply.
pub fn check_waivers(lab: &Lab) -> Result<(), Failure> {
    let catalogue = cases::catalogue();
    for waiver in &lab.waivers {
        if let Some(id) = waiver.rule.as_ref().filter(|id| rules::find(id).is_none()) {
            return Err(unknown(
                "a waiver names the unknown rule",
                id,
                rules::all().map(|rule| rule.id),
                "imsos ledger",
            ));
        }
        waiver
            .case
            .iter()
            .try_for_each(|filter| require_match(filter, &catalogue, "a waiver names the unknown case"))?;
    }
    Ok(())
}
