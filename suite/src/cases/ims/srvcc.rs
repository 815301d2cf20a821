//! Emergency SRVCC from the PS to the CS domain (TS 23.237 6c).

use super::Bench;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::ecall::PACKAGE;
use crate::ims::{Imei, Msisdn, ServiceUrn};
use crate::lab::Lab;
use crate::media::Media;
use crate::roles::{Abort, CallLeg, FlowResult, InviteBuilder, Subject};
use crate::stack::{Offers, Session};

const MOVED: [&str; 5] =
    ["srvcc.remote-update", "srvcc.no-second-call", "srvcc.answer", "srvcc.source-released", "srvcc.psap-kept"];
const MEDIA: [&str; 3] = ["media.both-ways", "media.path", "media.gap"];

/// Name, title, and the E-STN-SR in that form, from its digits and the domain.
type Form = (&'static str, &'static str, fn(&Msisdn, &str) -> String);

#[rustfmt::skip]
const FORMS: [Form; 3] = [
    ("number-separators",     "a tel URI with separators", |number, _| format!("tel:{}", with_separators(number))),
    ("number-sip",            "a SIP URI",                 |number, domain| format!("sip:{number}@{domain};user=phone")),
    ("number-sip-separators", "a SIP URI with separators", |number, domain| format!("sip:{}@{domain};user=phone", with_separators(number))),
];

/// The last seven digits are set off in two groups.
fn with_separators(number: &Msisdn) -> String {
    let mut text = number.to_string();
    [4, 8]
        .into_iter()
        .for_each(|from_end| text.insert(text.len().saturating_sub(from_end).max(2).min(text.len()), '-'));
    text
}

fn ecall() -> ServiceUrn {
    ServiceUrn::sub_service("ecall.manual")
}

pub(super) fn srvcc(name: &str, title: &str) -> Plan {
    let has_eatf = |lab: &Lab| lab.ims.as_ref().is_some_and(|ims| ims.e_stn_sr.is_some());
    case(format!("ims/srvcc/{name}"), title)
        .may_judge(&MEDIA)
        .at_psap()
        .only_if(has_eatf, "there is no `e_stn_sr` under [ims]")
}

fn moved(name: &str, title: &str) -> Plan {
    srvcc(name, title).judges(&MOVED).may_judge(&["sdp.origin"])
}

fn unmoved(name: &str, title: &str) -> Plan {
    srvcc(name, title).judges(&["srvcc.right-call", "srvcc.no-second-call"]).may_judge(&["srvcc.refusal-status"])
}

pub fn cases() -> Vec<Case> {
    let with_media = |kind: &'static str| {
        moved(kind, &format!("The voice moves, and the {kind} is released")).may_judge(&["srvcc.voice-only"]).play(
            async move |bench| {
                bench.move_call(bench.emergency_ue().await?.emergency_call().with_media(kind), bench.subject()).await
            },
        )
    };
    let mut cases = vec![
        srvcc("anchored", "A call that can be moved rings and is answered")
            .judges(&["call.ringing", "call.answer", "call.ack"])
            .play(async |bench| {
                let ue = bench.emergency_ue().await?;
                bench.complete_with_ringing(|| ue.emergency_call().transferable()).await
            }),
        moved("active-call", "An active call moves to the MSC").play(active_call),
        moved("limited-service", "An anonymous call moves by its IMEI alone").unregistered().play(async |bench| {
            bench
                .move_call(bench.anonymous_ue()?.emergency_call(), Subject { has_msisdn: false, ..bench.subject() })
                .await
        }),
        moved("mgcf", "An MGCF asks on behalf of an MSC that has no SIP").play(async |bench| {
            bench
                .move_call(bench.emergency_ue().await?.emergency_call(), Subject { by_mgcf: true, ..bench.subject() })
                .await
        }),
        moved("first-of-two", "Of two calls, the earlier one has the IMEI and moves")
            .judges(&["srvcc.right-call"])
            .play(async |bench| one_of_two(bench, true).await),
        moved("last-of-two", "Of two calls, the later one has the IMEI and moves")
            .judges(&["srvcc.right-call"])
            .play(async |bench| one_of_two(bench, false).await),
        unmoved("unknown-imei", "An unknown IMEI moves nothing").play(async |bench| {
            let call = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
            bench.refused_transfer(Some(bench.lab().subscriber.imei.sibling(2)), &[call]).await
        }),
        srvcc("missing-imei", "With no IMEI, neither of two calls moves")
            .judges(&["srvcc.no-guess", "srvcc.no-second-call"])
            .play(async |bench| {
                let own = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
                bench
                    .refused_transfer(None, &[own, bench.anchor(bench.other_ue().await?.emergency_call()).await?])
                    .await
            }),
        unmoved("ended-call", "The IMEI of a call that is over moves nothing").play(async |bench| {
            let (caller, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
            bench.release(&caller, &psap).await?;
            let other = bench.anchor(bench.other_ue().await?.emergency_call()).await?;
            bench.refused_transfer(Some(bench.lab().subscriber.imei), &[other]).await
        }),
        with_media("video"),
        with_media("text"),
        moved("ecall", "An eCall moves, and the PSAP is told to ask for no more data")
            .judges(&["srvcc.no-ecall-info"])
            .only_if(|lab| lab.declared.services.contains(&ecall()), "`services` does not list a manual eCall")
            .play(async |bench| {
                let (source, psap) = bench.anchor(bench.emergency_ue().await?.call(ecall()).with_msd()).await?;
                if !psap.invite().lists("Recv-Info", PACKAGE) {
                    return Err(Abort::NotApplicable("the PSAP was not offered the eCall package".to_owned()));
                }
                let target = bench.hand_over(&source, &psap, || bench.transfer(bench.subject())).await?;
                // A relay can keep the new media from the PSAP, but not this news.
                psap.expect("re-INVITE or UPDATE", is_updated).await?;
                bench.release(&target, &psap).await
            }),
        moved("payload-clash", "A call moves to an MSC whose payload types mean other codecs in the session")
            .may_judge(&["sdp.payload-types"])
            .play(async |bench| {
                let subject = Subject { has_clashing_formats: true, ..bench.subject() };
                bench.move_call(bench.emergency_ue().await?.emergency_call(), subject).await
            }),
        moved("g711-psap", "A call moves whose PSAP has only G.711").play(async |bench| {
            let (source, psap) = bench.deliver(bench.emergency_ue().await?.emergency_call().transferable()).await?;
            psap.act(|session, _| session.media_mut().into_iter().for_each(Media::keep_to_g711));
            bench.answer(&source, &psap).await?;
            bench.talk(&source, &psap).await;
            let target = bench.hand_over(&source, &psap, || bench.transfer(bench.subject())).await?;
            bench.release(&target, &psap).await
        }),
        moved("ue-release", "The call stays up when the UE releases its old leg").play(ue_release),
        moved("ringing", "A call moves while it rings")
            .judges(&["srvcc.early-state"])
            .only_if(|lab| lab.declared.srvcc_alerting, "`srvcc_alerting` is not declared")
            .play(ringing),
        srvcc("cancelled", "A cancelled handover returns the call to the UE")
            .judges(&["srvcc.recall", "srvcc.psap-kept"])
            .play(cancelled),
        srvcc("psap-refuses", "The UE keeps the call when the PSAP refuses the new media")
            .judges(&["srvcc.psap-refusal", "srvcc.psap-kept"])
            .may_judge(&["call.release"])
            .play(psap_refuses),
        moved("msc-release", "The MSC hangs up after the transfer").judges(&["srvcc.release"]).play(active_call),
        moved("psap-release", "The PSAP hangs up after the transfer").judges(&["srvcc.release"]).play(async |bench| {
            let (source, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
            let target = bench.hand_over(&source, &psap, || bench.transfer(bench.subject())).await?;
            bench.release(&psap, &target).await
        }),
        moved("psap-behind-mgcf", "A call to a PSAP in the PSTN moves")
            .only_if(
                |lab| lab.declared.mgcf_services.as_ref().is_some_and(|all| !all.is_empty()),
                "`mgcf_services` is not declared",
            )
            .play(async |bench| {
                let (ue, declared) = (bench.emergency_ue().await?, &bench.lab().declared);
                let service =
                    declared.mgcf_services.iter().flatten().next().cloned().unwrap_or_else(|| declared.main_service());
                bench.move_call(ue.call(service), bench.subject()).await
            }),
    ];
    cases.extend(FORMS.map(|(name, how, form)| {
        moved(name, &format!("The E-STN-SR is {how}")).play(async move |bench| {
            let uri = form(bench.e_stn_sr()?, bench.lab().domain.as_str());
            let (source, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
            let target = bench.hand_over(&source, &psap, || bench.msc()?.transfer(&uri, bench.subject())).await?;
            bench.release(&target, &psap).await
        })
    }));
    cases
}

fn is_updated(psap: &Session) -> bool {
    psap.has_received("INVITE") || psap.has_received("UPDATE")
}

async fn active_call(bench: &Bench) -> FlowResult {
    bench.move_call(bench.emergency_ue().await?.emergency_call(), bench.subject()).await
}

/// A handset that keeps its signalling releases the old leg itself (6.3.1.6).
async fn ue_release(bench: &Bench) -> FlowResult {
    let (source, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
    let target = bench.switch(&source, || bench.transfer(bench.subject())).await?;
    source.hang_up().await?;
    let was_first = source.read(|session| session.reply_to("BYE").is_some_and(|reply| reply.status() != Some(481)));
    bench.context.settle().await?;
    bench.follow_media(&target, &psap).await?;
    bench.release(&target, &psap).await?;
    was_first.then_some(()).ok_or(Abort::NotApplicable("the core released the old leg before the UE could".to_owned()))
}

async fn one_of_two(bench: &Bench, is_first: bool) -> FlowResult {
    let own = async || bench.anchor(bench.emergency_ue().await?.emergency_call()).await;
    let other = async || bench.anchor(bench.other_ue().await?.emergency_call()).await;
    let [(source, psap), other] = if is_first {
        [own().await?, other().await?]
    } else {
        let other = other().await?;
        [own().await?, other]
    };
    let target = bench.hand_over(&source, &psap, || bench.transfer(bench.subject())).await?;
    bench.talk(&other.0, &other.1).await;
    bench.release(&target, &psap).await
}

async fn ringing(bench: &Bench) -> FlowResult {
    let (source, psap) =
        bench.deliver(bench.emergency_ue().await?.emergency_call().before_bearer().transferable()).await?;
    bench.ring(&source, &psap).await?;
    // The 180 can overtake the answer to the UPDATE, and a core cannot move a call while an offer is open.
    source.replied().await?;
    let target = bench.transfer(bench.subject())?;
    target.expect("INFO", |session| session.has_received("INFO") || session.is_over()).await?;
    if let Some(refusal) = target.outcome().filter(|outcome| !outcome.is_success()) {
        return Err(Abort::Unexpected(format!("the transfer ended with {}", refusal.summary())));
    }
    source.released_within(bench.lab().timers.source_release).await?;
    let (acknowledged, answered) = tokio::join!(psap.answer(), target.answered());
    acknowledged.and(answered)?;
    bench.talk(&target, &psap).await;
    bench.release(&target, &psap).await
}

async fn cancelled(bench: &Bench) -> FlowResult {
    let (source, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
    let target = bench.transfer(bench.subject())?;
    target.answered().await?;
    let too_late =
        || Abort::NotApplicable("the core released the UE's leg before the handover could be cancelled".to_owned());
    if source.read(Session::is_over) || matches!(source.recall().await?.status(), Some(481 | 487)) {
        return Err(too_late());
    }
    bench.talk(&source, &psap).await;
    target.hang_up().await?;
    bench.context.settle().await?;
    bench.talk(&source, &psap).await;
    bench.release(&source, &psap).await
}

async fn psap_refuses(bench: &Bench) -> FlowResult {
    let (source, psap) = bench.anchor(bench.emergency_ue().await?.emergency_call()).await?;
    psap.act(|session, _| session.offers = Offers::Refused(488));
    let target = bench.transfer(bench.subject())?;
    let [sent, seen] = [&source, &psap].map(|line| line.invite().sdp().and_then(|sdp| sdp.audio()?.address()));
    if target.concluded().await?.is_success() && sent != seen {
        return Err(Abort::NotApplicable("the core relays the voice, and needs no new media at the PSAP".to_owned()));
    }
    target.released().await?;
    bench.context.settle().await?;
    if source.read(Session::is_over) || psap.read(Session::is_over) {
        return Ok(());
    }
    bench.talk(&source, &psap).await;
    bench.release(&source, &psap).await
}

impl Bench {
    pub(super) fn subject(&self) -> Subject {
        Subject::of(self.lab().subscriber.imei)
    }

    fn e_stn_sr(&self) -> FlowResult<&Msisdn> {
        self.lab()
            .ims
            .as_ref()
            .and_then(|ims| ims.e_stn_sr.as_ref())
            .ok_or(Abort::NotApplicable("there is no `e_stn_sr`".to_owned()))
    }

    fn transfer(&self, subject: Subject) -> FlowResult<CallLeg> {
        self.msc()?.transfer(&format!("tel:{}", self.e_stn_sr()?), subject)
    }

    /// Brings up the call of a handset that supports SRVCC, with voice. Returns its end and the PSAP's.
    async fn anchor(&self, dial: InviteBuilder<'_>) -> FlowResult<(CallLeg, CallLeg)> {
        let (source, psap) = self.connect(dial.transferable()).await?;
        self.talk(&source, &psap).await;
        Ok((source, psap))
    }

    /// The caller leaves its access as `ask` asks for the transfer. Returns the new access leg.
    async fn switch(&self, source: &CallLeg, ask: impl FnOnce() -> FlowResult<CallLeg>) -> FlowResult<CallLeg> {
        source.fall_silent();
        let target = ask()?;
        self.start_voice(&target);
        // A second call at the PSAP is for the rules. Nobody answers it.
        let second_call = || {
            self.psap()
                .ok()?
                .next_call()
                .map(|_| Err(Abort::Unexpected("the transfer came out as a new call".to_owned())))
        };
        tokio::select! {
            answered = target.answered() => answered,
            stalled = self.context.recorder.when(second_call) => stalled,
        }?;
        Ok(target)
    }

    /// Tries the voice on the new access leg. Unless a relay has carried it over, the PSAP is owed the new media.
    async fn follow_media(&self, target: &CallLeg, psap: &CallLeg) -> FlowResult {
        if self.hear_each_other(target, psap).await {
            return Ok(());
        }
        psap.expect("re-INVITE or UPDATE", is_updated).await
    }

    /// [`Bench::switch`], and then the voice is tried and the core releases the old leg.
    pub(super) async fn hand_over(
        &self,
        source: &CallLeg,
        psap: &CallLeg,
        ask: impl FnOnce() -> FlowResult<CallLeg>,
    ) -> FlowResult<CallLeg> {
        let target = self.switch(source, ask).await?;
        self.follow_media(&target, psap).await?;
        source.released_within(self.lab().timers.source_release).await?;
        self.context.settle().await?;
        Ok(target)
    }

    async fn move_call(&self, dial: InviteBuilder<'_>, subject: Subject) -> FlowResult {
        let (source, psap) = self.anchor(dial).await?;
        let target = self.hand_over(&source, &psap, || self.transfer(subject)).await?;
        self.release(&target, &psap).await
    }

    /// Asks for a transfer that fits none of `calls`, which must then still have their voice.
    async fn refused_transfer(&self, imei: Option<Imei>, calls: &[(CallLeg, CallLeg)]) -> FlowResult {
        let outcome = self.transfer(Subject { imei, has_msisdn: false, ..self.subject() })?.concluded().await?;
        self.context.settle().await?;
        for (caller, psap) in calls.iter().filter(|_| !outcome.is_success()) {
            self.talk(caller, psap).await;
        }
        Ok(())
    }
}
