//! `serve`, and what it shares with `demo`: a reference target, and the signals that end a command.

use std::io;
use std::net::Ipv4Addr;

use super::{Failure, print, select, warn};
use crate::reference::ims::{Core, Fault};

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

pub fn start_core(fault: Option<Fault>) -> Result<Core, Failure> {
    Core::start(Ipv4Addr::LOCALHOST.into(), fault)
        .map_err(|error| Failure::no_verdict(format!("the reference IMS cannot start: {error}")))
}

pub async fn ims(fault: Option<&str>) -> Result<(), Failure> {
    let (interrupt, core) = (interrupt()?, start_core(select::fault(fault)?)?);
    print(&core.lab_file);
    warn(format!("The reference IMS serves on {} until Ctrl-C.", core.lab.ims.pcscf.0));
    interrupt.await;
    Ok(())
}
