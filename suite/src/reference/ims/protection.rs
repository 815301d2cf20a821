//! The habits by which the core protects itself and its callers: it watches the PSAP, and limits what a UE may send.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::habit::Habit;
use super::setting::Setting;
use crate::sip::MessageBuilder;
use crate::stack::unique;

const PING_INTERVAL: Duration = Duration::from_millis(300);
const FLOOD_WINDOW: Duration = Duration::from_millis(250);
const FLOOD_CALLS: usize = 4;
const BAN: Duration = Duration::from_secs(60);

pub struct Protection {
    /// `None` for a core that sends no pings.
    pub next_ping: Option<Instant>,
    pub is_psap_down: bool,
    last_pong: Instant,
    recent_calls: VecDeque<Instant>,
    banned_until: Option<Instant>,
    registers: u32,
}

impl Protection {
    pub fn new(setting: &Setting, now: Instant) -> Self {
        let pings = setting.does(Habit::PingsPsap);
        Self {
            next_ping: pings.then_some(now),
            is_psap_down: pings,
            last_pong: now,
            recent_calls: VecDeque::new(),
            banned_until: None,
            registers: 0,
        }
    }

    /// The OPTIONS for the PSAP, if one is due.
    pub fn ping(&mut self, setting: &Setting, now: Instant) -> Option<MessageBuilder> {
        if self.next_ping? > now {
            return None;
        }
        self.next_ping = Some(now + PING_INTERVAL);
        let ping = MessageBuilder::request("OPTIONS", &format!("sip:{}", setting.psap))
            .with("Via", format!("SIP/2.0/UDP {};branch=z9hG4bK{}", setting.address, unique()))
            .with("Max-Forwards", 70)
            .with("From", format!("<sip:{}>;tag={}", setting.address, unique()))
            .with("To", format!("<sip:{}>", setting.psap))
            .with("Call-ID", unique())
            .with("CSeq", "1 OPTIONS");
        Some(ping)
    }

    pub fn note_pong(&mut self, now: Instant) {
        self.is_psap_down = false;
        self.last_pong = now;
    }

    /// An emergency call that times out marks the PSAP as down, and so does a ping unless a later one has been answered.
    pub fn note_timeout(&mut self, was_call: bool, now: Instant) {
        if self.next_ping.is_some() && (was_call || now - self.last_pong > PING_INTERVAL * 10) {
            self.is_psap_down = true;
        }
    }

    pub fn count_call(&mut self, setting: &Setting, now: Instant) {
        if setting.does(Habit::FloodProtection) {
            self.recent_calls.retain(|then| now - *then < FLOOD_WINDOW);
            self.recent_calls.push_back(now);
            if self.recent_calls.len() >= FLOOD_CALLS {
                self.banned_until = Some(now + BAN);
            }
        }
    }

    pub fn is_deaf(&self, now: Instant) -> bool {
        self.banned_until.is_some_and(|until| now < until)
    }

    /// Counts a REGISTER, and says whether it gets a 503 with Retry-After.
    pub fn puts_off(&mut self, setting: &Setting) -> bool {
        self.registers += 1;
        setting.does(Habit::RetryAfter) && self.registers % 100 == 1
    }
}
