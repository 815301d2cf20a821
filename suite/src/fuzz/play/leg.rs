//! One role's end of an input's call, or a request of its own. It is given up when it is dropped.

use std::rc::Rc;

use crate::roles::{CallLeg, Endpoint};
use crate::stack::{Handle, Session, UaCore};

pub struct Leg {
    pub endpoint: Rc<Endpoint>,
    pub handle: Handle,
    /// Holds the voice ports, where the call has some of its own.
    _line: Option<CallLeg>,
}

impl Leg {
    pub fn new(endpoint: &Rc<Endpoint>, handle: Handle) -> Self {
        Self { endpoint: endpoint.clone(), handle, _line: None }
    }

    /// `None` once the session is gone.
    pub fn read<T>(&self, reader: impl FnOnce(&Session) -> T) -> Option<T> {
        self.endpoint.driver.get().session(self.handle).map(reader)
    }

    pub fn has(&self, condition: impl FnOnce(&Session) -> bool) -> bool {
        self.read(condition).unwrap_or(false)
    }

    pub fn act(&self, action: impl FnOnce(&mut Session, &mut UaCore)) {
        self.endpoint.driver.act(|agent| agent.act(self.handle, action));
    }

    /// The status of the final response to the INVITE.
    pub fn outcome(&self) -> Option<u16> {
        self.read(|session| session.outcome()?.status()).flatten()
    }

    /// Whether a response to the INVITE has made a dialog.
    pub fn has_dialog(&self) -> bool {
        self.has(|session| session.responses.iter().any(|response| matches!(response.status(), Some(101..300))))
    }
}

impl From<CallLeg> for Leg {
    fn from(line: CallLeg) -> Self {
        Self { endpoint: line.endpoint.clone(), handle: line.handle, _line: Some(line) }
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        self.endpoint.driver.act(|agent| agent.abandon(self.handle));
    }
}
