//! The built-in cases are files like any other.

use super::built_in;
use crate::scenario::format::Actor;
use crate::scenario::{self, Case};

#[test]
fn each_built_in_case_prints_as_a_file_with_the_same_steps() {
    for case in built_in() {
        let [copy] = &scenario::read("copy.toml", case.text(), false).unwrap()[..] else { panic!("{}", case.id) };
        let steps = |case: &Case| format!("{:?}", Vec::from_iter(case.steps.iter().map(|checked| &checked.step)));
        assert_eq!((&copy.id, &copy.title, steps(copy)), (&case.id, &case.title, steps(case)));
    }
}

#[test]
fn four_in_five_built_in_cases_need_no_flow_in_rust() {
    let in_rust = built_in().iter().filter(|case| case.steps.iter().any(|checked| checked.step.actor() == Actor::Flow));
    assert!(in_rust.count() * 5 <= built_in().len());
}
