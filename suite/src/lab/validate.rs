//! What must hold between the values of a lab file, the guard's demand among it.

use super::{Identifier, Lab, LabError};

/// An error and the key that it is about.
type Problem = (&'static str, LabError);

fn require(holds: bool, key: &'static str, message: impl Into<String>, help: &str) -> Result<(), Problem> {
    let help = Some(help.to_owned()).filter(|help| !help.is_empty());
    if holds { Ok(()) } else { Err((key, LabError { help, ..LabError::new(message) })) }
}

impl Lab {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        self.validate_addresses()?;
        require(
            (2..=3).contains(&self.subscriber.mnc_digits),
            "subscriber.mnc_digits",
            "an MNC has 2 or 3 digits",
            "",
        )?;
        let is_user_name = self.impi().chars().all(|c| !c.is_control() && !"\"\\".contains(c));
        require(
            is_user_name,
            "subscriber.impi",
            "a private identity holds no quote, backslash or control character",
            "",
        )?;
        let declared = &self.declared;
        require(!declared.services.is_empty(), "declared.services", "a core lists at least one service", "")?;
        let unlisted = declared.number_services.keys().find(|number| !declared.emergency_numbers.contains(number));
        let message = unlisted.map(|number| format!("{number} is not in `emergency_numbers`")).unwrap_or_default();
        require(unlisted.is_none(), "declared.number_services", message, "")?;
        let unlisted = declared.mgcf_services.iter().flatten().find(|service| !declared.services.contains(service));
        let message = unlisted.map(|service| format!("{service} is not in `services`")).unwrap_or_default();
        require(unlisted.is_none(), "declared.mgcf_services", message, "")?;
        let is_listed = |identifier: &&Identifier| match identifier {
            Identifier::Service(service) => declared.services.contains(service),
            Identifier::Number(number) => declared.emergency_numbers.contains(number),
        };
        let message = "each of these must also be in `services` or `emergency_numbers`";
        require(declared.redirected.iter().flatten().all(|id| is_listed(&id)), "declared.redirected", message, "")?;
        let is_visited = declared.roaming_plmn.as_ref().is_none_or(|plmn| *plmn != self.home_plmn());
        require(is_visited, "declared.roaming_plmn", "this is the subscriber's home network", "")?;
        for waiver in &self.waivers {
            require(
                waiver.rule.is_some() || waiver.case.is_some(),
                "waiver.reason",
                "a waiver names a `rule` or a `case`",
                "",
            )?;
            require(!waiver.reason.is_empty(), "waiver.reason", "a waiver gives a reason", "")?;
        }
        Ok(())
    }

    fn validate_addresses(&self) -> Result<(), Problem> {
        let ims = &self.ims;
        let places = [
            ("ims.pcscf", Some(ims.pcscf.0.ip())),
            ("ims.icscf", ims.icscf.map(|icscf| icscf.0.ip())),
            ("listen.psap", self.listen.psap.map(|psap| psap.0.ip()).filter(|ip| !ip.is_unspecified())),
            ("ue.advertise", self.ue.advertise.map(|given| given.ip)),
            ("psap.advertise", self.psap.advertise.map(|given| given.ip)),
        ];
        for (key, ip) in places.into_iter().filter_map(|(key, ip)| Some((key, ip?))) {
            require(
                super::Guard { isolated_lab: true }.allows(ip),
                key,
                format!("{ip} is not the address of one host"),
                "",
            )?;
            let help = "a test call on the wrong network reaches real dispatchers. If nothing in this lab can reach an \
                        emergency centre, put `isolated_lab = true` at the top of the file";
            require(self.guard().allows(ip), key, format!("{ip} is outside loopback, so nothing is sent"), help)?;
        }
        let same_family = self.listen.ue.is_none_or(|ue| ue.is_ipv4() == ims.pcscf.0.is_ipv4());
        require(same_family, "listen.ue", "the UE and the P-CSCF are not both IPv4 or both IPv6", "")?;
        let help = "give the address that the core routes emergency calls to, or `external_psap = true` under [ims]";
        require(self.listen.psap.is_some() || ims.external_psap, "listen", "`psap` is missing under [listen]", help)?;
        let both = ims.icscf.is_some() || ims.e_stn_sr.is_none();
        require(both, "ims.e_stn_sr", "`e_stn_sr` needs `icscf`, the address that the MSC sends to", "")
    }
}
