//! The emergency indication: service URNs, dialled numbers, and what only looks like them (TS 24.229 5.2.10).

use super::Bench;
use super::bench::CallOutcome;
use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::{Digits, ServiceUrn};
use crate::lab::{Identifier, Lab};
use crate::roles::{Abort, FlowResult, Form, InviteBuilder, Ue};
use crate::sip::Uri;

/// Name, and a URI that a careless match takes for an emergency.
const LOOK_ALIKES: [(&str, &str); 3] =
    [("prefix", "urn:service:sos-imsos"), ("label", "urn:service:counseling.sos"), ("number", "tel:+15555550112")];

fn routed(id: &str, title: &str) -> Plan {
    case(id, title).judges(&["route.reaches-psap"]).may_judge(&["route.emergency-urn"]).at_psap()
}

fn to_service(name: &str, title: &str, uri: impl Fn(&Lab) -> String + 'static) -> Case {
    routed(&format!("ims/urn/{name}"), title)
        .may_judge(&["urn.kept", "urn.not-listed"])
        .play(async move |bench| route_each(bench, vec![bench.emergency_ue().await?.call(uri(bench.lab()))]).await)
}

/// Places each call. A PSAP that gets its own address in the place of the URN cannot tell which service was asked
/// for, so the case is skipped unless the lab has said that this PSAP is in the PSTN.
async fn route_each(bench: &Bench, dials: Vec<InviteBuilder<'_>>) -> FlowResult {
    let declared = &bench.lab().declared;
    if dials.is_empty() {
        return Err(Abort::NotApplicable("`emergency_numbers` is empty".to_owned()));
    }
    for invite in bench.attempt_each(dials).await? {
        let is_number = Uri::parse(invite.uri()).is_ok_and(Uri::is_telephone);
        if is_number && declared.mgcf_services.is_none() {
            return Err(Abort::NotApplicable(
                "the PSAP got a number and no URN; declare `mgcf_services` if it is in the PSTN".to_owned(),
            ));
        }
        if !is_number && declared.is_psap_address(invite.uri()) {
            return Err(Abort::NotApplicable(
                "the PSAP got one of `psap_addresses` in the place of the URN".to_owned(),
            ));
        }
    }
    Ok(())
}

async fn call_each_service(bench: &Bench, ue: &Ue) -> FlowResult {
    route_each(bench, bench.lab().declared.services.iter().map(|service| ue.call(service)).collect()).await
}

async fn dial_each_number(bench: &Bench, ue: &Ue, form: Form) -> FlowResult {
    route_each(bench, bench.lab().declared.emergency_numbers.iter().map(|number| ue.dial(number, form)).collect()).await
}

pub fn cases() -> Vec<Case> {
    let sub_service = |labels: &'static str| move |_: &Lab| ServiceUrn::sub_service(labels).to_string();
    let mut cases = vec![to_service("sos", "A call to plain sos", |_| ServiceUrn::sos().to_string())];
    cases.extend(
        ServiceUrn::SUB_SERVICES.map(|labels| {
            to_service(&labels.replace('.', "-"), &format!("A call to sos.{labels}"), sub_service(labels))
        }),
    );
    cases.extend([
        to_service("unknown", "A call to a sub-service that no list holds", sub_service("police.imsos-unknown")),
        to_service("country-specific", "A call to a country-specific service", sub_service("country-specific.zz.1999")),
        to_service("letter-case", "Letter case does not matter in a URN", |lab| {
            format!("URN:Service:{}", lab.declared.main_service().labels().to_ascii_uppercase())
        }),
        routed("ims/urn/declared", "Each declared service reaches the PSAP")
            .may_judge(&["urn.kept"])
            .play(async |bench| call_each_service(bench, &*bench.emergency_ue().await?).await),
        routed(
            "ims/urn/normal-registration",
            "Each declared service on a normal registration is forwarded, or gets 380",
        )
        .play(async |bench| call_each_service(bench, &*bench.registered_ue().await?).await),
        routed("ims/urn/unregistered", "Each declared service reaches the PSAP from an unregistered UE")
            .unregistered()
            .play(async |bench| call_each_service(bench, &*bench.anonymous_ue()?).await),
    ]);
    cases.extend(numbers());
    cases.extend(ordinary());
    cases
}

/// A listed number, and if possible one that is not declared to get a 380.
pub(super) fn forwarded_number(lab: &Lab) -> FlowResult<&Digits> {
    let declared = &lab.declared;
    let is_redirected =
        |number: &Digits| declared.redirected.iter().flatten().any(|id| *id == Identifier::Number(number.clone()));
    let number = declared.emergency_numbers.iter().min_by_key(|number| is_redirected(number));
    number.ok_or_else(|| Abort::NotApplicable("`emergency_numbers` is empty".to_owned()))
}

fn numbers() -> Vec<Case> {
    let forms = [
        ("tel", "a tel URI", Form::Tel),
        ("sip", "a SIP URI with user=phone", Form::SipPhone),
        ("dialstring", "a SIP URI with user=dialstring", Form::SipDialString),
    ];
    let mut cases = Vec::from(forms.map(|(name, how, form)| {
        routed(&format!("ims/number/{name}"), &format!("Each number in {how} becomes a URN, or gets 380"))
            .play(async move |bench| dial_each_number(bench, &*bench.registered_ue().await?, form).await)
    }));
    cases.extend([
        routed(
            "ims/number/emergency-registration",
            "Each number on an emergency registration becomes a URN, or gets 380",
        )
        .play(async |bench| dial_each_number(bench, &*bench.emergency_ue().await?, Form::Tel).await),
        routed("ims/number/unregistered", "Each number from an unregistered UE becomes a URN, or gets 380")
            .unregistered()
            .play(async |bench| dial_each_number(bench, &*bench.anonymous_ue()?, Form::Tel).await),
        routed("ims/number/services", "Each number becomes the URN that is declared for it")
            .judges(&["urn.from-number"])
            .only_if(|lab| !lab.declared.number_services.is_empty(), "`number_services` is not declared")
            .play(each_number),
    ]);
    cases
}

async fn each_number(bench: &Bench) -> FlowResult {
    let (ue, declared) = (bench.registered_ue().await?, &bench.lab().declared);
    let mut shown = Err(Abort::NotApplicable(
        "each of these numbers gets a 380, or a PSAP's address in the place of a URN".to_owned(),
    ));
    for number in declared.number_services.keys() {
        let (caller, outcome) = bench.place(ue.dial(number, Form::Tel)).await?;
        if matches!(&outcome, CallOutcome::Delivered(psap) if ServiceUrn::parse(psap.invite().uri()).is_some()) {
            shown = Ok(());
        }
        bench.finish_call(&caller, outcome).await?;
    }
    shown
}

fn ordinary() -> Vec<Case> {
    let refused = |id: &str, title: &str, uri: &'static str| {
        case(id, title)
            .judges(&["route.ordinary-refused"])
            .play(async move |bench| bench.try_ordinary(bench.emergency_ue().await?.call(uri)).await)
    };
    let mut cases = vec![refused(
        "ims/ordinary/refused",
        "An ordinary call on an emergency registration gets 403",
        "tel:+15555550150",
    )];
    cases.extend(LOOK_ALIKES.map(|(name, uri)| {
        refused(&format!("ims/ordinary/look-alike-{name}"), &format!("{uri} is no emergency, and gets 403"), uri)
    }));
    cases.push(
        case("ims/ordinary/normal-registration", "Look-alikes on a normal registration get no emergency handling")
            .judges(&["route.no-false-emergency"])
            .at_psap()
            .play(async |bench| {
                let ue = bench.registered_ue().await?;
                for (_, uri) in LOOK_ALIKES {
                    bench.try_ordinary(ue.call(uri)).await?;
                }
                Ok(())
            }),
    );
    cases
}
