//! `serve psap`: the lab's PSAP alone, for the time in which the core's routing is being set up.

use std::path::Path;

use super::run::open_lab;
use super::{Failure, print, serve, warn};
use crate::report::facts;
use crate::roles::{CallLeg, FlowResult, Psap, RunContext};
use crate::stack::Session;
use crate::testbed::end_sessions;
use crate::trace::Role;

/// Rings, answers and speaks until the caller hangs up.
async fn take(line: &CallLeg) -> FlowResult {
    line.ring().await?;
    line.answer().await?;
    line.speak();
    line.endpoint.context.recorder.when(|| line.read(Session::is_over).then_some(())).await;
    Ok(())
}

async fn take_calls(psap: &Psap) -> FlowResult {
    let recorder = &psap.endpoint.context.recorder;
    let mut calls = tokio::task::JoinSet::new();
    for number in 1_u64.. {
        let line = recorder.when(|| psap.any_call()).await?;
        print(facts::call(number, line.read(|session| session.peer), &line.invite()));
        let lab = &psap.endpoint.context.lab;
        if !lab.centres.is_empty() {
            let centre = lab.centre_at(line.endpoint.driver.local(), &line.invite());
            print(format_args!("call {number}: for the centre {}\n", crate::report::visible(centre)));
        }
        while calls.try_join_next().is_some() {}
        if calls.is_empty() {
            // Nothing is judged here, so what is on record of earlier voices can go.
            recorder.restart();
        }
        calls.spawn_local(async move {
            let end = take(&line).await.map_or_else(|abort| abort.reason().to_owned(), |()| "ended".to_owned());
            print(format_args!("call {number}: {}\n", crate::report::visible(end)));
            line.dismiss();
        });
    }
    Ok(())
}

pub async fn serve_psap(path: &Path) -> Result<(), Failure> {
    let (lab, interrupt) = (open_lab(path).await?, serve::interrupt()?);
    let context = RunContext::new(lab.clone(), Role::Core);
    let psap = lab.ims.as_ref().map(|ims| Psap::open(&context, ims)).transpose();
    let Some(psap) = psap.map_err(|abort| Failure::no_verdict(abort.reason()))?.flatten() else {
        return Err(Failure::usage("imsos plays no PSAP in this lab: it needs [ims], and `psap` under [listen]"));
    };
    // No call is placed, so there is none to guard.
    context.recorder.remove_guard();
    let mut is_probed = false;
    context.recorder.observe(move |entry, _| {
        if entry.message.is("OPTIONS") && !std::mem::replace(&mut is_probed, true) {
            print(format_args!("{} probes the PSAP by OPTIONS\n", entry.source));
        }
        false
    });
    let addresses = Vec::from_iter(psap.endpoints().map(|endpoint| endpoint.driver.local().to_string()));
    warn(format!("The PSAP serves on {} until Ctrl-C.", addresses.join(", ")));
    let end = tokio::select! { () = interrupt => Ok(()), end = take_calls(&psap) => end };
    end_sessions(&context, &Vec::from_iter(psap.endpoints().cloned()), lab.timers.t1 * 4).await;
    end.map_err(|abort| Failure::no_verdict(abort.reason()))
}
