//! Tells which of our calls a message belongs to, behind a B2BUA too.

use std::collections::{HashMap, VecDeque};

use super::callers::Caller;
use crate::ims::access::{AccessInfo, Point};
use crate::ims::{Imei, location};
use crate::sip::{Message, MessageBuilder, Uri};

/// How many hex digits a call's mark has.
const MARK_DIGITS: usize = 16;

/// How an INVITE at a PSAP was told to be a call's. Each is less certain than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    /// It has the call's mark.
    Marked,
    /// No other open call has its cell, or no other call is open.
    Inferred,
    /// It may be another call's.
    Guessed,
}

/// What stands before the domain in the Content-ID of a location. A B2BUA changes much, and has to keep this.
fn location_mark(geolocation: &str) -> Option<&str> {
    Some(geolocation.split_once("cid:")?.1.split_once('@')?.0)
}

/// The cell that the UE has named in an INVITE.
fn cell_of(invite: &Message) -> Option<String> {
    match AccessInfo::of_ue(invite)?.valid_point()? {
        Point::Cell(cell) => Some(cell.to_string().to_ascii_uppercase()),
        Point::AccessPoint(_) => None,
    }
}

pub struct Matcher {
    /// A call's mark is this plus its number, in hex. So a message that comes after its call was given up is still
    /// known for what it is, and is never taken for another call's.
    base: u64,
    placed: u64,
    by_other_call_id: HashMap<String, u64>,
    /// The open calls that may be told by their cell.
    by_cell: HashMap<String, Vec<u64>>,
    /// For each caller, its calls that have not come to a PSAP yet.
    undelivered: Vec<VecDeque<u64>>,
}

impl Matcher {
    pub fn new(callers: usize) -> Self {
        Self {
            base: fastrand::u64(..),
            placed: 0,
            by_other_call_id: HashMap::new(),
            by_cell: HashMap::new(),
            undelivered: vec![VecDeque::new(); callers],
        }
    }

    /// Gives a new call its number, and writes its mark into the Call-ID, the From tag and the location's Content-ID.
    pub fn admit(&mut self, caller: usize, cell: Option<&str>, invite: &mut MessageBuilder) -> u64 {
        self.placed += 1;
        let mark = self.mark_of(self.placed);
        invite.set("Call-ID", &mark);
        invite.edit("From", |from| {
            from.truncate(from.rfind(";tag=").unwrap_or(from.len()));
            from.extend([";tag=", &mark]);
        });
        let old = invite.get(location::HEADER).and_then(location_mark).filter(|old| old.len() == MARK_DIGITS);
        if let Some(old) = old.map(str::to_owned) {
            invite.edit(location::HEADER, |value| *value = value.replace(&old, &mark));
            for at in Vec::from_iter(memchr::memmem::find_iter(&invite.body, &old)) {
                invite.body[at..at + MARK_DIGITS].copy_from_slice(mark.as_bytes());
            }
        }
        self.undelivered[caller].push_back(self.placed);
        if let Some(cell) = cell {
            self.by_cell.entry(cell.to_owned()).or_default().push(self.placed);
        }
        self.placed
    }

    pub fn mark_of(&self, number: u64) -> String {
        format!("{:0MARK_DIGITS$x}", self.base.wrapping_add(number))
    }

    /// The call whose mark a text starts with, whether it is still open or not.
    fn marked_by(&self, text: &str) -> Option<u64> {
        let number = u64::from_str_radix(text.get(..MARK_DIGITS)?, 16).ok()?.wrapping_sub(self.base);
        (1..=self.placed).contains(&number).then_some(number)
    }

    pub fn by_call_id(&self, call_id: &str) -> Option<u64> {
        self.marked_by(call_id).or_else(|| self.by_other_call_id.get(call_id).copied())
    }

    pub fn undelivered(&self) -> usize {
        self.undelivered.iter().map(VecDeque::len).sum()
    }

    pub fn has_open_call_from(&self, cell: &str) -> bool {
        self.by_cell.contains_key(cell)
    }

    /// The call that an INVITE with an unknown Call-ID belongs to. `sole` is the open call, if there is just one.
    pub fn identify(&self, invite: &Message, callers: &[Caller], sole: Option<u64>) -> (Option<u64>, Certainty) {
        let marks = [invite.header(location::HEADER).and_then(location_mark), invite.tag_of_from()];
        if let Some(number) = marks.into_iter().flatten().find_map(|mark| self.marked_by(mark)) {
            return (Some(number), Certainty::Marked);
        }
        let from_its_cell = cell_of(invite).and_then(|cell| self.by_cell.get(&cell));
        match sole.or(from_its_cell.filter(|calls| calls.len() == 1).map(|calls| calls[0])) {
            Some(number) => (Some(number), Certainty::Inferred),
            None => (self.guess(invite, callers), Certainty::Guessed),
        }
    }

    /// The oldest call of the caller with the INVITE's IMEI or number.
    fn guess(&self, invite: &Message, callers: &[Caller]) -> Option<u64> {
        let numbers = || ["P-Asserted-Identity", "From"].into_iter().flat_map(|name| invite.addresses(name));
        let by_number = || {
            let mut numbers = numbers().filter_map(|address| Uri::parse(address.uri).ok()?.number());
            numbers.find_map(|number| {
                callers.iter().position(|caller| caller.ue.endpoint.context.lab.subscriber.msisdn.as_str() == number)
            })
        };
        let by_imei = Imei::of(invite).and_then(|imei| callers.iter().position(|caller| caller.ue.imei == imei));
        match by_imei.or_else(by_number) {
            Some(caller) => self.undelivered[caller].front().copied(),
            // With nothing to tell them apart, all callers send the same.
            None => self.undelivered.iter().filter_map(VecDeque::front).min().copied(),
        }
    }

    pub fn note_other_call_id(&mut self, number: u64, call_id: &str) {
        self.by_other_call_id.insert(call_id.to_owned(), number);
    }

    pub fn note_delivery(&mut self, number: u64, caller: usize) {
        self.undelivered[caller].retain(|own| *own != number);
    }

    pub fn forget(&mut self, number: u64, caller: usize, cell: Option<&str>, other_call_ids: &[String]) {
        self.note_delivery(number, caller);
        for call_id in other_call_ids {
            self.by_other_call_id.remove(call_id);
        }
        if let Some(cell) = cell
            && let Some(calls) = self.by_cell.get_mut(cell)
        {
            calls.retain(|own| *own != number);
            if calls.is_empty() {
                self.by_cell.remove(cell);
            }
        }
    }
}
