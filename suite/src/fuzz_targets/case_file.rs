//! The reader of case files.

use crate::lab::{Lab, decode};
use crate::report::terminal;
use crate::scenario::{self, Case};

fn gist(case: &Case) -> impl PartialEq + std::fmt::Debug {
    let rules = Vec::from_iter(case.rules().map(|rule| rule.id));
    (case.id.clone(), case.target, case.places_calls, rules, Vec::from_iter(case.requirement_names()))
}

/// An error marks a place in its line. Each case that is read prints as a file that reads as that case again.
pub fn case_file(bytes: &[u8]) {
    let text = decode(bytes).0;
    let errors = match scenario::read("case.toml", &text, false) {
        Err(error) => vec![error],
        Ok(cases) => {
            for case in &cases {
                let again = scenario::read("copy.toml", case.text(), false).expect("a case's own text reads");
                assert_eq!(Vec::from_iter(again.iter().map(gist)), [gist(case)]);
            }
            let lab = Lab { isolated_lab: false, ..Lab::unknown() };
            cases.iter().filter_map(|case| scenario::check_addresses(case, &lab).err()).collect()
        }
    };
    for error in errors {
        assert!(error.place.as_ref().is_none_or(|place| place.text.get(place.span.clone()).is_some()));
        assert!(!terminal::file_error("case.toml".as_ref(), &error).contains(['\0', '\r']));
    }
}
