//! The folders of the source depend on each other as the manual says.

use std::path::{Path, PathBuf};

/// The names that follow `crate::` in a file, or in all below a folder.
fn uses(path: &Path) -> Vec<String> {
    if let Ok(entries) = path.read_dir() {
        return entries.flat_map(|entry| uses(&entry.unwrap().path())).collect();
    }
    let names = |after: &str| {
        let group = after.strip_prefix('{').and_then(|group| group.split('}').next());
        let first_word =
            |text: &str| text.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap().to_owned();
        Vec::from_iter(group.map_or(vec![after], |group| group.split(',').collect()).into_iter().map(first_word))
    };
    std::fs::read_to_string(path).unwrap().split("crate::").skip(1).flat_map(names).collect()
}

#[test]
fn each_folder_uses_only_those_above_it() {
    let rows = include_str!("../../../docs/developing.md").lines();
    let order = Vec::from_iter(rows.filter_map(|row| Some(row.strip_prefix("| `")?.split_once("/` |")?.0)));
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for folder in source.read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()) {
        let at = order.iter().position(|name| folder.ends_with(name)).expect("a row in the manual");
        let is_barred = |name: &str| order[at + 1..].contains(&name) || (order[at], name) == ("reference", "rules");
        assert_eq!(uses(&folder).into_iter().find(|name| is_barred(name)), None, "{}", order[at]);
    }
}

/// The files below a folder that have this word in them, in any case.
fn files_with(path: &Path, word: &str) -> Vec<PathBuf> {
    if let Ok(entries) = path.read_dir() {
        return entries.flat_map(|entry| files_with(&entry.unwrap().path(), word)).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    if text.to_lowercase().contains(word) { vec![path.to_owned()] } else { Vec::new() }
}

#[test]
fn the_conforming_protocols_know_no_deviation() {
    for folder in ["stack", "media", "security"] {
        let found = files_with(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder), "deviation");
        assert!(found.is_empty(), "what is wrong on purpose belongs in faults/, not in {found:?}");
    }
}
