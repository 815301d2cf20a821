//! Goes through the files under one name for `check` and `decode`, and says what could not be read.

use std::io;
use std::path::Path;

use super::warn;
use crate::input::containers::{Found, Walk};
use crate::input::{Input, Loss, Reading};
use crate::report::visible;

const NO_SIP: &str = "no SIP was found in it";

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Judging,
    Showing,
}

/// How much of a file is lost.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// It was read to its end, and has given other messages.
    SomeMessages,
    /// It breaks off, or has given no message.
    TheRest,
    Unreadable,
}

/// Why a file has no verdict, or only a part of one.
pub struct Trouble {
    pub name: String,
    pub reason: String,
    pub extent: Extent,
}

/// Warns of the losses that hide no message, and returns the others.
fn trouble(name: &str, reading: Reading, messages: u64, purpose: Purpose) -> Option<Trouble> {
    let extent = match (&reading.broken, messages) {
        (Some(_), 0) => Extent::Unreadable,
        (None, 1..) => Extent::SomeMessages,
        _ => Extent::TheRest,
    };
    let mut reasons = Vec::from_iter(reading.broken);
    for (loss, text) in reading.losses.iter() {
        let matters = match loss {
            // Addresses tell the hops of a call apart, and one message has only one.
            Loss::Addresses => purpose == Purpose::Judging && messages > 1,
            Loss::Length | Loss::Msd => purpose == Purpose::Judging,
            _ => true,
        };
        if loss.may_hide_sip() {
            reasons.push(format!("it has {text}"));
        } else if matters {
            warn(format!("warning: {name} has {text}"));
        }
    }
    if reasons.is_empty() && messages == 0 {
        reasons.push(NO_SIP.to_owned());
    } else if messages == 0 && extent != Extent::Unreadable {
        reasons.push("no SIP was found in it that could be read".to_owned());
    }
    (!reasons.is_empty()).then(|| Trouble { name: name.to_owned(), reason: reasons.join("; "), extent })
}

/// Calls `read` for each capture and log under a path. That returns how the reading went, and how many messages
/// there were.
pub fn read_all(path: &Path, purpose: Purpose, read: &mut dyn FnMut(&str, Input) -> (Reading, u64)) -> Vec<Trouble> {
    let (mut troubles, mut has_messages, mut without_sip) = (Vec::new(), false, 0);
    let mut visit = |found: Found| {
        let name = visible(found.name);
        let own = match found.input.map(|input| read(&name, input)) {
            Ok((reading, messages)) => {
                has_messages |= messages > 0;
                trouble(&name, reading, messages, purpose)
            }
            Err(reason) => Some(Trouble { name, reason, extent: Extent::Unreadable }),
        };
        match own {
            Some(own) if found.is_member && own.reason == NO_SIP => without_sip += 1,
            own => troubles.extend(own),
        }
    };
    let mut walk = Walk::new(&mut visit);
    let name = if path == "-" {
        walk.stream("stdin", io::stdin());
        "stdin".to_owned()
    } else {
        walk.path(path);
        visible(path.as_os_str().as_encoded_bytes())
    };
    let documents = walk.documents;
    if without_sip > 0 {
        warn(format!("warning: {name} has members with no SIP, which were passed over: {without_sip}"));
    }
    if documents > 0 {
        warn(format!("warning: {name} has web pages, XML documents or reports, which were passed over: {documents}"));
    }
    if !has_messages && troubles.is_empty() {
        troubles.push(Trouble { name, reason: NO_SIP.to_owned(), extent: Extent::TheRest });
    }
    troubles
}
