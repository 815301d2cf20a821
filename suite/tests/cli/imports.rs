//! No files of the source import each other in a circle.

use std::collections::BTreeMap;
use std::path::Path;

type ModulePath = Vec<String>;

/// One name that a `use` brings in, by its path from the crate's root.
struct Import {
    path: ModulePath,
    /// It is only passed on to other files.
    is_export: bool,
}

/// The paths in a tree such as `a::{b, c::{d, e}}`.
fn expand(tree: &str) -> Vec<String> {
    let Some((prefix, rest)) = tree.split_once('{') else { return vec![tree.to_owned()] };
    let mut depth = 0;
    let is_separator = |c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        c == ',' && depth == 0
    };
    let branches = Vec::from_iter(rest.strip_suffix('}').unwrap().split(is_separator).filter(|own| !own.is_empty()));
    branches.into_iter().flat_map(expand).map(|path| format!("{prefix}{path}")).collect()
}

fn imports(module: &ModulePath, text: &str) -> Vec<Import> {
    let mut found = Vec::new();
    let without_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String =
        without_tests.lines().filter(|line| !line.starts_with("//")).flat_map(|line| [line, "\n"]).collect();
    for (before, tree) in code.split(';').filter_map(|statement| statement.trim_start().split_once("use ")) {
        let visibility = before.lines().last().unwrap_or("");
        if !visibility.is_empty() && !visibility.starts_with("pub") && !visibility.starts_with('#') {
            continue;
        }
        for path in expand(&tree.replace(" as ", "::").replace([' ', '\n'], "")) {
            let mut absolute = module.clone();
            for segment in path.split("::") {
                match segment {
                    "crate" => absolute.clear(),
                    "super" => drop(absolute.pop()),
                    "self" => {}
                    name => absolute.push(name.to_owned()),
                }
            }
            found.push(Import { path: absolute, is_export: visibility.starts_with("pub") });
        }
    }
    found
}

fn read_modules(path: &Path, module: ModulePath, all: &mut BTreeMap<ModulePath, Vec<Import>>) {
    for entry in path.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = entry.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = if name == "mod" || name == "lib" { module.clone() } else { [module.clone(), vec![name]].concat() };
        if entry.is_dir() {
            read_modules(&entry, inner, all);
        } else if entry.extension().is_some_and(|extension| extension == "rs") && !inner.contains(&"tests".to_owned()) {
            let mut found = imports(&inner, &std::fs::read_to_string(&entry).unwrap());
            // A `mod.rs` with no code of its own only passes names on.
            let text = std::fs::read_to_string(&entry).unwrap();
            if !text.contains("fn ") && !text.contains("struct ") && !text.contains(" = ") {
                for import in &mut found {
                    import.is_export = true;
                }
            }
            all.insert(inner, found);
        }
    }
}

/// The module that defines what `path` names.
fn definer<'a>(path: &[String], all: &'a BTreeMap<ModulePath, Vec<Import>>) -> &'a ModulePath {
    let (module, imports) = (0..=path.len()).rev().find_map(|length| all.get_key_value(&path[..length])).unwrap();
    let name = path.get(module.len());
    let passed_on = imports.iter().find(|import| import.path.last() == name && import.path != path);
    passed_on.map_or(module, |import| definer(&import.path, all))
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut all = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new(), &mut all);
    let mut uses = BTreeMap::new();
    for (module, imports) in &all {
        let used = imports.iter().filter(|import| !import.is_export).map(|import| definer(&import.path, &all));
        uses.insert(module, Vec::from_iter(used.filter(|other| *other != module)));
    }
    assert!(uses.values().map(Vec::len).sum::<usize>() > 1000, "the imports were not understood");

    // A file that uses nothing, or that nothing uses, is in no circle. What is left in the end is.
    while let Some(free) = uses.keys().copied().find(|module| {
        !uses[module].iter().any(|other| uses.contains_key(other))
            || !uses.values().flatten().any(|used| used == module)
    }) {
        uses.remove(free);
    }
    let Some(mut module) = uses.keys().next().copied() else { return };
    let mut walked = Vec::new();
    while !walked.contains(&module.join("/")) {
        walked.push(module.join("/"));
        module = uses[module].iter().find(|other| uses.contains_key(*other)).unwrap();
    }
    panic!("a circle: {} -> {}", walked.join(" -> "), module.join("/"));
}
