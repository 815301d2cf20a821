//! The state of the reference handset.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use tokio::task::JoinSet;

use super::fault::Fault;
use super::flow::Flow;
use crate::ims::access::Access;
use crate::ims::conditions::{Conditions, CsAttempt};
use crate::lab::Lab;
use crate::roles::{CallLeg, RunContext};
use crate::trace::Role;

/// The handset from one power-on to the next.
pub(super) struct Phone {
    pub context: Rc<RunContext>,
    pub fault: Option<Fault>,
    /// The seed for the impairment of the next port that it opens.
    pub lossy: Cell<Option<u64>>,
    pub conditions: Conditions,
    pub normal: RefCell<Option<Rc<Flow>>>,
    pub emergency: RefCell<Option<Rc<Flow>>>,
    pub line: RefCell<Option<Rc<CallLeg>>>,
    pub cs_attempts: RefCell<Vec<CsAttempt>>,
    /// The access that an attempt has taken it to.
    pub moved_to: RefCell<Option<Access>>,
    pub tasks: RefCell<JoinSet<()>>,
}

impl Phone {
    pub fn new(lab: &Lab, fault: Option<Fault>, lossy: Option<u64>, conditions: Conditions) -> Rc<Self> {
        Rc::new(Self {
            context: RunContext::new(lab.clone(), Role::Core),
            fault,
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
        let access = self
            .moved_to
            .borrow()
            .clone()
            .or(self.conditions.access.clone())
            .unwrap_or_else(|| Access::e_utran(&self.conditions.serving_plmn));
        match (self.fault, &self.conditions.last_cell) {
            (Some(Fault::StaleCell), Some(last)) => Access { point: last.point.clone(), ..access },
            (Some(Fault::NoRelayType), Some(last)) => Access { kind: last.kind.clone(), ..access },
            _ => access,
        }
    }
}
