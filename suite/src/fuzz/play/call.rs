//! Makes the moves of a built-in flow. Hundreds of calls are in flight, so each is woken only by its own messages.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::leg::Leg;
use super::out_of_turn;
use super::reaction::Fate;
use super::track::Track;
use crate::fuzz::flows::{Move, Party};
use crate::ims::ecall::{Control, MSD_TYPE, Msd};
use crate::ims::msd::Trigger;
use crate::media::Media;
use crate::roles::{Abort, Endpoint, FlowResult, Psap, RunContext};
use crate::stack::Session;
use crate::trace::Role;

/// How long a move waits for what may never come, such as a changed 180 at the caller.
const MOMENT: Duration = Duration::from_millis(25);
/// The most copies of one message out of turn.
const MAX_COPIES: usize = 1000;

/// An endpoint that takes calls, with the media that all of them share.
pub type Answering<'a> = (&'a Rc<Endpoint>, &'a Media);

pub struct Call<'a> {
    context: &'a RunContext,
    track: &'a Track,
    /// `None` for a handset's call.
    pub caller: Option<Leg>,
    /// `None` until the call has arrived, and for good where imsos does not play the callee.
    pub callee: Option<Leg>,
    /// Where the call may arrive.
    pub answering: Vec<Answering<'a>>,
    /// Has the MSC ask for the call.
    pub transfer: Option<Box<dyn Fn() -> FlowResult<Leg> + 'a>>,
    /// The legs that no move is about any more.
    others: Vec<Leg>,
    has_sent_out_of_turn: bool,
}

impl<'a> Call<'a> {
    pub fn new(context: &'a RunContext, track: &'a Track) -> Self {
        Self {
            context,
            track,
            caller: None,
            callee: None,
            answering: Vec::new(),
            transfer: None,
            others: Vec::new(),
            has_sent_out_of_turn: false,
        }
    }

    /// The first INVITE that arrives is the callee's. Any further one, as from a fork, is answered at once.
    fn take_arrivals(&mut self) {
        for (role, invite) in self.track.arrivals.take() {
            let mut own = self.answering.iter().filter(|(endpoint, _)| endpoint.role == role);
            let found =
                own.find_map(|(endpoint, media)| Some((endpoint, media, endpoint.driver.get().invited_by(&invite)?)));
            let Some((endpoint, media, handle)) = found else { continue };
            let (leg, is_further) = (Leg::new(endpoint, handle), self.callee.is_some());
            leg.act(|session, ua| {
                session.set_media(Media::clone(media));
                if role == Role::Psap {
                    Psap::identify(session);
                }
                if is_further {
                    session.respond(ua, 200, |_| {});
                }
            });
            if is_further { self.others.push(leg) } else { self.callee = Some(leg) }
        }
    }

    /// Returns false if the call is not far enough for that message.
    fn send_out_of_turn(&mut self, text: &str) -> bool {
        if text == out_of_turn::TRANSFER {
            let leg = self.transfer.as_ref().and_then(|transfer| transfer().ok());
            return leg.map(|leg| self.others.push(leg)).is_some();
        }
        let Some((sender, what)) = text.split_once(' ') else { return false };
        let mut legs = self.caller.iter().chain(&self.callee).chain(&self.others);
        legs.find(|leg| out_of_turn::name_of(leg.endpoint.role) == sender)
            .is_some_and(|leg| out_of_turn::send(leg, what))
    }

    fn catch_up(&mut self) {
        self.take_arrivals();
        for number in self.track.due.take() {
            let change = &self.track.input.changes[number];
            if (0..change.times.min(MAX_COPIES)).all(|_| self.send_out_of_turn(&change.text)) {
                self.track.set_fate(number, Fate::Sent);
                self.has_sent_out_of_turn = true;
            } else {
                self.track.due.borrow_mut().push(number);
            }
        }
    }

    /// Says whether the condition came about in time.
    async fn within(&mut self, limit: Duration, condition: impl Fn(&Self) -> bool) -> bool {
        let deadline = Instant::now() + limit;
        loop {
            self.catch_up();
            if condition(self) {
                return true;
            }
            if timeout_at(deadline, self.track.news.notified()).await.is_err() {
                return false;
            }
        }
    }

    pub async fn until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) -> FlowResult {
        match self.within(self.context.lab.timers.wait, condition).await {
            true => Ok(()),
            false => Err(Abort::Timeout(format!("no {what}"))),
        }
    }

    fn leg(&self, party: Party) -> FlowResult<&Leg> {
        let leg = if party == Party::Caller { &self.caller } else { &self.callee };
        leg.as_ref().ok_or_else(|| Abort::NotApplicable("imsos does not play that end of the call".to_owned()))
    }

    /// Waits for something at one end, unless imsos does not play that end.
    async fn until_at(&mut self, party: Party, what: &str, condition: impl Fn(&Session) -> bool) -> FlowResult {
        self.until(what, |call| call.leg(party).ok().is_none_or(|leg| leg.has(&condition))).await
    }

    /// The status of the final response that the caller has.
    pub fn outcome(&self) -> Option<u16> {
        self.caller.as_ref()?.outcome()
    }

    /// Waits until the call has arrived, or has ended before that.
    pub async fn arrival(&mut self) -> FlowResult {
        let has_callee = |call: &Self| call.callee.is_some() || call.answering.is_empty();
        self.until("call at its callee", |call| has_callee(call) || call.outcome().is_some()).await?;
        if has_callee(self) { Ok(()) } else { Err(Abort::Unexpected("the call ended before it arrived".to_owned())) }
    }

    fn respond(&self, status: u16) {
        let Some(callee) = &self.callee else { return };
        callee.act(|session, ua| {
            let msd = session.invite.part(MSD_TYPE).and_then(|msd| msd.id()).filter(|_| status >= 200);
            let receipt = msd.map(|id| Control::Received(id.to_owned()));
            session.respond(ua, status, |response| match receipt {
                Some(receipt) => receipt.attach(response),
                None if status == 183 => response.add("Require", "precondition"),
                None => {}
            });
        });
    }

    async fn ring(&mut self) -> FlowResult {
        self.arrival().await?;
        if self.callee.as_ref().is_some_and(|callee| callee.has(Session::must_meet_preconditions)) {
            self.respond(183);
            let is_ready = |session: &Session| session.is_over() || session.media().is_none_or(Media::peer_is_ready);
            self.until_at(Party::Callee, "UPDATE", is_ready).await?;
        }
        self.respond(180);
        self.until_at(Party::Callee, "PRACK", |session| !session.awaits_acknowledgement()).await?;
        self.within(MOMENT, |call| call.caller.as_ref().is_none_or(Leg::has_dialog)).await;
        Ok(())
    }

    async fn answered(&mut self) -> FlowResult {
        self.until_at(Party::Caller, "final response", |session| session.outcome().is_some()).await?;
        let outcome = self.caller.as_ref().or(self.callee.as_ref()).and_then(Leg::outcome);
        if outcome >= Some(300) { Err(Abort::Unexpected("the call was refused".to_owned())) } else { Ok(()) }
    }

    async fn answer(&mut self) -> FlowResult {
        self.respond(200);
        self.answered().await?;
        if self.caller.is_some() {
            self.track.note(|reaction| reaction.is_through = true);
        }
        self.until_at(Party::Callee, "ACK", |session| session.has_received("ACK") || session.is_over()).await?;
        self.track.note(|reaction| reaction.is_through = true);
        Ok(())
    }

    /// Lets `send` send a request of this method, and waits for its final response.
    async fn request(&mut self, party: Party, method: &str, send: impl FnOnce(&Leg)) -> FlowResult {
        let replies =
            |session: &Session| session.replies.iter().filter(|reply| reply.transaction_method() == method).count();
        let leg = self.leg(party)?;
        let before = leg.read(|session| (!session.is_over()).then(|| replies(session))).flatten();
        let before = before.ok_or_else(|| Abort::Unexpected("the call is over".to_owned()))?;
        send(leg);
        self.until_at(party, "response within the dialog", |session| replies(session) > before).await
    }

    async fn ask_for_msd(&mut self) -> FlowResult {
        let ask = |leg: &Leg| leg.act(|session, ua| session.send(ua, "INFO", |info| Control::SendData.attach(info)));
        self.request(Party::Callee, "INFO", ask).await?;
        let subscriber = &self.context.lab.subscriber;
        self.request(Party::Caller, "INFO", |leg| {
            leg.act(|session, ua| {
                let update = subscriber.msd(Trigger::for_uri(session.invite.uri()), Msd::UPDATE);
                session.send(ua, "INFO", |info| update.attach(info))
            })
        })
        .await
    }

    async fn make(&mut self, next: Move) -> FlowResult {
        match next {
            Move::Ring => self.ring().await,
            Move::Answer => self.answer().await,
            Move::Refuse(status) => {
                self.arrival().await?;
                self.leg(Party::Callee)?;
                self.respond(status);
                self.until("final response", |call| call.outcome().is_some()).await
            }
            Move::Cancel => {
                self.leg(Party::Caller)?.act(Session::end);
                self.until_at(Party::Caller, "end to the cancelled call", Session::is_over).await
            }
            Move::Request(party, method) => {
                self.request(party, method, |leg| out_of_turn::send_request(leg, method)).await
            }
            Move::AskForMsd => self.ask_for_msd().await,
            Move::Transfer => {
                let transfer = self.transfer.as_ref().ok_or(Abort::NotApplicable("there is no MSC".to_owned()))?;
                let source = self.caller.replace(transfer()?);
                self.others.extend(source);
                self.answered().await
            }
            Move::HangUp(party) if self.leg(party)?.has(Session::is_over) => Ok(()),
            Move::HangUp(party) => self.request(party, "BYE", |leg| leg.act(Session::end)).await,
        }
    }

    pub async fn play(&mut self, moves: &[Move]) -> FlowResult {
        let mut end = Ok(());
        for next in moves {
            end = self.make(*next).await;
            self.within(MOMENT, |call| call.track.due.borrow().is_empty()).await;
            if end.is_err() {
                break;
            }
        }
        // What was sent out of turn is still on its way, and must find the call as it is.
        if self.has_sent_out_of_turn {
            self.within(MOMENT, |_| false).await;
        }
        end
    }
}
