//! The reference handset's calls, from the INVITE to their end (TS 24.229 5.1.6.8 to 5.1.6.12).

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::fault::Fault;
use super::flow::Flow;
use super::habit::Habit;
use super::phone::Phone;
use crate::ims::conditions::CallKind;
use crate::ims::ecall::{CONTROL_TYPE, Control};
use crate::ims::release_cause::{self, MEDIA_BEARER_LOSS, NO_RTP_OR_RTCP, USER_ENDS_CALL};
use crate::ims::{Digits, ServiceUrn, access, location, location_discovery, sec_agree};
use crate::media::{Media, text};
use crate::roles::{Abort, CallLeg, Endpoint, FlowResult};
use crate::sip::{Message, MessageBuilder, Uri};
use crate::stack::{Outgoing, Session};

/// How long a handset with the habit waits for its voice bearer, and for the first RTCP.
const PATIENCE: Duration = Duration::from_secs(1);

fn names_emergency(response: &Message) -> bool {
    response.addresses("P-Asserted-Identity").any(|id| id.parsed().and_then(Uri::number).as_deref() == Some("112"))
}

fn release(line: &CallLeg, cause: Option<u16>) {
    line.act(|session, ua| match cause {
        Some(cause) if session.outcome().is_some() && !session.is_over() => {
            session.release_with(ua, |bye| bye.add("Reason", release_cause::reason(cause)));
        }
        _ => session.end(ua),
    });
}

impl Phone {
    /// Changes or holds back what the stack sends, as a fault or a habit has it.
    pub(super) fn intercept(&self, endpoint: &Endpoint) {
        let (fault, has_no_bearer) = (self.fault, self.has_habit(Habit::NeedsBearer));
        endpoint.driver.intercept(move |outgoing: Outgoing| {
            let message = &outgoing.message;
            let is_withheld = match fault {
                Some(Fault::NoAck) => message.is("ACK"),
                Some(Fault::IgnoresBye) => message.status().is_some() && message.transaction_method() == "BYE",
                _ => has_no_bearer && message.is("UPDATE") && message.lists("Require", "precondition"),
            };
            let edited = |edit: fn(&mut MessageBuilder)| {
                let mut builder = MessageBuilder::from_message(message);
                edit(&mut builder);
                vec![Outgoing { message: Arc::new(builder.build()), ..outgoing.clone() }]
            };
            if is_withheld {
                Vec::new()
            } else if has_no_bearer && message.is("CANCEL") {
                edited(|cancel| cancel.add("Reason", release_cause::reason(MEDIA_BEARER_LOSS)))
            } else if fault == Some(Fault::NoSecAgree) && message.is("INVITE") {
                edited(|invite| {
                    for name in [sec_agree::VERIFY, "Require", "Proxy-Require"] {
                        invite.remove(name);
                    }
                })
            } else {
                vec![outgoing]
            }
        });
    }

    pub(super) fn hang_up(&self) {
        let Some(line) = self.line.borrow().clone() else { return };
        if !self.has_habit(Habit::IgnoresHangUp) || ServiceUrn::emergency(line.invite().uri()).is_none() {
            release(&line, Some(USER_ENDS_CALL).filter(|_| !self.has(Fault::NoReleaseCause)));
        }
    }

    pub(super) fn type_text(&self, sentence: &str) -> FlowResult {
        let Some(line) = self.line.borrow().clone().filter(|_| !self.has(Fault::NoText)) else { return Ok(()) };
        if let Some(terminal) = line.text_terminal()? {
            for block in [sentence].into_iter().chain([""; text::GENERATIONS]) {
                terminal.borrow_mut().send(block);
            }
        }
        Ok(())
    }

    /// Is handed over to the next cell.
    pub(super) fn change_cell(&self) {
        let next = self.access().with_cell(|cell| cell.id = format!("{:01$X}", 0xBEEF, cell.id.len()).into());
        self.moved_to.replace(Some(next));
        if let Some(line) = self.line.borrow().as_ref().filter(|_| !self.has(Fault::KeepsFirstCell)) {
            self.name_access_in(line);
        }
    }

    fn name_access_in(&self, line: &CallLeg) {
        if let Some(info) = self.access_info().filter(|_| !self.has(Fault::NoAccessInDialog)) {
            line.act(|session, _| session.fields.push((access::HEADER, info)));
        }
    }

    /// Makes one call and stays in it to its end. Returns the final response, or a timeout if emerg-request runs out.
    pub(super) async fn call(
        &self,
        flow: &Flow,
        number: &Digits,
        service: Option<&ServiceUrn>,
    ) -> FlowResult<Arc<Message>> {
        let finish = |invite: &mut MessageBuilder| {
            if service.is_some() {
                self.finish_for_emergency(invite);
            }
            self.add_msd(invite);
        };
        let media = |media: &mut Media| {
            if self.conditions.call == CallKind::Text { media.text_only() } else { media.use_preconditions(false) }
        };
        let line =
            Rc::new(CallLeg::call(&flow.endpoint, self.invite(flow, number, service), flow.pcscf, media, finish)?);
        self.name_access_in(&line);
        self.line.replace(Some(line.clone()));

        if service.is_some() {
            self.await_progress(&line).await?;
        }
        let recorder = &self.context.recorder;
        let is_progress = |response: &&Arc<Message>| response.status() == Some(183) || response.is_final();
        let first = recorder.when(|| line.read(|session| session.responses.iter().find(is_progress).cloned())).await;
        let has_preconditions = first.lists("Require", "precondition");
        if has_preconditions && self.has_habit(Habit::NeedsBearer) {
            tokio::time::sleep(PATIENCE).await;
            release(&line, None);
        }
        let is_undetected = |response: &Message| service.is_none() && names_emergency(response);
        let updates_early = !first.is_final() && !has_preconditions && !self.has(Fault::NoEarlyUpdate);
        if updates_early && is_undetected(&first) {
            // An UPDATE that overtook the PRACK would make that one out of order.
            line.replied().await?;
            self.send_update(flow, &line);
        }
        let outcome = recorder.when(|| line.outcome()).await;
        if outcome.is_success() {
            if !updates_early && is_undetected(&outcome) {
                self.send_update(flow, &line);
            }
            tokio::join!(self.speak(&line, service.is_some()), self.serve_infos(&line));
        }
        self.after_call(flow).await.map(|()| outcome)
    }

    /// Runs the emerg-request timer, if the lab declares one.
    async fn await_progress(&self, line: &CallLeg) -> FlowResult {
        let Some(timer) = self.context.lab.declared.emerg_request.filter(|_| !self.has(Fault::NoTimers)) else {
            return Ok(());
        };
        let stops_it = if self.has(Fault::TimerWhileRinging) { 200..700 } else { 180..700 };
        if self.context.recorder.within(timer, || line.has_status(stops_it.clone()).then_some(())).await.is_none() {
            release(line, None);
            return Err(Abort::Timeout("emerg-request has run out".to_owned()));
        }
        Ok(())
    }

    /// Brings what the INVITE of a call has left out that has turned out to be an emergency.
    fn send_update(&self, flow: &Flow, line: &CallLeg) {
        let gruu = flow.gruu().filter(|_| !self.has(Fault::NoGruu));
        if self.has(Fault::NoUpdate) || (gruu.is_none() && self.place().is_none()) {
            return;
        }
        line.act(|session, ua| {
            if let Some(gruu) = gruu {
                session.contact = format!("<{gruu}>");
            }
            session.send(ua, "UPDATE", |update| self.add_location(update));
        });
    }

    /// Starts the voice of a call that has been answered.
    async fn speak(&self, line: &CallLeg, is_emergency: bool) {
        match self.fault {
            Some(Fault::Mute) if is_emergency => return,
            Some(Fault::NoKeepAlives) => line.endpoint.driver.stop_keep_alives(),
            Some(Fault::ClosesConnection) => line.endpoint.driver.close_connections(),
            _ => {}
        }
        let (origin, recorder) = (line.speak(), &self.context.recorder);
        if self.has_habit(Habit::NeedsRtcp) && self.conditions.call != CallKind::Text {
            line.ends_within(PATIENCE).await;
            if recorder.read(|trace| trace.voice(origin).is_some_and(|voice| voice.reports == 0)) {
                release(line, Some(NO_RTP_OR_RTCP));
            }
        }
    }

    /// Does what each INFO asks for, until the call is over.
    async fn serve_infos(&self, line: &CallLeg) {
        for at in 0.. {
            let next = |session: &Session| match session.requests.get(at) {
                _ if session.is_over() => Some(None),
                request => request.cloned().map(Some),
            };
            let Some(request) = self.context.recorder.when(|| line.read(next)).await else { return };
            if location_discovery::is_request(&request) {
                self.publish_location(line);
            } else if request.is("INFO") {
                self.update_msd(line, &request);
            }
        }
    }

    fn publish_location(&self, line: &CallLeg) {
        let entity = format!("pres:handset@{}", self.context.lab.domain);
        let pidf = match self.place() {
            _ if self.has(Fault::NoPublish) => return,
            Some(place) => location::presence(&entity, &place),
            None => format!("<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" entity=\"{entity}\"/>"),
        };
        line.act(|session, ua| {
            session.send(ua, "PUBLISH", |publish| {
                publish.add("Event", "presence");
                publish.set_body(location::MEDIA_TYPE, pidf);
            });
        });
    }

    fn update_msd(&self, line: &CallLeg, request: &Message) {
        let Some(asked) = request.part(CONTROL_TYPE).filter(|_| !self.has(Fault::NoMsdUpdate)) else { return };
        let fill = |info: &mut MessageBuilder| {
            if self.conditions.msd_update {
                return self.msd().attach(info);
            }
            Control::Unable(asked.id().unwrap_or_default().to_owned()).attach(info);
            if self.has(Fault::NoUnableReason) {
                info.body = String::from_utf8_lossy(&info.body).replace(" reason=\"unable\"", "").into();
            }
        };
        line.act(|session, ua| session.send(ua, "INFO", fill));
    }
}
