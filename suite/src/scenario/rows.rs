//! A file with `rows` stands for one case a row.

use std::fmt::Write;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::placeholders;
use crate::lab::FileError;
use crate::lab::toml_file::{nearest, quoted};

pub const MAX_ROWS: usize = 1000;
/// The most bytes that the cases of one file may have, once the rows have been put in.
const MAX_EXPANDED: usize = 16 * 1024 * 1024;
/// The lists of a case that a row can add to.
const LISTS: [&str; 7] =
    ["judges", "may_judge", "requires", "given", "domains", "device_categories", "network_categories"];

type Table<'a> = Spanned<DeTable<'a>>;

fn as_text(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Puts the row's texts into `value`. `room` is how many bytes may still be added.
fn substitute(value: &mut DeValue, row: &DeTable, room: &mut usize) -> Result<(), ()> {
    match value {
        DeValue::String(text) => {
            let replaced = placeholders::replace(text, |name| {
                let found = row.get(name).and_then(|value| as_text(value.get_ref()));
                *room = room.checked_sub(found.as_ref().map_or(0, String::len)).ok_or(())?;
                Ok(found)
            })?;
            *text = replaced.into();
        }
        DeValue::Array(items) => items.iter_mut().try_for_each(|item| substitute(item.get_mut(), row, room))?,
        DeValue::Table(table) => table.iter_mut().try_for_each(|(_, item)| substitute(item.get_mut(), row, room))?,
        _ => {}
    }
    Ok(())
}

/// Adds a row's lists to those of the case, and makes sure that each of its texts is used.
fn add_lists<'a>(case: &mut DeTable<'a>, row: &DeTable<'a>, source: &str) -> Result<(), FileError> {
    let folded_source = source.to_ascii_lowercase();
    for (key, value) in row {
        let name = key.get_ref().as_ref();
        if !LISTS.contains(&name) {
            if as_text(value.get_ref()).is_some() && folded_source.contains(&format!("{{{name}}}")) {
                continue;
            }
            let help = match nearest(name, LISTS) {
                Some(near) => format!("did you mean `{near}`?"),
                None => {
                    format!("a row has texts that stand for {{name}} in the case, and the lists {}", LISTS.join(", "))
                }
            };
            let error = FileError::new(format!("nothing in the case takes this row's `{name}`"));
            return Err(error.with_help(help).at(source, Some(key.span())));
        }
        let mut joined = toml::de::DeArray::new();
        for list in case.get(name).into_iter().chain([value]) {
            match list.get_ref() {
                DeValue::Array(items) => {
                    for item in items {
                        joined.push(item.clone());
                    }
                }
                _ => joined.push(list.clone()),
            }
        }
        case.insert(key.clone(), Spanned::new(value.span(), DeValue::Array(joined)));
    }
    Ok(())
}

/// One table for each row, with no `rows` in it. `None` for a file that has no rows.
pub fn expand<'a>(file: &Table<'a>, source: &str) -> Result<Option<Vec<Table<'a>>>, FileError> {
    let mut template = file.clone();
    let Some(rows) = template.get_mut().remove("rows") else { return Ok(None) };
    let error = |message: &str| FileError::new(message).at(source, Some(rows.span()));
    let Some(list) = rows.get_ref().as_array().filter(|list| (1..=MAX_ROWS).contains(&list.len())) else {
        return Err(error(&format!("`rows` is a list of 1 to {MAX_ROWS} tables")));
    };
    let too_large = || error("with its rows put in, this file is larger than 16 MiB");
    let template_bytes = source.len().saturating_sub(rows.span().len());
    let mut room = MAX_EXPANDED.checked_sub(template_bytes * list.len()).ok_or_else(too_large)?;
    let mut cases = Vec::new();
    for row in list.iter() {
        let Some(row) = row.get_ref().as_table() else {
            return Err(FileError::new("a row is a table, such as { name = \"fire\" }").at(source, Some(row.span())));
        };
        let mut case = template.clone();
        add_lists(case.get_mut(), row, source)?;
        for (_, value) in case.get_mut().iter_mut() {
            substitute(value.get_mut(), row, &mut room).map_err(|()| too_large())?;
        }
        cases.push(case);
    }
    Ok(Some(cases))
}

fn in_written_order<'a, 'b>(table: &'a DeTable<'b>) -> Vec<(&'a str, &'a DeValue<'b>)> {
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| key.span().start);
    entries.into_iter().map(|(key, value)| (key.get_ref().as_ref(), value.get_ref())).collect()
}

fn inline(value: &DeValue) -> String {
    match value {
        DeValue::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(|item| inline(item.get_ref()))).join(", "))
        }
        DeValue::Table(table) => {
            let entry = |(key, value): (&str, _)| {
                let is_bare = key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
                format!("{} = {}", if is_bare { key.to_owned() } else { quoted(key) }, inline(value))
            };
            format!("{{ {} }}", Vec::from_iter(in_written_order(table).into_iter().map(entry)).join(", "))
        }
        DeValue::String(text) => quoted(text),
        DeValue::Boolean(flag) => flag.to_string(),
        other => as_text(other).unwrap_or_default(),
    }
}

/// One row's case as a file of its own, with one step a line.
pub fn write(case: &DeTable) -> String {
    let mut text = String::new();
    for (key, value) in in_written_order(case).into_iter().filter(|(key, _)| *key != "steps") {
        let _ = writeln!(text, "{key} = {}", inline(value));
    }
    text.push_str("steps = [\n");
    for step in case.get("steps").and_then(|steps| steps.get_ref().as_array()).into_iter().flatten() {
        let _ = writeln!(text, "  {},", inline(step.get_ref()));
    }
    text + "]\n"
}
