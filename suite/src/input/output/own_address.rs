//! Finds the address of a node whose log names only the far end of each message.
//!
//! The top Via of a request that the node sends, and of a response that it receives, is its own. A server's log begins
//! with a request that it receives, so messages wait here until such a Via has come.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use hashlink::LruCache;

use crate::input::CapturedMessage;
use crate::input::parties::sent_by;
use crate::sip::Message;
use crate::trace::Entry;

const MAX_WAITING: usize = 64;
const MAX_FAR_ENDS: usize = 10_000;

/// Which way a message went, as the logging node saw it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Direction {
    pub is_sent: bool,
    /// `None` if the log does not name it.
    pub far_end: Option<SocketAddr>,
}

pub struct OwnAddress {
    /// The address that the node has used with each far host. A border element has one for each side.
    by_far_host: LruCache<Option<IpAddr>, SocketAddr>,
    latest: Option<SocketAddr>,
    waiting: VecDeque<(CapturedMessage, Option<Direction>)>,
}

impl Default for OwnAddress {
    fn default() -> Self {
        Self { by_far_host: LruCache::new(MAX_FAR_ENDS), latest: None, waiting: VecDeque::new() }
    }
}

/// The address that a received request is meant for. It is less sure than a Via: a NAT may stand between.
fn addressee(request: &Message) -> Option<SocketAddr> {
    match request.address("Route") {
        Some(route) => route.socket(),
        None => request.request_uri()?.sip()?.host.socket(),
    }
}

impl OwnAddress {
    pub fn add(
        &mut self,
        captured: CapturedMessage,
        direction: Option<Direction>,
        show: &mut dyn FnMut(CapturedMessage),
    ) {
        if direction.is_none() && self.waiting.is_empty() {
            return show(captured);
        }
        let message = &captured.message;
        let own = direction.filter(|direction| direction.is_sent == message.method().is_some()).and(sent_by(message));
        if let (Some(direction), Some(own)) = (direction, own)
            && direction.far_end != Some(own)
        {
            self.by_far_host.insert(direction.far_end.map(|far| far.ip()), own);
            self.latest = Some(own);
        }
        self.waiting.push_back((captured, direction));
        if self.latest.is_some() || self.waiting.len() > MAX_WAITING {
            self.release_all(show);
        }
    }

    pub fn release_all(&mut self, show: &mut dyn FnMut(CapturedMessage)) {
        while let Some((mut captured, direction)) = self.waiting.pop_front() {
            if let Some(direction) = direction {
                let own = self.own_end(direction, &captured.message);
                let far = direction.far_end.unwrap_or(Entry::UNNAMED);
                let is_far_named = direction.far_end.is_some();
                if own != far {
                    captured.ends = Some(if direction.is_sent { [own, far] } else { [far, own] });
                    captured.is_named = if direction.is_sent { [false, is_far_named] } else { [is_far_named, false] };
                }
            }
            show(captured);
        }
    }

    fn own_end(&mut self, direction: Direction, message: &Message) -> SocketAddr {
        let far_host = direction.far_end.map(|far| far.ip());
        let is_not_far = |own: &SocketAddr| Some(*own) != direction.far_end;
        if let Some(own) = self.by_far_host.get(&far_host).copied().filter(is_not_far) {
            return own;
        }
        let addressee = if direction.is_sent { None } else { addressee(message).filter(is_not_far) };
        let Some(own) = self.latest.filter(is_not_far).or(addressee) else { return Entry::UNNAMED };
        self.by_far_host.insert(far_host, own);
        own
    }
}
