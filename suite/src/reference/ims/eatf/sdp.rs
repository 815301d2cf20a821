//! What the EATF changes in the session descriptions that it passes on (RFC 3264 clause 8).

use crate::sip::{Message, sdp};

pub fn text_of(message: &Message) -> Option<String> {
    Some(String::from_utf8_lossy(message.part(sdp::MEDIA_TYPE)?.content).into_owned())
}

/// The session's part, and then each stream's.
fn sections(description: &str) -> Vec<String> {
    description.replace("\r\nm=", "\r\n\0m=").split('\0').map(str::to_owned).collect()
}

fn with_port(section: &str, port: u16) -> String {
    let mut words: Vec<_> = section.splitn(3, ' ').map(str::to_owned).collect();
    words.iter_mut().skip(1).take(1).for_each(|old| *old = port.to_string());
    words.join(" ")
}

/// `new` as the next offer after `old`: with its origin, and with the streams that it lacks, closed unless `keep`.
pub fn following(old: &str, new: &str, keep: bool) -> String {
    let origin = |text: &'_ str| text.lines().find(|line| line.starts_with("o=")).unwrap_or("o=").to_owned();
    let mut words: Vec<_> = origin(old).split(' ').map(str::to_owned).collect();
    words
        .iter_mut()
        .skip(2)
        .take(1)
        .for_each(|version| *version = version.parse::<u64>().map_or(1, |v| v.wrapping_add(1)).to_string());
    let closed =
        |section: String| if keep { section } else { with_port(section.lines().next().unwrap_or(""), 0) + "\r\n" };
    let lacking: String = sections(old).into_iter().skip(sections(new).len()).map(closed).collect();
    new.replacen(&origin(new), &words.join(" "), 1) + &lacking
}

/// `answer` with no more streams than `offer` has.
pub fn cut_to(answer: &str, offer: &str) -> String {
    sections(answer).into_iter().take(sections(offer).len()).collect()
}

/// Sends the voice to another port.
pub fn misdirected(description: &str, port: u16) -> String {
    sections(description)
        .into_iter()
        .map(|section| if section.starts_with("m=audio") { with_port(&section, port) } else { section })
        .collect()
}
