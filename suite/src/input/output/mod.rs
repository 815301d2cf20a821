//! Where every reader puts what it finds. From here the messages go on in the order of the file.

mod copies;
mod own_address;

use copies::Copies;
pub use own_address::Direction;
use own_address::OwnAddress;

use super::CapturedMessage;
use super::captured::{Ends, Stamp};
use super::esp::Associations;
use super::loss::{Loss, Losses};
use crate::ims::aka::Keys;
use crate::ims::ecall::MSD_TYPE;
use crate::sip::Message;
use crate::trace::Transport;

pub struct Output<'a> {
    pub losses: Losses,
    /// The security associations that the messages so far have set up.
    pub associations: Associations,
    own_address: OwnAddress,
    copies: Copies,
    sink: &'a mut dyn FnMut(CapturedMessage),
}

impl<'a> Output<'a> {
    pub fn new(keys: Option<Keys>, sink: &'a mut dyn FnMut(CapturedMessage)) -> Self {
        Self {
            losses: Losses::default(),
            associations: Associations::new(keys),
            own_address: OwnAddress::default(),
            copies: Copies::default(),
            sink,
        }
    }

    /// Takes a message from a packet.
    pub fn show(&mut self, stamp: Stamp, ends: Ends, transport: Transport, message: Message, is_cut: bool) {
        if is_cut {
            self.losses.count(Loss::Cut, stamp.place);
        }
        let captured = CapturedMessage { is_cut, ..CapturedMessage::new(stamp, ends, transport, message) };
        if captured.ends.is_none() {
            self.losses.count(Loss::Addresses, stamp.place);
        }
        self.associations.learn(&captured);
        self.copies.add(captured, stamp.is_copy, &mut |captured| self.own_address.add(captured, None, self.sink));
    }

    /// Takes a message from a log. One with a direction gets its addresses from that.
    pub fn show_logged(&mut self, captured: CapturedMessage, direction: Option<Direction>) {
        let direction = direction.filter(|_| captured.ends.is_none());
        if captured.ends.is_none() && direction.is_none() {
            self.losses.count(Loss::Addresses, captured.place);
        }
        self.own_address.add(captured, direction, self.sink);
    }

    /// Takes a message that has been put together again from text, with what it is known to have lost there.
    pub fn show_restored(&mut self, captured: CapturedMessage, loss: Option<Loss>, direction: Option<Direction>) {
        let is_cut = loss.is_some_and(Loss::may_hide_sip);
        if let Some(loss) = loss {
            self.losses.count(loss, captured.place);
        }
        if !is_cut && captured.message.part(MSD_TYPE).is_some() {
            self.losses.count(Loss::Msd, captured.place);
        }
        self.show_logged(CapturedMessage { is_cut, is_restored: true, ..captured }, direction);
    }

    pub fn finish(mut self) -> Losses {
        self.copies.release_all(&mut |captured| self.own_address.add(captured, None, self.sink));
        self.own_address.release_all(self.sink);
        self.losses
    }
}
