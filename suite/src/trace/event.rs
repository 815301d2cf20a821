//! What happens outside SIP.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Deviation, Role};
use crate::ims::Digits;
use crate::ims::conditions::{Conditions, CsAttempt};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub at: Duration,
    /// The index of the next message.
    pub before: usize,
    pub what: EventKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Prepared(Box<Conditions>),
    /// The `dial` hook starts.
    Dialling(Digits),
    /// It has ended well.
    Dialled,
    /// All that has been tried in the CS domain since the conditions were set.
    CsAttempts(Vec<CsAttempt>),
    /// A role of ours does this from now on, to see how the target takes it.
    Provoking(Deviation),
    /// A role could not do what the target asked of it, so nothing from here on is judged.
    Obstacle(String),
    /// The next REGISTER has a contact that the core has never seen.
    NewContact,
    Keyed(Keyed),
    /// The handset is told to hang up.
    HangingUp,
    /// The bench begins to make this change.
    Changing(Change),
    /// It has made it.
    Changed(Change),
    /// The network has listened for the handset's voice.
    Listened(Listened),
    /// A keep-alive has come from this address of the handset's.
    KeepAlive(SocketAddr),
    /// The handset has closed its TCP connection from this address.
    ConnectionClosed(SocketAddr),
}

/// What the `change` hook does to a handset in the middle of a case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Its emergency connection gets another IP address.
    Address,
    /// It moves to another cell.
    Cell,
}

/// What has come to the network's voice ports.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listened {
    pub call_id: String,
    pub packets: usize,
    /// Why the bench may have kept the voice from arriving.
    pub doubt: Option<String>,
}

impl Listened {
    /// So many RTP packets are a stream. One or two may only be meant to open a firewall.
    pub const ENOUGH: usize = 3;
}

/// What goes from one end of a call to the other beside the voice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    /// Real-time text.
    Text,
    /// DTMF.
    Digits,
}

/// What one end has sent in RTP, and what the other has made of all that came to it meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyed {
    pub medium: Medium,
    pub from: Role,
    pub to: Role,
    pub sent: String,
    pub received: String,
}

impl Keyed {
    /// What does not arrive is keyed in again, so a part of an earlier try may stand before it.
    pub fn has_arrived(&self) -> bool {
        self.received.ends_with(&self.sent)
    }

    /// As a person types it on a phone: in any letter case, with backspaces, and with more before and after it.
    pub fn is_within(&self) -> bool {
        let mut shown = String::new();
        for character in self.received.chars() {
            if character == '\u{8}' {
                shown.pop();
            } else {
                shown.push(character);
            }
        }
        shown.to_lowercase().contains(&self.sent.to_lowercase())
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Prepared(_) => f.write_str("the conditions are set"),
            Self::Dialling(number) => write!(f, "{number} is dialled"),
            Self::Provoking(deviation) => write!(f, "on purpose, imsos {}", deviation.effect()),
            Self::Obstacle(obstacle) => f.write_str(obstacle),
            Self::NewContact => f.write_str("the UE takes a new contact"),
            Self::Keyed(Keyed { medium, from, to, sent, received }) => {
                let verb = if *medium == Medium::Text { "types" } else { "presses" };
                write!(f, "the {from} {verb} {sent:?}, and the {to} gets {received:?}")
            }
            Self::HangingUp => f.write_str("the handset is told to hang up"),
            Self::Changing(Change::Address) => f.write_str("the handset is given a new IP address"),
            Self::Changing(Change::Cell) => f.write_str("the handset is moved to another cell"),
            Self::Changed(_) => f.write_str("that is done"),
            Self::Listened(listened) => write!(f, "{} RTP packets have come from the handset", listened.packets),
            Self::KeepAlive(from) => write!(f, "a keep-alive comes from {from}"),
            Self::ConnectionClosed(from) => write!(f, "the TCP connection from {from} is closed"),
            Self::Dialled => f.write_str("dialling is done"),
            Self::CsAttempts(attempts) if attempts.is_empty() => f.write_str("in CS so far: nothing"),
            Self::CsAttempts(attempts) => {
                write!(f, "in CS so far: {}", Vec::from_iter(attempts.iter().map(CsAttempt::to_string)).join(", "))
            }
        }
    }
}
