//! The flows against a handset: one call at a time, with changes in what the network sends.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::call::Call;
use super::leg::Leg;
use super::mutator::Mutator;
use super::target::{FuzzTarget, Round};
use super::track::Track;
use crate::catalogue;
use crate::fuzz::flows::{self, Flow, Move, Opening, Party};
use crate::fuzz::input::Input;
use crate::ims::ServiceUrn;
use crate::lab::{Device, Lab};
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult, Redirection, RunContext};
use crate::scenario::{self, Case, Expectations};
use crate::sip::MessageBuilder;
use crate::stack::UserAgent;
use crate::testbed::{HandsetTestbed, Testbed};
use crate::trace::{Role, Trace};

/// How often it is looked whether a further changed message has left.
const POLL: Duration = Duration::from_millis(5);
/// An OPTIONS is given up after so many times the lab's `gap`.
const GAPS_FOR_A_PING: u32 = 4;

pub struct Handset {
    /// In the form that a case is played on.
    any_testbed: Testbed,
    mutator: Rc<Mutator>,
    cases: Vec<Case>,
    /// `None` until it has been tried.
    answers_pings: Cell<Option<bool>>,
}

impl Handset {
    pub fn open(lab: &Lab, device: &Device, cases: Vec<Case>) -> FlowResult<Self> {
        let testbed = HandsetTestbed::open(lab, device)?;
        let mutator = Mutator::install(&testbed.context);
        mutator.keeps_trace.set(true);
        Ok(Self { any_testbed: Testbed::Handset(testbed), mutator, cases, answers_pings: Cell::new(None) })
    }

    fn testbed(&self) -> &HandsetTestbed {
        let Testbed::Handset(testbed) = &self.any_testbed else { unreachable!("it was opened for a handset") };
        testbed
    }

    /// A request outside any dialog, with the endpoint that sends it and the address that it goes to.
    fn request(&self, method: &str) -> FlowResult<(Rc<Endpoint>, MessageBuilder, SocketAddr)> {
        // A call's Contact may be a GRUU, which has no address.
        let contact = self.context().recorder.read(|trace| {
            let requests =
                trace.entries.iter().filter(|entry| entry.from == Role::Ue && entry.message.method().is_some());
            let mut contacts = requests.rev().filter_map(|entry| entry.message.address("Contact"));
            contacts.find_map(|contact| Some((contact.uri.to_owned(), contact.parsed()?.sip()?.host.socket()?)))
        });
        let (uri, socket) = contact.ok_or_else(|| Abort::Unexpected("the handset has given no Contact".to_owned()))?;
        let (endpoint, request, source) = self.testbed().request_to_handset(method, &uri)?;
        // Inside ESP a handset sends from one port, and takes requests on another (TS 33.203 7.1).
        Ok((endpoint, request, if self.context().lab.signalling.ipsec { socket } else { source }))
    }

    /// How long the handset takes to answer OPTIONS. `None` if it does not.
    async fn ping(&self) -> Option<Duration> {
        let (endpoint, request, to) = self.request("OPTIONS").ok()?;
        let (began, track) = (Instant::now(), Track::unchanged());
        let handle = self.mutator.tracked(&track, || endpoint.driver.act(|agent| agent.request(request, to)));
        let _given_up_when_dropped = Leg::new(&endpoint, handle);
        let limit = self.context().lab.fuzz.gap * GAPS_FOR_A_PING;
        self.context().recorder.within(limit, || endpoint.driver.get().outcome(handle).map(|_| began.elapsed())).await
    }

    /// After a failure a handset may leave for the CS domain, and before its call it may change its security
    /// associations. At all other times it has no reason to be silent.
    fn owes_answers(&self, track: &Track) -> bool {
        let reaction = track.reaction();
        let has_failure =
            reaction.sent.iter().any(|sent| sent.message.status().is_some_and(|status| status >= 300 && status != 401));
        let has_called = reaction.sent.iter().any(|sent| sent.original.transaction_method() == "INVITE");
        let is_reachable = !track.has_harmed_stream.get() && (has_called || !self.context().lab.signalling.ipsec);
        self.answers_pings.get() == Some(true) && !has_failure && is_reachable
    }

    /// Pings the handset after each changed message, until the flow has ended.
    async fn listen_for_silence(&self, track: &Track, has_ended: &Cell<bool>) {
        let mut pinged_for = None;
        while !has_ended.get() || track.changed.get() != pinged_for {
            tokio::time::sleep(POLL).await;
            if std::mem::replace(&mut pinged_for, track.changed.get()) != pinged_for
                && self.owes_answers(track)
                && let Some(silence) = self.ping().await
                && self.owes_answers(track)
            {
                track.note(|reaction| reaction.silence = reaction.silence.max(silence));
            }
        }
    }

    fn call_back(&self) -> FlowResult<Leg> {
        let (endpoint, invite, to) = self.request("INVITE")?;
        let invite =
            invite.with("Contact", format!("<sip:pcscf@{}>", endpoint.address)).with("Priority", "psap-callback");
        Ok(CallLeg::call(&endpoint, invite, to, |_| {}, |_| {})?.into())
    }

    async fn play_flow(&self, opening: Opening, moves: &[Move], track: &Track) -> FlowResult {
        let (testbed, mut call) = (self.testbed(), Call::new(self.context(), track));
        testbed.dial(&testbed.device().number);
        let mut line = testbed.incoming().await?;
        if opening == Opening::Redirect {
            let police = Some(ServiceUrn::sub_service("police"));
            let redirection = Redirection { asks_to_register: true, contact: police, ..Default::default() };
            testbed.network.redirect(&line, &redirection, |_| {}).await?;
            // A handset may call again or not.
            let Some(again) = testbed.call_within(self.context().lab.fuzz.patience).await? else { return Ok(()) };
            line = again;
        }
        call.callee = Some(line.into());
        if opening == Opening::CallHandset {
            call.play(&[Move::Ring, Move::Answer, Move::HangUp(Party::Callee)]).await?;
            call = Call::new(self.context(), track);
            call.caller = Some(self.call_back()?);
        }
        call.play(moves).await?;
        if self.answers_pings.get().is_none() {
            self.answers_pings.set(Some(self.ping().await.is_some()));
        }
        Ok(())
    }

    /// Plays the flow with the track's changes, and hangs up.
    async fn follow(&self, track: &Rc<Track>, flow: impl Future<Output = FlowResult>) -> FlowResult {
        self.mutator.follow(Some(track));
        let has_ended = Cell::new(false);
        let flow = async {
            let end = track.within_patience(self.context(), flow).await;
            has_ended.set(true);
            end
        };
        let (end, ()) = tokio::join!(flow, self.listen_for_silence(track, &has_ended));
        self.clean_up().await;
        if track.has_harmed_stream.get() {
            for endpoint in &self.testbed().network.endpoints {
                endpoint.driver.close_connections();
            }
            // A call that the handset places before it has noticed that would be lost with the connection.
            tokio::time::sleep(self.context().lab.fuzz.patience).await;
            // Inside ESP a new connection needs new ports, and so a new registration.
            if self.context().lab.signalling.ipsec {
                self.revive().await?;
            }
        }
        end
    }
}

impl FuzzTarget for Handset {
    /// Its calls wait for hooks and for the radio.
    const IS_TIMED: bool = false;

    fn context(&self) -> &RunContext {
        &self.testbed().context
    }

    /// `prepare` before the next input could hide what this one has done.
    fn round_of(&self, _: &Input) -> Round {
        Round::Alone
    }

    async fn enter(&self, _: Round) {}

    async fn leave(&self, _: Round) {}

    /// A hook that fails now is one more way in which a handset can be down.
    async fn play(&self, track: &Rc<Track>) -> FlowResult {
        self.context().recorder.restart();
        if let Some(Flow { opening, moves, .. }) = flows::find(&track.input.flow) {
            self.revive().await?;
            let network = &self.testbed().network;
            // A stored input may change the 183, whatever the lab says.
            let input = &track.input;
            let needs_183 =
                input.changes.iter().any(|own| ["183 to INVITE", "200 to PRACK"].contains(&input.step_of(own)));
            network.uses_preconditions.set(needs_183 || self.context().lab.radio.preconditions);
            return self.follow(track, self.play_flow(*opening, moves, track)).await;
        }
        let case = self.cases.iter().find(|case| case.id == track.input.flow);
        let case = case.ok_or(Abort::NotApplicable("there is no such flow".to_owned()))?;
        let end = self.follow(track, scenario::play(&self.any_testbed, case, &Expectations::default())).await;
        // The case may have left the handset where it cannot call, as with no coverage. What `prepare` mends goes unseen.
        if case.has_conditions() {
            self.revive().await?;
        }
        end
    }

    async fn valid_call(&self, track: &Rc<Track>) -> FlowResult {
        self.context().recorder.restart();
        self.follow(track, self.play_flow(Opening::Dial, &[Move::Ring, Move::Answer], track)).await
    }

    /// `play` pings the handset itself, since only it knows when an answer is owed.
    fn has_heartbeat(&self, _: Round) -> bool {
        false
    }

    async fn beat(&self, _: Round, track: &Rc<Track>) -> FlowResult {
        self.valid_call(track).await
    }

    async fn revive(&self) -> FlowResult {
        let testbed = self.testbed();
        testbed.set_conditions(testbed.ordinary_conditions(catalogue::HANDSET_OPENING)).await
    }

    async fn stop(&self) {
        self.clean_up().await;
    }

    async fn clean_up(&self) {
        self.mutator.follow(None);
        self.testbed().clean_up().await;
        self.testbed().network.for_each_agent(UserAgent::reset);
    }

    fn take_trace(&self) -> Trace {
        self.mutator.take_trace()
    }
}
