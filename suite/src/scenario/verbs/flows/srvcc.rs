//! Transfers to the CS domain that do not take the usual course (TS 23.237 6c).

use crate::ims::ServiceUrn;
use crate::ims::ecall::PACKAGE;
use crate::roles::{Abort, FlowResult};
use crate::scenario::format::Step;
use crate::scenario::player::Player;
use crate::scenario::verbs::Verb;
use crate::scenario::verbs::verb::verb;
use crate::stack::{Offers, Session};
use crate::testbed::{CoreTestbed, is_updated};

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Flow] "transfer-ecall", MayCall, ecall, "An eCall moves, and the PSAP must hear of that."),
    verb!([Flow] "transfer-with-ue-release", MayCall, ue_release, "A call moves, and the UE releases its old leg itself."),
    verb!([Flow] "transfer-while-ringing", MayCall, ringing, "A call moves while it rings."),
    verb!([Flow] "transfer-before-ringing", MayCall, before_ringing, "A call moves that has an early dialog, and does not ring yet."),
    verb!([Flow] "recall-of-ended-call", MayCall, late_recall, "A call moves and ends, and the UE then asks for it back."),
    verb!([Flow] "cancelled-transfer", MayCall, cancelled, "A call moves, and the UE asks for it back."),
    verb!([Flow] "transfer-that-psap-refuses", MayCall, psap_refuses, "The PSAP refuses the new media of a transfer."),
];

async fn ecall(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let ue = testbed.emergency_ue().await?;
    let (source, psap) = testbed.anchor(ue.call(ServiceUrn::sub_service("ecall.manual")).with_msd()).await?;
    if !psap.invite().lists("Recv-Info", PACKAGE) {
        return Err(Abort::NotApplicable("the PSAP was not offered the eCall package".to_owned()));
    }
    let target = testbed.hand_over(&source, &psap, || testbed.transfer(testbed.subject())).await?;
    // A relay can keep the new media from the PSAP, but not this news.
    psap.expect("re-INVITE or UPDATE", is_updated).await?;
    testbed.release(&target, &psap).await
}

/// A handset that keeps its signalling releases the old leg itself (6.3.1.6).
async fn ue_release(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (source, psap) = testbed.anchor(testbed.emergency_ue().await?.emergency_call()).await?;
    let target = testbed.switch(&source, || testbed.transfer(testbed.subject())).await?;
    source.hang_up().await?;
    let was_first = source.read(|session| session.reply_to("BYE").is_some_and(|reply| reply.status() != Some(481)));
    testbed.context.settle().await?;
    testbed.follow_media(&target, &psap).await?;
    testbed.release(&target, &psap).await?;
    was_first.then_some(()).ok_or(Abort::NotApplicable("the core released the old leg before the UE could".to_owned()))
}

async fn ringing(player: &mut Player<'_>, _: &Step) -> FlowResult {
    transfer_early(player.core()?, true).await
}

async fn before_ringing(player: &mut Player<'_>, _: &Step) -> FlowResult {
    transfer_early(player.core()?, false).await
}

async fn transfer_early(testbed: &CoreTestbed, rings: bool) -> FlowResult {
    let (source, psap) =
        testbed.deliver(testbed.emergency_ue().await?.emergency_call().before_bearer().transferable()).await?;
    if rings {
        testbed.ring(&source, &psap).await?;
    } else {
        psap.meet_preconditions().await?;
        if !psap.has_status(183..184) {
            return Err(Abort::NotApplicable(
                "the PSAP is offered no preconditions, so it has no dialog before it rings".to_owned(),
            ));
        }
    }
    // The 180 can overtake the answer to the UPDATE, and a core cannot move a call while an offer is open.
    source.replied().await?;
    let target = testbed.transfer(testbed.subject())?;
    target.expect("INFO", |session| session.has_received("INFO") || session.is_over()).await?;
    if let Some(refusal) = target.outcome().filter(|outcome| !outcome.is_success()) {
        return Err(Abort::Unexpected(format!("the transfer ended with {}", refusal.summary())));
    }
    source.released_within(testbed.lab().timers.source_release).await?;
    let (acknowledged, answered) = tokio::join!(psap.answer(), target.answered());
    acknowledged.and(answered)?;
    testbed.talk(&target, &psap).await;
    testbed.release(&target, &psap).await
}

async fn cancelled(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (source, psap) = testbed.anchor(testbed.emergency_ue().await?.emergency_call()).await?;
    let target = testbed.transfer(testbed.subject())?;
    target.answered().await?;
    let too_late =
        || Abort::NotApplicable("the core released the UE's leg before the handover could be cancelled".to_owned());
    if source.read(Session::is_over) || matches!(source.recall().await?.status(), Some(481 | 487)) {
        return Err(too_late());
    }
    testbed.talk(&source, &psap).await;
    target.hang_up().await?;
    testbed.context.settle().await?;
    testbed.talk(&source, &psap).await;
    testbed.release(&source, &psap).await
}

/// A UE that was away from its access has heard nothing of the call's end (TS 23.216 8.1.3).
async fn late_recall(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (source, psap) = testbed.anchor(testbed.emergency_ue().await?.emergency_call()).await?;
    let target = testbed.hand_over(&source, &psap, || testbed.transfer(testbed.subject())).await?;
    testbed.release(&psap, &target).await?;
    match source.recall().await {
        // With the dialog gone, a P-CSCF may drop the request. That gives the call back no more than a refusal does.
        Err(Abort::Timeout(_)) => Ok(()),
        end => end.map(drop),
    }
}

async fn psap_refuses(player: &mut Player<'_>, _: &Step) -> FlowResult {
    let testbed = player.core()?;
    let (source, psap) = testbed.anchor(testbed.emergency_ue().await?.emergency_call()).await?;
    psap.act(|session, _| session.offers = Offers::Refused(488));
    let target = testbed.transfer(testbed.subject())?;
    let [sent, seen] = [&source, &psap].map(|leg| leg.invite().sdp().and_then(|sdp| sdp.audio()?.address()));
    if target.concluded().await?.is_success() && sent != seen {
        return Err(Abort::NotApplicable("the core relays the voice, and needs no new media at the PSAP".to_owned()));
    }
    target.released().await?;
    testbed.context.settle().await?;
    if source.read(Session::is_over) || psap.read(Session::is_over) {
        return Ok(());
    }
    testbed.talk(&source, &psap).await;
    testbed.release(&source, &psap).await
}
