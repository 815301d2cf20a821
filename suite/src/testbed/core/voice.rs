//! Voice between two ends of a call.

use super::CoreTestbed;
use crate::lab::MediaPath;
use crate::roles::CallLeg;
use crate::trace::Trace;

impl CoreTestbed {
    fn has_media_path(&self) -> bool {
        self.lab().declared.media_path != Some(MediaPath::None)
    }

    pub fn start_voice(&self, leg: &CallLeg) {
        if self.has_media_path() {
            leg.speak();
        }
    }

    /// Both ends speak until each has heard the other, or the time is up. The rules say what that means.
    pub async fn talk(&self, a: &CallLeg, b: &CallLeg) {
        self.hear_each_other(a, b).await;
    }

    /// Lets both ends speak, and says whether each has heard the other in time.
    pub async fn hear_each_other(&self, a: &CallLeg, b: &CallLeg) -> bool {
        if !self.has_media_path() {
            return false;
        }
        let (origins, began) = ([a.speak(), b.speak()], self.context.recorder.elapsed());
        let routes = [a, b].map(|leg| leg.read(|session| session.media()?.route().cloned()));
        let has_two_codecs = matches!(&routes, [Some(one), Some(other)] if !one.has_codec_of(other));
        let transcoded = has_two_codecs || self.lab().declared.media_path == Some(MediaPath::Transcoded);
        // A packet that was under way before proves nothing about now.
        let since = began + crate::media::rtp::INTERVAL / 2;
        let is_mutual = |trace: &Trace| {
            let (a, b) = (trace.voice(origins[0])?, trace.voice(origins[1])?);
            [(a, b), (b, a)]
                .iter()
                .all(|(listener, speaker)| listener.heard_from(speaker, transcoded).next_back() > Some(since))
                .then_some(())
        };
        let heard =
            self.context.recorder.within(self.lab().timers.voice, || self.context.recorder.read(is_mutual)).await;
        self.context.recorder.note_media_window(origins, since, transcoded);
        heard.is_some()
    }
}
