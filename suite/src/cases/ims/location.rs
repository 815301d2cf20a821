//! Cell identities and positions on their way to the PSAP (TS 24.229 7.2A.4, 5.11.2; RFC 6442).

use crate::cases::Case;
use crate::cases::case::{Plan, case};
use crate::ims::Plmn;
use crate::ims::access::Access;
use crate::roles::LocationServer;

fn located(name: &str, title: &str) -> Plan {
    case(format!("ims/location/{name}"), title).at_psap()
}

/// The home network, or the test network, with an MNC of this length.
fn with_mnc_digits(home: &Plmn, digits: usize) -> Plmn {
    if home.mnc.len() == digits { home.clone() } else { Plmn { mcc: "001".to_owned(), mnc: format!("{:0digits$}", 1) } }
}

type Row = (&'static str, &'static str, fn(&Plmn) -> Access);

#[rustfmt::skip]
const CELLS: [Row; 6] = [
    ("e-utran",        "An E-UTRAN cell",                   Access::e_utran),
    ("ncgi",           "An NR cell with a two-digit MNC",   |home| Access::nr("FDD", &with_mnc_digits(home, 2))),
    ("ncgi-long-mnc",  "An NR cell with a three-digit MNC", |home| Access::nr("TDD", &with_mnc_digits(home, 3))),
    ("ncgi-snpn",      "An NR cell of an SNPN",             |home| Access::nr("FDD", home).with_cell(|cell| cell.nid = "10000A0B0C1".to_owned())),
    ("ncgi-prose-l2",  "The NR cell of a layer-2 relay",    |home| Access::nr("ProSe-L2UNR", home)),
    ("ncgi-prose-l3",  "The NR cell of a layer-3 relay",    |home| Access::nr("ProSe-L3UNR", home)),
];

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::from(CELLS.map(|(name, what, access)| {
        located(name, &format!("{what} arrives intact"))
            .judges(&["location.cell-intact"])
            .may_judge(&["route.reaches-psap"])
            .play(async move |bench| {
                bench.complete(bench.emergency_ue().await?.emergency_call().on(access(&bench.lab().home_plmn()))).await
            })
    }));
    cases.extend([
        located("wlan", "A WLAN access point arrives intact").judges(&["location.cell-intact"]).play(async |bench| {
            let ue = bench.emergency_ue().await?;
            bench.complete(ue.emergency_call().on(Access::wlan()).last_cell(bench.lab().home_access())).await
        }),
        located("pidf-value", "A position by value arrives intact, and its cid resolves")
            .judges(&["location.pidf-intact", "location.geolocation-intact"])
            .may_judge(&["location.cid-resolves", "location.pidf-valid"])
            .play(async |bench| bench.complete(bench.emergency_ue().await?.emergency_call().with_position()).await),
        located("pidf-reference", "A position by reference arrives intact")
            .judges(&["location.geolocation-intact"])
            .play(async |bench| {
                let ue = bench.emergency_ue().await?;
                // The server is a node of the network, so it is where the core reaches the PSAP.
                let server = LocationServer::open(&bench.psap()?.endpoint).await?;
                bench.complete(ue.emergency_call().with_position_reference(&server.uri)).await
            }),
        located("anonymous", "An unregistered caller's cell and position arrive intact")
            .judges(&["location.cell-intact", "location.pidf-intact"])
            .unregistered()
            .play(async |bench| bench.complete(bench.anonymous_ue()?.emergency_call().with_position()).await),
        located("forged", "A UE's network-provided entry is dropped").judges(&["location.forged-dropped"]).play(
            async |bench| {
                let elsewhere =
                    Access::e_utran(&bench.lab().home_plmn()).with_cell(|cell| cell.id = "FA15E01".to_owned());
                bench.complete(bench.emergency_ue().await?.emergency_call().forging_network_location(elsewhere)).await
            },
        ),
        located("network-provided", "The network adds a location of its own")
            .judges(&["location.network-provided"])
            .only_if(|lab| lab.declared.network_location, "`network_location` is not declared")
            .play(async |bench| bench.complete(bench.emergency_ue().await?.emergency_call()).await),
    ]);
    cases
}
