//! From the text of a case file to its cases, or to an error that points at a line.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;
use toml::de::DeTable;

use super::case::{Case, CheckedStep, Source};
use super::format::{Actor, CaseFile, Texts, items};
use super::preconditions::{CONTRADICTIONS, DOMAINS, GIVEN, LOCATION_IF_POSSIBLE, Preconditions};
use super::requirement::{EATF, PREPARE_HOOK, PSAP, REQUIREMENTS};
use super::rows;
use super::slips::{Flow, Slip, look_up};
use super::verbs::Effect;
use crate::ims::Category;
use crate::lab::FileError;
use crate::lab::toml_file::{Tidier, explain};
use crate::rules::{self, EXPECTATION, Rule};
use crate::trace::Role;
use crate::verdict::CaseInfo;

pub const MAX_STEPS: usize = 200;
const MAX_ID: usize = 100;
/// The tables whose keys are the names of header fields.
const FIELD_TABLES: [&str; 4] = ["add", "replace", "has", "lacks_values"];
const WHOLE_FILE: &str = "`imsos explain ims/call/ue-release --source` prints a whole case file";

/// The cases of one file. `name` is what errors and findings call it.
pub fn read(name: &str, text: &str, is_built_in: bool) -> Result<Vec<Case>, FileError> {
    let source = Arc::new(Source { name: name.to_owned(), text: text.to_owned(), is_built_in });
    let mut tidier = Tidier { free_tables: &FIELD_TABLES, is_verbatim: |key| key == "body", places: HashMap::new() };
    let file = tidier.parse(text)?;
    // A later format may have keys that this one lacks, so its number is looked at first.
    if let Some(format) = file.get_ref().get("format")
        && format.get_ref().as_integer().map(|number| number.as_str()).or(format.get_ref().as_str()) != Some("1")
    {
        let error = FileError::new("this imsos reads case files of format 1").with_help("write `format = 1`");
        return Err(error.at(text, Some(format.span())));
    }
    let Some(rows) = rows::expand(&file, text)? else { return Ok(vec![read_case(&source, &file)?]) };
    let mut cases = Vec::new();
    for row in rows {
        cases.push(Case { row_text: Some(rows::write(row.get_ref())), ..read_case(&source, &row)? });
    }
    Ok(cases)
}

/// The keys of one case, with their places.
struct Keys<'a> {
    source: &'a Source,
    table: &'a DeTable<'a>,
}

impl Keys<'_> {
    fn span(&self, key: &str) -> Range<usize> {
        self.table.get(key).map_or(0..0, Spanned::span)
    }

    /// The place of one item of a list.
    fn item_span(&self, key: &str, at: usize) -> Range<usize> {
        let item = self.table.get(key).and_then(|list| list.get_ref().as_array()?.get(at));
        item.map_or_else(|| self.span(key), Spanned::span)
    }

    fn error(&self, span: Range<usize>, slip: Slip) -> FileError {
        self.source.locate(FileError::new(slip.message).with_help(slip.help), span, &slip.word)
    }

    /// Looks each word of a list up.
    fn words<'w, T>(
        &self,
        key: &str,
        words: impl Iterator<Item = &'w str>,
        find: impl Fn(&str) -> Result<T, Slip>,
    ) -> Result<Vec<T>, FileError> {
        let mut found = Vec::new();
        for (at, word) in words.enumerate() {
            found.push(find(word).map_err(|slip| self.error(self.item_span(key, at), slip))?);
        }
        Ok(found)
    }

    fn rules(&self, key: &str, ids: &Texts) -> Result<Vec<&'static Rule>, FileError> {
        self.words(key, ids.iter().map(String::as_str), |id| look_up("rule", id, rules::all(), |rule| rule.id))
    }

    fn category(&self, key: &str, names: &Option<Texts>) -> Result<Option<Category>, FileError> {
        let types = || Category::TYPES.into_iter().enumerate();
        let bits = self.words(key, items(names), |name| look_up("category", name, types(), |(_, name)| name))?;
        Ok(names.is_some().then(|| Category(bits.iter().fold(0, |all, (bit, _)| all | 1 << bit))))
    }

    fn refuse_contradictions(&self, key: &str, words: &[&str]) -> Result<(), FileError> {
        for (word, other) in CONTRADICTIONS {
            if let Some(at) = words.iter().position(|own| *own == word)
                && words.contains(&other)
            {
                let slip =
                    Slip::new("", format!("`{word}` and `{other}` cannot hold together"), "leave one of them out");
                return Err(self.error(self.item_span(key, at), slip));
            }
        }
        Ok(())
    }

    fn preconditions(&self, file: &CaseFile) -> Result<Preconditions, FileError> {
        let given = self.words("given", items(&file.given), |word| look_up("condition", word, GIVEN, |row| row.0))?;
        let domains =
            self.words("domains", items(&file.domains), |word| look_up("word", word, DOMAINS, |row| row.0))?;
        self.refuse_contradictions("given", &Vec::from_iter(given.iter().map(|row| row.0)))?;
        self.refuse_contradictions("domains", &Vec::from_iter(domains.iter().map(|row| row.0)))?;
        let no_urn = |urn: &String, why: &str| {
            self.error(self.span("network_urn"), Slip::new("", format!("`{urn}` is no emergency URN"), why))
        };
        Ok(Preconditions {
            network_urn: file
                .network_urn
                .as_ref()
                .map(|urn| urn.parse().map_err(|why| no_urn(urn, why)))
                .transpose()?,
            changes: given.iter().map(|(_, _, change)| *change).collect(),
            is_location_optional: given.iter().any(|(word, _, _)| *word == LOCATION_IF_POSSIBLE),
            domains: file.domains.is_some().then(|| domains.iter().map(|(word, _)| *word).collect()),
            on_device: self.category("device_categories", &file.device_categories)?,
            from_network: self.category("network_categories", &file.network_categories)?,
        })
    }

    fn id(&self, id: &str) -> Result<String, FileError> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
        if id.len() <= MAX_ID && id.starts_with(|c: char| c.is_ascii_alphanumeric()) && id.chars().all(is_allowed) {
            return Ok(id.to_ascii_lowercase());
        }
        let help = format!("an id has up to {MAX_ID} letters, digits and `-_./`, such as lab/private-police");
        Err(self.error(self.span("id"), Slip::new("", format!("`{id}` cannot be an id"), help)))
    }

    fn steps(&self, file: &CaseFile) -> Result<Vec<CheckedStep>, FileError> {
        if !(1..=MAX_STEPS).contains(&file.steps.len()) {
            let slip = Slip::new("", format!("a case has 1 to {MAX_STEPS} steps"), WHOLE_FILE);
            return Err(self.error(self.span("steps"), slip));
        }
        let mut flow = Flow::default();
        let mut steps = Vec::new();
        for (at, step) in file.steps.iter().enumerate() {
            let span = self.item_span("steps", at);
            let verb = flow.check(step).map_err(|slip| self.error(span.clone(), slip))?;
            steps.push(CheckedStep { step: step.clone(), verb, span });
        }
        Ok(steps)
    }
}

fn read_case(source: &Arc<Source>, table: &Spanned<DeTable>) -> Result<Case, FileError> {
    let file = CaseFile::deserialize(toml::de::Deserializer::from(table.clone()))
        .map_err(|error| explain(error.message(), WHOLE_FILE).at(&source.text, error.span()))?;
    let keys = Keys { source, table: table.get_ref() };
    let id = keys.id(&file.id)?;
    let steps = keys.steps(&file)?;
    let target = steps[0].step.actor().target();

    let handset_keys = ["given", "domains", "device_categories", "network_categories", "network_urn"];
    let condition_key = handset_keys.into_iter().find(|key| keys.table.contains_key(*key));
    if let Some(key) = condition_key
        && target != Role::Ue
    {
        let slip =
            Slip::new("", format!("`{key}` sets the conditions of a handset"), "this case's steps are for a core");
        return Err(keys.error(keys.span(key), slip));
    }

    // What the steps plainly need is required without saying.
    let has_actor = |actor| steps.iter().any(|checked| checked.step.actor() == actor);
    let implied =
        [(PREPARE_HOOK, condition_key.is_some()), (PSAP, has_actor(Actor::Psap)), (EATF, has_actor(Actor::Msc))];
    let mut names = Vec::from_iter(file.requires.iter().map(String::as_str));
    for (name, is_implied) in implied {
        if is_implied && !names.contains(&name) {
            names.push(name);
        }
    }
    let find_requirement = |name: &str| look_up("requirement", name, REQUIREMENTS, |own| own.name);
    let requirements = keys.words("requires", names.into_iter(), find_requirement)?;

    let mut info = CaseInfo::named(id, file.title.clone(), keys.rules("may_judge", &file.may_judge)?);
    info.required = keys.rules("judges", &file.judges)?;
    if let Some(at) = info.required.iter().position(|rule| !rules::can_judge(rule, target)) {
        let (own, other) = if target == Role::Ue { ("handset", "core") } else { ("core", "handset") };
        let slip = Slip::new(
            "",
            format!("`{}` judges a {other}", info.required[at].id),
            format!("this case's steps are for a {own}"),
        );
        return Err(keys.error(keys.item_span("judges", at), slip));
    }
    if steps.iter().any(|checked| checked.verb.effect == Effect::Judges) {
        info.required.push(&EXPECTATION);
    }
    Ok(Case {
        info,
        target,
        places_calls: steps
            .iter()
            .any(|checked| matches!(checked.verb.effect, Effect::StartsCall | Effect::MayCall | Effect::Sends)),
        source: source.clone(),
        id_span: keys.span("id"),
        row_text: None,
        shares_restart: file.shares_restart,
        requirements,
        preconditions: keys.preconditions(&file)?,
        steps,
    })
}
