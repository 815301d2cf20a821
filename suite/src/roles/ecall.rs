//! What the two ends of an eCall do beyond an ordinary call (RFC 8147 clause 6).

use super::{CallLeg, FlowResult};
use crate::ims::ecall::{Control, MSD_TYPE, Msd};
use crate::sip::MessageBuilder;
use crate::stack::Session;

fn has_info(session: &Session) -> bool {
    session.has_received("INFO")
}

impl CallLeg {
    /// The PSAP's final response, with the acknowledgement of the MSD if the INVITE has one.
    pub fn respond_with_receipt(&self, status: u16) {
        let id = self.invite().part(MSD_TYPE).and_then(|msd| msd.id()).map(str::to_owned);
        self.act(|session, ua| {
            session.respond(ua, status, |response| id.into_iter().for_each(|id| Control::Received(id).attach(response)))
        });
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
