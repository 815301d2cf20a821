//! `routes` with a further node before the PSAP, which changes, refuses or takes calls.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc;
use std::time::Duration;

use rstest::rstest;
use serde_json::json;

use super::{Lab, rows, wrong};
use crate::common::{Finished, signal, value};
use crate::stranger::{call_id, response, with_psap_elsewhere};

/// What the node does with a request from the core.
enum Action {
    PassOn,
    /// As a B2BUA does, it gives the call another Call-ID and From tag.
    Disguise,
    Respond(&'static str),
    Ignore,
}

/// Turns the Call-ID round wherever it stands, and so turns it back the second time.
fn disguised(message: &str) -> String {
    let own = call_id(message);
    message.replace(own.trim(), &String::from_iter(own.trim().chars().rev()))
}

/// Puts the node at the address of `psap`, which `coast` shares, and our PSAP behind it.
fn insert_node(lab: &mut Lab, mut decide: impl FnMut(&str) -> Action + Send + 'static) {
    let socket = UdpSocket::bind(value(&lab.text, "psap")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    lab.text =
        with_psap_elsewhere(&lab.text).replace("next_hop = \"psap\"", "").replace("wait = \"3s\"", "wait = \"2s\"");
    let (node, psap) = (socket.local_addr().unwrap(), value(&lab.text, "psap").parse::<SocketAddr>().unwrap());
    std::thread::spawn(move || {
        let (mut buffer, mut core, mut disguises) = ([0; 65535], node, HashSet::new());
        while let Ok((length, source)) = socket.recv_from(&mut buffer) {
            let message = String::from_utf8_lossy(&buffer[..length]).into_owned();
            let (message, destination) = if source == psap {
                let message = message.replace(&format!("Contact: <sip:{psap}"), &format!("Contact: <sip:{node}"));
                (if disguises.contains(&call_id(&message)) { disguised(&message) } else { message }, core)
            } else {
                core = source;
                match decide(&message) {
                    Action::PassOn => (message, psap),
                    Action::Disguise => {
                        disguises.insert(call_id(&disguised(&message)));
                        // The responses must come back this way.
                        (disguised(&message).replacen(";branch=", ";rport;branch=", 1), psap)
                    }
                    Action::Respond(status) => (response(&message, status, &socket), core),
                    Action::Ignore => continue,
                }
            };
            socket.send_to(message.as_bytes(), destination).unwrap();
        }
    });
}

/// Two services in each of 30 cells. Line 11 expects the wrong centre.
fn table() -> String {
    let rows = (0..30).map(|cell| format!("sos,psap,1,1,1A2B,A{cell:06X}\nsos.marine,coast,1,1,1A2B,A{cell:06X}\n"));
    let table: String = ["dial,centre,mcc,mnc,tac,cell\n".to_owned()].into_iter().chain(rows).collect();
    table.replace("coast,1,1,1A2B,A000004", "psap,1,1,1A2B,A000004")
}

#[rstest]
#[case::told_by_their_cells(&[])]
#[case::with_nothing_to_tell_them_by(&["--habit", "removes-cell"])]
fn behind_a_b2bua_each_call_counts_for_its_own_row(#[case] behaviour: &[&str]) {
    let mut lab = Lab::start(behaviour, &table());
    insert_node(&mut lab, |_| Action::Disguise);
    let run = lab.routes("table.csv");
    assert_eq!((run.code, rows(&run, "pass"), wrong(&run, "line")), (1, 59, json!([11])));
    assert_eq!(run.stderr.contains("one at a time"), !behaviour.is_empty());
}

const TWO_ROWS: &str = "dial,centre,mcc,mnc,tac,cell\nsos,psap,1,1,1A2B,A000001\nsos,psap,1,1,1A2B,A000002\n";

/// A lab whose node does this with the first `calls` calls of line 3.
fn troubled(calls: usize, action: fn() -> Action) -> Lab {
    let (mut lab, mut hit) = (Lab::start(&[], TWO_ROWS), HashSet::new());
    insert_node(&mut lab, move |request| {
        if request.contains("A000002") && hit.len() < calls {
            hit.insert(call_id(request));
        }
        match hit.contains(&call_id(request)) {
            true if request.starts_with("ACK") => Action::Ignore,
            true => action(),
            false => Action::PassOn,
        }
    });
    lab
}

#[rstest]
#[case::silence(1, || Action::Ignore)]
#[case::overload(2, || Action::Respond("503 Service Unavailable"))]
fn a_row_with_no_answer_is_tried_again(#[case] calls: usize, #[case] action: fn() -> Action) {
    let run = troubled(calls, action).routes("table.csv");
    assert_eq!((run.code, rows(&run, "pass"), rows(&run, "tried_again") > 0), (0, 2, true));
}

#[rstest]
#[case::at_the_third_try(|| Action::Respond("408 Request Timeout"), "refused with 408", true)]
#[case::at_once(|| Action::Respond("404 Not Found"), "refused with 404", false)]
fn a_row_that_is_always_refused_fails(#[case] action: fn() -> Action, #[case] reason: &str, #[case] is_retried: bool) {
    let run = troubled(usize::MAX, action).routes("table.csv");
    assert_eq!((run.code, &run.report["routes"]["matrix"]), (1, &json!({"psap": {"(none)": 1, "psap": 1}})));
    assert_eq!((run.stdout.contains(reason), run.stdout.contains(" times")), (true, is_retried));
}

#[test]
fn a_core_that_stops_serving_is_no_wrong_route() {
    let (mut lab, mut is_down) = (Lab::start(&[], TWO_ROWS), false);
    insert_node(&mut lab, move |request| {
        is_down |= request.contains("A000002");
        if is_down && request.starts_with("INVITE") {
            Action::Respond("503 Service Unavailable")
        } else {
            Action::PassOn
        }
    });
    let run = lab.routes("table.csv");
    assert_eq!((run.code, rows(&run, "fail"), wrong(&run, "verdict")), (3, 0, json!(["inconclusive"])));
    assert!(run.stderr.contains("no longer connects even the opening call"));
}

#[test]
fn a_row_that_a_stranger_answers_stops_the_run() {
    let lab = troubled(1, || Action::Respond("200 OK"));
    lab.write("table.csv", format!("{TWO_ROWS}{}", "sos,psap,1,1,1A2B,A000003\n".repeat(50)));
    let run = lab.routes("table.csv --rate 5");
    assert!(run.stderr.contains("someone other than imsos's PSAP answered") && run.stderr.contains("line 3"));
    assert_eq!((run.code, rows(&run, "not_run") > 0), (3, true));
}

#[test]
fn a_signal_leaves_a_report_that_the_next_run_goes_on_from() {
    let (mut lab, (sender, reached)) =
        (Lab::start(&[], &table().replace("marine,psap", "marine,coast")), mpsc::channel());
    insert_node(&mut lab, move |request| {
        if request.contains("A000001") {
            let _ = sender.send(());
        }
        Action::PassOn
    });
    lab.dir.save(&lab.text);
    let child = lab.dir.command(&["routes", "lab.toml", "table.csv", "--rate", "2"]).spawn().unwrap();
    reached.recv_timeout(Duration::from_secs(60)).unwrap();
    signal(&child, "INT");
    let first = Finished::of(child.wait_with_output().unwrap(), lab.dir.0.path());
    assert_eq!((first.code, &first.report["stopped"], first.with_verdict("pass")), (3, &json!("interrupted"), vec![]));
    let second = lab.routes("table.csv --failed");
    assert_eq!((second.code, rows(&second, "passed_earlier")), (0, rows(&first, "pass")));
    assert_eq!(rows(&first, "pass") + rows(&second, "pass"), 60);
}
