//! Which authentication, transport and policies a reference target uses.

use clap::{Args, ValueEnum};

use crate::lab::Preference;

/// They are printable, so that SIPp takes them too.
const KEYS: &str = "k = \"30313233343536373839616263646566\"\nop = \"66656463626139383736353433323130\"";

/// What a bad network changes in the lab files. T1 is a twentieth of the default, and so is `observe`. Each step has
/// room for many repeats, and those of a forbidden message are waited for as in any lab.
const LOSSY_TIMERS: [(&str, &str); 2] =
    [("repeats = 0", "t1 = \"25ms\"\nt2 = \"100ms\""), ("observe = \"20ms\"", "observe = \"150ms\"")];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Security {
    #[default]
    Digest,
    Aka,
    Ipsec,
}

#[derive(Args, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode {
    /// How the UE is authenticated; ipsec needs CAP_NET_RAW
    #[arg(long, value_enum, default_value_t)]
    pub security: Security,
    /// What the UE sends over: udp, tcp or auto
    #[arg(long, default_value_t)]
    pub transport: Preference,
    /// Lose, repeat and delay datagrams on the way to the target and from it
    #[arg(long, value_name = "SEED")]
    pub lossy: Option<u64>,
    /// Give the IMS several centres, and the policies that an operator or a regulator may choose; give the handset
    /// emergency timers, and its network the 183 flow
    #[arg(long)]
    pub policies: bool,
}

impl Mode {
    /// This mode, with at least this security, and with TCP if that is needed.
    pub fn with_at_least(self, security: Security, needs_tcp: bool) -> Self {
        let lacks_tcp = needs_tcp && self.transport == Preference::Udp;
        let transport = if lacks_tcp { Preference::Auto } else { self.transport };
        Self { security: security.max(self.security), transport, ..self }
    }

    /// Writes it into a lab file.
    pub(super) fn apply(self, lab_file: &str) -> String {
        let keys = if self.security == Security::Digest { "password = \"secret\"" } else { KEYS };
        let ipsec = if self.security == Security::Ipsec { "\nipsec = true" } else { "" };
        let changes = if self.lossy.is_some() { &LOSSY_TIMERS[..] } else { &[] };
        changes
            .iter()
            .fold(lab_file.to_owned(), |text, (usual, lossy)| text.replace(usual, lossy))
            .replace("{credentials}", keys)
            .replace("{signalling}", &format!("transport = \"{}\"{ipsec}", self.transport))
    }
}
