//! The addresses of a lab file, taken together.

use super::{HostAddress, Lab};

impl Lab {
    /// Every address of the file, with its key. Those of the target come first.
    pub fn endpoints(&mut self) -> Vec<(&'static str, &mut HostAddress)> {
        let mut all = Vec::new();
        if let Some(ims) = &mut self.ims {
            all.extend([
                ("ims.pcscf", Some(&mut ims.pcscf)),
                ("ims.emergency_pcscf", ims.emergency_pcscf.as_mut()),
                ("ims.icscf", ims.icscf.as_mut()),
                ("ims.atcf", ims.atcf.as_mut()),
            ]);
        }
        all.extend([
            ("listen.psap", self.listen.psap.as_mut()),
            ("listen.msc", self.listen.msc.as_mut()),
            ("listen.pcscf", self.listen.pcscf.as_mut()),
            ("listen.emergency_pcscf", self.listen.emergency_pcscf.as_mut()),
            ("listen.ue", self.listen.ue.as_mut()),
            ("listen.ue_emergency", self.listen.ue_emergency.as_mut()),
            ("listen.ue_unregistered", self.listen.ue_unregistered.as_mut()),
            ("ue.advertise", self.ue.advertise.as_mut()),
            ("psap.advertise", self.psap.advertise.as_mut()),
            ("pcscf.advertise", self.pcscf.advertise.as_mut()),
            ("msc.advertise", self.msc.advertise.as_mut()),
            ("signalling.name_server", self.signalling.name_server.as_mut()),
        ]);
        all.extend(self.centres.addresses_mut().map(|address| ("centres", Some(address))));
        all.into_iter().filter_map(|(key, endpoint)| Some((key, endpoint?))).collect()
    }

    /// Gives each name that `[hosts]` lists its address.
    pub(super) fn apply_hosts(&mut self) {
        let hosts = self.hosts.clone();
        for (_, endpoint) in self.endpoints() {
            if let Some(found) = endpoint.unresolved().and_then(|name| hosts.find(name, endpoint.port)) {
                *endpoint = found;
            }
        }
    }

    /// Where imsos plays the PSAP, if it does.
    pub fn own_psap(&self) -> Option<&HostAddress> {
        if self.ims.is_some() && !self.has_external_psap() { self.listen.psap.as_ref() } else { None }
    }
}
