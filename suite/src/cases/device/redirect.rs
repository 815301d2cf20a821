//! A handset's reaction to a 380 (TS 24.229 5.1.2A.1.1, 5.1.6.8).

use super::{Bench, Preconditions};
use crate::cases::Case;
use crate::cases::case::{Plan, Setup, case};
use crate::ims::{Digits, ServiceUrn};
use crate::roles::{CallLeg, FlowResult, Redirection, Sender};

fn info(name: &str, title: &str, setup: Setup) -> Plan {
    case(format!("device/380/{name}"), title).judges(&["ue.ack"]).given(setup)
}

fn naming(labels: &str, asks_to_register: bool) -> Redirection {
    Redirection { asks_to_register, contact: Some(ServiceUrn::sub_service(labels)), sender: Sender::Pcscf }
}

pub fn cases() -> Vec<Case> {
    let registering = Redirection { asks_to_register: true, ..Redirection::default() };
    let undetected = |name, title, redirection: Redirection| {
        let contact: &[&str] = if redirection.contact.is_some() { &["ue.380-contact"] } else { &[] };
        info(name, title, Preconditions::registered)
            .judges(&["ue.380-emergency-call", "ue.registers-first"])
            .judges(contact)
            .play_device(async move |bench| {
                turn_away(bench, &bench.device().undetected_number, &redirection).await?;
                bench.serve(&bench.incoming().await?).await
            })
    };
    let detected = |name, title, setup, redirection: Redirection| {
        info(name, title, setup).judges(&["ue.380-follow-up"]).may_judge(&["ue.380-contact"]).play_device(
            async move |bench| {
                turn_away(bench, &bench.device().number, &redirection).await?;
                serve_any(bench, bench.call_within(bench.context.lab.timers.wait).await?).await
            },
        )
    };
    let untrusted = |name, title, sender| {
        info(name, title, Preconditions::registered).judges(&["ue.380-untrusted"]).play_device(async move |bench| {
            turn_away(bench, &bench.device().undetected_number, &Redirection { sender, ..naming("fire", true) })
                .await?;
            serve_any(bench, bench.unwanted_call().await?).await
        })
    };
    vec![
        undetected("undetected", "A 380 to an ordinary call leads to an emergency call", Redirection::default()),
        undetected("undetected-register", "The same with the action emergency-registration", registering.clone()),
        undetected("contact-urn", "The URN in Contact is the next Request-URI", naming("fire", true)),
        undetected(
            "contact-country-specific",
            "So is a country-specific URN",
            naming("country-specific.zz.1999", false),
        ),
        detected(
            "normal-registration",
            "A 380 to an emergency call on a normal registration",
            Preconditions::without_bearers,
            Redirection::default(),
        ),
        detected(
            "normal-registration-register",
            "The same with the action emergency-registration",
            Preconditions::without_bearers,
            naming("police", true),
        ),
        detected(
            "emergency-registration",
            "A 380 on an emergency registration, with no CS domain",
            Preconditions::ordinary,
            naming("police", false),
        ),
        detected(
            "emergency-registration-register",
            "The same with the action emergency-registration",
            Preconditions::ordinary,
            registering,
        ),
        info(
            "emergency-registration-cs",
            "A 380 on an emergency registration leads to the CS domain",
            Preconditions::with_cs,
        )
        .judges(&["ue.380-cs"])
        .only_if(|lab| lab.device.as_ref().is_some_and(|device| device.shows_cs()), "there is no `cs_attempts` hook")
        .play_device(to_cs),
        untrusted("wrong-identity", "A 380 from someone other than the P-CSCF is not followed", Sender::Stranger),
        untrusted("missing-identity", "A 380 with no asserted identity is not followed", Sender::Nobody),
    ]
}

async fn turn_away(bench: &Bench, number: &Digits, redirection: &Redirection) -> FlowResult {
    bench.dial(number);
    bench.network.redirect(&bench.incoming().await?, redirection).await
}

/// Takes a further call, if one has come.
async fn serve_any(bench: &Bench, call: Option<CallLeg>) -> FlowResult {
    match call {
        Some(line) => bench.serve(&line).await,
        None => Ok(()),
    }
}

async fn to_cs(bench: &Bench) -> FlowResult {
    turn_away(bench, &bench.device().number, &Redirection::default()).await?;
    bench.next_attempt(0, bench.context.lab.timers.wait).await.map(drop)
}
