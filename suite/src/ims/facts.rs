//! The emergency values of one message, each parsed once for all the rules that read it.

use super::access::{self, AccessInfo};
use super::alternative_service::AlternativeService;
use super::imei::{ImeiUrn, instance_id};
use super::location::{self, Conveyed};
use super::{Imei, ServiceUrn};
use crate::sip::Message;

#[derive(Debug, Default)]
pub struct Facts<'a> {
    /// The emergency service that the Request-URI names.
    pub service: Option<ServiceUrn>,
    /// The URN in `+sip.instance`.
    pub instance_id: Option<&'a str>,
    /// The instance URN if it is meant as an IMEI, or what is wrong with it.
    pub imei_urn: Option<Result<ImeiUrn<'a>, &'static str>>,
    /// The entries of P-Access-Network-Info.
    pub access: Vec<AccessInfo<'a>>,
    /// The entries of Cellular-Network-Info.
    pub cellular: Vec<AccessInfo<'a>>,
    /// The values of Geolocation.
    pub locations: Vec<Conveyed<'a>>,
    /// The 3GPP body of a 380, 403 or 420, or why it cannot be read.
    pub alternative_service: Option<Result<AlternativeService, String>>,
}

/// Most messages have no entry. This loop spares them the call of `collect`.
#[inline(always)]
fn access_entries<'a>(message: &'a Message, header: &str) -> Vec<AccessInfo<'a>> {
    let mut entries = Vec::new();
    for info in AccessInfo::all(message, header) {
        entries.push(info);
    }
    entries
}

impl<'a> Facts<'a> {
    pub fn of(message: &'a Message) -> Self {
        let instance_id = instance_id(message);
        Self {
            service: ServiceUrn::emergency(message.uri()),
            instance_id,
            imei_urn: instance_id.and_then(ImeiUrn::parse),
            access: access_entries(message, access::HEADER),
            cellular: access_entries(message, access::CELLULAR_HEADER),
            locations: location::conveyed(message),
            alternative_service: AlternativeService::of(message),
        }
    }

    pub fn imei(&self) -> Option<Imei> {
        Some(self.imei_urn?.ok()?.imei)
    }

    /// The UE's own entry in P-Access-Network-Info.
    pub fn access_of_ue(&self) -> Option<&AccessInfo<'a>> {
        self.access.iter().find(|info| !info.is_network_provided())
    }

    /// The entries of P-Access-Network-Info that are marked as the network's.
    pub fn access_of_network(&self) -> impl Iterator<Item = &AccessInfo<'a>> {
        self.access.iter().filter(|info| info.is_network_provided())
    }

    /// The 3GPP body, if there is one that can be read.
    pub fn alternative(&self) -> Option<&AlternativeService> {
        self.alternative_service.as_ref()?.as_ref().ok()
    }
}
