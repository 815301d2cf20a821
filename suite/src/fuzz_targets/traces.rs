//! The rules and the report writers, over traces in the text form of `vectors/traces/`.

use crate::verdict::{Evidence, Outcome, Policy, Run, decide};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::LazyLock;
use std::time::Duration;

use crate::catalogue;
use crate::input::{Input, ReadOptions};
use crate::lab::Lab;
use crate::report::terminal::Terminal;
use crate::roles::Abort;
use crate::rules::{self, RuleResults};
use crate::sip::Message;
use crate::trace::{Entry, Event, EventKind, Role, Trace};
use crate::{reference, report};

const MAX_MESSAGES: usize = 60;

static CORE: LazyLock<Lab> = LazyLock::new(|| reference::example(Role::Core));
static HANDSET: LazyLock<Lab> = LazyLock::new(|| reference::example(Role::Ue));

/// Each message follows a line such as `@ 0 2 7`: its sender, its receiver, and a digit for the UE's port. A first
/// line `handset` and a number makes the UE the target, with that number dialled.
fn read(bytes: &[u8], copies: usize) -> (Trace, &'static Lab) {
    let dialled = bytes
        .strip_prefix(b"handset ")
        .and_then(|rest| str::from_utf8(rest.split(|b| *b == b'\n').next()?).ok()?.parse().ok());
    let lab: &Lab = if dialled.is_some() { &HANDSET } else { &CORE };
    let mut trace = Trace::new(lab.target());
    if let Some(number) = dialled {
        let address = ([127, 0, 0, 1], 5060).into();
        let mut conditions = lab.ordinary_conditions(address, address);
        (conditions.location_known, conditions.cs_available) = (Some(bytes.len() % 2 == 1), bytes.len() % 3 == 1);
        let events = [
            EventKind::Prepared(Box::new(conditions)),
            EventKind::Dialling(number),
            EventKind::Dialled,
            EventKind::CsAttempts(vec![]),
        ];
        trace.events.extend(events.map(|what| Event { at: Duration::ZERO, before: 0, what }));
    }
    let starts: Vec<_> = memchr::memmem::find_iter(bytes, b"\n@ ").take(MAX_MESSAGES).chain([bytes.len()]).collect();
    for (at, pair) in starts.windows(2).enumerate() {
        let Some(([.., from, _, to, _, port, _], message)) = bytes[pair[0]..pair[1]].split_first_chunk::<9>() else {
            continue;
        };
        let end = |digit: &u8| {
            let role = [Role::Ue, Role::Msc, Role::Core, Role::Psap][usize::from(digit % 4)];
            (role, SocketAddr::from(([127, 0, 0, 1], if role == Role::Ue { 6000 + u16::from(*port) } else { 5060 })))
        };
        let message = Arc::new(Message::parse(message));
        for _ in 0..copies {
            trace.add(Entry { at: Duration::from_secs(at as u64), ..Entry::new(end(from), end(to), message.clone()) });
        }
    }
    trace.end += Duration::from_secs(1000);
    (trace, lab)
}

fn gist(results: &RuleResults) -> Vec<(&str, &str)> {
    results.findings.iter().map(|finding| (finding.rule.id, &*finding.actual)).collect()
}

/// Each finding lies in its message, and retransmissions change none.
pub fn rules(bytes: &[u8]) {
    let [once, twice] = [1, 2].map(|copies| read(bytes, copies)).map(|(trace, lab)| rules::judge(&trace, lab));
    for finding in &once.findings {
        assert!(finding.entry.as_ref().is_none_or(|entry| entry.message.bytes().get(finding.span.clone()).is_some()));
        assert!(once.judged.iter().any(|rule| rule.id == finding.rule.id));
    }
    assert_eq!(gist(&once), gist(&twice));
}

/// Whatever the target has sent, the reports are well-formed, and the terminal gets no control but our own colours.
pub fn reports(bytes: &[u8]) {
    let (trace, lab) = read(bytes, 1);
    let reason = String::from_utf8_lossy(&bytes[..bytes.len().min(40)]).into_owned();
    let end = Err(if bytes.len() % 2 == 1 { Abort::NotApplicable(reason) } else { Abort::Unexpected(reason) });
    let mut results = rules::judge(&trace, lab);
    results.findings.truncate(4);
    let outcome = {
        let case = &catalogue::built_in()[0];
        Outcome {
            trace: Some(trace),
            ..decide(case, Policy::default(), Evidence { end: &end, ..Evidence::sound(results) })
        }
    };
    let shown = Terminal::default().case(&outcome, false);
    let is_colour = |rest: &str| {
        rest.strip_prefix('[')
            .is_some_and(|rest| rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').starts_with('m'))
    };
    assert!(
        shown.split('\x1b').skip(1).all(is_colour) && shown.chars().all(|c| !c.is_control() || "\n\x1b".contains(c))
    );

    let run = Run { outcomes: vec![outcome], ..Run::start() };
    let folder = report::Folder::at("out".as_ref());
    let [junit, json, html] =
        report::FILES.map(|(_, write)| String::from_utf8(write(&run, &folder).expect("a report")).expect("UTF-8"));
    assert_eq!(
        (html.matches("<script").count(), html.matches("<details").count()),
        (1, html.matches("</details>").count())
    );
    assert!(html.chars().all(|c| c == '\n' || !c.is_control()));
    let (outcome, mut read) = (&run.outcomes[0], Vec::new());
    let trace = outcome.trace.as_ref().expect("it was put there");
    let capture = report::pcapng::write(outcome, trace).expect("a capture");
    Input::open(&capture[..]).expect("pcapng").read(&ReadOptions { is_all_sip: true, keys: None }, &mut |captured| {
        read.push(captured.message.bytes().to_vec())
    });
    let written = trace.entries.iter().map(|entry| entry.message.without_secrets()).filter(|bytes| !bytes.is_empty());
    assert!(bytes.len() > 65_000 || written.eq(read));
    let document = roxmltree::Document::parse(&junit).expect("well-formed XML");
    assert_eq!(document.descendants().filter(|driver| driver.has_tag_name("testcase")).count(), 1);
    assert!(serde_json::from_str::<serde_json::Value>(&json).expect("JSON")["cases"][0]["verdict"].is_string());
}
