//! What a trace shows without any knowledge of the lab: transactions, calls, and the values in each message.

use super::call::{self, Call};
use super::transaction::{Transaction, Transactions};
use crate::ims::Facts;
use crate::trace::{Entry, Role, Trace};

pub struct CallFlow<'a> {
    pub trace: &'a Trace,
    /// In the order of their requests. Where a request had to be sent again, only its last try is here.
    pub transactions: Vec<Transaction<'a>>,
    /// The earlier tries: those that were challenged, or told to come again later.
    pub retried: Vec<Transaction<'a>>,
    pub calls: Vec<Call<'a>>,
    /// One for each entry of the trace. Those of retransmissions are empty.
    facts: Vec<Facts<'a>>,
}

impl<'a> CallFlow<'a> {
    pub fn of(trace: &'a Trace) -> Self {
        let Transactions { last_tries, retried } = Transactions::of(trace);
        let facts_of = |entry: &'a Entry| if entry.repeat { Facts::default() } else { Facts::of(&entry.message) };
        Self {
            trace,
            calls: call::calls(trace, &last_tries),
            transactions: last_tries,
            retried,
            facts: trace.entries.iter().map(facts_of).collect(),
        }
    }

    pub fn facts(&self, entry: &Entry) -> &Facts<'a> {
        &self.facts[entry.index]
    }

    /// The transactions that this role has begun with this method.
    pub fn requests(&self, from: Role, method: &str) -> impl Iterator<Item = &Transaction<'a>> {
        self.transactions.iter().filter(move |own| own.request.from == from && own.request.message.is(method))
    }
}
