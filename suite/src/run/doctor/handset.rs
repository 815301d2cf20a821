//! `doctor` on a handset's bench: tries the hooks that place no call, and counts the cases that can run.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Doctor, Health};
use crate::catalogue::HANDSET_OPENING;
use crate::ims::conditions::Conditions;
use crate::lab::{Device, Hook, Lab};
use crate::roles::{Abort, FlowResult};
use crate::scenario::Case;
use crate::testbed::HandsetTestbed;
use crate::trace::Role;

/// How many digits of an emergency number a SIM holds (TS 31.102 4.2.21).
const DIGITS_ON_SIM: usize = 6;

fn is_installed(lab: &Lab, hook: &Hook) -> bool {
    if hook.program.contains(std::path::is_separator) {
        return lab.folder.join(&hook.program).is_file();
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(&hook.program).is_file())
}

impl Doctor<'_> {
    pub(super) async fn check_handset(&mut self, lab: &Lab, device: &Device, cases: &[Case]) {
        let cure = "Free the port, or correct the address under [listen]";
        let testbed = self.tried("ports", HandsetTestbed::open(lab, device), cure);
        for endpoint in testbed.iter().flat_map(|testbed| &testbed.network.endpoints) {
            self.say(Health::Good, "ports", format!("a P-CSCF listens on {}", endpoint.driver.local()));
        }
        let are_installed = self.check_programs(lab, device);
        if device.local_number.as_str().len() > DIGITS_ON_SIM {
            self.say(
                Health::Note,
                "SIM",
                format!("`local_number` does not fit on a SIM, which holds {DIGITS_ON_SIM} digits"),
            );
        }
        let Some(testbed) = testbed.filter(|_| are_installed) else { return };
        let cases = Vec::from_iter(cases.iter().filter(|case| case.target == Role::Ue));
        if device.prepare.is_some() {
            let text = "it is asked for each set of conditions in turn. One that ignores `dry_run` really sets them up";
            self.say(Health::Note, "prepare", text);
        }
        // The handset is left under the ordinary conditions, so these come after the others.
        let obstacles = obstacles(&testbed, &cases).await;
        self.try_hooks(&testbed).await;
        if let Some(obstacles) = self.tried("prepare", obstacles, "Mend the hook, or have it exit with 77") {
            self.count(cases.len(), obstacles);
        }
    }

    /// Says whether each hook's program is there.
    fn check_programs(&mut self, lab: &Lab, device: &Device) -> bool {
        let hooks = [
            ("prepare", &device.prepare),
            ("dial", &device.dial),
            ("hang_up", &device.hang_up),
            ("cs_attempts", &device.cs_attempts),
            ("change", &device.change),
            ("type_text", &device.type_text),
        ];
        let mut are_installed = true;
        for (name, hook) in hooks {
            let Some(hook) = hook else { continue };
            if is_installed(lab, hook) {
                self.say(Health::Good, "hooks", format!("`{name}` runs {}", hook.program));
            } else {
                let cure = "install it, or correct its path";
                self.say(
                    Health::Problem,
                    "hooks",
                    format!("`{name}` needs {}, which is not found: {cure}", hook.program),
                );
                are_installed = false;
            }
        }
        are_installed
    }

    /// `dial`, `change` and `type_text` are not run, and no operator is asked.
    async fn try_hooks(&mut self, testbed: &HandsetTestbed) {
        let device = testbed.device();
        if device.prepare.is_some() {
            self.try_prepare(testbed).await;
        }
        if device.cs_attempts.is_some()
            && let Some(Some(count)) = self.tried("cs_attempts", testbed.check_cs().await, "Mend the hook")
        {
            self.say(Health::Good, "cs_attempts", format!("it lists {count} attempts"));
        }
        if device.hang_up.is_some() {
            match testbed.try_hang_up().await {
                Ok(()) => self.say(Health::Good, "hang_up", "it runs with no call up"),
                Err(abort) => self.say(Health::Note, "hang_up", format!("with no call up, {}", abort.reason())),
            }
        }
    }

    async fn try_prepare(&mut self, testbed: &HandsetTestbed) {
        let registered = Conditions { registered: true, ..testbed.ordinary_conditions(HANDSET_OPENING) };
        let end = testbed.set_conditions(registered).await;
        let trace = testbed.context.recorder.snapshot();
        match testbed.explain(end, &trace) {
            Ok(()) => self.say(Health::Good, "prepare", "it has set up the home cell, and the handset has registered"),
            Err(Abort::NotApplicable(reason)) => self.say(Health::Note, "prepare", reason),
            // The hook has worked, and most cases need no normal registration.
            Err(Abort::Unexpected(reason)) if trace.conditions().is_some() => {
                let address = testbed.network.endpoints[0].address;
                let text = format!("{reason}, so the cases that need one get no verdict. Is {address} its P-CSCF?");
                self.say(Health::Note, "prepare", text);
            }
            Err(abort) => self.say(Health::Problem, "prepare", abort.reason()),
        }
    }

    fn count(&mut self, all: usize, obstacles: BTreeMap<String, usize>) {
        let runnable = all - obstacles.values().sum::<usize>();
        self.say(Health::Good, "cases", format!("this bench can run {runnable} of {all} cases"));
        let mut obstacles = Vec::from_iter(obstacles);
        obstacles.sort_by_key(|(_, count)| Reverse(*count));
        for (reason, count) in obstacles {
            self.say(Health::Note, "cases", format!("{count} skipped: {reason}"));
        }
    }
}

/// Each reason for which cases cannot run, with their number.
async fn obstacles(testbed: &HandsetTestbed, cases: &[&Case]) -> FlowResult<BTreeMap<String, usize>> {
    let lab = &testbed.context.lab;
    let mut refusals = Refusals { testbed, asked: Vec::new() };
    let mut obstacles = BTreeMap::new();
    for case in cases {
        let obstacle = match (case.unmet(lab), case.conditions(lab, testbed.ordinary_conditions(&case.id))) {
            (Some(reason), _) => Some(reason.to_owned()),
            (None, Err(reason)) => Some(reason),
            (None, Ok(_)) if testbed.device().prepare.is_none() => None,
            (None, Ok(conditions)) => match (refusals.of(&conditions).await?, case.fallback(lab, &conditions)) {
                (Some(_), Some(fallback)) => refusals.of(&fallback).await?,
                (refusal, _) => refusal,
            },
        };
        if let Some(obstacle) = obstacle {
            *obstacles.entry(obstacle).or_default() += 1;
        }
    }
    Ok(obstacles)
}

/// What `prepare` refuses. It is asked once for each set of conditions.
struct Refusals<'a> {
    testbed: &'a HandsetTestbed,
    asked: Vec<(Conditions, Option<String>)>,
}

impl Refusals<'_> {
    async fn of(&mut self, conditions: &Conditions) -> FlowResult<Option<String>> {
        if let Some((_, refusal)) = self.asked.iter().find(|(earlier, _)| earlier.is_same_as(conditions)) {
            return Ok(refusal.clone());
        }
        let refusal = match self.testbed.try_conditions(conditions).await {
            Ok(()) => None,
            Err(Abort::NotApplicable(reason)) => Some(reason),
            Err(abort) => return Err(abort),
        };
        self.asked.push((conditions.clone(), refusal.clone()));
        Ok(refusal)
    }
}
