//! Each target over its seeds, over its past crashes, and over seeded changes to both.

use std::path::{Path, PathBuf};

use rstest::rstest;

fn files(folder: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder));
    let mut paths: Vec<_> = entries.into_iter().flatten().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

#[rstest]
#[case::message("message", crate::fuzz_targets::message)]
#[case::structured("structured", crate::fuzz_targets::structured)]
#[case::grammar("grammar", crate::fuzz_targets::grammar)]
#[case::bodies("bodies", crate::fuzz_targets::bodies)]
#[case::uri("uri", crate::fuzz_targets::uri)]
#[case::ims_values("ims_values", crate::fuzz_targets::ims_values)]
#[case::msd("msd", crate::fuzz_targets::msd)]
#[case::xml("xml", crate::fuzz_targets::xml)]
#[case::lab_file("lab_file", crate::fuzz_targets::lab_file)]
#[case::case_file("case_file", crate::fuzz_targets::case_file)]
#[case::finding_file("finding_file", crate::fuzz_targets::finding_file)]
#[case::routing_table("routing_table", crate::fuzz_targets::routing_table)]
#[case::rules("rules", crate::fuzz_targets::rules)]
#[case::reports("reports", crate::fuzz_targets::reports)]
#[case::capture("capture", crate::fuzz_targets::capture)]
#[case::text("text", crate::fuzz_targets::text)]
#[case::tunnel("tunnel", crate::fuzz_targets::tunnel)]
#[case::log("log", crate::fuzz_targets::log)]
#[case::container("container", crate::fuzz_targets::container)]
#[case::stream("stream", crate::fuzz_targets::stream)]
#[case::security("security", crate::fuzz_targets::security)]
#[case::esp("esp", crate::fuzz_targets::esp)]
#[case::stack("stack", crate::fuzz_targets::stack)]
fn the_oracle_holds(#[case] name: &str, #[case] target: fn(&[u8])) {
    let table = crate::vectors::table(&crate::vectors::path("../fuzz/seeds.tsv"));
    let seeds = files(&table.iter().find(|row| row[0] == name).expect("a row in seeds.tsv")[1]);
    assert!(!seeds.is_empty());
    let inputs = Vec::from_iter(
        seeds.iter().chain(&files(&format!("fuzz/crashes/{name}"))).map(|path| std::fs::read(path).unwrap()),
    );
    for input in inputs.iter() {
        target(input);
    }

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let mut input = random.choice(&inputs).unwrap().clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=input.len());
            let end = (at + random.usize(..4)).min(input.len());
            input.splice(at..end, Vec::from_iter((0..random.usize(..4)).map(|_| random.u8(..))));
        }
        target(&input);
    }
}
