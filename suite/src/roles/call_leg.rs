//! One role's end of one call.

use std::cell::{OnceCell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::text_terminal::TextTerminal;
use super::voice::{self, Keypad};
use super::{Abort, Endpoint, FlowResult};
use crate::media::Media;
use crate::sip::sdp::{self};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Handle, MediaPorts, Session, UaCore};

pub struct CallLeg {
    pub endpoint: Rc<Endpoint>,
    pub handle: Handle,
    ports: MediaPorts,
    /// The mark in our RTP.
    origin: u32,
    speaking: OnceCell<AbortHandle>,
    /// Its digits go and come only while it speaks.
    pub keypad: Rc<RefCell<Keypad>>,
    text_terminal: OnceCell<RefCell<TextTerminal>>,
}

impl Drop for CallLeg {
    fn drop(&mut self) {
        self.fall_silent();
    }
}

impl CallLeg {
    fn new(endpoint: &Rc<Endpoint>, handle: Handle, ports: MediaPorts) -> Self {
        Self {
            endpoint: endpoint.clone(),
            handle,
            ports,
            origin: fastrand::u32(..),
            speaking: OnceCell::new(),
            keypad: Rc::default(),
            text_terminal: OnceCell::new(),
        }
    }

    /// Starts a call. `finish` completes the INVITE once it has the offer that `prepare` has shaped.
    pub fn call(
        endpoint: &Rc<Endpoint>,
        mut invite: MessageBuilder,
        to: SocketAddr,
        prepare: impl FnOnce(&mut Media),
        finish: impl FnOnce(&mut MessageBuilder),
    ) -> FlowResult<Self> {
        Self::start(endpoint, to, |media| {
            prepare(media);
            invite.set_body(sdp::MEDIA_TYPE, media.offer());
            endpoint.edit(&mut invite);
            finish(&mut invite);
            invite
        })
    }

    /// Starts a call with the INVITE that `builder` makes for its media.
    pub(super) fn start(
        endpoint: &Rc<Endpoint>,
        to: SocketAddr,
        builder: impl FnOnce(&mut Media) -> MessageBuilder,
    ) -> FlowResult<Self> {
        let (mut media, voice) = endpoint.voice()?;
        let invite = builder(&mut media);
        let handle = endpoint.driver.act(|agent| agent.call(invite, to, Some(media)));
        Ok(Self::new(endpoint, handle, voice))
    }

    pub(super) fn take(endpoint: &Rc<Endpoint>, handle: Handle) -> FlowResult<Self> {
        let (media, voice) = endpoint.voice()?;
        let line = Self::new(endpoint, handle, voice);
        line.act(|session, _| session.set_media(media));
        Ok(line)
    }

    pub fn read<T>(&self, reader: impl FnOnce(&Session) -> T) -> T {
        reader(self.endpoint.driver.get().session(self.handle).expect("a session is kept until its case is over"))
    }

    pub fn act(&self, action: impl FnOnce(&mut Session, &mut UaCore)) {
        self.endpoint.driver.act(|agent| agent.act(self.handle, action));
    }

    /// Ends the call, and lets the endpoint forget it.
    pub fn dismiss(self) {
        self.endpoint.driver.act(|agent| agent.dismiss(self.handle));
    }

    pub async fn expect(&self, what: &str, condition: impl Fn(&Session) -> bool) -> FlowResult {
        let what = format!("{what} at the {}", self.endpoint.role);
        self.endpoint.context.expect(&what, || self.read(&condition).then_some(())).await
    }

    pub fn invite(&self) -> Arc<Message> {
        self.read(|session| session.invite.clone())
    }

    pub fn outcome(&self) -> Option<Arc<Message>> {
        self.read(|session| session.outcome().cloned())
    }

    /// Whether a response with a status in this range has come or gone.
    pub fn has_status(&self, range: std::ops::Range<u16>) -> bool {
        self.read(|session| {
            session.responses.iter().any(|response| response.status().is_some_and(|s| range.contains(&s)))
        })
    }

    /// Waits for the final response to each of our later requests.
    pub async fn replied(&self) -> FlowResult {
        let is_done = || (!self.endpoint.driver.get().awaits_reply(self.handle)).then_some(());
        self.endpoint
            .context
            .expect(&format!("response within the dialog at the {}", self.endpoint.role), is_done)
            .await
    }

    /// Waits for the final response to our INVITE.
    pub async fn concluded(&self) -> FlowResult<Arc<Message>> {
        self.endpoint.context.expect(&format!("final response at the {}", self.endpoint.role), || self.outcome()).await
    }

    pub async fn answered(&self) -> FlowResult {
        let outcome = self.concluded().await?;
        outcome
            .is_success()
            .then_some(())
            .ok_or_else(|| Abort::Unexpected(format!("the call ended with {}", outcome.summary())))
    }

    /// Sends 180, after meeting the caller's preconditions if it has any.
    pub async fn ring(&self) -> FlowResult {
        self.ring_with(|_| {}).await
    }

    /// Sends a 183 and waits for the caller's bearer, if the caller has preconditions that are not met.
    pub async fn meet_preconditions(&self) -> FlowResult {
        let is_waiting = |session: &Session| session.media().is_some_and(|media| !media.peer_is_ready());
        if self.read(|session| session.must_meet_preconditions() && session.responses.is_empty()) {
            self.act(|session, ua| session.respond(ua, 183, |progress| progress.add("Require", "precondition")));
            self.expect("UPDATE", |session| session.is_over() || !is_waiting(session)).await?;
        }
        Ok(())
    }

    pub async fn ring_with(&self, edit: impl FnOnce(&mut MessageBuilder)) -> FlowResult {
        self.meet_preconditions().await?;
        self.act(|session, ua| session.respond(ua, 180, edit));
        self.expect("PRACK", |session| !session.awaits_acknowledgement()).await
    }

    /// Sends 200 and waits for the ACK.
    pub async fn answer(&self) -> FlowResult {
        self.act(|session, ua| session.respond(ua, 200, |_| {}));
        if let Some(refusal) = self.outcome().filter(|outcome| !outcome.is_success()) {
            return Err(Abort::Unexpected(format!(
                "the {} had to end the call with {}",
                self.endpoint.role,
                refusal.summary()
            )));
        }
        self.expect("ACK", |session| session.has_received("ACK") || session.has_received("BYE")).await
    }

    pub fn refuse(&self, status: u16) {
        self.respond(status, |_| {});
    }

    /// Sends a response to the INVITE, unless that has had its final one.
    pub fn respond(&self, status: u16, edit: impl FnOnce(&mut MessageBuilder)) {
        self.act(|session, ua| session.respond(ua, status, edit));
    }

    /// The ACK for a failure ends in the transaction, so it is looked for in the trace.
    pub async fn refusal_acknowledged(&self) -> FlowResult {
        let (context, invite) = (&self.endpoint.context, self.invite());
        let is_ack = |message: &Message| message.is("ACK") && message.call_id() == invite.call_id();
        context
            .expect("ACK", || {
                context
                    .recorder
                    .read(|trace| trace.without_retransmissions().any(|entry| is_ack(&entry.message)))
                    .then_some(())
            })
            .await
    }

    /// Sends CANCEL, and waits for the responses to it and to the INVITE.
    pub async fn cancel(&self) -> FlowResult {
        self.act(Session::end);
        self.expect("end to the cancelled call", |session| session.is_over() && session.reply_to("CANCEL").is_some())
            .await
    }

    /// Sends BYE and waits for its response. A call that the other end has released needs neither.
    pub async fn hang_up(&self) -> FlowResult {
        if self.read(Session::is_over) {
            return Ok(());
        }
        self.act(Session::end);
        self.expect("answer to BYE", |session| session.reply_to("BYE").is_some()).await
    }

    /// Waits for the other end to release or cancel the call.
    pub async fn released(&self) -> FlowResult {
        self.released_within(self.endpoint.context.lab.timers.wait).await
    }

    pub async fn released_within(&self, limit: Duration) -> FlowResult {
        let what = format!("release at the {}", self.endpoint.role);
        self.endpoint.context.expect_within(limit, &what, || self.read(Session::is_over).then_some(())).await
    }

    /// Waits for the end of a call that may also go on, and says whether it has ended.
    pub async fn ends_within(&self, limit: Duration) -> bool {
        self.endpoint.context.recorder.within(limit, || self.read(Session::is_over).then_some(())).await.is_some()
    }

    /// Asks for the call back after a cancelled handover, and returns the final response.
    pub async fn recall(&self) -> FlowResult<Arc<Message>> {
        let reason = |invite: &mut MessageBuilder| invite.add("Reason", "SIP;cause=487;text=\"handover cancelled\"");
        self.reoffer("INVITE", reason).await
    }

    /// Sends a re-INVITE or an UPDATE with an offer, and returns the final response.
    pub async fn reoffer(&self, method: &str, edit: impl FnOnce(&mut MessageBuilder)) -> FlowResult<Arc<Message>> {
        self.exchange(method, |session, ua| session.offer(ua, method, edit)).await
    }

    /// Lets `send` send a request with this method within the dialog, and returns the final response.
    pub async fn exchange(
        &self,
        method: &str,
        send: impl FnOnce(&mut Session, &mut UaCore),
    ) -> FlowResult<Arc<Message>> {
        let earlier = self.read(|session| session.replies.len());
        self.act(send);
        let reply = |session: &Session| {
            session.replies[earlier..].iter().find(|reply| reply.transaction_method() == method).cloned()
        };
        let what = format!("answer to {method} at the {}", self.endpoint.role);
        self.endpoint.context.expect(&what, || self.read(reply)).await
    }

    /// Lets `change` work on this end's media.
    pub fn change_media(&self, change: impl FnOnce(&mut Media)) {
        self.act(|session, _| {
            if let Some(media) = session.media_mut() {
                change(media);
            }
        });
    }

    /// Starts to send and to listen, unless that has been done. Returns the mark in our RTP.
    pub fn speak(&self) -> u32 {
        self.speaking.get_or_init(|| {
            self.endpoint.context.recorder.add_voice(self.endpoint.role, self.invite().call_id(), self.origin);
            let (endpoint, handle, ports, origin) =
                (self.endpoint.clone(), self.handle, self.ports.voice(), self.origin);
            let keypad = self.keypad.clone();
            tokio::task::spawn_local(async move { voice::speak(endpoint, handle, ports?, origin, keypad).await })
                .abort_handle()
        });
        self.origin
    }

    /// Opens the port for text, unless that has been done. `None` if the session has no text both ways.
    pub fn text_terminal(&self) -> FlowResult<Option<&RefCell<TextTerminal>>> {
        if self.text_terminal.get().is_none()
            && let Some(route) = self.read(|session| session.media()?.text_route())
        {
            let (endpoint, port) = (&self.endpoint, route.own_port);
            let terminal = TextTerminal::open(&self.ports, &route, endpoint.context.lab.guard()).map_err(|error| {
                Abort::Unexpected(format!("the {} cannot take text on port {port}: {error}", endpoint.role))
            })?;
            self.text_terminal.get_or_init(|| RefCell::new(terminal));
        }
        Ok(self.text_terminal.get())
    }

    /// As a handset does that leaves the access.
    pub fn fall_silent(&self) {
        if let Some(task) = self.speaking.get() {
            task.abort();
        }
    }
}

impl Endpoint {
    /// An incoming call of this case that has not been taken yet.
    pub fn next_call(self: &Rc<Self>) -> Option<FlowResult<CallLeg>> {
        self.next_call_if(|invite| {
            self.context.recorder.read(|trace| trace.entries.iter().any(|e| Arc::ptr_eq(&e.message, invite)))
        })
    }

    pub(super) fn next_call_if(self: &Rc<Self>, fits: impl Fn(&Arc<Message>) -> bool) -> Option<FlowResult<CallLeg>> {
        let mut taken = self.taken.borrow_mut();
        let agent = self.driver.get();
        taken.retain(|handle| agent.session(*handle).is_some());
        let is_new = |handle: &Handle, invite| !taken.contains(handle) && fits(invite);
        let (handle, _) =
            agent.sessions().find(|(handle, session)| session.is_incoming() && is_new(handle, &session.invite))?;
        taken.insert(handle);
        drop(agent);
        Some(CallLeg::take(self, handle))
    }
}
