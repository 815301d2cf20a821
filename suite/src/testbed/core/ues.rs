//! The UEs of a case, and their registrations.

use std::rc::Rc;

use super::CoreTestbed;
use crate::ims::Imei;
use crate::lab::UeKind;
use crate::roles::{Abort, FlowResult, Ue};

impl CoreTestbed {
    /// Takes a UE into the testbed, which ends its calls and its registration in the end.
    pub fn keep(&self, kind: UeKind, ue: Ue) -> Rc<Ue> {
        let ue = Rc::new(ue);
        self.ues.borrow_mut().push_back(ue.clone());
        self.latest_kind.set(kind);
        ue
    }

    /// A UE on a fresh port, with no registration yet.
    pub fn new_ue(&self, kind: UeKind, imei: Imei) -> FlowResult<Rc<Ue>> {
        Ok(self.keep(kind, Ue::open(&self.context, kind, imei)?))
    }

    pub fn anonymous_ue(&self) -> FlowResult<Rc<Ue>> {
        self.new_ue(UeKind::Unregistered, self.lab().subscriber.imei)
    }

    /// A UE with a normal registration.
    pub async fn registered_ue(&self) -> FlowResult<Rc<Ue>> {
        let ue = self.new_ue(UeKind::Normal, self.lab().subscriber.imei)?;
        ue.register(false).await?;
        ue.watch_registration();
        Ok(ue)
    }

    /// The UE that makes a subscriber's emergency registrations, with none yet. It has the same contact in each case,
    /// as no emergency contact can be removed. Subscriber 0 is the lab's own.
    fn usual_ue(&self, subscriber: u32) -> FlowResult<Rc<Ue>> {
        let ue = match self.usual_ues.borrow().get(&subscriber) {
            Some(earlier) => earlier.restarted(),
            None if subscriber == 0 => Ue::open_on_usual_port(&self.context, self.lab().subscriber.imei)?,
            None => {
                let context = self.context.for_lab(self.lab().of_subscriber(subscriber).map_err(Abort::StopRun)?);
                Ue::open_on_usual_port(&context, self.lab().subscriber.imei.sibling(subscriber))?
            }
        };
        let ue = self.keep(UeKind::Emergency, ue);
        self.usual_ues.borrow_mut().insert(subscriber, ue.clone());
        Ok(ue)
    }

    /// The lab's subscriber before an emergency registration, for a case that shapes that itself.
    pub fn ue_for_emergency(&self) -> FlowResult<Rc<Ue>> {
        self.usual_ue(0)
    }

    /// The lab's subscriber on another emergency contact than usual.
    pub fn ue_on_second_contact(&self) -> FlowResult<Rc<Ue>> {
        Ok(self.keep(UeKind::Emergency, Ue::open_on_second_port(&self.context, self.lab().subscriber.imei)?))
    }

    /// The next subscriber of the lab's range, before an emergency registration.
    pub fn second_subscriber(&self) -> FlowResult<Rc<Ue>> {
        if self.lab().subscriber.count < 2 {
            return Err(Abort::NotApplicable("a second subscriber needs `count = 2` under [subscriber]".to_owned()));
        }
        self.usual_ue(1)
    }

    /// A UE with an emergency registration.
    pub async fn emergency_ue(&self) -> FlowResult<Rc<Ue>> {
        self.require_emergency_registration()?;
        self.register_for_emergency(self.ue_for_emergency()?).await
    }

    /// A second handset. It calls anonymously where it may, and otherwise as the next subscriber: a second emergency
    /// registration of the first would replace the one whose call is up (TS 24.229 5.4.8.2).
    pub async fn other_ue(&self) -> FlowResult<Rc<Ue>> {
        let lab = self.lab();
        if lab.declared.anonymous_calls != Some(false) && !lab.declared.pcrf_checks_imei {
            return self.new_ue(UeKind::Unregistered, lab.subscriber.imei.sibling(1));
        }
        if lab.subscriber.count < 2 {
            return Err(Abort::NotApplicable(
                "a second caller needs anonymous calls, or `count = 2` under [subscriber]".to_owned(),
            ));
        }
        let ue = self.usual_ue(1)?;
        ue.register(true).await?;
        Ok(ue)
    }

    /// Whether the lab's word and the run so far leave that open.
    pub fn serves_emergency_registration(&self) -> bool {
        self.lab().declared.emergency_registration != Some(false) && self.refusal.borrow().is_none()
    }

    /// Ends a case that needs an emergency registration, if there is none to be had. Where the lab demands one, each
    /// case asks again, and fails by the refusal.
    pub fn require_emergency_registration(&self) -> FlowResult {
        match (self.lab().declared.emergency_registration, &*self.refusal.borrow()) {
            (Some(false), _) => Err(Abort::NotApplicable("`emergency_registration = false` is declared".to_owned())),
            (None, Some(refusal)) => Err(Abort::Unexpected(refusal.clone())),
            _ => Ok(()),
        }
    }

    pub async fn register_for_emergency(&self, ue: Rc<Ue>) -> FlowResult<Rc<Ue>> {
        self.require_emergency_registration()?;
        let response = ue.try_register(self.lab().domain.as_str(), true).await?;
        if response.is_success() {
            self.refusal.take();
            return Ok(ue);
        }
        let may_be_policy = matches!(response.status(), Some(380 | 403 | 420));
        let is_demanded = self.lab().declared.emergency_registration == Some(true);
        if self.context.history.has_emergency_grant.get() || !(may_be_policy || is_demanded) {
            return Err(ue.refused(&response));
        }
        // It is policy if the same credentials are good for a normal registration.
        self.registered_ue().await?;
        let refusal = format!(
            "the core refuses emergency registration with {}, and grants a normal one. If it serves none, declare \
             `emergency_registration = false`. If the emergency connection has its own addresses, set `ue_emergency` \
             under [listen] and `emergency_pcscf` under [ims]",
            response.summary()
        );
        self.refusal.replace(Some(refusal.clone()));
        Err(Abort::Unexpected(refusal))
    }
}
