//! The flows against a core. Many are in flight on one registration.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::call::Call;
use super::leg::Leg;
use super::mutator::Mutator;
use super::target::{FuzzTarget, Round};
use super::track::Track;
use crate::fuzz::flows::{self, Flow, Opening, VALID_CALL};
use crate::fuzz::input::Input;
use crate::fuzz::mutation::{Action, framing};
use crate::lab::{Ims, Lab, UeKind};
use crate::media::Media;
use crate::roles::{Abort, Endpoint, FlowResult, Form, InviteBuilder, Psap, RunContext, Subject, Ue};
use crate::scenario::{self, Case, Expectations};
use crate::sip::MessageBuilder;
use crate::stack::{Handle, MediaPorts, Scope, UserAgent};
use crate::testbed::{CLEAN_UP, CoreTestbed, Testbed, end_sessions};
use crate::trace::Trace;

/// A call that nobody has taken for this long belongs to no input.
const SWEEP: Duration = Duration::from_millis(250);
/// How many IMEIs the calls that may be transferred take turns with.
const IMEIS: u32 = 5000;

/// A UE that stays for the whole run, with the media that its calls share.
struct Phone {
    ue: RefCell<Rc<Ue>>,
    endpoint: Rc<Endpoint>,
    media: Media,
    _ports: MediaPorts,
}

/// An input that the target puts off has had its answer.
fn prepare(endpoint: &Endpoint) {
    endpoint.driver.act(|agent| {
        agent.prepare_for_load();
        agent.ua.profile.postpones = false;
        agent.ua.profile.ends_stray_calls = true;
    });
}

impl Phone {
    fn new(ue: Ue) -> FlowResult<Self> {
        prepare(&ue.endpoint);
        let (media, _ports) = ue.endpoint.silent_voice()?;
        Ok(Self { endpoint: ue.endpoint.clone(), ue: RefCell::new(Rc::new(ue)), media, _ports })
    }

    fn ue(&self) -> Rc<Ue> {
        self.ue.borrow().clone()
    }

    /// The UE with no registration.
    fn restarted(&self) -> Rc<Ue> {
        self.ue.replace_with(|ue| Rc::new(ue.restarted()));
        self.ue()
    }

    fn send(&self, ue: &Ue, invite: InviteBuilder) -> Leg {
        let mut media = self.media.clone();
        let invite = invite.builder(&mut media);
        Leg::new(&self.endpoint, self.endpoint.driver.act(|agent| agent.call(invite, ue.pcscf, Some(media))))
    }
}

/// Answers and ends the calls that belong to no input. A refusal might send them on to another centre.
async fn sweep(endpoint: Rc<Endpoint>, media: Media, mutator: Rc<Mutator>) {
    let mut seen = HashSet::new();
    loop {
        tokio::time::sleep(SWEEP).await;
        let untaken: HashSet<Handle> = {
            let agent = endpoint.driver.get();
            agent
                .sessions()
                .filter(|(_, session)| session.is_incoming() && session.media().is_none())
                .map(|(handle, _)| handle)
                .collect()
        };
        // A case takes its calls when its steps get to them.
        for handle in untaken.intersection(&seen).filter(|_| !mutator.keeps_trace.get()) {
            Leg::new(&endpoint, *handle).act(|session, ua| {
                session.set_media(media.clone());
                session.respond(ua, 200, |_| {});
            });
        }
        seen = untaken;
    }
}

pub struct Core {
    /// In the form that a case is played on.
    any_testbed: Testbed,
    mutator: Rc<Mutator>,
    cases: Vec<Case>,
    emergency: Phone,
    normal: Phone,
    anonymous: Phone,
    /// It sends the changed REGISTERs.
    registering: Phone,
    psap_voice: Option<(Media, MediaPorts)>,
    serves_emergency_registration: bool,
    serves_normal_registration: Cell<bool>,
    has_had_anonymous_call: Cell<bool>,
    /// The status with which the P-CSCF answers OPTIONS, if it does.
    ping_status: Option<u16>,
    /// Changed REGISTERs may have left bindings behind.
    has_stray_bindings: Cell<bool>,
    transfers: Cell<u32>,
    _sweepers: JoinSet<()>,
}

impl Core {
    /// Opens the roles, and finds out what valid traffic the core serves.
    pub async fn open(lab: &Lab, ims: &Ims, cases: Vec<Case>) -> FlowResult<Self> {
        let testbed = CoreTestbed::open(lab, ims)?;
        let (context, imei) = (testbed.context.clone(), lab.subscriber.imei);
        context.guard_calls(Scope::Every);
        let mutator = Mutator::install(&context);
        for endpoint in testbed.endpoints() {
            prepare(&endpoint);
        }
        let phone = |kind| Phone::new(Ue::open(&context, kind, imei)?);
        let psap = testbed.psap().ok().map(|psap| psap.endpoint.clone());
        let mut core = Self {
            emergency: Phone::new(Ue::open_on_usual_port(&context, imei)?)?,
            normal: phone(UeKind::Normal)?,
            anonymous: phone(UeKind::Unregistered)?,
            registering: phone(UeKind::Emergency)?,
            psap_voice: psap.as_ref().map(|psap| psap.silent_voice()).transpose()?,
            any_testbed: Testbed::Core(testbed),
            mutator,
            cases,
            serves_emergency_registration: false,
            serves_normal_registration: Cell::new(true),
            has_had_anonymous_call: Cell::new(false),
            ping_status: None,
            has_stray_bindings: Cell::new(false),
            transfers: Cell::new(0),
            _sweepers: JoinSet::new(),
        };
        if let (Some(psap), Some((media, _))) = (psap, &core.psap_voice) {
            core._sweepers.spawn_local(sweep(psap, media.clone(), core.mutator.clone()));
        }
        core._sweepers.spawn_local(sweep(
            core.normal.endpoint.clone(),
            core.normal.media.clone(),
            core.mutator.clone(),
        ));
        core.serves_emergency_registration =
            lab.declared.emergency_registration != Some(false) && core.emergency.ue().register(true).await.is_ok();
        core.ping_status = timeout(CLEAN_UP, core.ping(&Track::unchanged())).await.ok().and_then(Result::ok);
        Ok(core)
    }

    fn testbed(&self) -> &CoreTestbed {
        let Testbed::Core(testbed) = &self.any_testbed else { unreachable!("it was opened for a core") };
        testbed
    }

    fn lab(&self) -> &Lab {
        self.testbed().lab()
    }

    /// Sends a request outside any dialog, and returns the status of its final response.
    async fn request(&self, ue: &Ue, request: MessageBuilder, track: &Rc<Track>) -> FlowResult<u16> {
        let handle = self.mutator.tracked(track, || ue.endpoint.driver.act(|agent| agent.request(request, ue.pcscf)));
        let _given_up_when_dropped = Leg::new(&ue.endpoint, handle);
        let status = || ue.endpoint.driver.get().outcome(handle).and_then(|response| response.status());
        Call::new(self.context(), track).until("response", |_| status().is_some()).await?;
        Ok(status().unwrap_or(0))
    }

    async fn ping(&self, track: &Rc<Track>) -> FlowResult<u16> {
        let ue = self.anonymous.ue();
        self.request(&ue, ue.standalone("OPTIONS", &format!("sip:{}", ue.pcscf)), track).await
    }

    fn normal_ue(&self) -> FlowResult<Rc<Ue>> {
        let ue = self.normal.ue();
        if ue.grant().is_some() {
            Ok(ue)
        } else {
            Err(Abort::NotApplicable("there is no normal registration".to_owned()))
        }
    }

    /// They go to the subscriber's own identity, so that they reach nobody else.
    async fn send_requests(&self, track: &Rc<Track>) -> FlowResult {
        let ue = self.normal_ue()?;
        let to_self = |method| ue.standalone(method, &ue.sip_identity());
        let mut message = to_self("MESSAGE");
        message.set_body("text/plain", "Third floor");
        let subscribe = to_self("SUBSCRIBE").with("Event", "reg").with("Expires", 0);
        for request in [message, to_self("OPTIONS"), subscribe.with("Contact", format!("<{}>", ue.contact_uri()))] {
            self.request(&ue, request, track).await?;
        }
        Ok(())
    }

    fn phone_for(&self, opening: Opening) -> &Phone {
        match opening {
            Opening::Number => &self.normal,
            Opening::Anonymous => &self.anonymous,
            _ if self.serves_emergency_registration => &self.emergency,
            _ => &self.anonymous,
        }
    }

    fn invite<'u>(&self, ue: &'u Ue, opening: Opening) -> FlowResult<InviteBuilder<'u>> {
        let declared = &self.lab().declared;
        let lacks = |what: &str| Abort::NotApplicable(format!("the lab declares no {what}"));
        Ok(match opening {
            Opening::Number => {
                self.normal_ue()?;
                ue.dial(declared.emergency_numbers.first().ok_or(lacks("emergency number"))?, Form::Tel)
            }
            Opening::Ecall => {
                let service = declared.services.iter().find(|service| service.to_string().contains(".ecall."));
                ue.call(service.ok_or(lacks("eCall service"))?).with_msd()
            }
            Opening::BeforeBearer => ue.emergency_call().with_position().before_bearer(),
            Opening::Transferable => ue.emergency_call().with_position().transferable(),
            _ if ue.grant().is_some() => ue.emergency_call().preferring(Some(ue.tel_identity())).with_position(),
            _ => ue.emergency_call().with_position(),
        })
    }

    async fn place_call(&self, flow: &Flow, opening: Opening, track: &Rc<Track>) -> FlowResult {
        let (testbed, phone) = (self.testbed(), self.phone_for(opening));
        let (mut call, mut ue) = (Call::new(self.context(), track), phone.ue());
        if let (Ok(psap), Some((media, _))) = (testbed.psap(), &self.psap_voice) {
            call.answering.extend(psap.endpoints().map(|endpoint| (endpoint, media)));
        }
        if opening == Opening::Transferable {
            // Each call that may be transferred needs an IMEI of its own.
            let (msc, number) = (testbed.msc()?, format!("tel:{}", testbed.e_stn_sr()?));
            ue = Rc::new(ue.twin(ue.imei.sibling(1 + self.transfers.replace((self.transfers.get() + 1) % IMEIS))));
            let subject = Subject::of(ue.imei);
            let transfer =
                move || self.mutator.tracked(track, || msc.transfer(&number, subject, |_| {})).map(Leg::from);
            call.transfer = Some(Box::new(transfer));
        }
        let invite = self.invite(&ue, opening)?;
        self.context().until_calls_are_allowed().await;
        call.caller = Some(self.mutator.tracked(track, || phone.send(&ue, invite)));
        if opening == Opening::Number && call.arrival().await.is_err() && call.outcome() == Some(380) {
            track.note(|reaction| reaction.is_through = true);
            return Ok(());
        }
        call.play(flow.moves).await
    }

    async fn call_back(&self, psap: &Psap, flow: &Flow, track: &Rc<Track>) -> FlowResult {
        self.normal_ue()?;
        let mut call = Call::new(self.context(), track);
        call.answering.extend([&self.normal, &self.emergency].map(|phone| (&phone.endpoint, &phone.media)));
        let number = format!("tel:{}", self.lab().subscriber.msisdn);
        call.caller = Some(self.mutator.tracked(track, || psap.call_back(&number, |_| {}))?.into());
        call.play(flow.moves).await
    }

    async fn play_flow(&self, flow: &Flow, track: &Rc<Track>) -> FlowResult {
        match flow.opening {
            Opening::Register { emergency } => {
                self.has_stray_bindings.set(true);
                let ue = match self.round_of(&track.input) {
                    Round::Alone => self.registering.restarted(),
                    _ => Rc::new(self.registering.ue().twin(self.lab().subscriber.imei)),
                };
                self.mutator.bind(ue.call_id(), track);
                ue.register(emergency).await
            }
            Opening::Requests => self.send_requests(track).await,
            Opening::CallBack => self.call_back(self.testbed().psap()?, flow, track).await,
            Opening::Anonymous if self.lab().declared.anonymous_calls == Some(false) => {
                Err(Abort::NotApplicable("`anonymous_calls = false` is declared".to_owned()))
            }
            Opening::Anonymous if track.input.changes.is_empty() => self
                .place_call(flow, Opening::Anonymous, track)
                .await
                .inspect(|()| self.has_had_anonymous_call.set(true)),
            opening => self.place_call(flow, opening, track).await,
        }
    }

    async fn play_case(&self, case: &Case, track: &Rc<Track>) -> FlowResult {
        let (testbed, recorder) = (self.testbed(), &self.context().recorder);
        self.mutator.keeps_trace.set(true);
        recorder.restart();
        let mut end = testbed.begin_case(case.places_calls).await;
        if end.is_ok() {
            self.mutator.follow(Some(track));
            end = track
                .within_patience(self.context(), scenario::play(&self.any_testbed, case, &Expectations::default()))
                .await;
        }
        self.end_case().await;
        end
    }

    async fn end_case(&self) {
        let testbed = self.testbed();
        self.mutator.follow(None);
        testbed.end_calls(self.lab().fuzz.patience).await;
        testbed.end_registrations().await;
        // What is still open would be repeated into the next input.
        testbed.reset();
        for endpoint in testbed.endpoints() {
            prepare(&endpoint);
        }
        self.context().recorder.with_guard(|guard| guard.set_scope(Scope::Every));
        self.mutator.keeps_trace.set(false);
    }

    /// An anonymous call needs no registration. A case would take it for its own.
    fn beats_anonymously(&self, round: Round) -> bool {
        self.has_had_anonymous_call.get() && (round == Round::Registrations || self.cases.is_empty())
    }

    /// Removes each binding of the subscriber that can be removed (RFC 3261 10.2.2).
    async fn remove_bindings(&self) {
        self.registering.endpoint.driver.act(UserAgent::reset);
        let ue = self.normal.restarted();
        ue.register_edit.replace(Some(Box::new(|register| register.set("Contact", "*"))));
        // Whether the core lets go is no matter here.
        let _ = timeout(CLEAN_UP, ue.deregister()).await;
    }
}

fn valid_flow() -> &'static Flow {
    flows::find(VALID_CALL).expect("a built-in flow")
}

impl FuzzTarget for Core {
    const IS_TIMED: bool = true;

    fn context(&self) -> &RunContext {
        &self.testbed().context
    }

    fn round_of(&self, input: &Input) -> Round {
        let Some(flow) = flows::find(&input.flow) else { return Round::Alone };
        let is_over_tcp =
            input.changes.iter().any(|change| change.action == Action::Frame && framing::is_over_tcp(&change.text));
        match flow.opening {
            // Inside ESP a UE has one connection.
            _ if is_over_tcp && self.lab().signalling.ipsec => Round::Alone,
            // A USIM answers one challenge at a time.
            Opening::Register { .. } if self.lab().subscriber.keys().is_some() => Round::Alone,
            Opening::Register { .. } => Round::Registrations,
            _ => Round::Calls,
        }
    }

    async fn enter(&self, round: Round) {
        if round != Round::Registrations && self.serves_normal_registration.get() && self.normal.ue().grant().is_none()
        {
            let end = timeout(CLEAN_UP, self.normal.restarted().register(false)).await;
            let has_been_served = self.context().history.has_normal_grant.get();
            self.serves_normal_registration.set(has_been_served || matches!(end, Ok(Ok(()))));
        }
    }

    async fn leave(&self, round: Round) {
        if self.has_stray_bindings.take() {
            self.remove_bindings().await;
        } else if round != Round::Calls && !self.cases.is_empty() {
            // A case's own registration may have replaced this one.
            self.normal.restarted();
        }
    }

    async fn play(&self, track: &Rc<Track>) -> FlowResult {
        if let Some(flow) = flows::find(&track.input.flow) {
            let end = track.within_patience(self.context(), self.play_flow(flow, track)).await;
            if track.has_harmed_stream.get() {
                for phone in [&self.emergency, &self.normal, &self.registering] {
                    phone.endpoint.driver.close_connections();
                }
            }
            return end;
        }
        match self.cases.iter().find(|case| case.id == track.input.flow) {
            Some(case) => self.play_case(case, track).await,
            None => Err(Abort::NotApplicable("there is no such flow".to_owned())),
        }
    }

    async fn valid_call(&self, track: &Rc<Track>) -> FlowResult {
        if self.serves_emergency_registration {
            let ue = self.emergency.restarted();
            self.mutator.bind(ue.call_id(), track);
            ue.register(true).await?;
        }
        self.place_call(valid_flow(), Opening::Call, track).await
    }

    fn has_heartbeat(&self, round: Round) -> bool {
        round == Round::Calls || self.ping_status.is_some() || self.beats_anonymously(round)
    }

    async fn beat(&self, round: Round, track: &Rc<Track>) -> FlowResult {
        if round == Round::Calls {
            return self.place_call(valid_flow(), Opening::Call, track).await;
        } else if self.beats_anonymously(round) {
            return self.place_call(valid_flow(), Opening::Anonymous, track).await;
        }
        let status = self.ping(track).await?;
        track.note(|reaction| reaction.is_through = status < 500 || Some(status) == self.ping_status);
        Ok(())
    }

    async fn revive(&self) -> FlowResult {
        Ok(())
    }

    async fn stop(&self) {
        if self.mutator.keeps_trace.get() {
            self.end_case().await;
        }
        // A retransmission may repeat what did the harm, and would do it again once the target is back.
        let phones = [&self.emergency, &self.normal, &self.anonymous, &self.registering];
        for endpoint in phones.map(|phone| phone.endpoint.clone()).into_iter().chain(self.testbed().endpoints()) {
            endpoint.driver.act(UserAgent::reset);
            prepare(&endpoint);
        }
        // A restart may follow, which loses the registration.
        self.normal.restarted();
    }

    async fn clean_up(&self) {
        let phones = [&self.emergency, &self.normal, &self.anonymous];
        let mut endpoints = self.testbed().caller_endpoints();
        endpoints.extend(phones.map(|phone| phone.endpoint.clone()));
        end_sessions(self.context(), &endpoints, CLEAN_UP).await;
        self.end_case().await;
        if self.has_stray_bindings.take() {
            self.remove_bindings().await;
        } else if self.context().history.has_normal_grant.get() {
            let _ = timeout(CLEAN_UP, self.normal.ue().deregister()).await;
        }
    }

    fn take_trace(&self) -> Trace {
        self.mutator.take_trace()
    }
}
