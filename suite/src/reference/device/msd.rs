//! The data that the reference handset sends in an eCall (TS 24.229 5.1.6.11.2).

use super::fault::Fault;
use super::phone::Phone;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::Msd;
use crate::sip::MessageBuilder;

impl Phone {
    pub(super) fn msd(&self) -> Msd {
        self.context.lab.subscriber.msd.clone()
    }

    pub(super) fn add_msd(&self, invite: &mut MessageBuilder) {
        let (call, domains) = (self.conditions.call, self.conditions.domains.as_ref());
        let has_ecl = domains.is_some_and(|domains| {
            if self.moved_to.borrow().is_some() {
                domains.other_rat.as_ref().is_some_and(|other| other.ecl)
            } else {
                domains.ecl
            }
        });
        match self.fault {
            _ if call != CallKind::EcallTest && !(call.is_ecall() && has_ecl) => {}
            Some(Fault::NoMsd) => {}
            Some(Fault::LongMsd) => Msd(vec![1; 141]).attach(invite),
            _ => self.msd().attach(invite),
        }
        if self.has(Fault::NoRecvInfo) {
            invite.remove("Recv-Info");
        }
    }
}
