//! A handset with one contact address, and its registration if it has one.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{Halt, Site, Station, Step};
use crate::ims::{Imei, access, srvcc};
use crate::lab::Lab;
use crate::sip::{Digest, Draft, Message, Uri, sdp};
use crate::stack::unique;
use crate::trace::Party;

/// The lifetime that a UE asks for (TS 24.229 5.1.1.2.1).
const LIFETIME: u32 = 600_000;
pub(super) const MMTEL: &str = ";+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\";audio";
pub(super) const USER_AGENT: &str = concat!("imsos/", env!("CARGO_PKG_VERSION"));

pub struct Ue {
    pub station: Rc<Station>,
    pub imei: Imei,
    pub(super) pcscf: SocketAddr,
    /// The 200 of its registration.
    pub(super) registration: RefCell<Option<Rc<Message>>>,
    is_emergency: Cell<bool>,
    asks_for_sti_rsr: Cell<bool>,
    /// A UE that holds a GRUU must call with it, so only one that makes no call asks.
    pub asks_for_gruu: Cell<bool>,
    call_id: String,
    sequence: Cell<u32>,
}

impl Ue {
    pub fn open(site: &Rc<Site>, pcscf: SocketAddr, imei: Imei) -> Step<Self> {
        let ip = site.lab.listen.ue.map_or_else(|| Site::address_towards(pcscf), Ok)?;
        let station = Station::open(site, Party::Ue, SocketAddr::new(ip, 0), pcscf, &site.lab.ue)?;
        let (registration, is_emergency, asks_for_sti_rsr, asks_for_gruu, sequence) = Default::default();
        Ok(Self {
            station,
            imei,
            pcscf,
            registration,
            is_emergency,
            asks_for_sti_rsr,
            asks_for_gruu,
            call_id: unique(),
            sequence,
        })
    }

    /// The same port and registration, with another IMEI and a Call-ID of its own.
    pub fn twin(&self, imei: Imei) -> Self {
        let (registration, is_emergency, asks_for_sti_rsr) =
            (self.registration.clone(), self.is_emergency.clone(), Cell::default());
        Self {
            station: self.station.clone(),
            imei,
            registration,
            is_emergency,
            asks_for_sti_rsr,
            call_id: unique(),
            asks_for_gruu: Cell::default(),
            sequence: Cell::default(),
            ..*self
        }
    }

    /// The Call-ID of its REGISTERs.
    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub(super) fn lab(&self) -> &Lab {
        &self.station.site.lab
    }

    pub(super) fn contact_uri(&self) -> String {
        let sos = if self.is_emergency.get() { ";sos" } else { "" };
        let station = &self.station;
        format!("sip:ue-{}@{}{}{sos}", station.node.local().port(), station.address, station.transport_param())
    }

    /// The registered identities, with the default one first.
    fn identities(&self) -> Vec<String> {
        let registration = self.registration.borrow();
        let listed = registration.iter().flat_map(|ok| ok.addresses("P-Associated-URI"));
        listed.filter(|address| address.parsed().is_some()).map(|address| address.uri.to_owned()).collect()
    }

    pub fn sip_identity(&self) -> String {
        let is_sip = |uri: &String| Uri::parse(uri).is_ok_and(|uri| uri.sip().is_some());
        self.identities().into_iter().find(is_sip).unwrap_or_else(|| self.lab().impu())
    }

    pub fn tel_identity(&self) -> String {
        let is_tel = |uri: &String| Uri::parse(uri).is_ok_and(|uri| uri.tel().is_some());
        self.identities().into_iter().find(is_tel).unwrap_or_else(|| format!("tel:{}", self.lab().subscriber.msisdn))
    }

    /// The P-CSCF, and then any Service-Route.
    pub(super) fn add_routes(&self, request: &mut Draft) {
        request.add("Route", format!("<sip:{};lr>", self.pcscf));
        let registration = self.registration.borrow();
        let routes = registration.iter().flat_map(|ok| ok.addresses("Service-Route"));
        routes.filter(|route| route.check().is_ok()).for_each(|route| request.add("Route", route.text));
    }

    /// A REGISTER as a subscriber of `domain`. With no `expires` it has no Contact, and asks for the bindings.
    async fn send_register(&self, domain: &str, expires: Option<u32>) -> Step<Rc<Message>> {
        let lab = self.lab();
        let (impi, impu) = match domain == lab.domain.as_str() {
            true => (lab.impi(), lab.impu()),
            false => (format!("{}@{domain}", lab.subscriber.imsi), format!("sip:{}@{domain}", lab.subscriber.imsi)),
        };
        let unchallenged =
            format!("Digest username=\"{impi}\",realm=\"{domain}\",nonce=\"\",uri=\"sip:{domain}\",response=\"\"");
        let mut register = Draft::request("REGISTER", &format!("sip:{domain}"))
            .with("Max-Forwards", 70)
            .with("From", format!("<{impu}>;tag={}", unique()))
            .with("To", format!("<{impu}>"))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} REGISTER", self.sequence.get() + 1))
            .with("Authorization", unchallenged)
            .with("Supported", if self.asks_for_gruu.get() { "path, gruu" } else { "path" })
            .with(access::HEADER, lab.home_access())
            .with("User-Agent", USER_AGENT);
        if let Some(expires) = expires {
            let tag = if self.asks_for_sti_rsr.get() { format!(";{}", srvcc::CS_TO_PS) } else { String::new() };
            register.add("Contact", format!("<{}>{}{MMTEL}{tag}", self.contact_uri(), self.imei.instance_param()));
            register.add("Expires", expires);
        }
        self.station.edit(&mut register);
        // The lab's own Expires must not turn a removal into a refresh.
        expires.filter(|expires| *expires == 0).into_iter().for_each(|zero| register.set("Expires", zero));
        let response = self.station.request(register, self.pcscf).await?;
        self.sequence.set(response.cseq().map_or(0, |(sequence, _)| sequence));
        Ok(response)
    }

    /// Tries to register as a subscriber of `domain`, and returns the final response.
    pub async fn try_register(&self, domain: &str, emergency: bool) -> Step<Rc<Message>> {
        self.is_emergency.set(emergency);
        let response = self.send_register(domain, Some(LIFETIME)).await?;
        self.registration.replace(Some(response.clone()).filter(|response| response.is_success()));
        Ok(response)
    }

    pub async fn register(&self, emergency: bool) -> Step {
        let response = self.try_register(self.lab().domain.as_str(), emergency).await?;
        response.is_success().then_some(()).ok_or_else(|| Halt::Stall(self.explain_refusal(&response)))
    }

    pub fn explain_refusal(&self, response: &Message) -> String {
        let is_aka = Digest::all(response, "WWW-Authenticate").any(Digest::is_aka);
        let (lab, agent) = (self.lab(), self.station.node.get());
        let cause = match response.status() {
            _ if agent.link.profile.credentials.as_ref().is_some_and(|own| own.has_seen_bad_mac) => {
                "the MAC of the core's challenge does not fit: check `k`, and `op` or `opc`".to_owned()
            }
            Some(401) if is_aka && lab.subscriber.keys().is_none() => {
                "the core asks for IMS AKA: give `k`, and `op` or `opc`".to_owned()
            }
            Some(401) if !is_aka && lab.subscriber.password.is_none() => {
                "the core asks for a `password`, not for IMS AKA".to_owned()
            }
            Some(401 | 420) if lab.signalling.ipsec => {
                "the core offers no IPsec with the lab's algorithms, or no AKAv1-MD5".to_owned()
            }
            Some(401 | 403 | 407) => {
                format!("check the password or the keys, and that the core knows {}", self.lab().impi())
            }
            Some(421 | 494) => "the core insists on IPsec: set `ipsec = true` under [signalling]".to_owned(),
            _ => format!("check `domain`, and that the core serves {}", self.lab().impu()),
        };
        format!("the registration was refused with {}: {cause}", response.summary())
    }

    /// That of its registration.
    pub fn lifetime(&self) -> Option<Duration> {
        let ok = self.registration.borrow().clone()?;
        Some(Duration::from_secs(ok.expiry(&ok.address("Contact")?)?.into()))
    }

    pub async fn deregister(&self) -> Step {
        self.registration.take();
        self.send_register(self.lab().domain.as_str(), Some(0)).await.map(drop)
    }

    /// An emergency registration cannot be removed, and is left to expire.
    pub fn must_deregister(&self) -> bool {
        self.registration.borrow().is_some() && !self.is_emergency.get()
    }

    pub async fn fetch_bindings(&self) -> Step {
        self.send_register(self.lab().domain.as_str(), None).await.map(drop)
    }

    /// Whether the P-CSCF answers at all.
    pub async fn is_heard(&self) -> bool {
        self.fetch_bindings().await.is_ok()
    }

    /// Opens a further connection to the P-CSCF, and stops in the middle of a message until that is dropped.
    pub async fn stall(&self) -> Step<TcpStream> {
        let begin = async {
            let mut stream = TcpStream::connect(self.pcscf).await?;
            stream
                .write_all(format!("OPTIONS sip:{} SIP/2.0\r\nVia: SIP", self.lab().domain).as_bytes())
                .await
                .map(|()| stream)
        };
        let begun = tokio::time::timeout(self.lab().timers.wait, begin).await.unwrap_or_else(|late| Err(late.into()));
        begun.map_err(|error| Halt::Stall(format!("no further connection to {}: {error}", self.pcscf)))
    }

    /// A request on the registration, outside any dialog.
    fn standalone(&self, method: &str, uri: &str) -> Draft {
        let mut request = Draft::request(method, uri).with("Max-Forwards", 70);
        self.add_routes(&mut request);
        let mut request = request
            .with("From", format!("<{}>;tag={}", self.sip_identity(), unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"))
            .with(access::HEADER, self.lab().home_access());
        self.station.edit(&mut request);
        request
    }

    pub async fn subscribe_to_registration(&self) -> Step {
        let mut subscribe = self.standalone("SUBSCRIBE", &self.sip_identity()).with("Event", "reg");
        subscribe.set("Contact", format!("<{}>", self.contact_uri()));
        subscribe.set("Expires", LIFETIME);
        self.station.request(subscribe, self.pcscf).await.map(drop)
    }

    /// Makes an emergency registration for a transfer from CS, gives the ATCF a port and codecs, and returns the STI-rSR.
    pub async fn register_for_transfer(&self) -> Step<String> {
        self.asks_for_sti_rsr.set(true);
        self.register(true).await?;
        let given = self
            .registration
            .borrow()
            .as_ref()
            .and_then(|ok| srvcc::sti_rsr(ok).filter(|uri| Uri::parse(uri).is_ok()).map(str::to_owned));
        let sti_rsr = given.ok_or(Halt::Stall("the registration got no STI-rSR".to_owned()))?;
        let (mut message, (mut media, _port)) = (self.standalone("MESSAGE", &sti_rsr), self.station.voice()?);
        message.set_body(sdp::MEDIA_TYPE, media.offer());
        self.station.request(message, self.pcscf).await.map(|_| sti_rsr)
    }
}
