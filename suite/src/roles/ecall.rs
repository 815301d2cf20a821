//! What the two ends of an eCall do beyond an ordinary call (RFC 8147 clause 6).

use super::{CallLeg, FlowResult};
use crate::ims::ecall::{Control, MSD_TYPE, Msd};
use crate::sip::MessageBuilder;
use crate::stack::Session;

fn has_info(session: &Session) -> bool {
    session.has_received("INFO")
}

impl CallLeg {
    /// The acknowledgement of the MSD in the INVITE, if that has one.
    pub fn receipt(&self) -> Option<Control> {
        self.invite().part(MSD_TYPE)?.id().map(|id| Control::Received(id.to_owned()))
    }

    fn send_info(&self, edit: impl FnOnce(&mut MessageBuilder)) {
        self.act(|session, ua| session.send(ua, "INFO", edit));
    }

    /// The PSAP asks for a new MSD, and waits for the vehicle's INFO.
    pub async fn request_msd(&self) -> FlowResult {
        self.send_info(|info| Control::SendData.attach(info));
        self.expect("INFO", has_info).await
    }

    /// The vehicle waits for that request, and sends the MSD.
    pub async fn supply_msd(&self, msd: &Msd) -> FlowResult {
        self.expect("INFO", has_info).await?;
        self.send_info(|info| msd.attach(info));
        Ok(())
    }
}
