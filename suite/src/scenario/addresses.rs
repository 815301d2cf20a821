//! Keeps a case file from sending the target's traffic to an address outside the lab.

use std::net::IpAddr;

use super::case::Case;
use super::format::Step;
use crate::lab::{FileError, Lab};
use crate::sip::long_name;

/// The fields whose hosts a core or a handset may send something to.
pub const ROUTING_FIELDS: [&str; 11] = [
    "Route",
    "Record-Route",
    "Contact",
    "Path",
    "Service-Route",
    "Refer-To",
    "Geolocation",
    "Call-Info",
    "Alert-Info",
    "Error-Info",
    "P-Associated-URI",
];
/// The top-level domains that lead nowhere on the Internet (RFC 2606).
const RESERVED_DOMAINS: [&str; 4] = ["test", "invalid", "example", "localhost"];

/// The host at the start of `text`, without brackets and port.
fn leading_host(text: &str) -> &str {
    match text.strip_prefix('[') {
        Some(inner) => inner.split(']').next().unwrap_or(inner),
        None => text.split([':', ';', '?', '/', '>', ',', '"', ' ']).next().unwrap_or(text),
    }
}

/// The hosts that the URIs in a field's value point to.
fn hosts_in(value: &str) -> Vec<String> {
    let value = value.to_ascii_lowercase();
    let mut hosts = Vec::new();
    for start in ["sip:", "sips:", "://", "maddr="] {
        for (at, _) in value.match_indices(start) {
            let rest = &value[at + start.len()..];
            let uri = rest.split(['>', ' ']).next().unwrap_or(rest);
            let authority = if start == "://" { uri.split('/').next().unwrap_or(uri) } else { uri };
            hosts.push(leading_host(authority.split_once('@').map_or(authority, |(_, host)| host)).to_owned());
        }
    }
    hosts
}

fn hosts_of(step: &Step) -> Vec<String> {
    let mut hosts = Vec::from_iter(step.to.iter().flat_map(|to| hosts_in(to)));
    hosts.extend(step.home.as_deref().map(str::to_ascii_lowercase));
    for (name, values) in step.add.iter().chain(&step.replace).flatten() {
        if ROUTING_FIELDS.iter().any(|own| own.eq_ignore_ascii_case(long_name(name))) {
            hosts.extend(values.iter().flat_map(|value| hosts_in(value)));
        }
    }
    // A session description says where the voice goes.
    let parts = step.add_parts.iter().chain(&step.replace_parts).flatten().map(|part| &part.body);
    for line in parts.chain(&step.body).flat_map(|body| body.lines()) {
        if let Some((_, address)) = line.split_once("IN IP4 ").or(line.split_once("IN IP6 "))
            && !line.trim_start().starts_with("o=")
        {
            hosts.extend(address.split(['/', ' ']).next().map(str::to_ascii_lowercase));
        }
    }
    hosts
}

fn is_in_lab(host: &str, lab: &Lab) -> bool {
    if let Ok(ip) = host.parse::<IpAddr>() {
        return ip.is_unspecified() || lab.guard().allows(ip);
    }
    let is_under = |domain: &str| {
        host.trim_end_matches('.').strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    // A placeholder at its end stands for a name of the lab's own.
    host.ends_with('}')
        || is_under(lab.domain.as_str())
        || RESERVED_DOMAINS.into_iter().any(is_under)
        || lab.hosts.find(host, None).is_some()
}

/// Refuses a case that names a host outside the lab, unless the lab is declared to be isolated.
pub fn check_addresses(case: &Case, lab: &Lab) -> Result<(), FileError> {
    if lab.isolated_lab {
        return Ok(());
    }
    for checked in &case.steps {
        if let Some(host) = hosts_of(&checked.step).into_iter().find(|host| !is_in_lab(host, lab)) {
            let error = FileError::new(format!("this step could send traffic to {host}, which is outside the lab"))
                .with_help(
                    "use an address on loopback or a name under .test, or set `isolated_lab = true` if that is so",
                );
            return Err(case.source.locate(error, checked.span.clone(), &host));
        }
    }
    Ok(())
}
