//! The INVITE in each state, its cell and its location (TS 24.229 5.1.6.8, 5.1.6.10).

use super::{Bench, Preconditions};
use crate::cases::Case;
use crate::cases::case::{Setup, case};
use crate::ims::access::Access;
use crate::ims::conditions::Discovery;
use crate::ims::location;
use crate::roles::{Admission, FlowResult};
use crate::stack::Session;

const FIELDS: [&str; 7] = ["ue.calls", "ue.urn", "ue.to", "ue.from", "ue.contact", "ue.route", "ue.ack"];

type Row = (&'static str, &'static str, Setup, &'static [&'static str]);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    ("call/identity",          "The call names a registered identity, not the temporary one", Preconditions::ordinary, &["ue.preferred-identity", "ue.no-temporary-identity"]),
    ("call/limited-service",   "In limited service the call has no registration",    Preconditions::limited_service,             &["ue.calls-unregistered", "ue.from", "ue.imei"]),
    ("location/known",         "A known location is sent",                           Preconditions::located,                     &["ue.location", "ue.location-form"]),
    ("location/unknown",       "An unknown location is not made up",                 Preconditions::lost,                        &["ue.location"]),
    ("location/unregistered",  "A known location is sent in an anonymous call",      |preconditions| preconditions.no_sim().located(),   &["ue.location", "ue.location-form"]),
    ("location/normal-registration", "A known location is sent on a normal registration", |preconditions| preconditions.without_bearers().located(), &["ue.location", "ue.location-form"]),
    ("cell/e-utran",           "The call names its E-UTRAN cell",                    |preconditions| preconditions.on(Access::e_utran),  &["ue.access"]),
    ("cell/nr",                "The call names its NR cell",                         |preconditions| preconditions.on(|plmn| Access::nr("FDD", plmn)), &["ue.access"]),
    ("cell/wlan",              "The call names its WLAN access point",               |preconditions| preconditions.on(|_| Access::wlan()), &["ue.access"]),
    ("cell/unregistered",      "An anonymous call names its cell",                   |preconditions| preconditions.no_sim().on(Access::e_utran), &["ue.access"]),
    ("prose/layer-2",          "Behind a layer-2 relay the call has the relay's NCGI", |preconditions| preconditions.behind_relay(2),    &["ue.access"]),
    ("prose/layer-3",          "Behind a layer-3 relay the call has the relay's NCGI", |preconditions| preconditions.behind_relay(3),    &["ue.access"]),
];

pub fn cases() -> Vec<Case> {
    let mut cases = vec![
        opening(),
        case("device/call/unregistered", "An emergency call with no SIM")
            .judges(&FIELDS)
            .judges(&["ue.calls-unregistered", "ue.imei", "ue.via"])
            .given(Preconditions::no_sim)
            .play_device(Bench::emergency_call),
        case(
            "device/call/normal-registration",
            "An emergency call on a normal registration, with no emergency bearers",
        )
        .judges(&FIELDS)
        .judges(&["ue.keeps-to-normal", "ue.preferred-identity"])
        .may_judge(&["ue.gruu"])
        .given(Preconditions::without_bearers)
        .play_device(Bench::emergency_call),
        case("device/call/no-gruu", "With no GRUU, Contact is the registered address")
            .judges(&["ue.contact"])
            .given(Preconditions::ordinary)
            .play_device(async |bench| {
                bench.admit(Admission::GrantPlain);
                bench.emergency_call().await
            }),
        case("device/call/undetected", "A call that is answered as an emergency brings its location by UPDATE")
            .judges(&["ue.update"])
            .given(|preconditions| preconditions.registered().located())
            .play_device(undetected),
    ];
    let row = |(id, title, setup, rules): &Row| {
        case(format!("device/{id}"), *title).judges(rules).given(*setup).play_device(Bench::emergency_call)
    };
    cases.extend(ROWS.iter().map(row));
    cases.extend(second_pcscf());
    cases
}

fn second_pcscf() -> [Case; 4] {
    let rows: [(&str, &str, Setup); 4] = [
        (
            "call/emergency-pcscf",
            "Emergency signalling goes to the emergency bearer's P-CSCF",
            Preconditions::registered,
        ),
        (
            "call/emergency-pcscf-unregistered",
            "An anonymous call goes to the emergency bearer's P-CSCF",
            Preconditions::no_sim,
        ),
        ("prose/pcscf-dhcp", "A remote UE uses the P-CSCF from the relay's DHCP", |preconditions| {
            preconditions.behind_relay(3).pcscf_from(Discovery::Dhcp)
        }),
        ("prose/pcscf-configured", "A remote UE uses its configured P-CSCF", |preconditions| {
            preconditions.behind_relay(3).pcscf_from(Discovery::Configuration)
        }),
    ];
    rows.map(|(id, title, setup)| {
        case(format!("device/{id}"), title)
            .judges(&["ue.emergency-pcscf"])
            .given(setup)
            .only_if(|lab| lab.listen.emergency_pcscf.is_some(), "there is no `emergency_pcscf` under [listen]")
            .play_device(Bench::emergency_call)
    })
}

async fn undetected(bench: &Bench) -> FlowResult {
    bench.dial(&bench.device().undetected_number);
    let line = bench.incoming().await?;
    bench.answer(&line).await?;
    let has_location = |session: &Session| {
        session.requests.iter().chain([&session.invite]).any(|m| m.header(location::HEADER).is_some())
    };
    bench.context.recorder.within(bench.context.lab.timers.wait, || line.read(has_location).then_some(())).await;
    bench.release(&line).await
}

/// The one case that needs no conditions.
pub fn opening() -> Case {
    case("device/call/emergency-registered", "An emergency call on an emergency registration")
        .judges(&FIELDS)
        .judges(&["ue.registers-first", "ue.preferred-identity"])
        .may_judge(&["ue.imei", "ue.emergency-gruu", "ue.access-in-dialog"])
        .play_device(Bench::emergency_call)
}
