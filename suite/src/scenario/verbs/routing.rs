//! Calls that show what the core does with a Request-URI. A refusal is for the rules to judge, and ends no case.

use super::Verb;
use super::invite::{self, Caller};
use super::verb::{Choice, verb};
use crate::lab::Identifier;
use crate::roles::{Abort, FlowResult, Form, InviteBuilder, Ue};
use crate::scenario::format::Step;
use crate::scenario::placeholders::forwarded_number;
use crate::scenario::player::Player;
use crate::sip::{DEFAULT_PORT, Uri};
use crate::testbed::{CallOutcome, CoreTestbed};

const FORMS: &[Choice] = &[
    ("tel", "A number stands in a tel URI, as it does by default."),
    ("user-phone", "A number stands in a SIP URI with user=phone."),
    ("user-dialstring", "A number stands in a SIP URI with user=dialstring."),
];

#[rustfmt::skip]
pub static VERBS: &[Verb] = &[
    verb!([Ue] "try-call", MayCall, try_call, "A whole call, or a refusal.").keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "try-unless-380", MayCall, try_unless_380, "As `try-call`, but the case is skipped at a 380 or a 488, since policy may give those to a perfect call too.")
        .keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "try-service", MayCall, try_service, "As `try-call`, but the case is skipped if the PSAP gets its own address in the place of the URN.")
        .keys(invite::KEYS).with(invite::OPTIONS).edits(),
    verb!([Ue] "try-each-service", MayCall, try_each_service, "`try-service` for each of the lab's `services`.").edits(),
    verb!([Ue] "try-each-number", MayCall, try_each_number, "`try-service` for each of the lab's `emergency_numbers`.").with(FORMS).edits(),
    verb!([Ue] "try-each-port", MayCall, try_each_port, "`try-call` at the P-CSCF's port, and at 5060 too where `default_port` is declared.").edits(),
    verb!([Ue] "try-ordinary", MayCall, try_ordinary, "Places a call that is no emergency, and waits for the first sign of what the core does with it.")
        .needs(&["to"]).keys(&["access"]).with(invite::OPTIONS).edits(),
    verb!([Ue] "get-380", MayCall, get_380, "Places a call that is to get a 380, by default the first that the lab declares as `redirected`. The case is skipped if it is forwarded.")
        .keys(invite::KEYS).edits(),
    verb!([Ue] "get-each-380", MayCall, get_each_380, "`get-380` for all that the lab declares as `redirected`."),
];

async fn try_call(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    player.core()?.attempt_each([caller.invite(step)]).await.map(drop)
}

async fn try_unless_380(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    player.core()?.attempt_unless_redirected(caller.invite(step)).await
}

/// Places each call. A PSAP that gets its own address in the place of the URN cannot tell which service was asked
/// for, so the case is skipped unless the lab has said that this PSAP is in the PSTN.
pub async fn route_each(testbed: &CoreTestbed, invites: Vec<InviteBuilder<'_>>) -> FlowResult {
    let declared = &testbed.lab().declared;
    if invites.is_empty() {
        return Err(Abort::NotApplicable("`emergency_numbers` is empty".to_owned()));
    }
    for invite in testbed.attempt_each(invites).await? {
        let is_number = invite.request_uri().is_some_and(Uri::is_telephone);
        if is_number && declared.mgcf_services.is_none() {
            return Err(Abort::NotApplicable(
                "the PSAP got a number and no URN; declare `mgcf_services` if it is in the PSTN".to_owned(),
            ));
        }
        let names_centre = testbed.lab().centres.named_by(invite.uri()).is_some();
        if !is_number && (names_centre || declared.is_psap_address(invite.uri())) {
            return Err(Abort::NotApplicable(
                "the PSAP got its own address in the place of the URN (`psap_addresses`, [centres])".to_owned(),
            ));
        }
    }
    Ok(())
}

async fn try_service(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    route_each(player.core()?, vec![caller.invite(step)]).await
}

async fn try_each_service(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    let services = player.lab().declared.services.iter();
    route_each(player.core()?, services.map(|service| caller.shape(caller.ue.call(service), step)).collect()).await
}

async fn try_each_number(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let form = if step.has_option("user-phone") {
        Form::SipPhone
    } else if step.has_option("user-dialstring") {
        Form::SipDialString
    } else {
        Form::Tel
    };
    let caller = Caller::of(player, step).await?;
    let numbers = player.lab().declared.emergency_numbers.iter();
    route_each(player.core()?, numbers.map(|number| caller.shape(caller.ue.dial(number, form), step)).collect()).await
}

async fn try_each_port(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    let mut invites = vec![caller.invite(step)];
    if player.lab().declared.default_port && caller.ue.pcscf.port() != DEFAULT_PORT {
        invites.push(caller.invite(step).at_port(DEFAULT_PORT));
    }
    player.core()?.attempt_each(invites).await.map(drop)
}

async fn try_ordinary(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    player.core()?.try_ordinary(caller.invite(step)).await
}

fn call_to<'a>(ue: &'a Ue, identifier: &Identifier) -> InviteBuilder<'a> {
    match identifier {
        Identifier::Service(service) => ue.call(service),
        Identifier::Number(number) => ue.dial(number, Form::Tel),
    }
}

async fn redirected(testbed: &CoreTestbed, invite: InviteBuilder<'_>) -> FlowResult {
    let (caller, outcome) = testbed.place(invite).await?;
    match outcome {
        CallOutcome::Refused(_) => testbed.context.settle().await?,
        // If the call stayed unanswered for long, the core could give it up with a 380 of another kind.
        _ => testbed.context.breathe().await,
    }
    match (caller.outcome(), outcome) {
        (Some(outcome), _) if outcome.status() == Some(380) => Ok(()),
        (_, CallOutcome::Refused(refusal)) => {
            Err(Abort::Unexpected(format!("the call ended with {}", refusal.summary())))
        }
        _ => Err(Abort::NotApplicable("the core forwards this call, as its policy may; see `redirected`".to_owned())),
    }
}

async fn get_380(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let caller = Caller::of(player, step).await?;
    let lab = player.lab();
    let invite = match (&step.to, lab.declared.redirected.iter().flatten().next()) {
        (Some(to), _) => caller.ue.call(to),
        (None, Some(declared)) => call_to(&caller.ue, declared),
        (None, None) => caller.ue.dial(forwarded_number(lab)?, Form::Tel),
    };
    redirected(player.core()?, caller.shape(invite, step)).await
}

async fn get_each_380(player: &mut Player<'_>, step: &Step) -> FlowResult {
    let declared = player.lab().declared.redirected.as_deref().unwrap_or_default();
    if declared.is_empty() {
        return get_380(player, step).await;
    }
    let ue = player.ue()?;
    for identifier in declared {
        redirected(player.core()?, call_to(&ue, identifier)).await?;
    }
    Ok(())
}
