//! A roamer whose home network cannot be asked, so that the P-CSCF has the identities from the PCRF.

use super::identity::{ASSERTED, asserted};
use crate::analysis::{Attempt, Delivery, Register, Registration, State};
use crate::ims::{Imei, privacy, telephone};
use crate::rules::Level::Shall;
use crate::rules::{Check, Checker, Needs, Rule, RuleContext};
use crate::sip::Uri;

pub const RULES: &[Rule] = &[GRANTED, VERIFIED, IDENTITIES, PCRF_IDENTITIES, PCRF_IMEI];

fn is_for_giba(context: &RuleContext, register: &Register) -> bool {
    context.lab.declared.giba && context.lab.declared.is_for_giba(register.message())
}

/// Whether the REGISTER names the IMSI and the IMEI that the lab's PCRF reports.
fn is_subscribers(context: &RuleContext, register: &Register) -> bool {
    let message = register.message();
    message.address("To").is_some_and(|to| context.lab.has_imsi_as_user(to.uri))
        && Imei::of(message) == Some(context.lab.subscriber.imei)
}

const GRANTED: Rule = Rule {
    id: "giba.granted",
    level: Shall,
    clause: "TS 24.229 5.2.10.1",
    meaning: "Where `giba` is declared, a roamer's emergency REGISTER with no Authorization gets 200, and no \
              challenge.",
    needs: Needs::Subscriber,
    check: Check::Trace(granted),
};

fn granted(context: &RuleContext, checker: &mut Checker) {
    // The UE answers a challenge, and that REGISTER is then no longer one for GIBA.
    let challenged = context.flow.retried.iter().filter(|own| matches!(own.status(), Some(401 | 407)));
    let challenged = challenged.filter(|own| own.request.message.is("REGISTER")).filter_map(Register::new);
    for register in challenged.chain(context.registrations.registers.iter().copied()) {
        if !is_for_giba(context, &register) || !is_subscribers(context, &register) {
            continue;
        }
        match register.transaction.response(|response| matches!(response.status(), Some(401 | 407))) {
            Some(challenge) => checker.message(false, challenge, "200"),
            None => context.answered(checker, register.transaction, &[200]),
        }
    }
}

const VERIFIED: Rule = Rule {
    id: "giba.verified",
    level: Shall,
    clause: "TS 24.229 5.2.10.1",
    meaning: "Where `giba_checks` is declared, such a REGISTER gets 403 if its IMSI or its IMEI is not the \
              subscriber's.",
    needs: Needs::LiveRun,
    check: Check::Register(verified),
};

fn verified(context: &RuleContext, register: &Register, checker: &mut Checker) {
    if context.lab.declared.giba_checks && is_for_giba(context, register) && !is_subscribers(context, register) {
        context.answered(checker, register.transaction, &[403]);
    }
}

const IDENTITIES: Rule = Rule {
    id: "giba.identities",
    level: Shall,
    clause: "TS 24.229 5.2.10.1",
    meaning: "The 200 lists the MSISDN first as a SIP URI with user=phone, and as a tel URI. If the PCRF reports \
              none, it lists the temporary identity first. `pcrf_msisdn` says which is due.",
    needs: Needs::Subscriber,
    check: Check::EmergencyRegistration(identities),
};

fn identities(context: &RuleContext, registration: &Registration, checker: &mut Checker) {
    let lab = context.lab;
    if !lab.declared.giba || !lab.declared.is_for_giba(&registration.request.message) {
        return;
    }
    let msisdn = lab.subscriber.msisdn.as_str();
    let is_msisdn = |uri: &str| telephone(uri).as_deref() == Some(msisdn);
    let first = registration.identities().next().unwrap_or("");
    let is_sip = Uri::parse(first).is_ok_and(|uri| uri.sip().is_some());
    let has_msisdn = is_sip && is_msisdn(first) && registration.tel().is_some_and(is_msisdn);
    let with_msisdn = format!("{msisdn} as a SIP URI with user=phone, and then as a tel URI");
    let (holds, expected) = match lab.declared.pcrf_msisdn {
        Some(true) => (has_msisdn, with_msisdn),
        Some(false) => (lab.has_imsi_as_user(first), "the temporary identity".to_owned()),
        None => (has_msisdn || lab.has_imsi_as_user(first), with_msisdn + ", or the temporary identity"),
    };
    checker.field(holds, registration.ok, "P-Associated-URI", expected);
}

const PCRF_IDENTITIES: Rule = Rule {
    id: "pcrf.identities",
    level: Shall,
    clause: "TS 24.229 5.2.10.2",
    meaning: "Where `pcrf_identities` is declared, an unregistered caller is asserted by the temporary identity, \
              and by the MSISDN as `pcrf_msisdn` says. P-Preferred-Identity is removed.",
    needs: Needs::LiveRun,
    check: Check::Delivery(pcrf_identities),
};

fn pcrf_identities(context: &RuleContext, &Delivery { attempt, entry, .. }: &Delivery, checker: &mut Checker) {
    const PREFERRED: &str = "P-Preferred-Identity";
    let (lab, message) = (context.lab, &entry.message);
    if !lab.declared.pcrf_identities || attempt.state() != State::Unregistered {
        return;
    }
    if privacy::may_be_granted(attempt.message(), lab.declared.privacy_identity)
        || asserted(message).any(|uri| lab.declared.is_routing_key(uri))
    {
        return;
    }
    let expected = format_args!("the temporary identity, which has the IMSI {}", lab.subscriber.imsi);
    checker.field(asserted(message).any(|uri| lab.has_imsi_as_user(uri)), entry, ASSERTED, expected);
    if lab.declared.pcrf_msisdn == Some(true) {
        let has_number = asserted(message).any(|uri| telephone(uri).as_deref() == Some(lab.subscriber.msisdn.as_str()));
        checker.field(has_number, entry, ASSERTED, format_args!("<tel:{}>", lab.subscriber.msisdn));
    }
    checker.field(!message.has(PREFERRED), entry, PREFERRED, format_args!("no {PREFERRED}"));
}

const PCRF_IMEI: Rule = Rule {
    id: "pcrf.imei",
    level: Shall,
    clause: "TS 24.229 5.2.10.2",
    meaning: "Where `pcrf_checks_imei` is declared, an unregistered caller whose IMEI is not the one that the PCRF \
              reports gets 403.",
    needs: Needs::LiveRun,
    check: Check::EmergencyCall(pcrf_imei),
};

fn pcrf_imei(context: &RuleContext, attempt: &Attempt, checker: &mut Checker) {
    let is_foreign = attempt.facts.imei() == Some(context.lab.foreign_imei());
    if !context.lab.declared.pcrf_checks_imei || attempt.state() != State::Unregistered || !is_foreign {
        return;
    }
    match attempt.call.at_psap().next() {
        Some(leg) => checker.at_start_line(leg.invite.request).fail("403 to the UE", "the call at the PSAP"),
        None => context.answered(checker, attempt.invite(), &[403]),
    }
}
