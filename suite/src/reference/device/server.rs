//! Starts the handset, and carries out the commands that reach its control port.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use super::habit::Habit;
use super::phone::{Conduct, Phone};
use crate::ims::conditions::Conditions;
use crate::ims::domain::Version;
use crate::lab::Lab;
use crate::reference::behaviours::LabChanges;
use crate::reference::control::{self, Control, Verb};
use crate::reference::mode::Mode;
use crate::reference::ports::ReservedPort;
use crate::roles::Abort;

/// What `--policies` adds to the lab file. With these timers in every case, a busy machine would see them run out.
const POLICIES: LabChanges = &[
    ("[radio]", "[radio]\npreconditions = true"),
    ("[declared]", "[declared]\nemerg_reg = \"1s\"\nemerg_reg_retry = \"500ms\"\nemerg_request = \"1s\""),
];

async fn obey(phone: &mut Rc<Phone>, verb: Verb, argument: &str) -> Result<String, String> {
    let reason = |abort: Abort| abort.reason().to_owned();
    match verb {
        Verb::Prepare => {
            let conditions = serde_json::from_str(argument).map_err(|error| format!("bad conditions: {error}"))?;
            phone.tasks.borrow_mut().abort_all();
            let conduct = Conduct { fault: phone.fault, habit: phone.habit };
            *phone = Phone::new(&phone.context.lab, conduct, phone.lossy.get(), conditions);
            phone.power_on().await.map_err(reason)?;
            // It sets up all that is asked, and names the fields that a hook must confirm.
            let Conditions { msd_update, network_numbers, .. } = &phone.conditions;
            return Ok(format!(
                "{}\n",
                serde_json::json!({"msd_update": msd_update, "network_numbers": network_numbers})
            ));
        }
        Verb::Dial => phone.spawn(phone.clone().dial(argument.parse()?)),
        Verb::Restart => return Err("`prepare` restarts the handset".to_owned()),
        Verb::HangUp => phone.hang_up(),
        Verb::Change if argument == "cell" => phone.change_cell(),
        Verb::Change => phone.take_new_address().await.map_err(reason)?,
        Verb::TypeText => phone.type_text(argument).map_err(reason)?,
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
    pub fn start(ip: IpAddr, conduct: Conduct, version: Version, mode: Mode) -> io::Result<Self> {
        let listener = control::listen(ip)?;
        let ports = [ReservedPort::pick(ip)?, ReservedPort::pick(ip)?];
        let (pcscf, emergency_pcscf) = (ports[0].address, ports[1].address);
        let mut lab_file = mode.apply(include_str!("lab.toml"));
        let policies = if mode.policies { POLICIES } else { &[] };
        for (old, new) in policies.iter().chain(conduct.habit.map(Habit::lab_changes).unwrap_or_default()) {
            lab_file = lab_file.replace(old, new);
        }
        let lab_file = lab_file
            .replace("{version}", &version.to_string())
            .replace("{pcscf}", &pcscf.to_string())
            .replace("{emergency_pcscf}", &emergency_pcscf.to_string())
            .replace("{control}", &control::hook(&listener)?);
        let lab = Lab::parse(&lab_file).map_err(io::Error::other)?;
        let mut phone = Phone::new(&lab, conduct, mode.lossy, lab.ordinary_conditions(pcscf, emergency_pcscf));
        let control = Control::start(listener, async move |verb, argument| obey(&mut phone, verb, &argument).await)?;
        Ok(Self { lab_file, lab, control, _ports: ports })
    }
}
