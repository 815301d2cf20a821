//! What the proxy does with the response to a relayed request, or with the lack of one (RFC 3261 16.7, 16.8).

use std::sync::Arc;

use super::{Proxy, Relay, is_anchored};
use crate::reference::ims::centres::Centre;
use crate::reference::ims::transcoder::Transcoder;
use crate::reference::ims::{Fault, Habit, forward, mid_call};
use crate::sip::{Message, MessageBuilder};
use crate::stack::{Key, unique};

const MAX_TRANSCODERS: usize = 32;

impl Proxy {
    pub(super) fn on_response(&mut self, key: &Key, response: &Message) {
        if response.transaction_method() == "OPTIONS" {
            self.protection.note_pong(self.transactions.now);
        }
        if matches!(response.status(), Some(400..600)) && !response.is_retried() && response.status() != Some(482) {
            let is_cancelled = response.status() == Some(487) && !self.setting.does(Habit::ForksToCentres);
            if !is_cancelled && self.goes_on_elsewhere(key, false) {
                return;
            }
            if response.status() == Some(488) && self.goes_on_transcoded(key) {
                return;
            }
        }
        if self.setting.does(Habit::ForksToCentres)
            && response.is_success()
            && let Some(request) = self.relays.get(key).map(|relay| relay.request.key.clone())
        {
            self.cancel_forks(&request, Some(key));
        }
        let mut builder = MessageBuilder::from_message(response);
        builder.pop("Via");
        mid_call::edit_answer(&self.setting, &mut builder);
        if let Some(transcoder) = self.transcoder_of(response) {
            transcoder.edit_answer(response, &mut builder);
        }
        let (Some(relay), Some(status)) = (self.relays.get_mut(key), response.status()) else { return };
        if relay.cancel_due {
            relay.cancel_due = false;
            self.transactions.cancel(key);
        }
        let passed_on = match (self.setting.habit, status) {
            (Some(Habit::RingingAs183), 180) => 183,
            (Some(Habit::UnavailableAs500), 480) => 500,
            _ => status,
        };
        if passed_on != status {
            builder.set_status(passed_on);
        }
        let status = passed_on;
        if self.setting.does(Habit::Announcement)
            && relay.emergency.is_some()
            && relay.request.message.is("INVITE")
            && status >= 400
            && status != 487
        {
            self.transactions.respond(&relay.request.key, Arc::new(relay.request.response(183, &unique()).build()));
        }
        let is_emergency_dialog =
            || relay.request.message.address("Route").is_some_and(|route| route.has_uri_param("emergency"));
        match (&relay.emergency, self.setting.fault, status) {
            (.., 100) => return,
            // The PSAP has merged two forks, and the other one has the call.
            (.., 482) => {
                self.relays.remove(key);
                return;
            }
            (None, fault, 200..300)
                if fault != Some(Fault::IdentityInDialog)
                    && response.has("P-Asserted-Identity")
                    && is_emergency_dialog() =>
            {
                forward::name_the_service(&self.setting, &mut builder)
            }
            (Some(_), Some(Fault::DropsRinging), 180) | (Some(_), Some(Fault::DropsAnswer), 200) => return,
            (Some(_), Some(Fault::DropsFailure), 486) => return,
            (Some(_), Some(Fault::StripsReceipt), 486 | 600..) => builder.body.clear(),
            (Some(_), _, ..300) => forward::towards_ue(&self.setting, &relay.request, &mut builder),
            (Some(call), ..) if call.is_redirected_after(&self.setting, status) => {
                builder = call.redirection(&self.setting, &relay.request)
            }
            _ => {}
        }
        if status == 180 && self.setting.has(Fault::OtherSourcePort) {
            let other = std::net::UdpSocket::bind((self.setting.address.ip(), 0));
            return drop(other.and_then(|other| other.send_to(builder.build().bytes(), relay.request.source)));
        }
        self.transactions.respond(&relay.request.key, Arc::new(builder.build()));
        // A 2xx to an INVITE is repeated from end to end.
        if response.is_final() && !(response.is_success() && relay.request.message.is("INVITE")) {
            self.relays.remove(key);
        }
    }

    pub(super) fn on_timeout(&mut self, key: &Key) {
        let was_call = self.relays.get(key).is_some_and(|relay| relay.emergency.is_some());
        self.protection.note_timeout(was_call, self.transactions.now);
        if self.goes_on_elsewhere(key, true) {
            return;
        }
        let Some(Relay { request, emergency, .. }) = self.relays.remove(key) else { return };
        match emergency.filter(|call| call.is_redirected_after(&self.setting, 408)) {
            _ if self.setting.has(Fault::NeverTimesOut) => {}
            Some(call) => self.respond(&request, &call.redirection(&self.setting, &request)),
            None => self.reply(&request, 408),
        }
    }

    /// Whether a call that has failed at this fork goes on elsewhere. It then has no more use for the fork.
    fn goes_on_elsewhere(&mut self, key: &Key, has_timed_out: bool) -> bool {
        let Some(Relay { request, emergency: Some(call), .. }) = self.relays.get(key) else { return false };
        let (request, call) = (request.clone(), call.clone());
        let has_other_fork = self.setting.does(Habit::ForksToCentres)
            && self.relays.iter().any(|(other, relay)| other != key && relay.request.key == request.key);
        let may_overflow = !call.is_second_choice && !is_anchored(&request.message);
        let next = call
            .centre
            .next(&self.setting)
            .filter(|_| may_overflow && (call.centre == Centre::North || !has_timed_out));
        if has_other_fork || next.is_some() {
            self.relays.remove(key);
        }
        if let Some(next) = next {
            self.offer(request, call.for_centre(next));
        }
        has_other_fork || next.is_some()
    }

    /// Whether a call that the PSAP has refused for its codecs is offered again, by way of a transcoder.
    fn goes_on_transcoded(&mut self, key: &Key) -> bool {
        let Some(Relay { request, emergency: Some(call), .. }) = self.relays.get(key) else { return false };
        let (request, call) = (request.clone(), call.clone());
        if self.transcoder_of(&request.message).is_some() || self.setting.has(Fault::NoTranscoder) {
            return false;
        }
        let Some(transcoder) = Transcoder::start(&self.setting, &request.message) else { return false };
        if self.transcoders.len() == MAX_TRANSCODERS {
            self.transcoders.pop_front();
        }
        self.transcoders.push_back((request.message.call_id().to_owned(), transcoder));
        self.relays.remove(key);
        self.offer(request, call);
        true
    }
}
