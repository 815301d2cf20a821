//! Real-time text and DTMF between two ends of a call. The rules say what it means if they do not arrive.

use std::time::Instant;

use super::CoreTestbed;
use crate::media::{rtp, text, tones};
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::stack::listen_for;
use crate::trace::{EventKind, Keyed, Medium};

/// How many characters go into one packet.
const BLOCK: usize = 12;
/// How often something is keyed in before it counts as lost.
const TRIES: u32 = 3;

impl CoreTestbed {
    /// Shows that the lab has a path for RTP, without which nothing else in RTP can be judged.
    async fn require_voice(&self, from: &CallLeg, to: &CallLeg) -> FlowResult {
        if self.hear_each_other(from, to).await {
            return Ok(());
        }
        Err(Abort::NotApplicable("no voice gets through, so nothing else in RTP can; see `media_path`".to_owned()))
    }

    /// Lets `arrived` say what has come, until all of it has or this try's share of the `voice` time is over.
    async fn await_keyed(&self, keyed: &mut Keyed, mut arrived: impl FnMut() -> String) -> bool {
        let end = Instant::now() + self.lab().timers.voice / TRIES;
        loop {
            keyed.received = arrived();
            if keyed.has_arrived() || Instant::now() >= end {
                return keyed.has_arrived();
            }
            listen_for(rtp::INTERVAL / 4).await;
        }
    }

    fn keyed(medium: Medium, from: &CallLeg, to: &CallLeg, sent: &str) -> Keyed {
        Keyed { medium, from: from.endpoint.role, to: to.endpoint.role, sent: sent.to_owned(), received: String::new() }
    }

    pub async fn type_text(&self, from: &CallLeg, to: &CallLeg, sentence: &str) -> FlowResult {
        let (Some(typist), Some(reader)) = (from.text_terminal()?, to.text_terminal()?) else {
            return Err(Abort::NotApplicable(
                "the core has left the call without text; see `real_time_text`".to_owned(),
            ));
        };
        self.require_voice(from, to).await?;
        // A relay may pass nothing on to an end that it has not heard from.
        reader.borrow_mut().send("\u{feff}");
        let before = reader.borrow_mut().read().len();
        let characters = Vec::from_iter(sentence.chars());
        let mut blocks = Vec::from_iter(characters.chunks(BLOCK).map(String::from_iter));
        blocks.extend([""; text::GENERATIONS].map(str::to_owned));

        let mut keyed = Self::keyed(Medium::Text, from, to, sentence);
        for _ in 0..TRIES {
            for block in &blocks {
                typist.borrow_mut().send(block);
                listen_for(rtp::INTERVAL / 4).await;
            }
            if self.await_keyed(&mut keyed, || reader.borrow_mut().read().get(before..).unwrap_or("").to_owned()).await
            {
                break;
            }
        }
        self.context.recorder.note(EventKind::Keyed(keyed));
        Ok(())
    }

    pub async fn press(&self, from: &CallLeg, to: &CallLeg, digits: &str) -> FlowResult {
        let takes_tones = |leg: &CallLeg| leg.read(|session| session.media()?.route()?.tones).is_some();
        if !takes_tones(from) || !takes_tones(to) {
            return Err(Abort::NotApplicable("the core has left the call without telephone events".to_owned()));
        }
        self.require_voice(from, to).await?;
        to.keypad.borrow_mut().heard.clear();

        let mut keyed = Self::keyed(Medium::Digits, from, to, &digits.to_ascii_uppercase());
        for _ in 0..TRIES {
            from.keypad.borrow_mut().waiting = digits.chars().filter_map(tones::event_code).collect();
            listen_for(rtp::INTERVAL * tones::INTERVALS * (digits.len() as u32 - 1)).await;
            if self.await_keyed(&mut keyed, || to.keypad.borrow().heard.clone()).await {
                break;
            }
        }
        self.context.recorder.note(EventKind::Keyed(keyed));
        Ok(())
    }
}
