//! Starts the handset, and carries out the commands that reach its control port.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use super::fault::Fault;
use super::phone::Phone;
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::reference::control::{self, Control, Verb};
use crate::reference::mode::Mode;
use crate::reference::ports::ReservedPort;

async fn obey(phone: &mut Rc<Phone>, verb: Verb, argument: &str) -> Result<String, String> {
    match verb {
        Verb::Prepare => {
            let conditions = serde_json::from_str(argument).map_err(|error| format!("bad conditions: {error}"))?;
            phone.tasks.borrow_mut().abort_all();
            *phone = Phone::new(&phone.context.lab, phone.fault, phone.lossy.get(), conditions);
            phone.power_on().await.map_err(|abort| abort.reason().to_owned())?;
        }
        Verb::Dial => phone.spawn(phone.clone().dial(argument.parse()?)),
        Verb::Restart => return Err("`prepare` restarts the handset".to_owned()),
        Verb::HangUp => phone.hang_up(),
        Verb::CsAttempts => {
            return Ok(phone.cs_attempts.borrow().iter().map(|attempt| format!("{attempt}\n")).collect());
        }
    }
    Ok(String::new())
}

/// Serves until it is dropped.
pub struct Device {
    /// The lab file that reaches it.
    pub lab_file: String,
    pub lab: Lab,
    pub control: Control,
    _ports: [ReservedPort; 2],
}

impl Device {
    /// `ip` is a loopback address.
    pub fn start(ip: IpAddr, fault: Option<Fault>, version: Version, mode: Mode) -> io::Result<Self> {
        let listener = control::listen(ip)?;
        let ports = [ReservedPort::pick(ip)?, ReservedPort::pick(ip)?];
        let (pcscf, emergency_pcscf) = (ports[0].address, ports[1].address);
        let lab_file = mode
            .apply(include_str!("lab.toml"))
            .replace("{version}", &version.to_string())
            .replace("{pcscf}", &pcscf.to_string())
            .replace("{emergency_pcscf}", &emergency_pcscf.to_string())
            .replace("{control}", &control::hook(&listener)?);
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let mut phone = Phone::new(&lab, fault, mode.lossy, lab.ordinary_conditions(pcscf, emergency_pcscf));
        let control = Control::start(listener, async move |verb, argument| obey(&mut phone, verb, &argument).await)?;
        Ok(Self { lab_file, lab, control, _ports: ports })
    }
}
