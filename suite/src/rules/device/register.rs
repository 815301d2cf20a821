//! The handset's emergency registration, apart from its refreshes.

use crate::analysis::{Register, Registration, State};
use crate::ims::conditions::NormalRegistration;
use crate::ims::{access, contact, same_identity, srvcc};
use crate::rules::Level::{Shall, Should};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;
use crate::trace::{Entry, Role};

pub const RULES: &[Rule] = &[
    SOS_PARAMETER,
    IDENTITY,
    REGISTER_FIELDS,
    REGISTER_IMEI,
    NO_SVN,
    NO_SUBSCRIPTION,
    NO_DEREGISTRATION,
    CS_TO_PS_RULE,
];

pub(super) fn emergency<'a>(context: &'a RuleContext) -> impl Iterator<Item = &'a Register<'a>> {
    context.registrations.registers.iter().filter(|register| register.is_emergency() && !register.is_removal())
}

pub(super) fn granted<'a>(context: &'a RuleContext) -> impl Iterator<Item = Registration<'a>> {
    emergency(context).filter_map(|register| register.granted())
}

const SOS_PARAMETER: Rule = Rule {
    id: "ue.sos-parameter",
    level: Shall,
    clause: "TS 24.229 5.1.6.2, 7.2A.13",
    meaning: "sos is a parameter of the Contact's URI, inside the angle brackets, and not of the header field.",
    needs: Needs::Nothing,
    check: Check::Register(sos_parameter),
};

fn sos_parameter(_: &RuleContext, register: &Register, checker: &mut Checker) {
    if !contact::is_meant_as_emergency(register.contact) {
        return;
    }
    let outside = register.contact.params.get("sos").map_or("", |param| param.text);
    checker.at(register.transaction.request, outside).require(
        register.is_emergency(),
        "sos inside the URI",
        "it outside",
    );
}

const IDENTITY: Rule = Rule {
    id: "ue.register-identity",
    level: Shall,
    clause: "TS 24.229 5.1.6.2",
    meaning: "From and To of an emergency registration hold the lab's `impu`. With none, they hold the default \
              identity of the normal registration, or the temporary identity where there is no such registration.",
    needs: Needs::Subscriber,
    check: Check::Register(identity),
};

/// The default identity of a normal registration that the handset surely held when it began this emergency one.
fn default_identity<'a>(context: &'a RuleContext, register: &Register) -> Option<&'a str> {
    let (conditions, (dialling, _)) = context.trace.conditions().zip(context.trace.dialling())?;
    // A refresh keeps the identity that was registered, which may be from before this case.
    let call_id = register.message().call_id();
    let first = emergency(context).find(|own| own.message().call_id() == call_id)?.transaction.request;
    if first.index < dialling.before {
        return None;
    }
    let is_earlier =
        |own: &&Register| !own.is_emergency() && own.transaction.success().is_some_and(|ok| ok.index < first.index);
    let normal = context.registrations.registers.iter().rfind(is_earlier)?.granted()?;
    // One from an earlier case may have been lost in the restart, and one after the dialling may have come too late.
    let is_sure = conditions.registered || normal.ok.index >= context.trace.inherited;
    normal.identities().next().filter(|_| is_sure && normal.ok.index < dialling.before)
}

fn identity(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if !register.is_emergency() || register.is_removal() {
        return;
    }
    let lab = context.lab;
    // GIBA takes the temporary identity, whatever is provisioned.
    let refused_at = context.handset.refusals.first().map_or(usize::MAX, |refusal| refusal.index);
    if register.transaction.request.index >= refused_at {
        return;
    }
    let has_msisdn =
        |uri| Uri::parse(uri).ok().and_then(Uri::number).as_deref() == Some(lab.subscriber.msisdn.as_str());
    let [from, to] = ["From", "To"].map(|name| register.message().address(name).map_or("", |address| address.uri));
    let entry = register.transaction.request;
    checker.clear_caveat();
    checker.field(Uri::same_text(from, to), entry, "From", "the identity in To");
    if let Some(impu) = lab.provisioned_impu() {
        return checker.field(same_identity(impu, to), entry, "To", impu);
    }
    if !lab.has_imsi_as_user(to) && !has_msisdn(to) {
        return checker.field(false, entry, "To", "the subscriber's IMSI or MSISDN");
    }
    // Which of the two is due rests on there being no ISIM, so a wrong one does not fail every case.
    checker.set_caveat(Caveat::OwnCaseOnly);
    let if_on_isim = "or `impu` in the lab file if the handset has this one from an ISIM";
    let conditions = context.trace.conditions();
    if let Some(default) = default_identity(context, register) {
        let expected = format_args!("{default} of the normal registration, {if_on_isim}");
        checker.field(same_identity(default, to), entry, "To", expected);
    } else if conditions.is_some_and(|own| own.normal_registration == NormalRegistration::Refused)
        && context.trace.dialling().is_some_and(|(dialling, _)| entry.index >= dialling.before)
    {
        checker.field(lab.has_imsi_as_user(to), entry, "To", format_args!("the temporary identity, {if_on_isim}"));
    }
}

/// A malformed IMEI is left to the rule on syntax.
pub(super) fn own_imei(context: &RuleContext, checker: &mut Checker, entry: &Entry) {
    let own = context.lab.subscriber.imei;
    let is_unknown = context.trace.capture.as_ref().is_some_and(|observed| !observed.knows_subscriber);
    let facts = context.facts(entry);
    match facts.instance_id {
        // Another handset than the lab's may have no IMEI, and then has another instance id.
        urn if is_unknown => {
            checker.field(urn.is_some(), entry, "Contact", "+sip.instance with the equipment identifier")
        }
        Some(_) if matches!(facts.imei_urn, Some(Err(_))) => checker.mark_applied(),
        Some(urn) => {
            let second = context.lab.device.as_ref().and_then(|device| device.second_imei);
            let holds = facts.imei().is_some_and(|imei| imei == own || Some(imei) == second);
            checker.text(holds, entry, urn, format_args!("urn:gsma:imei:{own}, or the lab's `second_imei`"));
        }
        None => checker.field(false, entry, "Contact", format_args!("+sip.instance with urn:gsma:imei:{own}")),
    }
}

const NO_SVN: Rule = Rule {
    id: "ue.imei-no-svn",
    level: Should,
    clause: "RFC 7255 5",
    meaning: "The instance id has no software version: it must stay the same after an upgrade.",
    needs: Needs::Nothing,
    check: Check::Message(no_svn),
};

fn no_svn(context: &RuleContext, entry: &Entry, checker: &mut Checker) {
    if let Some(Ok(urn)) = context.facts(entry).imei_urn {
        checker.text(!urn.params.has("svn"), entry, urn.params.0, "no svn");
    }
}

const NO_SUBSCRIPTION: Rule = Rule {
    id: "ue.no-subscription",
    level: Shall,
    clause: "TS 24.229 5.1.6.3",
    meaning: "A handset does not subscribe to `reg` for an emergency registration.",
    needs: Needs::GRANT,
    check: Check::Trace(no_subscription),
};

fn no_subscription(context: &RuleContext, checker: &mut Checker) {
    if granted(context).next().is_some() {
        checker.mark_applied();
    }
    for entry in context.flow.requests(Role::Ue, "SUBSCRIBE").map(|transaction| transaction.request) {
        if entry.message.lists("Event", "reg")
            && State::of(context.handset.registration_used(&context.registrations, entry, State::Normal))
                == State::Emergency
        {
            checker.message(false, entry, "no subscription");
        }
    }
}

const NO_DEREGISTRATION: Rule = Rule {
    id: "ue.no-deregistration",
    level: Shall,
    clause: "TS 24.229 5.1.6.6",
    meaning: "A handset does not remove its emergency registration.",
    needs: Needs::Nothing,
    check: Check::Trace(no_deregistration),
};

fn no_deregistration(context: &RuleContext, checker: &mut Checker) {
    // Its Contact may be a star, or lack the sos parameter.
    let is_of_emergency = |register: &Register| {
        register.is_emergency()
            || State::of(context.handset.registration_used(
                &context.registrations,
                register.transaction.request,
                State::Normal,
            )) == State::Emergency
    };
    if granted(context).next().is_some() {
        checker.mark_applied();
    }
    for register in
        context.registrations.registers.iter().filter(|register| register.is_removal() && is_of_emergency(register))
    {
        checker.at(register.transaction.request, register.contact.text).fail("no de-registration", "an expiry of 0");
    }
}

const CS_TO_PS_RULE: Rule = Rule {
    id: "ue.cs-to-ps",
    level: Shall,
    clause: "TS 23.237 6.1.3.1 (proposal)",
    meaning: "With `cs_to_ps`, an emergency registration asks for an STI-rSR, and the handset gives a port and a \
              codec for the voice after a transfer.",
    needs: Needs::LiveRun,
    check: Check::Trace(cs_to_ps),
};

/// It is judged once the network has announced its own gateway, which the handset may wait for.
fn cs_to_ps(context: &RuleContext, checker: &mut Checker) {
    let Some(announcement) = context.flow.requests(Role::Core, "MESSAGE").next() else { return };
    if !context.lab.declared.cs_to_ps {
        return;
    }
    for registration in granted(context) {
        let asks = registration.contact.params.has(srvcc::CS_TO_PS);
        checker.field(asks, registration.request, "Contact", format_args!("the tag {}", srvcc::CS_TO_PS));
        let is_carrier = |entry: &&Entry| matches!(entry.message.method(), Some("REGISTER" | "MESSAGE"));
        let has_voice =
            |entry: &Entry| entry.message.sdp().is_some_and(|sdp| sdp.audio().is_some_and(|audio| audio.port != 0));
        if asks {
            context.due(
                checker,
                context.sent().filter(is_carrier).any(has_voice),
                announcement.request,
                "a MESSAGE with a port and a codec",
            );
        }
    }
}

const REGISTER_FIELDS: Rule = Rule {
    id: "ue.register-fields",
    level: Shall,
    clause: "TS 24.229 5.1.1.2.1, 5.1.6.2; RFC 3329 2.3.1",
    meaning: "An emergency REGISTER goes to the home domain, asks for 600,000 s and supports path. With IPsec it \
              requires sec-agree, and in ESP it has P-Access-Network-Info.",
    needs: Needs::LiveRun,
    check: Check::Register(register_fields),
};

fn register_fields(context: &RuleContext, register: &Register, checker: &mut Checker) {
    const ASKED_SECONDS: u32 = 600_000;
    if !register.is_emergency() || register.is_removal() {
        return;
    }
    checker.set_caveat(Caveat::OwnCaseOnly);
    let (entry, message) = (register.transaction.request, register.message());
    let home = message.request_uri().and_then(Uri::sip);
    checker.text(home.is_some_and(|uri| uri.user.is_none()), entry, message.uri(), "the SIP URI of the home domain");
    checker.field(message.lists("Supported", "path"), entry, "Supported", "path");
    let field = if register.contact.params.has("expires") { "Contact" } else { "Expires" };
    checker.field(message.expiry(register.contact) == Some(ASKED_SECONDS), entry, field, "an expiry of 600000");
    if context.lab.signalling.ipsec && message.has("Authorization") {
        super::security::requires_sec_agree(checker, entry);
    }
    if entry.spi.is_some() {
        checker.field(context.facts(entry).access_of_ue().is_some(), entry, access::HEADER, "the access");
    }
}

const REGISTER_IMEI: Rule = Rule {
    id: "ue.register-imei",
    level: Shall,
    clause: "TS 24.229 5.1.1.2.1, 5.1.6.2",
    meaning: "The Contact of an emergency registration has the handset's own IMEI as its instance id.",
    needs: Needs::Condition("yes; whose IMEI it is, with `--lab`"),
    check: Check::Register(register_imei),
};

fn register_imei(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if !register.is_emergency() || register.is_removal() {
        return;
    }
    own_imei(context, checker, register.transaction.request);
}
