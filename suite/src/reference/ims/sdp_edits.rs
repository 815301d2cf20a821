//! What the core changes in the session descriptions that it passes on (RFC 3264 clause 8).

use crate::sip::sdp::Sdp;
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
    if let Some(old) = words.get_mut(1) {
        *old = port.to_string();
    }
    words.join(" ")
}

/// Makes `new` the offer that follows `old`. It gets the origin of `old` with the next version, and the streams of
/// `old` that it lacks. Those are closed, unless `keep` is set.
pub fn following(old: &str, new: &str, keep: bool) -> String {
    let origin = |text: &'_ str| text.lines().find(|line| line.starts_with("o=")).unwrap_or("o=").to_owned();
    let mut words: Vec<_> = origin(old).split(' ').map(str::to_owned).collect();
    if let Some(version) = words.get_mut(2) {
        *version = version.parse::<u64>().map_or(1, |old| old.wrapping_add(1)).to_string();
    }
    let closed =
        |section: String| if keep { section } else { with_port(section.lines().next().unwrap_or(""), 0) + "\r\n" };
    let lacking: String = sections(old).into_iter().skip(sections(new).len()).map(closed).collect();
    new.replacen(&origin(new), &words.join(" "), 1) + &lacking
}

/// `new` without the payload types that mean another codec in `first` (8.3.2).
pub fn without_clashes(first: &str, new: &str) -> String {
    let (old, audio) = (Sdp::parse(first.as_bytes()), Sdp::parse(new.as_bytes()));
    let (Some(old), Some(audio)) = (old.audio(), audio.audio()) else { return new.to_owned() };
    let clashes = |number: &str| old.encoding(number).is_some_and(|before| Some(before) != audio.encoding(number));
    let kept = Vec::from_iter(audio.formats.iter().copied().filter(|number| !clashes(number))).join(" ");
    let mut text = String::new();
    for line in new.lines() {
        let number = ["a=rtpmap:", "a=fmtp:"].iter().find_map(|name| line.strip_prefix(name)?.split(' ').next());
        if line == audio.line {
            text += &format!("m=audio {} {} {kept}\r\n", audio.port, audio.protocol);
        } else if !number.is_some_and(|number| audio.formats.contains(&number) && clashes(number)) {
            text += &format!("{line}\r\n");
        }
    }
    text
}

/// Whether an earlier `answer` also answers `offer`: it has only voice, and only codecs that `offer` has.
pub fn also_answers(answer: &str, offer: &str) -> bool {
    let (answer, offer) = (Sdp::parse(answer.as_bytes()), Sdp::parse(offer.as_bytes()));
    let (Some(chosen), Some(offered)) = (answer.audio(), offer.audio()) else { return false };
    answer.streams.len() == 1 && chosen.codecs().all(|codec| offered.codecs().any(|other| other == codec))
}

/// `answer` with no more streams than `offer` has.
pub fn cut_to(answer: &str, offer: &str) -> String {
    sections(answer).into_iter().take(sections(offer).len()).collect()
}

/// Gives each stream of this kind another port.
pub fn with_port_of(kind: &str, description: &str, port: u16) -> String {
    let start = format!("m={kind} ");
    sections(description)
        .into_iter()
        .map(|section| if section.starts_with(&start) { with_port(&section, port) } else { section })
        .collect()
}

/// Sends the voice to another port.
pub fn misdirected(description: &str, port: u16) -> String {
    with_port_of("audio", description, port)
}

pub fn voice_only(description: &str) -> String {
    sections(description)
        .into_iter()
        .filter(|section| !section.starts_with("m=") || section.starts_with("m=audio"))
        .collect()
}

/// The first voice stream in these formats. `attributes` describe them, and those of the old formats go.
pub fn with_voice_formats(description: &str, formats: &str, attributes: &str) -> String {
    let parsed = Sdp::parse(description.as_bytes());
    let Some(voice) = parsed.audio() else { return description.to_owned() };
    let mut text = String::new();
    for section in sections(description) {
        if !section.starts_with(voice.line) {
            text += &section;
            continue;
        }
        text += &format!("m=audio {} {} {formats}\r\n", voice.port, voice.protocol);
        for line in
            section.lines().skip(1).filter(|line| !line.starts_with("a=rtpmap:") && !line.starts_with("a=fmtp:"))
        {
            text += &format!("{line}\r\n");
        }
        text += attributes;
    }
    text
}
