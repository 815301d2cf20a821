//! The generator against a target that takes everything, and what holds for every change that it makes.

use std::collections::{BTreeSet, HashSet};
use std::net::{IpAddr, Ipv6Addr};

use arbitrary::Unstructured;
use fastrand::Rng;
use rstest::rstest;

use super::body::{EffectOnBody, effect_on_body};
use super::boundaries::BOUNDARIES;
use super::{Generator, Maker, Sample, plan};
use crate::fuzz::input::Input;
use crate::fuzz::mutation::grammar::{self, Names};
use crate::fuzz::mutation::{Action, Change, apply, fields, spelling};
use crate::fuzz::play::{Fate, Reaction, Sent};
use crate::ims::{alternative_service, location, xml};
use crate::sip::{Address, Message, Uri};
use crate::trace::Role;
use crate::vectors;

const DOMAIN: &str = "ims.test";

fn message(name: &str) -> Message {
    Message::parse(std::fs::read(vectors::path(&format!("messages/{name}.sip"))).unwrap())
}

fn samples() -> Vec<Sample> {
    let steps = [
        ("call", "INVITE", "invite"),
        ("register", "REGISTER", "register-aka-tcp"),
        ("refused", "PSAP 486 to INVITE", "busy"),
    ];
    Vec::from_iter(steps.map(|(flow, step, name)| Sample::of_message(flow, step, message(name), DOMAIN)))
}

fn generator(seed: u64, shard: &str) -> Generator {
    Generator::new(samples(), seed, shard.parse().unwrap(), 0)
}

fn play(generator: &mut Generator, count: usize) -> Vec<Input> {
    let mut inputs = Vec::new();
    for _ in 0..count {
        let hand = generator.deal().unwrap();
        let fates = vec![Fate::Sent; hand.input.changes.len()];
        generator.learn(&hand, &Reaction { is_complete: true, fates, ..Reaction::default() });
        inputs.push(hand.input);
    }
    inputs
}

fn planned_and_done(generator: &Generator) -> (usize, usize) {
    let messages = generator.coverage();
    (
        messages.iter().map(|message| message.planned).sum(),
        messages.iter().map(|message| message.planned_and_done).sum(),
    )
}

#[test]
fn the_seed_decides_the_inputs() {
    let [first, again, other] = [1, 1, 2].map(|seed| play(&mut generator(seed, "1/1"), 50));
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn the_shards_share_the_plan_between_them() {
    let [whole, one, other] = ["1/1", "1/2", "2/2"].map(|shard| planned_and_done(&generator(1, shard)).0);
    assert!(one + other == whole && one.abs_diff(other) <= 12, "{one} and {other} of {whole}");
}

#[test]
fn the_first_inputs_reach_every_field_of_every_message() {
    let mut generator = generator(1, "1/1");
    play(&mut generator, 2500);
    for message in generator.coverage() {
        assert_eq!(message.fields_not_tried, [""; 0], "{}", message.step);
    }
}

#[test]
fn a_field_that_belongs_in_a_message_is_changed_sooner_than_a_like_one_that_does_not() {
    let mut generator = Generator::new(samples().drain(..1).collect(), 1, "1/1".parse().unwrap(), 0);
    play(&mut generator, 500);
    let tried = generator.coverage().remove(0).tally.by_field;
    assert!(tried["Security-Verify"] > tried["Security-Server"] * 3 / 2, "{tried:?}");
}

/// Plays an INVITE against a target that refuses it for a change to one of these fields, and so hides the changes
/// beside that. Returns the changes that it has taken.
fn play_with_refusals(generator: &mut Generator, count: usize, refused: &[&str]) -> Vec<Change> {
    let (path, original) = (samples()[0].path, samples()[0].message.clone());
    let mut taken = Vec::new();
    for _ in 0..count {
        let hand = generator.deal().unwrap();
        let is_taken = hand.input.changes.iter().all(|change| !refused.contains(&change.area()));
        let (step, message, original) = ("INVITE".to_owned(), original.clone(), original.clone());
        let sent = vec![Sent { step, role: Role::Ue, path, original, message, is_taken, is_repeated: false }];
        let fates = vec![Fate::Sent; hand.input.changes.len()];
        generator.learn(&hand, &Reaction { is_complete: is_taken, fates, sent, ..Reaction::default() });
        if is_taken {
            taken.extend(hand.input.changes);
        }
    }
    taken
}

#[rstest]
fn no_kind_of_value_is_starved_for_having_been_in_a_refused_message(#[values(1, 2, 3, 4, 5, 6, 7, 8)] seed: u64) {
    let mut generator = Generator::new(samples().drain(..1).collect(), seed, "1/1".parse().unwrap(), 0);
    let taken =
        play_with_refusals(&mut generator, 2500, &["Require", "Via", "To", "From", "CSeq", "Contact", "Min-SE"]);
    let (original, mut starved) = (message("invite"), Vec::new());
    for name in grammar::header_names().iter().filter(|name| !original.has(name)) {
        for (text, times) in [("A", 4200), (";;=", 1), ("%00", 1), ("%2500", 1), ("*", 1)] {
            let is_sent = |change: &Change| change.field == *name && change.text == text && change.times == times;
            if !["Require", "Min-SE"].contains(name) && !taken.iter().any(is_sent) {
                starved.push(format!("{name} {text}"));
            }
        }
    }
    assert_eq!(starved, [""; 0]);
}

#[test]
fn no_field_is_starved_for_having_been_in_a_refused_message() {
    let mut generator = Generator::new(samples().drain(..1).collect(), 1, "1/1".parse().unwrap(), 0);
    play_with_refusals(&mut generator, 1200, &["Require", "Via"]);
    let tried = generator.coverage().remove(0).tally.by_field;
    let is_starved = |name: &&&str| **name != "Require" && tried.get(**name).is_none_or(|count| *count < 12);
    assert_eq!(Vec::from_iter(grammar::header_names().iter().filter(is_starved)), [&""; 0], "{tried:?}");
}

/// The texts of an element in each input that leaves its document well-formed, and where a target finds that.
fn texts_that_a_parser_sees(name: &str, media_type: &str, element: &str, seed: u64) -> Vec<String> {
    let original = message(name);
    let sample = Sample::of_message("call", "step", original.clone(), DOMAIN);
    let mut texts = Vec::new();
    for input in play(&mut Generator::new(vec![sample], seed, "1/1".parse().unwrap(), 0), 600) {
        let edits = Vec::from_iter(input.changes.iter().filter(|change| change.action.is_edit()));
        let changed = apply(&original, &edits, DOMAIN).message;
        let Some(part) = changed.part(media_type) else { continue };
        let text = xml::read(part.content, |root| {
            let found = root.descendants().find(|node| node.tag_name().name() == element);
            found.and_then(|node| node.text()).map(str::to_owned)
        });
        texts.extend(text.ok().flatten());
    }
    texts
}

#[rstest]
#[case("380", alternative_service::MEDIA_TYPE, "reason")]
#[case("380", alternative_service::MEDIA_TYPE, "action")]
#[case("invite", location::MEDIA_TYPE, "pos")]
fn the_first_values_of_an_element_come_in_a_document_that_can_be_read(
    #[case] name: &str,
    #[case] media_type: &str,
    #[case] element: &str,
    #[values(1, 2, 3)] seed: u64,
) {
    let texts = texts_that_a_parser_sees(name, media_type, element, seed);
    let values = ["A".repeat(4200), ".a".repeat(200), ";a".repeat(200), ";;=".to_owned(), "%s%n".repeat(4)];
    let unseen = values.iter().filter(|value| !texts.iter().any(|text| text.contains(*value)));
    assert_eq!(Vec::from_iter(unseen.map(|value| &value[..3])), [""; 0]);
}

#[rstest]
#[case("380", alternative_service::MEDIA_TYPE)]
#[case("invite", location::MEDIA_TYPE)]
fn a_change_that_counts_as_one_to_a_value_leaves_the_document_well_formed(#[case] name: &str, #[case] kind: &str) {
    let sample = Sample::of_message("call", "step", message(name), DOMAIN);
    let deck = plan::values(&sample);
    let mut changes = Vec::from_iter((0..deck.len() as u32).map(|number| deck.card(number).change));
    changes.retain(|change| effect_on_body(change, &sample) == Some(EffectOnBody::ChangesValue));
    assert!(changes.len() > 300);
    for change in changes.iter().filter(|change| change.area() != "sdp") {
        let changed = apply(&sample.message, &[change], DOMAIN).message;
        assert_eq!(changed.part(kind).map(|part| xml::read(part.content, |_| ())), Some(Ok(())), "{change}");
    }
}

#[test]
fn a_run_that_goes_on_keeps_what_is_done_and_adds_to_it() {
    let (mut first, mut second) = (generator(1, "1/1"), Generator::new(samples(), 1, "1/1".parse().unwrap(), 1));
    play(&mut first, 200);
    assert_eq!(second.resume(&first.save()), 0);
    assert_eq!(second.save(), first.save());
    play(&mut second, 200);
    assert!(planned_and_done(&second).1 > planned_and_done(&first).1 * 3 / 2);
}

/// Where the message could make a target send, as imsos's parser reads it. The guard does not use that parser.
fn destinations(message: &Message) -> BTreeSet<String> {
    let mut hosts = Vec::new();
    let mut uris = vec![message.uri()];
    for name in ["Contact", "Route", "Record-Route", "Path", "Service-Route", "Refer-To", "Geolocation"] {
        uris.extend(message.values(name).map(|value| Address::parse(value).uri));
    }
    for uri in uris.into_iter().filter_map(|uri| Uri::parse(uri).ok()?.sip()) {
        hosts.extend([Some(uri.host.host), uri.params.value("maddr")]);
    }
    for via in message.vias().iter().flatten() {
        hosts.extend([Some(via.sent_by.host), via.params.value("maddr"), via.params.value("received")]);
    }
    hosts.extend(message.sdp().into_iter().flat_map(|sdp| &sdp.streams).map(|stream| stream.host));
    let is_nowhere = |host: &str| match host.parse::<IpAddr>() {
        Ok(ip) => ip.is_unspecified() || ip == Ipv6Addr::LOCALHOST,
        Err(_) => host.is_empty() || host.len() > 255,
    };
    let hosts = hosts.into_iter().flatten().filter_map(|host| host.split_whitespace().next());
    let hosts = hosts.map(|host| host.trim_matches(['[', ']', '"']).to_ascii_lowercase());
    hosts.filter(|host| !is_nowhere(host)).collect()
}

fn assert_stays_in_lab(original: &Message, changes: &[&Change]) {
    let changed = apply(original, changes, DOMAIN).message;
    let mut allowed = destinations(original);
    allowed.insert(DOMAIN.to_owned());
    let new = Vec::from_iter(destinations(&changed).difference(&allowed).cloned());
    assert_eq!(new, [""; 0], "after {changes:?}");
}

#[test]
fn no_input_names_a_new_destination() {
    let samples = samples();
    for input in play(&mut generator(1, "1/1"), 3000) {
        let original = &samples.iter().find(|sample| sample.flow == input.flow).unwrap().message;
        assert_stays_in_lab(original, &Vec::from_iter(input.changes.iter().filter(|change| change.action.is_edit())));
    }
}

/// A finding file may have been written for another lab.
#[test]
fn no_change_that_names_another_host_makes_that_a_destination() {
    const HOSTS: [&str; 3] = ["elsewhere.example", "198.51.100.9", "[2001:db8::9]"];
    let (samples, mut random) = (samples(), Rng::with_seed(1));
    for _ in 0..6000 {
        let sample = random.choice(&samples).unwrap();
        let mut change = Maker { random: &mut random, sample }.any(sample).change;
        let host = random.choice(HOSTS).unwrap();
        let mention = random.choice(["", "@", ";maddr=", ",<sip:", "%0D%0ARoute: <sip:"]).unwrap();
        change.text = match change.text.contains("{host}") {
            true => change.text.replace("{host}", host),
            false => format!("{}{mention}{host}{}", change.text, random.choice(["", ">"]).unwrap()),
        };
        assert_stays_in_lab(&sample.message, &[&change]);
    }
}

/// Released findings are made of these, so the guard must not keep them from being replayed.
#[rstest]
fn the_guard_lets_the_boundary_values_into_each_field_with_a_short_name(
    #[values("invite", "register-aka-tcp", "380", "local-number")] name: &str,
) {
    let original = message(name);
    let is_short_name = |name: &str| fields::area(name) != name && !name.contains(['/', '#']);
    let names = Vec::from_iter(fields::all(&original).into_iter().filter(|field| is_short_name(&field.name)));
    assert!(names.len() >= 4);
    for field in names {
        for boundary in BOUNDARIES.iter().filter(|boundary| matches!(boundary.action, Action::Set | Action::Append)) {
            let change = Change::new(boundary.action, &field.name, boundary.text).times(boundary.times);
            let is_new_destination = boundary.text == "@";
            assert!(is_new_destination || apply(&original, &[&change], DOMAIN).is_made[0], "{change}");
        }
    }
}

#[test]
fn content_length_follows_a_change_in_the_body_unless_it_is_changed_itself() {
    let longer = Change::new(Action::Append, "position", " 7").times(20);
    let changed = apply(&message("invite"), &[&longer], DOMAIN).message;
    assert_eq!((changed.header("Content-Length"), changed.syntax_errors()), (Some("759"), &[][..]));
    let changed = apply(&message("invite"), &[&longer, &Change::new(Action::Set, "Content-Length", "9")], DOMAIN);
    assert_eq!(changed.message.header("Content-Length"), Some("9"));
}

#[test]
fn each_spelling_is_valid_and_means_the_same() {
    let meaning = |message: &Message| {
        let ids = (message.call_id(), message.cseq(), message.branch(), message.tag_of_from());
        format!("{ids:?} {:?} {:?}", spelling::location_in(message), destinations(message))
    };
    let mut used = HashSet::new();
    for original in [message("invite"), message("register-aka-tcp")] {
        for (field, name) in spelling::all_of(&original) {
            let changed = apply(&original, &[&Change::new(Action::Respell, &field, name)], DOMAIN);
            assert!(changed.is_made[0], "{field} in {name}");
            let expected = (original.syntax_errors().len(), meaning(&original));
            assert_eq!(
                (changed.message.syntax_errors().len(), meaning(&changed.message)),
                expected,
                "{field} in {name}"
            );
            used.insert(name);
        }
    }
    assert!(used.len() + 1 >= spelling::names().count(), "{used:?}");
}

/// Only a valid value gets past a target's parser to the code behind it.
#[test]
fn the_grammar_writes_valid_header_fields() {
    let (names, mut random) = (Names { host: "192.0.2.7".to_owned(), domain: DOMAIN.to_owned() }, Rng::with_seed(1));
    let original = message("busy");
    for name in grammar::header_names() {
        let is_valid = |value: Vec<u8>| {
            let line = [name.as_bytes(), b": ", &value, b"\r\n\r\n"].concat();
            let alone = Message::parse([original.start_line().as_bytes(), b"\r\n", &line].concat());
            !alone.syntax_errors().iter().any(|error| error.what.starts_with(&format!("{name}:")))
        };
        assert!(is_valid(names.example(name)), "{name}");
        let mut valid = 0;
        for _ in 0..50 {
            let choices = Vec::from_iter((0..192).map(|_| random.u8(..)));
            valid += usize::from(is_valid(names.write(name, &mut Unstructured::new(&choices))));
        }
        assert!(valid >= 35, "{name}: {valid} of 50");
    }
}
