//! `doctor`: tries each thing that a run needs, in order, and places no call.

mod handset;

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::Arc;

use crate::lab::{Ims, Lab, UeKind};
use crate::roles::{FlowResult, Msc, Psap, RunContext, Ue};
use crate::scenario::Case;
use crate::sip::{Message, Uri};
use crate::stack::{Resolver, raw_socket};
use crate::testbed::unreachable_hint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Good,
    /// Worth knowing. A run may work all the same.
    Note,
    /// A run will stop at this, or have no verdict.
    Problem,
}

/// One step and its result, with the cure if it needs one.
pub struct Diagnosis {
    pub health: Health,
    pub step: &'static str,
    pub text: String,
}

type Report<'a> = &'a mut dyn FnMut(Diagnosis);

struct Doctor<'a> {
    report: Report<'a>,
    /// The refused registrations. They are explained last, since one that works tells why another did not.
    refusals: Vec<(&'static str, Rc<Ue>, Arc<Message>)>,
}

impl Doctor<'_> {
    fn say(&mut self, health: Health, step: &'static str, text: impl Into<String>) {
        (self.report)(Diagnosis { health, step, text: text.into() });
    }

    /// Reports a step that has failed, with `cure`, and returns the result of one that has not.
    fn tried<T>(&mut self, step: &'static str, result: FlowResult<T>, cure: &str) -> Option<T> {
        result.map_err(|abort| self.say(Health::Problem, step, format!("{}. {cure}", abort.reason()))).ok()
    }

    /// Says whether every address is known, and within the lab.
    async fn check_addresses(&mut self, lab: &mut Lab) -> bool {
        if let Err(error) = Resolver::complete(lab).await {
            self.say(Health::Problem, "names", error);
            return false;
        }
        if let Err(error) = lab.check_addresses() {
            self.say(
                Health::Problem,
                "addresses",
                [Some(error.message), error.help].into_iter().flatten().collect::<Vec<_>>().join(": "),
            );
            return false;
        }
        for (key, endpoint) in lab.endpoints() {
            let has_port =
                !key.starts_with("listen.ue") && !key.ends_with("advertise") && !key.ends_with("name_server");
            let shown = if has_port { endpoint.to_string() } else { endpoint.host() };
            self.say(Health::Good, "addresses", format!("{key} is {shown}"));
        }
        true
    }

    fn check_rights(&mut self, lab: &Lab) -> bool {
        match lab.signalling.ipsec.then(|| raw_socket(Ipv4Addr::LOCALHOST.into())) {
            None => self.say(Health::Good, "rights", "none are needed without IPsec"),
            Some(Ok(_)) => self.say(Health::Good, "rights", "ESP can be sent and received"),
            Some(Err(error)) => {
                self.say(Health::Problem, "rights", error.to_string());
                return false;
            }
        }
        true
    }

    async fn check_core(&mut self, context: &Rc<RunContext>, ims: &Ims) {
        let cure = "Free the port, or correct the address under [listen]";
        let psap = self.tried("ports", Psap::open(context, ims), cure).flatten();
        let msc = self.tried("ports", Msc::open(context, ims), cure).flatten();
        for endpoint in psap.iter().flat_map(Psap::endpoints).chain(msc.iter().map(|msc| &msc.endpoint)) {
            self.say(Health::Good, "ports", format!("the {} listens on {}", endpoint.role, endpoint.driver.local()));
        }
        let imei = context.lab.subscriber.imei;
        let mut silent = Vec::new();
        for kind in UeKind::ALL {
            let ue = if kind == UeKind::Emergency {
                Ue::open_on_usual_port(context, imei)
            } else {
                Ue::open(context, kind, imei)
            };
            let (Some(ue), Ok(addresses)) = (self.tried("ports", ue, cure), Ue::addresses(&context.lab, kind)) else {
                continue;
            };
            if kind == UeKind::Unregistered {
                self.say(Health::Good, "ports", format!("unregistered UEs call from {}", addresses.0));
            } else if !silent.contains(&addresses) && !self.check_registration(context, Rc::new(ue), kind).await {
                silent.push(addresses);
            }
            tokio::time::sleep(context.lab.timers.pause).await;
        }
        for (step, ue, refusal) in std::mem::take(&mut self.refusals) {
            let may_be_policy = context.history.has_normal_grant.get();
            let key =
                if may_be_policy { ". If the core serves none, declare `emergency_registration = false`" } else { "" };
            self.say(Health::Problem, step, format!("{}{key}", ue.refused(&refusal).reason()));
        }
        if let Some(psap) = psap
            && silent.is_empty()
        {
            self.check_probes(context, &psap).await;
        }
    }

    /// Says whether the P-CSCF has answered at all.
    async fn check_registration(&mut self, context: &RunContext, ue: Rc<Ue>, kind: UeKind) -> bool {
        let (lab, is_emergency) = (&context.lab, kind == UeKind::Emergency);
        let step = if is_emergency { "emergency registration" } else { "normal registration" };
        if is_emergency && lab.declared.emergency_registration == Some(false) {
            self.say(Health::Note, step, "not tried, as `emergency_registration = false` is declared");
            return true;
        }
        let response = match ue.try_register(lab.domain.as_str(), is_emergency).await {
            Ok(response) => response,
            Err(abort) => {
                self.say(Health::Problem, "P-CSCF", format!("{}: {}", abort.reason(), unreachable_hint(lab)));
                return false;
            }
        };
        if let Some(ims) = &lab.ims {
            self.say(
                Health::Good,
                "P-CSCF",
                format!("{} answers {}", ims.pcscf_for(kind), ue.endpoint.driver.local().ip()),
            );
        }
        if !response.is_success() {
            self.refusals.push((step, ue, response));
            return true;
        }
        match ue.lifetime().filter(|lifetime| !lifetime.is_zero()) {
            Some(lifetime) => {
                self.say(Health::Good, step, format!("granted for {} s, as {}", lifetime.as_secs(), ue.sip_identity()))
            }
            None => self.say(Health::Problem, step, "the 200 grants the contact no time: check the core's registrar"),
        }
        self.check_path(context, &ue, &response).await;
        if ue.must_deregister() {
            // A core that keeps it is for the cases to judge.
            let _ = ue.deregister().await;
        }
        true
    }

    /// A P-CSCF that has a name in Path is likely to have it in Record-Route too, where a call needs it.
    async fn check_path(&mut self, context: &RunContext, ue: &Ue, ok: &Message) {
        let Some(path) = ok.addresses("Path").last() else { return };
        if path.parsed().and_then(Uri::sip).is_none_or(|uri| uri.host.ip().is_some() && !uri.secure) {
            return;
        }
        match context.resolver.locate(path.uri, ue.endpoint.address.ip()).await {
            Ok(address) => self.say(Health::Good, "names", format!("{} in Path is {address}", path.uri)),
            Err(obstacle) => self.say(
                Health::Note,
                "names",
                format!("if calls are routed as Path is, they get no verdict: {obstacle}"),
            ),
        }
    }

    async fn check_probes(&mut self, context: &RunContext, psap: &Psap) {
        let wait = context.lab.timers.wait;
        let text = match context.recorder.within(wait, || (psap.probes() > 0).then_some(())).await {
            Some(()) => {
                "the core probes our PSAP by OPTIONS. A run waits for it to be taken into service, and `imsos serve \
                         psap` keeps it there in between"
                    .to_owned()
            }
            None => format!(
                "no OPTIONS came to our PSAP in {}: the core does not probe it, or does so seldom or at another address",
                humantime::format_duration(wait)
            ),
        };
        self.say(if psap.probes() > 0 { Health::Good } else { Health::Note }, "probes", text);
    }
}

/// Hands `report` each step's result as it comes. The steps that a problem makes pointless are left out.
pub async fn examine(mut lab: Lab, cases: &[Case], report: Report<'_>) {
    let mut doctor = Doctor { report, refusals: Vec::new() };
    if !doctor.check_addresses(&mut lab).await || !doctor.check_rights(&lab) {
        return;
    }
    match (&lab.ims, &lab.device) {
        (Some(ims), _) => doctor.check_core(&RunContext::new(lab.clone(), lab.target()), ims).await,
        (_, Some(device)) => doctor.check_handset(&lab, device, cases).await,
        (None, None) => {}
    }
}
