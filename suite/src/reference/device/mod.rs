//! The reference handset. A lab controls it by hooks like any other, which reach it over a loopback TCP port.

mod call;
mod control;
mod fault;
mod register;

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

pub use control::{Verb, send};
pub use fault::Fault;
use register::Flow;
use tokio::task::{AbortHandle, JoinSet};

use super::free_ports;
use crate::ims::conditions::{Conditions, CsAttempt};
use crate::lab::Lab;
use crate::roles::{Line, Site};
use crate::trace::Party;

/// The handset from one power-on to the next.
struct Phone {
    site: Rc<Site>,
    fault: Option<Fault>,
    conditions: Conditions,
    normal: RefCell<Option<Rc<Flow>>>,
    emergency: RefCell<Option<Rc<Flow>>>,
    line: RefCell<Option<Rc<Line>>>,
    cs_attempts: RefCell<Vec<CsAttempt>>,
    tasks: RefCell<JoinSet<()>>,
}

impl Phone {
    fn new(lab: &Lab, fault: Option<Fault>, conditions: Conditions) -> Rc<Self> {
        let (normal, emergency, line, cs_attempts, tasks) = Default::default();
        Rc::new(Self {
            site: Site::new(lab.clone(), Party::Core),
            fault,
            conditions,
            normal,
            emergency,
            line,
            cs_attempts,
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

/// Serves until it is dropped.
pub struct Device {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub control: SocketAddr,
    task: AbortHandle,
}

impl Device {
    /// `ip` is a loopback address. The hooks run this program again.
    pub fn start(ip: IpAddr, fault: Option<Fault>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind((ip, 0))?;
        listener.set_nonblocking(true)?;
        let (control, [pcscf, emergency_pcscf]) = (listener.local_addr()?, free_ports(ip)?);
        let program = toml::Value::from(std::env::current_exe()?.to_string_lossy().into_owned());
        let lab_file = include_str!("lab.toml")
            .replace("{pcscf}", &pcscf.to_string())
            .replace("{emergency_pcscf}", &emergency_pcscf.to_string())
            .replace("{control}", &format!("{program}, \"control\", \"{control}\""));
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let phone = Phone::new(&lab, fault, lab.ordinary_conditions(pcscf, emergency_pcscf));
        let task = tokio::task::spawn_local(control::serve(tokio::net::TcpListener::from_std(listener)?, phone))
            .abort_handle();
        Ok(Self { lab_file, lab, control, task })
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.task.abort();
    }
}
