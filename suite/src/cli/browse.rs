//! `list` and `explain`.

use serde_json::json;

use super::run::against_reference;
use super::select::TARGETS;
use super::{Behaviour, Failure, FileKind, OwnCases, Selection, print, select};
use crate::ims::domain::{self, Version};
use crate::lab::Lab;
use crate::reference::Mode;
use crate::report::{ladder, visible, visible_lines};
use crate::rules::{self, Rule};
use crate::run::Runner;
use crate::scenario::{self, Case, CaseFile};

pub fn list(selection: &Selection, as_json: bool) -> Result<(), Failure> {
    let cases = select::pick(select::catalogue(&selection.own, None)?, selection, &TARGETS)?;
    let object = |case: &Case| json!({"id": case.id, "title": case.title, "clauses": case.clauses(), "rules": Vec::from_iter(case.rules().map(|rule| rule.id)), "requires": Vec::from_iter(case.requirement_names())});
    if as_json {
        print(format_args!("{:#}\n", serde_json::Value::from_iter(cases.iter().map(object))));
    } else {
        for case in &cases {
            print(format_args!("{:<42} {}\n", case.id, visible(&case.title)));
        }
    }
    Ok(())
}

pub fn faults() {
    for (name, effect) in select::faults(&TARGETS).iter() {
        print(format_args!("{name:<26} {effect}\n"));
    }
}

pub fn habits() {
    for (name, effect) in select::habits(&TARGETS) {
        print(format_args!("{name:<26} {effect}\n"));
    }
}

pub fn schema(file: FileKind) {
    let schema = match file {
        FileKind::Case => schemars::schema_for!(CaseFile),
        FileKind::Lab => schemars::schema_for!(Lab),
    };
    print(format_args!("{:#}\n", schema.as_value()));
}

pub async fn explain(id: &str, shows_source: bool, own: &OwnCases) -> Result<(), Failure> {
    let id = id.trim();
    let catalogue = select::catalogue(own, None)?;
    if shows_source {
        let case = catalogue.iter().find(|case| case.id.eq_ignore_ascii_case(id));
        let ids = catalogue.iter().map(|case| case.id.as_str());
        let case = case.ok_or_else(|| select::unknown("there is no case", id, ids, "imsos list"))?;
        print(visible_lines(case.text().replace('\t', " ").as_bytes()));
        return Ok(());
    }
    if id.eq_ignore_ascii_case("verbs") {
        print(scenario::describe_format());
        return Ok(());
    }
    match (
        rules::listed().find(|rule| rule.id.eq_ignore_ascii_case(id)),
        catalogue.iter().find(|case| case.id.eq_ignore_ascii_case(id)),
    ) {
        (Some(rule), _) => explain_rule(rule, &catalogue),
        (_, Some(case)) => explain_case(case).await?,
        _ => {
            let known = catalogue.iter().map(|case| case.id.as_str()).chain(rules::all().map(|rule| rule.id));
            return Err(select::unknown("there is no case or rule", id, known, "imsos list"));
        }
    }
    Ok(())
}

fn describe(rule: &Rule) -> String {
    format!("{} ({}, {})\n  {}\n", rule.id, rule.level, rule.clause, rule.meaning)
}

fn explain_rule(rule: &Rule, catalogue: &[Case]) {
    print(describe(rule));
    if let Some(command) = rule.command() {
        return print(format_args!("\nIt applies to `imsos {command}`.\n"));
    } else if rule.id == rules::EXPECTATION.id {
        return print("\nIt applies to each `expect` and `forbid` step of a case file.\n");
    } else if rules::is_common(rule) {
        return print("\nIt applies to every message of the target, in every case.\n");
    }
    let about = Vec::from_iter(catalogue.iter().filter(|case| case.is_about(rule)));
    if about.is_empty() {
        return print("\nIt applies in every case.\n");
    }
    print("\nIt applies in every case, and these are about it:\n");
    for case in about {
        print(format_args!("  {}\n", case.id));
    }
}

/// The flow is a real one, played against the reference target.
async fn explain_case(case: &Case) -> Result<(), Failure> {
    print(format_args!("{}\n  {}\n", case.id, visible(&case.title)));
    for reason in case.reasons_to_skip() {
        print(format_args!("  Skipped if {reason}.\n"));
    }
    let mut runner = Runner::new(false, std::future::pending(), |_, _| {});
    against_reference(&mut runner, std::slice::from_ref(case), &Behaviour::default(), Mode::default()).await?;
    let run = runner.finish();
    run.stopped.map_or(Ok(()), |reason| Err(Failure::no_verdict(reason)))?;
    for trace in run.outcomes.iter().filter_map(|outcome| outcome.trace.as_ref()) {
        if let Some(conditions) = trace.conditions() {
            print(format_args!(
                "\nConditions, as the reference handset's `prepare` hook gets them:\n{}",
                conditions.listed()
            ));
        }
        if let Some(situation) = trace.conditions().and_then(|conditions| conditions.situation()) {
            print("\nAllowed by each `domain_selection`:\n");
            for &(version, name) in Version::ALL.iter() {
                print(format_args!("  {name:<22} {}\n", domain::describe(version, situation)))
            }
        }
        print(format_args!("\nWith the reference target:\n{}", ladder::draw(trace)));
    }
    for rule in case.rules() {
        print(format_args!("\n{}", describe(rule)));
    }
    Ok(())
}
