//! The built-in targets, with named faults and habits. They use nothing of the rules or the cases.

pub mod control;
pub mod device;
pub mod ims;
mod mode;

pub use mode::{Mode, Security};

use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::stack::Sockets;

/// Ports that are free now, and lie below those that the system hands out by itself.
fn free_ports<const N: usize>(ip: IpAddr) -> io::Result<[SocketAddr; N]> {
    let held: Vec<_> = (0..1000)
        .filter_map(|_| Sockets::bind(SocketAddr::new(ip, fastrand::u16(10_000..32_000)), |_| true).ok())
        .take(N)
        .collect();
    let addresses: Vec<_> = held.iter().map(|sockets| sockets.local).collect();
    addresses.try_into().map_err(|_| io::Error::other("no port is free"))
}

/// Declares the faults or the habits of one reference target: a variant, its name and what it does.
macro_rules! behaviours {
    ($kind:ident: $($variant:ident $name:literal $effect:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $(#[doc = $effect] $variant,)*
        }

        impl $kind {
            /// Each with its name and its effect.
            pub const ALL: &[(Self, &str, &str)] = &[$((Self::$variant, $name, $effect),)*];

            pub fn named(name: &str) -> Option<Self> {
                Self::ALL.iter().find(|(_, known, _)| known.eq_ignore_ascii_case(name)).map(|(own, ..)| *own)
            }
        }
    };
}
use behaviours;

/// The lab of a reference target that is not running.
#[cfg(any(test, feature = "fuzzing"))]
pub fn example(target: crate::trace::Role) -> crate::lab::Lab {
    let template =
        if target == crate::trace::Role::Ue { include_str!("device/lab.toml") } else { include_str!("ims/lab.toml") };
    let text = Mode::default()
        .apply(template)
        .replace("{control}", "'true'")
        .replace("{version}", "5gs")
        .replace("{emergency_pcscf}", "127.0.0.2");
    let text =
        ["{core}", "{eatf}", "{psap}", "{pcscf}"].iter().fold(text, |text, name| text.replace(name, "127.0.0.1"));
    crate::lab::Lab::parse(&text).expect("the reference's own lab file")
}
