//! Each file in `vectors/forms/` gives the values of its row in `vectors/forms.tsv`. Those are model-labelled.

use std::path::Path;

use crate::TestDir;

#[test]
fn each_sample_gives_its_values() {
    let vectors = Path::new(env!("CARGO_MANIFEST_DIR")).join("../vectors");
    let table = std::fs::read_to_string(vectors.join("forms.tsv")).unwrap();
    let mut misses = Vec::new();
    for row in table.lines().skip(1) {
        let [file, _, messages, exit, rules, facts] = Vec::from_iter(row.split('\t'))[..] else { panic!("{row}") };
        let (dir, path) = (TestDir::new(), vectors.join("forms").join(file));
        let check = dir.check(std::fs::read(path).unwrap(), &[]);
        let decoded = dir.decoded(&["input"]);
        let fact = |due: &str| {
            let (name, _) = due.split_once('=')?;
            Some(format!("{name}={}", decoded.first()?[name].to_string().trim_matches('"')))
        };
        let found_facts = Vec::from_iter(facts.split(';').filter_map(fact)).join(";");
        let found = [decoded.len().to_string(), check.code.to_string(), check.broken().join(","), found_facts];
        if found != [messages, exit, rules, facts].map(|due| if due == "-" { "" } else { due }) {
            misses.push(format!("{file}: {found:?}"));
        }
    }
    assert_eq!(misses, [""; 0]);
}
