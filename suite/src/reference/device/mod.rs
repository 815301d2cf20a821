//! The reference handset. A lab controls it by hooks like any other, which reach it over a loopback TCP port.

mod call;
mod domain;
mod fault;
mod register;
mod weakness;

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

pub use fault::Fault;
use register::Flow;
use tokio::task::JoinSet;

use super::control::{self, Control, Verb};
use super::{Mode, free_ports};
use crate::ims::access::Access;
use crate::ims::conditions::{Conditions, CsAttempt};
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::roles::{CallLeg, RunContext};
use crate::trace::Role;

/// The handset from one power-on to the next.
struct Phone {
    context: Rc<RunContext>,
    fault: Option<Fault>,
    /// The seed for the bad network at its next port.
    lossy: Cell<Option<u64>>,
    conditions: Conditions,
    normal: RefCell<Option<Rc<Flow>>>,
    emergency: RefCell<Option<Rc<Flow>>>,
    line: RefCell<Option<Rc<CallLeg>>>,
    cs_attempts: RefCell<Vec<CsAttempt>>,
    /// The access that an attempt has taken it to.
    moved_to: RefCell<Option<Access>>,
    tasks: RefCell<JoinSet<()>>,
}

impl Phone {
    fn new(lab: &Lab, fault: Option<Fault>, lossy: Option<u64>, conditions: Conditions) -> Rc<Self> {
        let (normal, emergency, line, cs_attempts, moved_to, tasks) = Default::default();
        Rc::new(Self {
            context: RunContext::new(lab.clone(), Role::Core),
            fault,
            lossy: lossy.into(),
            conditions,
            normal,
            emergency,
            line,
            cs_attempts,
            moved_to,
            tasks,
        })
    }

    fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    /// What goes wrong in a task shows on the wire, which is all that a handset tells.
    fn spawn<T>(&self, task: impl Future<Output = T> + 'static) {
        self.tasks.borrow_mut().spawn_local(async { drop(task.await) });
    }

    fn is_at_home(&self) -> bool {
        let conditions = &self.conditions;
        let is_equivalent = conditions.equivalent_home_plmns.contains(&conditions.serving_plmn);
        conditions.imsi.as_str().starts_with(&conditions.serving_plmn.to_string().replace('-', ""))
            || (is_equivalent && self.has(Fault::EquivalentIsHome))
    }

    fn emergency_pcscf(&self) -> SocketAddr {
        if self.has(Fault::WrongPcscf) { self.conditions.pcscf } else { self.conditions.emergency_pcscf }
    }
}

async fn obey(phone: &mut Rc<Phone>, verb: Verb, argument: &str) -> Result<String, String> {
    match verb {
        Verb::Prepare => {
            let conditions = serde_json::from_str(argument).map_err(|error| format!("bad conditions: {error}"))?;
            phone.tasks.borrow_mut().abort_all();
            *phone = Phone::new(&phone.context.lab, phone.fault, phone.lossy.get(), conditions);
            phone.power_on().await.map_err(|abort| abort.reason().to_owned())?;
        }
        Verb::Dial => phone.spawn(phone.clone().dial(argument.parse()?)),
        Verb::Restart => return Err("`prepare` restarts the handset".to_owned()),
        Verb::HangUp => phone.hang_up(),
        Verb::CsAttempts => {
            return Ok(phone.cs_attempts.borrow().iter().map(|attempt| format!("{attempt}\n")).collect());
        }
    }
    Ok(String::new())
}

/// Serves until it is dropped.
pub struct Device {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub control: Control,
}

impl Device {
    /// `ip` is a loopback address.
    pub fn start(ip: IpAddr, fault: Option<Fault>, version: Version, mode: Mode) -> io::Result<Self> {
        let (listener, [pcscf, emergency_pcscf]) = (control::listen(ip)?, free_ports(ip)?);
        let lab_file = mode
            .apply(include_str!("lab.toml"))
            .replace("{version}", &version.to_string())
            .replace("{pcscf}", &pcscf.to_string())
            .replace("{emergency_pcscf}", &emergency_pcscf.to_string())
            .replace("{control}", &control::hook(&listener)?);
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let mut phone = Phone::new(&lab, fault, mode.lossy, lab.ordinary_conditions(pcscf, emergency_pcscf));
        let control = Control::start(listener, async move |verb, argument| obey(&mut phone, verb, &argument).await)?;
        Ok(Self { lab_file, lab, control })
    }
}
