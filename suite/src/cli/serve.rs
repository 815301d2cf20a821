//! `serve`, and what it shares with `demo`: a reference target, and the signals that end a command.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use super::{Behaviour, Failure, print, select, warn};
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::reference::control::{self, Verb};
use crate::reference::{Mode, device, ims};
use crate::trace::Role;

/// Resolves at Ctrl-C, SIGTERM or SIGHUP. From this call on, none of them kills the process.
#[cfg(unix)]
pub fn interrupt() -> Result<impl Future<Output = ()>, Failure> {
    use tokio::signal::unix::{SignalKind, signal};
    let listen = |kind| {
        signal(kind).map_err(|error: io::Error| Failure::no_verdict(format!("cannot watch for signals: {error}")))
    };
    let (mut int, mut term, mut hup) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?, listen(SignalKind::hangup())?);
    Ok(async move {
        tokio::select! { _ = int.recv() => {}, _ = term.recv() => {}, _ = hup.recv() => {} }
    })
}

#[cfg(not(unix))]
pub fn interrupt() -> Result<impl Future<Output = ()>, Failure> {
    Ok(async {
        let _: io::Result<()> = tokio::signal::ctrl_c().await;
    })
}

/// A reference target, serving until it is dropped.
pub enum Reference {
    Ims(ims::Core),
    Device(device::Device),
}

impl Reference {
    /// A fault or a habit of the other kind of target is left out.
    pub fn start(target: Role, behaviour: &Behaviour, version: Version, mode: Mode) -> Result<Self, Failure> {
        let (ip, fault, habit) = (Ipv4Addr::LOCALHOST.into(), behaviour.fault.as_deref(), behaviour.habit.as_deref());
        let started = match target {
            Role::Ue => {
                let (fault, habit) = (fault.and_then(device::Fault::named), habit.and_then(device::Habit::named));
                device::Device::start(ip, device::Conduct { fault, habit }, version, mode).map(Self::Device)
            }
            _ => {
                let (fault, habit) = (fault.and_then(ims::Fault::named), habit.and_then(ims::Habit::named));
                ims::Core::start(ip, ims::Conduct { fault, habit }, mode).map(Self::Ims)
            }
        };
        started.map_err(|error| Failure::no_verdict(format!("the reference target cannot start: {error}")))
    }

    pub fn lab(&self) -> &Lab {
        match self {
            Self::Ims(core) => &core.lab,
            Self::Device(device) => &device.lab,
        }
    }
}

pub async fn serve(target: Role, behaviour: &Behaviour, version: Version, mode: Mode) -> Result<(), Failure> {
    select::check_behaviour(behaviour, &[target])?;
    let (interrupt, reference) = (interrupt()?, Reference::start(target, behaviour, version, mode)?);
    let (lab_file, what) = match &reference {
        Reference::Ims(core) => (&core.lab_file, format!("IMS serves on {}", core.address)),
        Reference::Device(device) => {
            (&device.lab_file, format!("handset takes its hooks' commands on {}", device.control.address))
        }
    };
    print(lab_file);
    warn(format!("The reference {what} until Ctrl-C."));
    interrupt.await;
    Ok(())
}

/// One hook of a reference target.
pub fn control(address: SocketAddr, verb: Verb, number: Option<String>) -> Result<(), Failure> {
    let argument =
        if let Verb::Prepare = verb { io::read_to_string(io::stdin()) } else { Ok(number.unwrap_or_default()) };
    let answer = argument.and_then(|argument| control::send(address, verb, &argument));
    answer.map(print).map_err(|error| Failure::no_verdict(format!("the reference target at {address}: {error}")))
}
