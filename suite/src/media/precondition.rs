//! QoS preconditions (RFC 3312). No real bearer is set up: a role only says that its own is.

use crate::sip::sdp::Stream;

/// The directions of a status line, as its writer sees them.
#[derive(Clone, Copy, Default)]
struct Directions {
    send: bool,
    receive: bool,
}

/// All directions that lines of the form `qos <words> <direction>` name.
fn directions(stream: &Stream, attribute: &str, words: &[&str]) -> Directions {
    let mut all = Directions::default();
    for value in stream.values(attribute) {
        let value = value.to_ascii_lowercase();
        if let ["qos", middle @ .., direction] = &Vec::from_iter(value.split_ascii_whitespace())[..]
            && middle == words
        {
            all.send |= matches!(*direction, "send" | "sendrecv");
            all.receive |= matches!(*direction, "recv" | "sendrecv");
        }
    }
    all
}

/// Whether the writer has all that it must have, on its own access or from end to end.
fn is_met(stream: &Stream, status_type: &str) -> bool {
    let desired = directions(stream, "des", &["mandatory", status_type]);
    let current = directions(stream, "curr", &[status_type]);
    // From end to end, the writer can vouch only for what it sends. The other direction is ours.
    let receives = current.receive || !desired.receive || status_type == "e2e";
    (current.send || !desired.send) && receives
}

/// Whether nothing that the writer of this stream must reserve is still missing.
pub fn is_ready(stream: &Stream) -> bool {
    is_met(stream, "local") && is_met(stream, "e2e")
}

pub fn are_used(stream: &Stream) -> bool {
    stream.values("des").next().is_some()
}

#[derive(Clone, Copy, Debug)]
pub struct Qos {
    /// Whether each end's bearer is up.
    pub local: bool,
    pub remote: bool,
    /// The peer has answered with preconditions of its own, and wants to hear when ours are met.
    pub report_due: bool,
    /// The peer has chosen one status for the whole path, in place of one for each access.
    is_end_to_end: bool,
}

impl Qos {
    pub fn for_offer(is_ready: bool) -> Self {
        Self { local: is_ready, remote: false, report_due: false, is_end_to_end: false }
    }

    pub fn for_answer(offer: &Stream) -> Self {
        let is_end_to_end = offer.values("des").any(|value| value.to_ascii_lowercase().contains("e2e"));
        Self { local: true, remote: is_ready(offer), report_due: false, is_end_to_end }
    }

    pub fn after_answer(self, answer: &Stream) -> Self {
        Self { remote: is_ready(answer), report_due: !self.local, ..self }
    }

    /// The attributes that state it, each with its line end.
    pub fn lines(self, is_answer: bool) -> String {
        let awaits_peer = is_answer && !self.remote;
        if self.is_end_to_end {
            let current = if self.remote { "sendrecv" } else { "send" };
            let confirmation = if awaits_peer { "a=conf:qos e2e recv\r\n" } else { "" };
            return format!("a=curr:qos e2e {current}\r\na=des:qos mandatory e2e sendrecv\r\n{confirmation}");
        }
        let [local, remote] = [self.local, self.remote].map(|is_up| if is_up { "sendrecv" } else { "none" });
        let strength = if self.remote || awaits_peer { "mandatory" } else { "optional" };
        let confirmation = if awaits_peer { "a=conf:qos remote sendrecv\r\n" } else { "" };
        format!(
            "a=curr:qos local {local}\r\na=curr:qos remote {remote}\r\n\
             a=des:qos mandatory local sendrecv\r\na=des:qos {strength} remote sendrecv\r\n{confirmation}"
        )
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::sip::sdp::Sdp;

    #[rstest]
    #[case("curr:qos local none|des:qos mandatory local sendrecv", false)]
    #[case("curr:qos local sendrecv|des:qos mandatory local sendrecv", true)]
    #[case("curr:QoS  Local SENDRECV|des:qos MANDATORY local sendrecv", true)]
    #[case("curr:QOS local none|des:QOS Mandatory Local sendrecv", false)]
    #[case("curr:qos local send|des:qos mandatory local send", true)]
    #[case("curr:qos local send|des:qos mandatory local send|des:qos mandatory local recv", false)]
    #[case("curr:qos local none|des:qos optional local sendrecv", true)]
    #[case("curr:qos e2e none|des:qos mandatory e2e sendrecv", false)]
    #[case("curr:qos e2e send|des:qos mandatory e2e sendrecv", true)]
    fn a_peer_is_ready_once_it_has_what_it_must_have(#[case] attributes: &str, #[case] expected: bool) {
        let text = format!("m=audio 4000 RTP/AVP 8\na={}", attributes.replace('|', "\na="));
        assert_eq!(is_ready(&Sdp::parse(text.as_bytes()).streams[0]), expected);
    }
}
