//! The MSC server enhanced for SRVCC, or the MGCF that speaks for one (TS 23.237 6c).

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::{CallLeg, Endpoint, FlowResult, RunContext};
use crate::ims::{Imei, srvcc};
use crate::lab::Ims;
use crate::media::Media;
use crate::sip::{Message, MessageBuilder, sdp};
use crate::stack::{ALLOW, unique};
use crate::trace::Role;

/// Who a request of the MSC is about, and how it says so.
#[derive(Clone, Copy)]
pub struct Subject {
    pub imei: Option<Imei>,
    /// A handset in limited service has none.
    pub has_msisdn: bool,
    pub by_mgcf: bool,
    /// Its payload types mean other codecs in the handset's offer.
    pub has_clashing_formats: bool,
}

impl Subject {
    /// A subscriber whose handset has this IMEI, at an MSC that speaks SIP.
    pub fn of(imei: Imei) -> Self {
        Self { imei: Some(imei), has_msisdn: true, by_mgcf: false, has_clashing_formats: false }
    }
}

pub struct Msc {
    pub endpoint: Rc<Endpoint>,
    pub icscf: SocketAddr,
}

impl Msc {
    /// `None` where the lab has no E-STN-SR.
    pub fn open(context: &Rc<RunContext>, ims: &Ims) -> FlowResult<Option<Self>> {
        if ims.e_stn_sr.is_none() {
            return Ok(None);
        }
        let icscf = ims.entry();
        let address = match &context.lab.listen.msc {
            Some(given) => given.socket(),
            None => SocketAddr::new(RunContext::address_towards(icscf)?, 0),
        };
        Ok(Some(Self { endpoint: Endpoint::open(context, Role::Msc, address, icscf, &context.lab.msc)?, icscf }))
    }

    pub fn request(&self, method: &str, uri: &str, subject: Subject) -> MessageBuilder {
        let lab = &self.endpoint.context.lab;
        let (msisdn, domain) = (&lab.subscriber.msisdn, &lab.domain);
        let number =
            if subject.by_mgcf { format!("<sip:{msisdn}@{domain};user=phone>") } else { format!("<tel:{msisdn}>") };
        // Only the proposal for transfers from CS to PS names a handset in limited service by a URI.
        let imei = if lab.declared.cs_to_ps { subject.imei } else { None };
        let equipment = imei.map(|imei| format!("<sip:{}@{domain}>", imei.to_string().replace('-', "")));
        let identity = if subject.has_msisdn {
            Some(("P-Asserted-Identity", number))
        } else {
            equipment.map(|uri| ("P-Preferred-Identity", uri))
        };
        let from = identity.as_ref().map_or("<sip:anonymous@anonymous.invalid>", |(_, uri)| uri);
        let (instance, alerting) = (
            subject.imei.map(Imei::instance_param).unwrap_or_default(),
            if subject.by_mgcf { "" } else { srvcc::ALERTING },
        );
        let pre_alerting = if lab.declared.srvcc_pre_alerting && !subject.by_mgcf { srvcc::PRE_ALERTING } else { "" };
        let mut request = MessageBuilder::request(method, uri)
            .with("Max-Forwards", 70)
            .with("From", format!("{from};tag={}", unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"))
            .with("Contact", format!("<sip:msc@{}>{instance}{alerting}{pre_alerting}", self.endpoint.address))
            .with("P-Charging-Vector", format!("icid-value={};orig-ioi={domain}", unique()))
            .with("Supported", "100rel")
            .with("Allow", ALLOW);
        if let Some((name, uri)) = identity {
            request.add(name, uri);
        }
        request
    }

    /// Asks for the transfer of an emergency call to the CS domain. `uri` is the E-STN-SR.
    pub fn transfer(&self, uri: &str, subject: Subject, edit: impl FnOnce(&mut MessageBuilder)) -> FlowResult<CallLeg> {
        let mut invite = self.request("INVITE", uri, subject);
        if !subject.by_mgcf {
            invite.add("Recv-Info", srvcc::STATE_PACKAGE);
            invite.add("Accept", format!("{}, {}", sdp::MEDIA_TYPE, srvcc::STATE_TYPE));
        }
        let codecs = |media: &mut Media| {
            media.use_msc_formats(subject.has_clashing_formats);
            if subject.by_mgcf {
                media.keep_to_g711();
            }
        };
        CallLeg::call(&self.endpoint, invite, self.icscf, codecs, edit)
    }

    /// Passes an emergency call that starts in the CS domain to the ATCF.
    pub fn originate(
        &self,
        uri: &str,
        subject: Subject,
        edit: impl FnOnce(&mut MessageBuilder),
    ) -> FlowResult<CallLeg> {
        let atcf = self
            .endpoint
            .context
            .lab
            .ims
            .as_ref()
            .and_then(|ims| ims.atcf.as_ref())
            .map_or(self.icscf, |atcf| atcf.socket());
        let invite = self.request("INVITE", uri, subject).with("Route", format!("<sip:{atcf};lr>"));
        CallLeg::call(&self.endpoint, invite, atcf, |media| media.use_msc_formats(false), edit)
    }

    /// Asks to be told of the subscriber's registration, for a minute.
    pub async fn watch_registration(&self) -> FlowResult<Arc<Message>> {
        let lab = &self.endpoint.context.lab;
        let subject = Subject::of(lab.subscriber.imei);
        let mut subscribe = self.request("SUBSCRIBE", &lab.impu(), subject).with("Event", "reg").with("Expires", 60);
        self.endpoint.edit(&mut subscribe);
        self.endpoint.request(subscribe, self.icscf).await
    }
}
