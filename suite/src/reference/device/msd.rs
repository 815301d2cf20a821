//! The data that the reference handset sends in an eCall (TS 24.229 5.1.6.11.2).

use super::fault::Fault;
use super::phone::Phone;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::{MAX_MSD, Msd};
use crate::ims::msd::Trigger;
use crate::sip::MessageBuilder;

impl Phone {
    /// The MSD that answers the PSAP's request for a new one.
    pub(super) fn msd(&self) -> Msd {
        self.msd_with_id(Msd::UPDATE)
    }

    fn msd_with_id(&self, message_id: u8) -> Msd {
        let call = self.conditions.call;
        let trigger = Trigger { is_automatic: call == CallKind::EcallAutomatic, is_test: call == CallKind::EcallTest };
        match self.fault {
            Some(Fault::GarbledMsd) => {
                // As a stack does that takes the MSD for a C string.
                let Msd(whole) = Msd::sample(trigger, message_id);
                Msd(whole.into_iter().take_while(|byte| *byte != 0).collect())
            }
            Some(Fault::WrongTrigger) => {
                Msd::sample(Trigger { is_automatic: !trigger.is_automatic, ..trigger }, message_id)
            }
            Some(Fault::NoTestBit) => Msd::sample(Trigger { is_test: false, ..trigger }, message_id),
            _ => self.context.lab.subscriber.msd(trigger, message_id),
        }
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
            Some(Fault::LongMsd) => {
                let mut padded = self.msd_with_id(Msd::FIRST);
                padded.0.resize(MAX_MSD + 1, 0);
                padded.attach(invite);
            }
            _ => self.msd_with_id(Msd::FIRST).attach(invite),
        }
        if self.has(Fault::NoRecvInfo) {
            invite.remove("Recv-Info");
        }
    }
}
