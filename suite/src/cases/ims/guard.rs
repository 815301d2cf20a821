//! Keeps test calls from real dispatchers: the opening call, and the watch on who answers.

use std::collections::HashSet;

use super::bench::{Bench, Fate};
use crate::cases::Case;
use crate::cases::case::case;
use crate::lab::{Lab, Preference};
use crate::roles::{Halt, Step};
use crate::sip::grammar::strip_prefix;
use crate::trace::{Call, Entry, Flows, Party, Trace};

pub const STRANGER: &str = "someone other than imsos's PSAP took an emergency call, so the call was ended and \
    no more were made. Route emergency calls to `psap` under [listen], or set `external_psap = true` if the lab's own \
    simulator took it";

/// The case that every run starts with.
pub fn opening() -> Case {
    case("ims/call/reaches-psap", "The opening call arrives at the lab's PSAP").judges(&["route.reaches-psap"]).play(
        async |bench| {
            let ue = bench.ue()?;
            let response = ue.try_register(bench.lab().domain.as_str(), true).await?;
            let ue = match response.status() {
                Some(200..300) => ue,
                // Policy, if the same credentials are good for a normal registration.
                Some(380 | 403 | 420) => {
                    let normal = bench.registered_ue().await?;
                    let refusal = format!(
                        "the core refuses emergency registration with {}, as its policy may",
                        response.summary()
                    );
                    bench.refusal.replace(Some(refusal));
                    if bench.lab().declared.anonymous_calls == Some(false) { normal } else { bench.ue()? }
                }
                _ => return Err(Halt::Stall(ue.explain_refusal(&response))),
            };
            let placed = bench.place(ue.call_for_help()).await;
            let (caller, fate) = placed.map_err(|halt| not_arrived(bench.lab(), halt))?;
            if let Fate::Refused(refusal) = &fate {
                return Err(not_arrived(bench.lab(), Halt::Stall(format!("it ended with {}", refusal.summary()))));
            }
            bench.opened.set(true);
            bench.see_through(&caller, fate).await.map(drop)
        },
    )
}

fn not_arrived(lab: &Lab, halt: Halt) -> Halt {
    let (service, reason) = (lab.declared.main_service(), halt.reason());
    let psap = lab
        .listen
        .psap
        .filter(|_| !lab.has_external_psap())
        .map_or("the lab's PSAP".to_owned(), |psap| psap.0.to_string());
    match halt {
        Halt::Stop(_) => halt,
        _ => Halt::Stop(format!(
            "the opening call did not reach the PSAP: {reason}. The core must route {service} to {psap}"
        )),
    }
}

fn is_taken(entry: &Entry) -> bool {
    matches!(entry.message.status(), Some(180 | 200..300)) && entry.message.transaction_method() == "INVITE"
}

/// Whether more parties ring or answer an emergency call than our PSAP accounts for.
fn has_stranger(trace: &Trace, lab: &Lab) -> bool {
    let may_be_emergency = |call: &&Call| {
        let uri = call.caller.message().uri();
        strip_prefix(uri, "urn:").is_some() || lab.declared.identifier(uri).is_some()
    };
    Flows::of(trace).calls.iter().filter(may_be_emergency).any(|call| {
        let takers = call.caller.invite.responses.iter().filter(|entry| is_taken(entry));
        let tags: HashSet<_> = takers.map(|entry| entry.message.tag("To")).collect();
        let ours = call.at_psap().filter(|leg| leg.invite.response(|r| matches!(r.status(), Some(101..300))).is_some());
        tags.len() > ours.count()
    })
}

impl Bench {
    /// Resolves, with the reason, as soon as someone else takes one of our emergency calls.
    pub async fn guard(&self) -> String {
        let mut known = 0;
        let mut watch = |trace: &Trace| {
            let taken = trace.fresh().filter(|entry| entry.from == Party::Core && is_taken(entry)).count();
            std::mem::replace(&mut known, taken) != taken && has_stranger(trace, self.lab())
        };
        self.site.tap.when(|| (!self.lab().has_external_psap() && self.site.tap.read(&mut watch)).then_some(())).await;
        STRANGER.to_owned()
    }

    /// Stops the run if the opening call has failed, or the core has died.
    pub async fn stop_if_lost(&self, end: Step) -> Step {
        let pcscf = self.pcscf;
        match end {
            Err(Halt::Silence(reason)) if !self.is_open() => {
                let signalling = &self.lab().signalling;
                let transport = if signalling.transport == Preference::Tcp { "TCP" } else { "UDP" };
                let esp = if signalling.ipsec { ", and that ESP gets through" } else { "" };
                Err(Halt::Stop(format!(
                    "{reason}: check that the P-CSCF is running, and listens there on {transport}{esp}"
                )))
            }
            Err(halt) if !self.is_open() => Err(Halt::Stop(halt.reason().to_owned())),
            Err(Halt::Silence(reason)) if !self.ue()?.is_heard().await => {
                Err(Halt::Stop(format!("{reason}, and the P-CSCF at {pcscf} no longer answers at all")))
            }
            end => end,
        }
    }
}
