//! What must hold between the values of a lab file, the guard's demand among it.

use super::{Device, FileError, Guard, Identifier, Ims, Lab, UeKind};

/// An error and the key that it is about.
type Problem = (&'static str, FileError);

fn require(holds: bool, key: &'static str, message: impl Into<String>, help: &str) -> Result<(), Problem> {
    let help = Some(help.to_owned()).filter(|help| !help.is_empty());
    if holds { Ok(()) } else { Err((key, FileError { help, ..FileError::new(message) })) }
}

impl Lab {
    pub(super) fn validate(&self) -> Result<(), Problem> {
        self.validate_addresses()?;
        self.validate_security()?;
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
        let unlisted = declared.served_numbers.iter().find(|number| !declared.emergency_numbers.contains(number));
        let message = unlisted.map(|number| format!("{number} is not in `emergency_numbers`")).unwrap_or_default();
        require(unlisted.is_none(), "declared.served_numbers", message, "")?;
        let is_torn = declared.imei_forwarded && declared.imei_removed;
        require(!is_torn, "declared.imei_forwarded", "`imei_removed` says the opposite", "")?;
        let needs_home = self.ims.is_some() && declared.giba_checks && !declared.giba;
        require(!needs_home, "declared.giba_checks", "`giba_checks` needs `giba = true`", "")?;
        require(
            declared.emergency_expires != Some(0),
            "declared.emergency_expires",
            "a registration lasts a second or more",
            "",
        )?;
        let count = self.subscriber.count;
        require(count > 0, "subscriber.count", "there is at least one subscriber", "")?;
        if let Err(problem) = self.of_subscriber(count - 1) {
            require(false, "subscriber.count", problem, "")?;
        }
        let is_listed = |identifier: &&Identifier| match identifier {
            Identifier::Service(service) => declared.services.contains(service),
            Identifier::Number(number) => declared.emergency_numbers.contains(number),
        };
        let message = "each of these must also be in `services` or `emergency_numbers`";
        require(declared.redirected.iter().flatten().all(|id| is_listed(&id)), "declared.redirected", message, "")?;
        let is_visited = declared.roaming_plmn.as_ref().is_none_or(|plmn| *plmn != self.home_plmn());
        require(is_visited, "declared.roaming_plmn", "this is the subscriber's home network", "")?;
        if let Some((key, problem)) = self.problem_with_routing() {
            return Err((key, FileError::new(problem)));
        }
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

    fn validate_security(&self) -> Result<(), Problem> {
        let (subscriber, has_keys) = (&self.subscriber, self.subscriber.keys().is_some());
        let help = "Milenage takes `k` with either `op` or `opc`, and `algorithm = \"xor\"` takes `k` alone";
        let has_any = [subscriber.k, subscriber.op, subscriber.opc].iter().any(Option::is_some);
        require(has_keys || !has_any, "subscriber.k", "these keys do not go together", help)?;
        require(has_keys || subscriber.password.is_some(), "subscriber", "`password` or `k` is missing", help)?;
        require(subscriber.sqn < 1 << 47, "subscriber.sqn", "this SQN leaves no room to count on", "")?;
        require(has_keys || !self.signalling.ipsec, "signalling.ipsec", "IPsec needs the keys of IMS AKA", help)?;
        require(
            (1..=4).contains(&self.signalling.suites().len()),
            "signalling",
            "`integrity` and `encryption` each list one or two algorithms",
            "",
        )
    }

    /// Checks the addresses again, once DNS has given the names theirs.
    pub fn check_addresses(&self) -> Result<(), FileError> {
        self.validate_addresses().map_err(|(_, error)| error)
    }

    fn validate_addresses(&self) -> Result<(), Problem> {
        for (key, endpoint) in self.clone().endpoints() {
            let is_ue = key.starts_with("listen.ue");
            require(!is_ue || endpoint.port.is_none(), key, "each UE takes a port of its own", "leave the port out")?;
            let needs_dns = key == "signalling.name_server" && endpoint.ip.is_none();
            require(!needs_dns, key, "the name server is given by its IP address", "")?;
            let Some(ip) = endpoint.ip else { continue };
            let may_be_wildcard = is_ue || ["listen.psap", "listen.msc", "centres"].contains(&key);
            if ip.is_unspecified() && may_be_wildcard {
                continue;
            }
            require(Guard { isolated_lab: true }.allows(ip), key, format!("{ip} is not the address of one host"), "")?;
            let help = "a test call on the wrong network reaches real dispatchers, and a handset that is not shielded can \
                        fall back to a public one. If nothing in this lab can reach an emergency centre, put \
                        `isolated_lab = true` at the top of the file";
            let message = format!("{} is outside loopback, so nothing is sent", endpoint.host());
            // A UE's own address is no destination: it only has to reach the P-CSCF.
            require(is_ue || self.guard().allows(ip), key, message, help)?;
        }
        if let Some(problem) = self.problem_with_centres() {
            return Err(("centres", FileError::new(problem)));
        }
        match (&self.ims, &self.device) {
            (Some(ims), None) => self.validate_core(ims),
            (None, Some(device)) => self.validate_handset(device),
            _ => require(
                false,
                "device",
                "a lab has one target: [ims] or [device]",
                "`imsos init ims` and `imsos init device` print whole lab files",
            ),
        }
    }

    fn validate_core(&self, ims: &Ims) -> Result<(), Problem> {
        for kind in UeKind::ALL {
            let Some((key, ue)) = self.listen.ue_for(kind) else { continue };
            let same_family =
                ue.ip.zip(ims.pcscf_for(kind).ip).is_none_or(|(ue, pcscf)| ue.is_ipv4() == pcscf.is_ipv4());
            require(same_family, key, "the UE and the P-CSCF are not both IPv4 or both IPv6", "")?;
        }
        let help = "give the address that the core routes emergency calls to, or `external_psap = true` under [ims]";
        require(self.listen.psap.is_some() || ims.external_psap, "listen", "`psap` is missing under [listen]", help)?;
        let both = ims.icscf.is_some() || ims.e_stn_sr.is_none();
        require(both, "ims.e_stn_sr", "`e_stn_sr` needs `icscf`, the address that the MSC sends to", "")
    }

    fn validate_handset(&self, device: &Device) -> Result<(), Problem> {
        let listen = &self.listen;
        let both = listen.pcscf.as_ref().zip(listen.emergency_pcscf.as_ref());
        let is_same = both.is_some_and(|(one, other)| one.ip.is_some() && one.socket() == other.socket());
        require(
            listen.pcscf.is_some(),
            "listen",
            "`pcscf` is missing under [listen]",
            "give the address that the handset uses as its P-CSCF",
        )?;
        require(!is_same, "listen.emergency_pcscf", "this is the same as `pcscf`", "leave it out")?;
        require(
            device.dial.is_some() || device.manual,
            "device",
            "`dial` is missing under [device]",
            "give a hook, or `manual = true`",
        )?;
        let passes_number =
            device.dial.as_ref().is_none_or(|dial| dial.arguments.iter().any(|word| word.contains("{number}")));
        require(
            passes_number || !device.can_prepare(),
            "device.dial",
            "no argument of `dial` holds {number}",
            "the cases dial different numbers",
        )?;
        let passes_kind =
            device.dial.as_ref().is_none_or(|dial| dial.arguments.iter().any(|word| word.contains("{call}")));
        let is_needed = self.declared.ecall || self.declared.text_calls;
        require(
            passes_kind || !is_needed,
            "device.dial",
            "no argument of `dial` holds {call}",
            "`ecall` and `text_calls` need it to tell the kind of call",
        )?;
        let differ = device.number != device.local_number
            && ![&device.number, &device.local_number].contains(&&device.undetected_number);
        require(differ, "device", "`number`, `local_number` and `undetected_number` must differ", "")?;
        if let Some(problem) = self.radio.problem() {
            return Err(("radio.rat", FileError::new(problem)));
        }
        for (key, hook, word) in
            [("device.change", &device.change, "{what}"), ("device.type_text", &device.type_text, "{text}")]
        {
            let is_passed = hook.as_ref().is_none_or(|hook| hook.arguments.iter().any(|own| own.contains(word)));
            require(is_passed, key, format!("no argument of this hook holds {word}"), "")?;
        }
        let is_whole = self.timers.short_registration.subsec_nanos() == 0;
        require(is_whole, "timers.short_registration", "a registration lasts whole seconds", "")
    }
}
