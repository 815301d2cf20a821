//! A handset with one contact address, and its registration if it has one.

use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::{Abort, Endpoint, FlowResult, RunContext};
use crate::ims::{Imei, access, srvcc};
use crate::lab::{Lab, UeKind};
use crate::sip::{Address, Message, MessageBuilder, Uri, sdp};
use crate::stack::{Sockets, is_sip_port, unique};
use crate::trace::Role;

/// The lifetime that a UE asks for (TS 24.229 5.1.1.2.1).
const LIFETIME: u32 = 600_000;
/// The ports that a subscriber's usual one is among. They lie above those that Linux hands out by itself.
const USUAL_PORTS: std::ops::Range<u16> = 61_000..65_000;
pub(super) const MMTEL: &str = ";+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel\";audio";
pub(super) const USER_AGENT: &str = concat!("imsos/", env!("CARGO_PKG_VERSION"));

type Edit = Box<dyn Fn(&mut MessageBuilder)>;

pub struct Ue {
    pub endpoint: Rc<Endpoint>,
    pub imei: Imei,
    pub pcscf: SocketAddr,
    /// The 200 of its registration.
    pub(super) registration: RefCell<Option<Arc<Message>>>,
    pub(super) is_emergency: Cell<bool>,
    asks_for_sti_rsr: Cell<bool>,
    /// A UE that holds a GRUU calls with it (TS 24.229 5.1.2A.1.1).
    pub asks_for_gruu: Cell<bool>,
    call_id: String,
    sequence: Cell<u32>,
    /// The answer to the AKA challenge, which each later REGISTER repeats (TS 24.229 5.1.1.4.2).
    last_answer: RefCell<Option<String>>,
    /// What a case changes in its REGISTERs.
    pub register_edit: RefCell<Option<Edit>>,
}

impl Ue {
    /// The address of this kind of UE, and that of its P-CSCF.
    pub fn addresses(lab: &Lab, kind: UeKind) -> FlowResult<(IpAddr, SocketAddr)> {
        let ims = lab.ims.as_ref().ok_or(Abort::StopRun("the lab has no core".to_owned()))?;
        let pcscf = ims.pcscf_for(kind).socket();
        match lab.listen.ue_for(kind) {
            Some((_, given)) => Ok((given.socket().ip(), pcscf)),
            None => Ok((RunContext::address_towards(pcscf)?, pcscf)),
        }
    }

    /// A UE on a fresh port.
    pub fn open(context: &Rc<RunContext>, kind: UeKind, imei: Imei) -> FlowResult<Self> {
        let (ip, pcscf) = Self::addresses(&context.lab, kind)?;
        Ok(Self::on(Endpoint::open(context, Role::Ue, SocketAddr::new(ip, 0), pcscf, &context.lab.ue)?, pcscf, imei))
    }

    /// A UE for an emergency registration. That cannot be removed, and a core may cap a subscriber's contacts, so the
    /// port is the same in each run, unless it is taken.
    pub fn open_on_usual_port(context: &Rc<RunContext>, imei: Imei) -> FlowResult<Self> {
        Self::open_on_fixed_port(context, imei, 0)
    }

    /// The same handset on a second contact, which is also the same in each run.
    pub fn open_on_second_port(context: &Rc<RunContext>, imei: Imei) -> FlowResult<Self> {
        Self::open_on_fixed_port(context, imei, USUAL_PORTS.len() / 2)
    }

    fn open_on_fixed_port(context: &Rc<RunContext>, imei: Imei, offset: usize) -> FlowResult<Self> {
        let (ip, pcscf) = Self::addresses(&context.lab, UeKind::Emergency)?;
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((context.lab.subscriber.imsi.as_str(), pcscf));
        let port = USUAL_PORTS
            .skip((hash as usize).wrapping_add(offset) % (USUAL_PORTS.len() - 8))
            .find(|port| is_sip_port(*port));
        match port.and_then(|port| Sockets::bind_client(SocketAddr::new(ip, port)).ok()) {
            Some(sockets) => {
                Ok(Self::on(Endpoint::on(context, Role::Ue, sockets, pcscf, &context.lab.ue)?, pcscf, imei))
            }
            None => Self::open(context, UeKind::Emergency, imei),
        }
    }

    fn on(endpoint: Rc<Endpoint>, pcscf: SocketAddr, imei: Imei) -> Self {
        Self {
            endpoint,
            imei,
            pcscf,
            registration: RefCell::default(),
            is_emergency: Cell::default(),
            asks_for_sti_rsr: Cell::default(),
            asks_for_gruu: Cell::default(),
            call_id: unique(),
            sequence: Cell::default(),
            last_answer: RefCell::default(),
            register_edit: RefCell::default(),
        }
    }

    /// The same handset after a restart: it has its port, and no registration.
    pub fn restarted(&self) -> Self {
        self.endpoint.renew();
        Self::on(self.endpoint.clone(), self.pcscf, self.imei)
    }

    /// The same port and registration, with another IMEI and a Call-ID of its own.
    pub fn twin(&self, imei: Imei) -> Self {
        let (registration, is_emergency) = (self.registration.clone(), self.is_emergency.clone());
        Self { registration, is_emergency, ..Self::on(self.endpoint.clone(), self.pcscf, imei) }
    }

    /// The Call-ID of its REGISTERs.
    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub(super) fn lab(&self) -> &Lab {
        &self.endpoint.context.lab
    }

    pub fn contact_uri(&self) -> String {
        let sos = if self.is_emergency.get() { ";sos" } else { "" };
        let endpoint = &self.endpoint;
        format!("sip:ue-{}@{}{}{sos}", endpoint.driver.local().port(), endpoint.address, endpoint.transport_param())
    }

    /// Our own binding, among those that the 200 of a registration lists (RFC 3261 10.2.4).
    fn binding<'a>(&self, ok: &'a Message) -> Option<&'a Address<'a>> {
        let own = format!("ue-{}", self.endpoint.driver.local().port());
        let is_own = |contact: &&Address| contact.parsed().and_then(Uri::sip).is_some_and(|uri| uri.user == Some(&own));
        let is_alone = ok.addresses("Contact").count() == 1;
        ok.addresses("Contact").find(|contact| is_alone || is_own(contact))
    }

    /// The public GRUU of its registration, if it has asked for one.
    pub fn gruu(&self) -> Option<String> {
        if !self.asks_for_gruu.get() {
            return None;
        }
        let ok = self.grant()?;
        self.binding(&ok)?.params.value("pub-gruu").filter(|gruu| Uri::parse(gruu).is_ok()).map(str::to_owned)
    }

    /// Its Via, which offers keep-alives (TS 24.229 5.1.1.2.1, 5.1.6.8.2).
    pub(super) fn via_with_keep(&self) -> String {
        format!("{};keep", self.endpoint.driver.get().ua.via())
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

    /// From with a new tag. With no registration it is anonymous (TS 24.229 5.1.6.8.2).
    pub(super) fn new_from(&self) -> String {
        match self.grant() {
            Some(_) => format!("<{}>;tag={}", self.sip_identity(), unique()),
            None => format!("\"Anonymous\" <sip:anonymous@anonymous.invalid>;tag={}", unique()),
        }
    }

    /// The kind of registration that it has now.
    pub fn kind(&self) -> UeKind {
        match self.grant() {
            None => UeKind::Unregistered,
            Some(_) if self.is_emergency.get() => UeKind::Emergency,
            Some(_) => UeKind::Normal,
        }
    }

    /// The P-CSCF, and then any Service-Route.
    pub(super) fn add_routes(&self, request: &mut MessageBuilder) {
        request.add("Route", format!("<sip:{};lr>", self.pcscf));
        let registration = self.registration.borrow();
        let routes = registration.iter().flat_map(|ok| ok.addresses("Service-Route"));
        for route in routes.filter(|route| route.check().is_ok()) {
            request.add("Route", route.text);
        }
    }

    /// A REGISTER as a subscriber of `domain`. With no `expires` it has no Contact, and asks for the bindings.
    async fn send_register(&self, domain: &str, expires: Option<u32>) -> FlowResult<Arc<Message>> {
        let lab = self.lab();
        let (impi, impu) = match domain == lab.domain.as_str() {
            true => (lab.impi(), lab.impu()),
            false => (format!("{}@{domain}", lab.subscriber.imsi), format!("sip:{}@{domain}", lab.subscriber.imsi)),
        };
        let unchallenged =
            format!("Digest username=\"{impi}\",realm=\"{domain}\",nonce=\"\",uri=\"sip:{domain}\",response=\"\"");
        let mut register = MessageBuilder::request("REGISTER", &format!("sip:{domain}"))
            .with("Via", self.via_with_keep())
            .with("Max-Forwards", 70)
            .with("From", format!("<{impu}>;tag={}", unique()))
            .with("To", format!("<{impu}>"))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{} REGISTER", self.sequence.get() + 1))
            .with("Authorization", self.last_answer.borrow().clone().unwrap_or(unchallenged))
            .with("Supported", if self.asks_for_gruu.get() { "path, gruu" } else { "path" })
            .with(access::HEADER, lab.home_access())
            .with("User-Agent", USER_AGENT);
        if let Some(expires) = expires {
            let tag = if self.asks_for_sti_rsr.get() { format!(";{}", srvcc::CS_TO_PS) } else { String::new() };
            register.add("Contact", format!("<{}>{}{MMTEL}{tag}", self.contact_uri(), self.imei.instance_param()));
            register.add("Expires", expires);
        }
        self.endpoint.edit(&mut register);
        if let Some(edit) = &*self.register_edit.borrow() {
            edit(&mut register);
        }
        // The lab's own Expires must not turn a removal into a refresh.
        if expires == Some(0) {
            register.set("Expires", 0);
        }
        let response = self.endpoint.request(register, self.pcscf).await?;
        self.sequence.set(response.cseq().map_or(0, |(sequence, _)| sequence));
        if response.is_success() && lab.subscriber.keys().is_some() {
            self.last_answer.replace(self.endpoint.driver.get().ua.last_authorization.clone());
        }
        Ok(response)
    }

    /// Tries to register as a subscriber of `domain`, and returns the final response.
    pub async fn try_register(&self, domain: &str, emergency: bool) -> FlowResult<Arc<Message>> {
        self.is_emergency.set(emergency);
        let response = self.send_register(domain, Some(LIFETIME)).await?;
        self.registration.replace(Some(response.clone()).filter(|response| response.is_success()));
        if response.is_success() && domain == self.lab().domain.as_str() {
            let history = &self.endpoint.context.history;
            (if emergency { &history.has_emergency_grant } else { &history.has_normal_grant }).set(true);
            history.refusals_in_a_row.set(0);
        }
        Ok(response)
    }

    pub async fn register(&self, emergency: bool) -> FlowResult {
        let response = self.try_register(self.lab().domain.as_str(), emergency).await?;
        if response.is_success() { Ok(()) } else { Err(self.refused(&response)) }
    }

    /// The 200 of its registration.
    pub fn grant(&self) -> Option<Arc<Message>> {
        self.registration.borrow().clone()
    }

    /// How long the registrar has granted its contact.
    pub fn lifetime(&self) -> Option<Duration> {
        let ok = self.grant()?;
        Some(Duration::from_secs(ok.expiry(self.binding(&ok)?)?.into()))
    }

    /// Asks for the registration to be removed. An emergency one stays if that is refused.
    pub async fn deregister(&self) -> FlowResult<Arc<Message>> {
        let registration = self.registration.take();
        let response = self.send_register(self.lab().domain.as_str(), Some(0)).await?;
        if self.is_emergency.get() && !response.is_success() {
            self.registration.replace(registration);
        }
        Ok(response)
    }

    /// An emergency registration cannot be removed, and is left to expire.
    pub fn must_deregister(&self) -> bool {
        self.registration.borrow().is_some() && !self.is_emergency.get()
    }

    pub async fn fetch_bindings(&self) -> FlowResult<Arc<Message>> {
        self.send_register(self.lab().domain.as_str(), None).await
    }

    /// Opens a further connection to the P-CSCF, and stops in the middle of a message until that is dropped.
    pub async fn stall(&self) -> FlowResult<TcpStream> {
        let begin = async {
            let mut stream = TcpStream::connect(self.pcscf).await?;
            stream
                .write_all(format!("OPTIONS sip:{} SIP/2.0\r\nVia: SIP", self.lab().domain).as_bytes())
                .await
                .map(|()| stream)
        };
        let begun = tokio::time::timeout(self.lab().timers.wait, begin).await.unwrap_or_else(|late| Err(late.into()));
        begun.map_err(|error| Abort::Unexpected(format!("no further connection to {}: {error}", self.pcscf)))
    }

    /// A request on the registration, outside any dialog.
    pub fn standalone(&self, method: &str, uri: &str) -> MessageBuilder {
        let mut request = MessageBuilder::request(method, uri).with("Max-Forwards", 70);
        self.add_routes(&mut request);
        let mut request = request
            .with("From", self.new_from())
            .with("To", format!("<{uri}>"))
            .with("Call-ID", unique())
            .with("CSeq", format!("1 {method}"))
            .with(access::HEADER, self.lab().home_access());
        self.endpoint.edit(&mut request);
        request
    }

    fn subscription(&self) -> MessageBuilder {
        let mut subscribe = self.standalone("SUBSCRIBE", &self.sip_identity()).with("Event", "reg");
        subscribe.set("Contact", format!("<{}>", self.contact_uri()));
        subscribe.set("Expires", LIFETIME);
        subscribe
    }

    pub async fn subscribe_to_registration(&self) -> FlowResult {
        self.endpoint.request(self.subscription(), self.pcscf).await.map(drop)
    }

    /// Subscribes to `reg` as a handset does after a normal registration (TS 24.229 5.1.1.3). No call waits for it.
    pub fn watch_registration(&self) {
        let subscribe = self.subscription();
        self.endpoint.driver.act(|agent| agent.request(subscribe, self.pcscf));
    }

    /// Makes its next registration one for a transfer from CS.
    pub fn ask_for_sti_rsr(&self) {
        self.asks_for_sti_rsr.set(true);
    }

    /// Gives the ATCF a port and codecs for a transfer from CS, and returns the STI-rSR of the registration.
    pub async fn prepare_transfer(&self) -> FlowResult<String> {
        let given = self
            .registration
            .borrow()
            .as_ref()
            .and_then(|ok| srvcc::sti_rsr(ok).filter(|uri| Uri::parse(uri).is_ok()).map(str::to_owned));
        let sti_rsr = given.ok_or(Abort::Unexpected("the registration got no STI-rSR".to_owned()))?;
        let (mut message, (mut media, _port)) = (self.standalone("MESSAGE", &sti_rsr), self.endpoint.voice()?);
        message.set_body(sdp::MEDIA_TYPE, media.offer());
        self.endpoint.request(message, self.pcscf).await.map(|_| sti_rsr)
    }
}
