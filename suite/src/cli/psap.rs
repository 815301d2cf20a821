//! `serve psap`: the lab's PSAP alone, for the time in which the core's routing is being set up.

use std::path::Path;

use super::test::open_lab;
use super::{Failure, print, serve, warn};
use crate::report::facts;
use crate::roles::{CallLeg, Psap, RunContext, FlowResult};
use crate::stack::{UserAgent, Session};
use crate::trace::Party;

/// Rings, answers and speaks until the caller hangs up.
async fn take(line: &CallLeg) -> FlowResult {
    line.ring().await?;
    line.answer().await?;
    line.speak();
    line.station.site.tap.when(|| line.read(Session::is_over).then_some(())).await;
    Ok(())
}

async fn take_calls(psap: &Psap) -> FlowResult {
    let tap = &psap.station.site.tap;
    let mut calls = tokio::task::JoinSet::new();
    for number in 1_u64.. {
        let line = tap.when(|| psap.any_call()).await?;
        print(facts::call(number, line.read(|session| session.peer), &line.invite()));
        while calls.try_join_next().is_some() {}
        if calls.is_empty() {
            // Nothing is judged here, so what is on record of earlier voices can go.
            tap.restart();
        }
        calls.spawn_local(async move {
            let end = take(&line).await.map_or_else(|halt| halt.reason().to_owned(), |()| "ended".to_owned());
            print(format_args!("call {number}: {}\n", crate::report::visible(end)));
            line.dismiss();
        });
    }
    Ok(())
}

pub async fn serve_psap(path: &Path) -> Result<(), Failure> {
    let (lab, interrupt) = (open_lab(path).await?, serve::interrupt()?);
    let site = RunContext::new(lab.clone(), Party::Core);
    let psap = lab.ims.as_ref().map(|ims| Psap::open(&site, ims)).transpose();
    let Some(psap) = psap.map_err(|halt| Failure::no_verdict(halt.reason()))?.flatten() else {
        return Err(Failure::usage("imsos plays no PSAP in this lab: it needs [ims], and `psap` under [listen]"));
    };
    // No call is placed, so there is none to guard.
    site.tap.remove_guard();
    let mut is_probed = false;
    site.tap.observe(false, move |entry, _| {
        if entry.message.is("OPTIONS") && !std::mem::replace(&mut is_probed, true) {
            print(format_args!("{} probes the PSAP by OPTIONS\n", entry.source));
        }
    });
    warn(format!("The PSAP serves on {} until Ctrl-C.", psap.station.node.local()));
    let end = tokio::select! { () = interrupt => Ok(()), end = take_calls(&psap) => end };
    psap.station.node.act(UserAgent::end_all);
    site.tap.within(lab.timers.t1 * 4, || psap.station.node.get().is_idle().then_some(())).await;
    end.map_err(|halt| Failure::no_verdict(halt.reason()))
}
