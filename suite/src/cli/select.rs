//! From the names that a user types to cases, rules and faults.

use super::{Behaviour, Exit, Failure, OwnCases, Selection};
use crate::catalogue::{self, CaseFileError};
use crate::lab::Lab;
use crate::reference::{device, ims};
use crate::report::terminal;
use crate::rules;
use crate::scenario::{self, Case};
use crate::trace::Role;
use crate::verdict::{centre_case_id, matches};
use std::path::Path;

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
    ids().any(|id| matches(filter, id)).then_some(()).ok_or_else(|| unknown(what, filter, ids(), "imsos list"))
}

/// Both kinds of target.
pub const TARGETS: [Role; 2] = [Role::Core, Role::Ue];

/// The built-in cases, with those of `--cases` and of the lab file at this path.
pub fn catalogue(own: &OwnCases, lab: Option<(&Lab, &Path)>) -> Result<Vec<Case>, Failure> {
    let mut folders = own.folders.clone();
    if let Some((lab, _)) = lab {
        folders.extend(lab.cases.iter().map(|folder| lab.folder.join(folder)));
    }
    catalogue::load(&folders, lab.map(|(_, path)| path))
        .map_err(|CaseFileError { path, error }| Failure(Exit::Usage, terminal::file_error(&path, &error)))
}

/// Refuses a case of the lab's own that names a host outside the lab.
pub fn check_addresses(cases: &[Case], lab: &Lab) -> Result<(), Failure> {
    for case in cases.iter().filter(|case| !case.source.is_built_in) {
        if let Err(error) = scenario::check_addresses(case, lab) {
            return Err(Failure(Exit::Usage, terminal::file_error(Path::new(&case.source.name), &error)));
        }
    }
    Ok(())
}

/// The cases for these targets that any filter picks, or all, without the excluded ones. Each filter must pick one.
pub fn pick(mut cases: Vec<Case>, selection: &Selection, targets: &[Role]) -> Result<Vec<Case>, Failure> {
    let Selection { filter: filters, exclude, .. } = selection;
    filters.iter().chain(exclude).try_for_each(|filter| require_match(filter, &cases, "no case matches"))?;
    cases.retain(|case| targets.contains(&case.target));
    filters.iter().try_for_each(|filter| require_match(filter, &cases, "no case for this lab's target matches"))?;
    cases.retain(|case| filters.is_empty() || filters.iter().any(|filter| matches(filter, &case.id)));
    cases.retain(|case| !exclude.iter().any(|filter| matches(filter, &case.id)));
    if cases.is_empty() {
        return Err(Failure::usage("--exclude leaves no case"));
    }
    Ok(cases)
}

/// The name and effect of each fault of these reference targets.
pub fn faults(targets: &[Role]) -> Vec<(&'static str, &'static str)> {
    let mut faults = Vec::new();
    if targets.contains(&Role::Core) {
        faults.extend(ims::Fault::ALL.iter().map(|&(_, name, effect)| (name, effect)));
    }
    if targets.contains(&Role::Ue) {
        faults.extend(device::Fault::ALL.iter().map(|&(_, name, effect)| (name, effect)));
    }
    faults
}

/// The name and the effect of each habit of these targets.
pub fn habits(targets: &[Role]) -> Vec<(&'static str, &'static str)> {
    let mut habits = Vec::new();
    if targets.contains(&Role::Core) {
        habits.extend(ims::Habit::ALL.iter().map(|&(_, name, effect)| (name, effect)));
    }
    if targets.contains(&Role::Ue) {
        habits.extend(device::Habit::ALL.iter().map(|&(_, name, effect)| (name, effect)));
    }
    habits
}

pub fn check_behaviour(behaviour: &Behaviour, targets: &[Role]) -> Result<(), Failure> {
    check_name("fault", behaviour.fault.as_deref(), &faults(targets))?;
    check_name("habit", behaviour.habit.as_deref(), &habits(targets))
}

fn check_name(kind: &str, name: Option<&str>, all: &[(&'static str, &'static str)]) -> Result<(), Failure> {
    let known = || all.iter().map(|(name, _)| *name);
    match name.filter(|name| !known().any(|known| known.eq_ignore_ascii_case(name))) {
        Some(name) => {
            Err(unknown(&format!("the target has no {kind}"), name, known(), &format!("imsos list --{kind}s")))
        }
        None => Ok(()),
    }
}

/// A waiver with a misspelt id would never apply.
pub fn check_waivers(lab: &Lab, catalogue: &[Case]) -> Result<(), Failure> {
    for waiver in &lab.waivers {
        let is_beyond_traces = |id: &str| {
            [&rules::EXPECTATION, &rules::EXPECTED_CENTRE].iter().any(|rule| rule.id.eq_ignore_ascii_case(id))
        };
        if let Some(id) = waiver.rule.as_ref().filter(|id| rules::find(id).is_none() && !is_beyond_traces(id)) {
            return Err(unknown(
                "a waiver names the unknown rule",
                id,
                rules::all().map(|rule| rule.id),
                "imsos ledger",
            ));
        }
        if let Some(filter) = waiver.case.as_ref().filter(|filter| !names_routes(filter, lab)) {
            require_match(filter, catalogue, "a waiver names the unknown case")?;
        }
    }
    Ok(())
}

/// Whether a filter picks the case that `routes` has for one of the lab's centres.
fn names_routes(filter: &str, lab: &Lab) -> bool {
    lab.centre_names().into_iter().any(|centre| matches(filter, &centre_case_id(centre)))
}
