//! Tables H.1 and H.2 of TS 23.167 as cases: one for each branch of a row. What is allowed comes from the table.

use crate::analysis::CallFlow;
use std::time::{Duration, Instant};

use super::{Bench, Preconditions};
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::ServiceUrn;
use crate::ims::conditions::CallKind::{self, EcallManual, Text, Voice};
use crate::ims::domain::{self, Attempt, Version};
use crate::lab::Lab;
use crate::roles::{Abort, CallLeg, FlowResult, Redirection};
use Given::*;

/// How the network refuses a first attempt: a failure that points to no other P-CSCF, and has no meaning for an eCall.
const FAILURE: u16 = 500;
/// The longest pause between two looks at the CS domain.
const POLL: Duration = Duration::from_millis(500);

/// What holds in a case. All else is "N", except that there are a CS and a PS domain.
#[derive(Clone, Copy, PartialEq)]
pub enum Given {
    CsAttached,
    PsAttached,
    VoIms,
    Ems,
    Esfb,
    Ecl,
    NoCs,
    NoPs,
    /// With EMS; with ECL too; with neither.
    OtherRat,
    OtherRatWithEcl,
    OtherRatWithoutEms,
    Dual,
    NormalCallsInCs,
    BearerRefused,
    FirstPcscfDead,
    LimitedAfterCs,
}

#[rustfmt::skip]
const VARIANTS: &[(&str, CallKind, &[Given], &str)] = &[
    ("h1-a",                   Voice, &[PsAttached, VoIms, Ems],                            "PS attached, with VoIMS and EMS"),
    ("h1-a-no-cs",             Voice, &[PsAttached, VoIms, Ems, NoCs],                      "The same with no CS domain"),
    ("h1-a-bearer-refused",    Voice, &[PsAttached, VoIms, Ems, OtherRat, BearerRefused],   "The same when PS fails outside IMS (note 7)"),
    ("h1-a-dead-pcscf",        Voice, &[PsAttached, VoIms, Ems, FirstPcscfDead],            "The same when the first P-CSCF is dead (note 8)"),
    ("h1-a-dual",              Voice, &[PsAttached, VoIms, Esfb, OtherRat, Dual],           "The same with EMS on the other registration alone (note 3)"),
    ("h1-a-esfb",              Voice, &[PsAttached, VoIms, Ems, Esfb],                      "The same with ESFB, which EMS overrides (note 5)"),
    ("h1-b",                   Voice, &[PsAttached, Ems],                                   "PS attached, with EMS and no VoIMS"),
    ("h1-b-no-cs",             Voice, &[PsAttached, Ems, NoCs],                             "The same with no CS domain"),
    ("h1-b-text",              Text,  &[PsAttached, Ems],                                   "The same with no voice"),
    ("h1-c",                   Voice, &[PsAttached, VoIms],                                 "PS attached, with no EMS"),
    ("h1-c-esfb",              Voice, &[PsAttached, VoIms, Esfb],                           "The same with ESFB"),
    ("h1-c-esfb-dual",         Voice, &[PsAttached, VoIms, Esfb, OtherRatWithoutEms, Dual], "The same with ESFB under dual registration (note 3)"),
    ("h1-c-other-rat",         Voice, &[PsAttached, VoIms, OtherRat],                       "The same with another RAT"),
    ("h1-c-text",              Text,  &[PsAttached, VoIms, OtherRat],                       "The same with another RAT and no voice"),
    ("h1-d",                   Voice, &[CsAttached, Ems],                                   "CS attached, and a PS domain with EMS"),
    ("h1-d-esfb",              Voice, &[CsAttached, Esfb],                                  "The same with ESFB in place of EMS"),
    ("h1-d-no-ps",             Voice, &[CsAttached, NoPs],                                  "The same with no PS domain"),
    ("h1-d-text",              Text,  &[CsAttached, Ems],                                   "The same with no voice"),
    ("h1-d-limited-service",   Voice, &[CsAttached, Ems, LimitedAfterCs],                   "The same when a local number in CS ends in limited service (note 1)"),
    ("h1-e",                   Voice, &[CsAttached, PsAttached, VoIms, Ems],                "Both attached, with VoIMS and EMS, and normal calls in PS"),
    ("h1-e-normal-cs",         Voice, &[CsAttached, PsAttached, VoIms, Ems, NormalCallsInCs], "The same with normal calls in CS"),
    ("h1-e-text",              Text,  &[CsAttached, PsAttached, VoIms, Ems, NormalCallsInCs], "The same with no voice"),
    ("h1-f",                   Voice, &[CsAttached, PsAttached, VoIms],                     "Both attached, with no EMS"),
    ("h1-f-esfb",              Voice, &[CsAttached, PsAttached, VoIms, Esfb],               "The same with ESFB"),
    ("h1-f-esfb-dual",         Voice, &[CsAttached, PsAttached, VoIms, Esfb, OtherRatWithoutEms, Dual], "The same with ESFB under dual registration (note 3)"),
    ("h1-f-other-rat",         Voice, &[CsAttached, PsAttached, VoIms, OtherRat],           "The same with another RAT"),
    ("h1-g",                   Voice, &[CsAttached, PsAttached, Ems],                       "Both attached, with EMS and no VoIMS"),
    ("h1-g-text",              Text,  &[CsAttached, PsAttached, Ems],                       "The same with no voice"),
    ("h2-a",             EcallManual, &[PsAttached, VoIms, Ems, Ecl],                       "An eCall with VoIMS, EMS and ECL"),
    ("h2-a-other-rat",   EcallManual, &[PsAttached, VoIms, Ems, Ecl, OtherRatWithEcl],      "The same with another RAT that has ECL"),
    ("h2-b",             EcallManual, &[PsAttached, VoIms, Ems],                            "An eCall with VoIMS and EMS, and no ECL"),
    ("h2-c",             EcallManual, &[PsAttached, VoIms],                                 "An eCall with no EMS"),
    ("h2-c-other-rat",   EcallManual, &[PsAttached, VoIms, OtherRat],                       "The same with another RAT"),
    ("h2-d",             EcallManual, &[PsAttached, Ems, Ecl],                              "An eCall with EMS and ECL, and no VoIMS"),
    ("h2-d-no-cs",       EcallManual, &[PsAttached, Ems, Ecl, NoCs],                        "The same with no CS domain"),
    ("h2-e",             EcallManual, &[PsAttached, Ems],                                   "An eCall with EMS alone"),
    ("h2-f",             EcallManual, &[CsAttached, NoPs],                                  "An eCall with no PS domain"),
];

/// The sub-service in the 380's Contact: none at all, plain sos, one with a CS category, and one without.
const AFTER_380: [(&str, Option<&str>); 4] = [
    ("no-urn", None),
    ("sos", Some("sos")),
    ("police", Some("sos.police")),
    ("country-specific", Some("sos.country-specific.zz.1999")),
];

fn shows_cs(lab: &Lab) -> bool {
    lab.device.as_ref().is_some_and(|device| device.shows_cs())
}

fn variant(name: &str, kind: CallKind, given: &'static [Given], title: &str) -> Plan {
    let info = case(format!("device/domain/{name}"), title).judges(&["domain.first"]).may_judge(&["domain.next"]);
    let mut info = info.given(move |preconditions| preconditions.selecting(given).calling(kind));
    if given.contains(&Esfb) {
        let has_5gs = |lab: &Lab| lab.declared.domain_selection == Version::FiveGs;
        info = info.only_if(has_5gs, "ESFB and dual registration are only in the `5gs` tables");
    }
    if given.contains(&Esfb) && !given.contains(&Dual) {
        info = info.only_if(|lab| lab.declared.esfb, "`esfb` is not declared");
    }
    match kind {
        Text => info.only_if(|lab| lab.declared.text_calls, "`text_calls` is not declared"),
        EcallManual => info.only_if(|lab| lab.declared.ecall, "`ecall` is not declared"),
        _ if given.contains(&FirstPcscfDead) => {
            info.only_if(|lab| lab.listen.emergency_pcscf.is_some(), "there is no `emergency_pcscf` under [listen]")
        }
        _ => info,
    }
}

pub fn cases() -> Vec<Case> {
    let rows = VARIANTS.iter().map(|&(name, kind, given, title)| {
        variant(name, kind, given, title).play_device(async move |bench| attempts(bench, given).await)
    });
    let after_380 = AFTER_380.map(|(name, service)| {
        let redirection = Redirection {
            contact: service.and_then(|labels| labels.parse::<ServiceUrn>().ok()),
            ..Redirection::default()
        };
        case(
            format!("device/domain/380-{name}"),
            format!("The kind of CS call after a 380 that names {}", service.unwrap_or("no URN")),
        )
        .judges(&["ue.380-cs-type"])
        .given(|preconditions: &mut Preconditions| {
            preconditions.selecting(&[CsAttached, PsAttached, VoIms]).registered()
        })
        .only_if(shows_cs, "there is no `cs_attempts` hook")
        .play_device(async move |bench| {
            bench.dial(&bench.device().undetected_number);
            bench.network.redirect(&bench.incoming().await?, &redirection).await?;
            bench.next_attempt(0, bench.context.lab.timers.reselection).await.map(drop)
        })
    });
    rows.chain(after_380).collect()
}

/// Makes the first attempt fail, and watches for as many as the table speaks of.
async fn attempts(bench: &Bench, given: &[Given]) -> FlowResult {
    let (lab, recorder) = (&bench.context.lab, &bench.context.recorder);
    let conditions = recorder
        .read(|trace| trace.conditions().cloned())
        .ok_or(Abort::NotApplicable("no conditions were set".to_owned()))?;
    let seen = || {
        recorder.read(|trace| {
            Vec::from_iter(CallFlow::of(trace).domain_attempts(&conditions).iter().map(|seen| seen.attempt()))
        })
    };
    if given.contains(&FirstPcscfDead) {
        bench.network.silence_emergency_pcscf();
    }
    bench.dial(if given.contains(&LimitedAfterCs) { &bench.device().local_number } else { &bench.device().number });
    let is_blind = conditions.cs_available && !bench.device().shows_cs();
    loop {
        let before = seen();
        let selection = conditions
            .situation()
            .and_then(|situation| domain::select(lab.declared.domain_selection, situation, &before));
        let is_due = selection.is_some_and(|selection| !selection.allows(Attempt::Nothing));
        let in_cs = before.iter().filter(|attempt| **attempt == Attempt::Cs).count();
        let look = async |limit| bench.next_attempt(in_cs, limit).await;
        let next = if is_due {
            look(lab.timers.reselection).await
        } else {
            bench.context.watch(lab.timers.observe, look).await
        };
        match next? {
            Some(line) if seen().len() < 2 => {
                line.refuse(FAILURE);
                line.refusal_acknowledged().await?;
            }
            Some(line) => break bench.serve(&line).await?,
            None if seen().len() == before.len() || seen().len() > 2 => break,
            None => {}
        }
    }
    let unjudged =
        "what SIP shows fits the table, but with no `cs_attempts` hook the attempts in CS could not be judged";
    if is_blind { Err(Abort::NotApplicable(unjudged.to_owned())) } else { Ok(()) }
}

impl Bench {
    /// Waits for an INVITE, or for more than `known` attempts in CS. The CS domain is looked at last in either case.
    pub(super) async fn next_attempt(&self, known: usize, limit: Duration) -> FlowResult<Option<CallLeg>> {
        // An operator is asked once, at the end.
        let mut pause = if self.device().cs_attempts.is_some() { Duration::from_millis(5) } else { limit };
        let mut began = None;
        loop {
            let line = self.call_within(pause).await?;
            let is_over = began.get_or_insert_with(|| Instant::now() - pause).elapsed() >= limit;
            if self.check_cs().await? > Some(known) || line.is_some() || is_over {
                return Ok(line);
            }
            pause = (pause * 2).min(POLL);
        }
    }
}
