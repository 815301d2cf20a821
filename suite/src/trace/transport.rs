//! The protocols that carry SIP.

use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
    /// This and the next occur only in captures and logs.
    Sctp,
    #[serde(rename = "ws")]
    WebSocket,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Sctp => "SCTP",
            Self::WebSocket => "WS",
        })
    }
}

impl Transport {
    /// The transport that has this name in a Via, of the two that imsos sends over.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp].into_iter().find(|transport| transport.to_string().eq_ignore_ascii_case(name))
    }

    /// Whether it repeats lost bytes by itself, so that a transaction does not (RFC 3261 17.1.1.2).
    pub fn is_reliable(self) -> bool {
        match self {
            Self::Udp => false,
            Self::Tcp | Self::Sctp | Self::WebSocket => true,
        }
    }
}
