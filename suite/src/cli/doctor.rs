//! `doctor`.

use std::path::Path;

use super::run::read_lab;
use super::{Exit, Failure, OwnCases, print, select};
use crate::report::terminal;
use crate::run::doctor::{self, Diagnosis, Health};

pub async fn doctor(path: &Path) -> Result<Exit, Failure> {
    let lab = read_lab(path)?;
    let cases =
        if lab.device.is_some() { select::catalogue(&OwnCases::default(), Some((&lab, path)))? } else { Vec::new() };
    print(terminal::diagnosis(&Diagnosis { health: Health::Good, step: "lab file", text: "it is valid".to_owned() }));
    let mut problems = 0;
    let mut report = |diagnosis: Diagnosis| {
        problems += usize::from(diagnosis.health == Health::Problem);
        print(terminal::diagnosis(&diagnosis));
    };
    doctor::examine(lab, &cases, &mut report).await;
    if problems > 0 {
        print("\nThe lab is not ready. No call was placed.\n");
        return Ok(Exit::NoVerdict);
    }
    print("\nThe lab is ready. No call was placed, so only `imsos run` can show where calls go.\n");
    Ok(Exit::Pass)
}
