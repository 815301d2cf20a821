//! Voice and real-time text between the network and a handset. The rules say what it means if they do not arrive.

use std::time::Instant;

use super::bench::HandsetTestbed;
use crate::ims::release_cause::{self, MEDIA_BEARER_LOSS};
use crate::lab::MediaPath;
use crate::media::{Media, rtp};
use crate::roles::{Abort, CallLeg, FlowResult};
use crate::stack::{Session, listen_for};
use crate::trace::{EventKind, Keyed, Listened, Medium, Role, RtpLog};

impl HandsetTestbed {
    /// Sends RTP and RTCP for as long as the call lasts, since a handset ends a call that has none.
    pub fn start_media(&self, leg: &CallLeg) -> FlowResult {
        if self.context.lab.declared.media_path != Some(MediaPath::None) {
            leg.speak();
            leg.text_terminal()?;
        }
        Ok(())
    }

    pub(super) fn note_media_path(&self) {
        let has_heard = |voice: &RtpLog| !voice.heard.is_empty() || voice.reports > 0;
        if self.context.recorder.read(|trace| trace.voices.iter().any(has_heard)) {
            self.has_media_path.set(true);
        }
    }

    /// Why silence in this call may be the bench's doing.
    fn doubt_about_silence(&self, leg: &CallLeg) -> Option<String> {
        self.note_media_path();
        let (peer, lacks_bearer) = leg.read(|session| {
            let latest = session.requests.iter().rev().chain([&session.invite]).find_map(|request| request.sdp());
            let is_held_back = |offer| Media::lacks_bearer(offer) && session.media().and_then(Media::route).is_none();
            let has_lost_it = session.requests.iter().any(|own| release_cause::of(own) == Some(MEDIA_BEARER_LOSS));
            (session.peer, has_lost_it || latest.is_some_and(is_held_back))
        });
        let has_path =
            self.has_media_path.get() || self.context.lab.declared.media_path.is_some() || peer.ip().is_loopback();
        if lacks_bearer {
            Some("the handset says that it has no voice bearer, which is the lab's to set up".to_owned())
        } else if !has_path {
            let cure = "Check the voice bearer and the firewall, and then declare `media_path = \"transparent\"`";
            Some(format!("no RTP or RTCP has come in this run, so the bench may have no path for it. {cure}"))
        } else {
            None
        }
    }

    /// Listens until the handset's voice has come, or its time is up.
    pub async fn hear(&self, leg: &CallLeg) -> FlowResult {
        let (recorder, timers) = (&self.context.recorder, self.context.lab.timers);
        let (origin, began) = (leg.speak(), Instant::now());
        let packets = || recorder.read(|trace| trace.voice(origin).map_or(0, |voice| voice.heard.len()));
        let is_done = || (packets() >= Listened::ENOUGH || leg.read(Session::is_over)).then_some(());
        recorder.within(timers.voice.max(timers.wait), is_done).await;
        let is_silent = packets() < Listened::ENOUGH;
        if is_silent && began.elapsed() < timers.voice {
            return Err(Abort::NotApplicable("the handset hung up before its voice was due".to_owned()));
        }
        let doubt = if is_silent { self.doubt_about_silence(leg) } else { None };
        let call_id = leg.invite().call_id().to_owned();
        recorder.note(EventKind::Listened(Listened { call_id, packets: packets(), doubt }));
        Ok(())
    }

    /// Has `sentence` typed at the handset, and reads what comes. With no way to type, any text will do.
    pub async fn read_text(&self, leg: &CallLeg, sentence: &str) -> FlowResult {
        let Some(terminal) = leg.text_terminal()? else {
            return Err(Abort::Unexpected("the handset has offered no real-time text that goes both ways".to_owned()));
        };
        terminal.borrow_mut().send("\u{feff}");
        let is_typed = self.handset.type_text(sentence).await?;
        let sent = if is_typed { sentence.to_owned() } else { String::new() };
        let mut keyed = Keyed { medium: Medium::Text, from: Role::Ue, to: Role::Core, sent, received: String::new() };
        let end = Instant::now() + self.context.lab.timers.wait;
        while (keyed.received.is_empty() || !keyed.is_within()) && Instant::now() < end {
            listen_for(rtp::INTERVAL).await;
            keyed.received = terminal.borrow_mut().read();
        }
        if keyed.received.is_empty() && !is_typed {
            return Err(Abort::NotApplicable("no text came, and there is no `type_text` hook to type any".to_owned()));
        }
        if keyed.received.is_empty()
            && let Some(doubt) = self.doubt_about_silence(leg)
        {
            return Err(Abort::Unexpected(doubt));
        }
        self.context.recorder.note(EventKind::Keyed(keyed));
        Ok(())
    }
}
