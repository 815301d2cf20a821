//! Whether the voice gets through, and for how long a transfer breaks it.

use crate::analysis::{Leg, Transfer};
use crate::rules::{Caveat, Check, Checker, Needs, Rule, RuleContext};
use std::time::Duration;

use crate::lab::MediaPath;
use crate::rules::Level::{Shall, Should};
use crate::trace::{MediaWindow, RtpLog};

pub const RULES: &[Rule] = &[BOTH_WAYS, PATH, GAP];

fn is_transcoded(context: &RuleContext) -> bool {
    context.lab.declared.media_path == Some(MediaPath::Transcoded)
        || context.trace.media_windows.iter().any(|window| window.is_transcoded)
}

fn has_path(context: &RuleContext) -> bool {
    let is_marked = |voice: &RtpLog| voice.heard.iter().any(|(_, mark)| mark.is_some() || is_transcoded(context));
    context.lab.declared.media_path.is_some() || context.trace.voices.iter().any(is_marked)
}

/// Each direction of each media window: the speaker, the listener, and whether anything got through.
fn directions<'a>(context: &'a RuleContext) -> impl Iterator<Item = (&'a MediaWindow, &'a RtpLog, &'a RtpLog, bool)> {
    let voices = |window: &'a MediaWindow| {
        Some((window, context.trace.voice(window.origins[0])?, context.trace.voice(window.origins[1])?))
    };
    context
        .trace
        .media_windows
        .iter()
        .filter_map(voices)
        .flat_map(|(window, a, b)| [(window, a, b), (window, b, a)])
        .map(|(window, speaker, listener)| {
            let came = listener.heard_from(speaker, window.is_transcoded).any(|at| window.during.contains(&at));
            (window, speaker, listener, came)
        })
}

fn voice<'a>(context: &'a RuleContext, leg: &Leg) -> Option<&'a RtpLog> {
    let is_own = |voice: &&RtpLog| voice.role == leg.outer_end() && voice.call_id == leg.message().call_id();
    context.trace.voices.iter().find(is_own)
}

/// Whether the ends of two legs have heard each other after `since`.
pub(super) fn is_mutual(context: &RuleContext, a: &Leg, b: &Leg, since: Duration) -> bool {
    let (Some(a), Some(b)) = (voice(context, a), voice(context, b)) else { return false };
    let hears = |listener: &RtpLog, speaker| listener.heard_from(speaker, is_transcoded(context)).any(|at| at > since);
    hears(a, b) && hears(b, a)
}

fn sent_to(window: &MediaWindow, speaker: &RtpLog) -> String {
    match speaker.routes.iter().rfind(|(since, ..)| *since < window.during.end) {
        Some((_, to, true)) => format!("the {} sent it to {to}", speaker.role),
        Some((_, to, false)) => format!("the {} was to send it to {to}, which is outside the lab", speaker.role),
        None => format!("the {} was given no address to send it to", speaker.role),
    }
}

const BOTH_WAYS: Rule = Rule {
    id: "media.both-ways",
    level: Shall,
    clause: "RFC 3264 6.1; TS 23.237 6c.2.1",
    meaning: "Each end's RTP reaches the other, in a call and after each transfer. It applies where `media_path` \
              declares a path, or any packet shows that there is one.",
    needs: Needs::LiveRun,
    check: Check::Trace(both_ways),
};

fn both_ways(context: &RuleContext, checker: &mut Checker) {
    if has_path(context) {
        for (window, speaker, listener, came) in directions(context) {
            let expected = format_args!("the {}'s voice at the {}", speaker.role, listener.role);
            checker.outside_sip(came, expected, format_args!("none; {}", sent_to(window, speaker)));
        }
    }
}

const PATH: Rule = Rule {
    id: "media.path",
    level: Should,
    clause: "RFC 3264 6.1",
    meaning: "Some of the RTP arrives. If none does, the lab may have no media path or a transcoder, which \
              `media_path` declares.",
    needs: Needs::LiveRun,
    check: Check::Trace(path),
};

fn path(context: &RuleContext, checker: &mut Checker) {
    let first: Vec<_> = directions(context).take(2).map(|(window, speaker, ..)| sent_to(window, speaker)).collect();
    if !first.is_empty() && context.lab.declared.media_path.is_none() {
        let is_changed = context.trace.voices.iter().any(|voice| !voice.heard.is_empty());
        let what = if is_changed { "only RTP that is not ours, as from a transcoder" } else { "none" };
        checker.outside_sip(has_path(context), "RTP at either end", format_args!("{what}; {}", first.join(", and ")));
    }
}

const GAP: Rule = Rule {
    id: "media.gap",
    level: Should,
    clause: "TS 23.237 6c.2.1",
    meaning: "A transfer breaks the voice for no longer than `voice_gap`. The limit is the lab's: the clause gives none.",
    needs: Needs::LiveRun,
    check: Check::Transfer(gap),
};

fn gap(context: &RuleContext, transfer: &Transfer, checker: &mut Checker) {
    // Each lost message of a transfer lengthens the gap, and not every loss shows at our end.
    checker.set_caveat(Caveat::LossMayCauseIt);
    let transcoded = is_transcoded(context);
    let voice = |leg| voice(context, leg);
    let measure = || {
        let (source, asked, accepted) = (transfer.source?, transfer.request().at, transfer.acceptance()?.at);
        let (old, new, psap) = (voice(source.access)?, voice(&transfer.call.caller)?, voice(source.psap)?);
        // With no marks, only what comes after the answer can be from the new leg.
        let is_new = |at: &Duration| *at > if transcoded { accepted } else { asked };
        let up = psap.heard_from(new, transcoded).find(is_new)?
            - psap.heard_from(old, transcoded).rfind(|at| *at <= asked)?;
        let down = new.heard_from(psap, transcoded).find(is_new)?
            - old.heard_from(psap, transcoded).rfind(|at| *at <= asked)?;
        Some(up.max(down))
    };
    if let Some(gap) = measure() {
        let limit = context.lab.timers.voice_gap;
        checker.measure("voice_gap_ms", gap.as_millis());
        let expected = format_args!("a gap in the voice of at most {} ms", limit.as_millis());
        checker.at_start_line(transfer.request()).require(
            gap <= limit,
            expected,
            format_args!("{} ms", gap.as_millis()),
        );
    }
}
