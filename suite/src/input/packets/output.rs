//! Where the layers of a capture put what they find.

use std::net::SocketAddr;

use super::Stamp;
use crate::input::CapturedMessage;
use crate::input::captured::size_of_message;
use crate::input::loss::{Loss, Losses};
use crate::sip::Message;
use crate::trace::Transport;

pub struct Output<'a> {
    pub sink: &'a mut dyn FnMut(CapturedMessage),
    pub losses: Losses,
}

impl Output<'_> {
    pub fn show(&mut self, stamp: Stamp, ends: [SocketAddr; 2], transport: Transport, message: Message, is_cut: bool) {
        let Stamp { place, time, spi } = stamp;
        if is_cut {
            self.losses.count(Loss::Cut, place);
        }
        (self.sink)(CapturedMessage {
            size: size_of_message(&message),
            place,
            time,
            ends: Some(ends),
            transport,
            spi,
            message,
            is_cut,
            is_restored: false,
        });
    }
}
