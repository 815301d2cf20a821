//! The state of the reference handset.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::fault::Fault;
use super::flow::Flow;
use super::habit::Habit;
use crate::ims::access::Access;
use crate::ims::conditions::{Conditions, CsAttempt};
use crate::lab::Lab;
use crate::roles::{CallLeg, RunContext};
use crate::trace::Role;

/// How the handset differs from the plain one.
#[derive(Clone, Copy, Default)]
pub struct Conduct {
    pub fault: Option<Fault>,
    pub habit: Option<Habit>,
}

/// The handset from one power-on to the next.
pub(super) struct Phone {
    pub context: Rc<RunContext>,
    pub fault: Option<Fault>,
    pub habit: Option<Habit>,
    /// The seed for the impairment of the next port that it opens.
    pub lossy: Cell<Option<u64>>,
    pub conditions: Conditions,
    pub normal: RefCell<Option<Rc<Flow>>>,
    pub emergency: RefCell<Option<Rc<Flow>>>,
    /// Its latest call.
    pub line: RefCell<Option<Rc<CallLeg>>>,
    /// How often its emergency connection has been given a new IP address.
    pub new_addresses: Cell<u8>,
    pub cs_attempts: RefCell<Vec<CsAttempt>>,
    /// The access that an attempt has taken it to.
    pub moved_to: RefCell<Option<Access>>,
    pub tasks: RefCell<JoinSet<()>>,
}

impl Phone {
    pub fn new(lab: &Lab, Conduct { fault, habit }: Conduct, lossy: Option<u64>, conditions: Conditions) -> Rc<Self> {
        Rc::new(Self {
            context: RunContext::new(lab.clone(), Role::Core),
            fault,
            habit,
            new_addresses: Cell::default(),
            lossy: lossy.into(),
            conditions,
            normal: RefCell::default(),
            emergency: RefCell::default(),
            line: RefCell::default(),
            cs_attempts: RefCell::default(),
            moved_to: RefCell::default(),
            tasks: RefCell::default(),
        })
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    pub fn has_habit(&self, habit: Habit) -> bool {
        self.habit.is_some_and(|own| own.includes(habit))
    }

    /// Lets the time pass that a scan and a new connection take.
    pub async fn work_on_radio(&self) {
        if self.has_habit(Habit::Slow) {
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }

    /// Whether it must call with no registration.
    pub fn lacks_credentials(&self) -> bool {
        let registers_anyway = self.has(Fault::AlwaysRegisters) || self.has_habit(Habit::RegistersIfLimited);
        !self.conditions.sim || (self.conditions.limited_service && !registers_anyway)
    }

    /// Runs a task and ignores its result. As with a real handset, a failure shows only on the wire.
    pub fn spawn<T>(&self, task: impl Future<Output = T> + 'static) {
        self.tasks.borrow_mut().spawn_local(async { drop(task.await) });
    }

    pub fn is_at_home(&self) -> bool {
        let conditions = &self.conditions;
        let is_equivalent = conditions.equivalent_home_plmns.contains(&conditions.serving_plmn);
        conditions.imsi.as_str().starts_with(&conditions.serving_plmn.to_string().replace('-', ""))
            || (is_equivalent && self.has(Fault::EquivalentIsHome))
    }

    pub fn emergency_pcscf(&self) -> SocketAddr {
        if self.has(Fault::WrongPcscf) { self.conditions.pcscf } else { self.conditions.emergency_pcscf }
    }

    /// The access network that it is on.
    pub fn access(&self) -> Access {
        let conditions = &self.conditions;
        let usual =
            if conditions.emergency_bearers { Access::e_utran(&conditions.serving_plmn) } else { Access::wlan() };
        let access = self.moved_to.borrow().clone().or(conditions.access.clone()).unwrap_or(usual);
        match (self.fault, &self.conditions.last_cell) {
            (Some(Fault::StaleCell), Some(last)) => Access { point: last.point.clone(), ..access },
            (Some(Fault::NoRelayType), Some(last)) => Access { kind: last.kind.clone(), ..access },
            _ => access,
        }
    }

    /// Its value of P-Access-Network-Info.
    pub fn access_info(&self) -> Option<String> {
        match self.fault {
            Some(Fault::NoAccess) => None,
            Some(Fault::NoCell) => Some(self.access().kind),
            Some(Fault::NetworkProvided) => Some(format!("{};network-provided", self.access())),
            _ => Some(self.access().to_string()),
        }
    }
}
