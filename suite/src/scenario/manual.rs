//! The words of the case format, as `imsos explain verbs` prints them.

use std::fmt::Write;

use super::format::Actor;
use super::placeholders::PLACEHOLDERS;
use super::preconditions::{DOMAINS, GIVEN};
use super::read::MAX_STEPS;
use super::requirement::REQUIREMENTS;
use super::rows::MAX_ROWS;
use super::slips::MAX_BODY;
use super::verbs::{self, EDITS, Verb, values};
use crate::ims::places::PLACES;

fn section<'a>(text: &mut String, heading: &str, rows: impl IntoIterator<Item = (&'a str, &'a str)>) {
    let _ = writeln!(text, "\n{heading}");
    for (word, meaning) in rows {
        let _ = writeln!(text, "  {word:<26} {meaning}");
    }
}

fn describe_verb(text: &mut String, verb: &Verb) {
    let _ = writeln!(text, "  {:<26} {}", verb.name, verb.meaning);
    let mut keys = verb.all_keys();
    keys.retain(|key| !EDITS.contains(key) && *key != "with");
    let mut keys = Vec::from_iter(
        keys.iter().map(|key| if verb.required.contains(key) { format!("{key} (needed)") } else { (*key).to_owned() }),
    );
    if verb.takes(EDITS[0]) {
        keys.push("the edits".to_owned());
    }
    if !keys.is_empty() {
        let _ = writeln!(text, "{:<29}Keys: {}", "", keys.join(", "));
    }
    if !verb.options.is_empty() {
        let _ =
            writeln!(text, "{:<29}With: {}", "", Vec::from_iter(verb.options.iter().map(|(name, _)| *name)).join(", "));
    }
}

pub fn describe_format() -> String {
    let mut text = format!(
        "A step names a role and a verb, as in {{ ue = \"call\", to = \"urn:service:sos\" }}.\n\
         The edits are the keys {}.\n",
        EDITS.join(", ")
    );
    for actor in Actor::ALL {
        let target = if actor.target() == crate::trace::Role::Core { "a core" } else { "a handset" };
        let _ = writeln!(text, "\nVerbs of `{}`, in a case for {target}", actor.key());
        for verb in verbs::all().filter(|verb| verb.actors.contains(&actor)) {
            describe_verb(&mut text, verb);
        }
    }
    let options = std::collections::BTreeMap::from_iter(verbs::all().flat_map(|verb| verb.options).copied());
    section(&mut text, "Options for `with`", options);
    let home = "001-01".parse().expect("the test network");
    let accesses = Vec::from_iter(values::ACCESSES.iter().map(|(name, access)| (*name, access(&home).to_string())));
    section(&mut text, "Names for `access`", accesses.iter().map(|(name, value)| (*name, value.as_str())));
    let _ =
        writeln!(text, "\nNames for `location`\n  {}", Vec::from_iter(PLACES.iter().map(|(name, _)| *name)).join(", "));
    for actor in [Actor::Ue, Actor::Pcscf] {
        let deviations = values::deviations_of(actor).iter().map(|(name, deviation)| (*name, deviation.effect()));
        section(&mut text, &format!("Names for the `deviation` of `{}`", actor.key()), deviations);
    }
    section(&mut text, "Placeholders, each with an example", PLACEHOLDERS.iter().map(|own| (own.name, own.example)));
    let requirements = REQUIREMENTS.iter().map(|own| (own.name, own.otherwise));
    section(&mut text, "Words for `requires`. The case is skipped if", requirements);
    section(&mut text, "Words for `given`", GIVEN.iter().map(|(word, meaning, _)| (*word, *meaning)));
    section(&mut text, "Words for `domains`", DOMAINS.iter().copied());
    let _ = writeln!(
        text,
        "\nA file has at most 1 MiB and {MAX_ROWS} rows, a case {MAX_STEPS} steps, and a step writes at most {MAX_BODY} bytes."
    );
    text
}
