//! The network as a handset meets it: P-CSCF, registrar and PSAP in one.

mod notifier;
mod registrar;

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use notifier::Notifier;
pub use registrar::Admission;
use registrar::Registrar;
use tokio::task::AbortHandle;

use super::{CallLeg, Endpoint, FlowResult, RunContext};
use crate::ims::ServiceUrn;
use crate::ims::alternative_service::{AlternativeService, EMERGENCY_REGISTRATION, MEDIA_TYPE};
use crate::media::Media;
use crate::sip::{MessageBuilder, sdp};
use crate::stack::{UserAgent, unique};
use crate::trace::{Deviation, Role};

/// What a 380 holds.
#[derive(Clone, Default)]
pub struct Redirection {
    pub asks_to_register: bool,
    pub contact: Option<ServiceUrn>,
    pub sender: Sender,
}

/// Whom a 380 asserts as its sender.
#[derive(Clone, Copy, Default)]
pub enum Sender {
    #[default]
    Pcscf,
    Stranger,
    Nobody,
}

pub struct Network {
    /// The P-CSCF, and then the one for the emergency bearer if the lab has a second.
    pub endpoints: Vec<Rc<Endpoint>>,
    pub registrar: Rc<RefCell<Registrar>>,
    servers: Vec<AbortHandle>,
    is_silenced: Cell<bool>,
    /// A caller with preconditions gets a 183, and must report its bearer before the call rings.
    pub uses_preconditions: Cell<bool>,
}

/// Answers registrations and subscriptions whenever they come.
async fn serve(endpoint: Rc<Endpoint>, registrar: Rc<RefCell<Registrar>>) {
    let (context, address) = (&endpoint.context, endpoint.address);
    let mut notifier = Notifier::default();
    loop {
        let request = context.recorder.when(|| endpoint.driver.get().inbox.front().cloned()).await;
        endpoint.driver.act(|agent| agent.inbox.pop_front());
        if request.message.is("SUBSCRIBE") {
            let (mut response, notify) = notifier.subscribe(&registrar.borrow(), address, &request);
            endpoint.edit(&mut response);
            endpoint.driver.act(|agent| agent.ua.respond(&request, &response));
            if let Some(mut notify) = notify {
                endpoint.edit(&mut notify);
                endpoint.driver.act(|agent| agent.request(notify, request.reply_to()));
            }
        } else if !registrar.borrow().ignores(&request.message) {
            let mut response = registrar.borrow_mut().answer(&context.lab, address, &request);
            endpoint.edit(&mut response);
            let sent = endpoint.driver.act(|agent| agent.ua.respond(&request, &response));
            registrar.borrow_mut().note(&request, endpoint.driver.local(), sent);
        }
    }
}

impl Network {
    pub fn open(context: &Rc<RunContext>, addresses: &[SocketAddr]) -> FlowResult<Self> {
        let open = |address: &SocketAddr| Endpoint::open(context, Role::Core, *address, *address, &context.lab.pcscf);
        let (endpoints, registrar) = (addresses.iter().map(open).collect::<FlowResult<Vec<_>>>()?, Rc::default());
        let start = |endpoint: &Rc<Endpoint>| {
            endpoint.driver.act(|agent| agent.serves = &["REGISTER", "SUBSCRIBE"]);
            tokio::task::spawn_local(serve(endpoint.clone(), Rc::clone(&registrar))).abort_handle()
        };
        Ok(Self {
            servers: endpoints.iter().map(start).collect(),
            endpoints,
            registrar,
            is_silenced: Cell::new(false),
            uses_preconditions: Cell::new(context.lab.radio.preconditions),
        })
    }

    /// Ringing and answer name an emergency number, as an E-CSCF's do (TS 24.229 5.11.2).
    pub fn next_call(&self) -> Option<FlowResult<CallLeg>> {
        let take_up = |line: &CallLeg| {
            let identity = format!("<tel:112;phone-context={}>", line.endpoint.context.lab.domain);
            line.act(|session, _| session.fields.push(("P-Asserted-Identity", identity)));
            if !self.uses_preconditions.get() && !line.invite().lists("Require", "precondition") {
                line.change_media(Media::ignore_preconditions);
            }
        };
        Some(self.endpoints.iter().find_map(Endpoint::next_call)?.inspect(take_up))
    }

    pub async fn redirect(
        &self,
        line: &CallLeg,
        redirection: &Redirection,
        edit: impl FnOnce(&mut MessageBuilder),
    ) -> FlowResult {
        let endpoint = &line.endpoint;
        line.respond(380, |response| {
            match redirection.sender {
                Sender::Pcscf => response.set("P-Asserted-Identity", registrar::path(endpoint.address)),
                Sender::Stranger => {
                    response.set("P-Asserted-Identity", format!("<sip:stranger.{}>", endpoint.context.lab.domain))
                }
                Sender::Nobody => response.remove("P-Asserted-Identity"),
            }
            if let Some(urn) = &redirection.contact {
                response.add("Contact", format!("<{urn}>"));
            }
            let action = if redirection.asks_to_register { Some(EMERGENCY_REGISTRATION) } else { None };
            response.set_body(MEDIA_TYPE, AlternativeService::write("Emergency call", action));
            edit(response);
        });
        line.refusal_acknowledged().await
    }

    /// Tells the handset behind `line` where the ATGW takes its voice after a transfer from CS.
    pub async fn announce_gateway(&self, line: &CallLeg) -> FlowResult {
        let (endpoint, (peer, invite)) = (&line.endpoint, line.read(|session| (session.peer, session.invite.clone())));
        let (sender, handset) =
            (registrar::sti_rsr(endpoint.address), invite.address("Contact").map_or("", |contact| contact.uri));
        let mut message = MessageBuilder::request("MESSAGE", handset)
            .with("Max-Forwards", 70)
            .with("From", format!("<{sender}>;tag={}", unique()))
            .with("To", format!("<{}>", invite.address("From").map_or("", |from| from.uri)))
            .with("Call-ID", unique())
            .with("CSeq", "1 MESSAGE")
            .with("P-Asserted-Identity", format!("<{sender}>"))
            .with("Content-Disposition", "render");
        message.set_body(sdp::MEDIA_TYPE, endpoint.voice()?.0.offer());
        endpoint.request(message, peer).await.map(drop)
    }

    /// The second P-CSCF seems dead until [`Network::revive`].
    pub fn silence_emergency_pcscf(&self) {
        for endpoint in self.endpoints.iter().skip(1) {
            endpoint.driver.withhold(|_| true);
        }
        self.is_silenced.set(true);
    }

    fn set_deviation(&self, deviation: Option<Deviation>) {
        let mut registrar = self.registrar.borrow_mut();
        registrar.authenticator.set_deviation(deviation);
        registrar.is_provoking = deviation.is_some();
        for endpoint in &self.endpoints {
            endpoint.set_deviation(deviation);
        }
    }

    /// Does something wrong or unusual until [`Network::revive`].
    pub fn inject(&self, deviation: Deviation) {
        self.endpoints[0].inject(deviation);
        self.set_deviation(Some(deviation));
    }

    pub fn revive(&self) {
        self.set_deviation(None);
        if !self.is_silenced.take() {
            return;
        }
        for endpoint in self.endpoints.iter().skip(1) {
            endpoint.driver.act(UserAgent::reset);
            endpoint.driver.withhold(|_| false);
        }
    }

    pub fn for_each_agent(&self, action: fn(&mut UserAgent)) {
        for endpoint in &self.endpoints {
            endpoint.driver.act(action);
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for task in &self.servers {
            task.abort();
        }
    }
}
