//! A trace with what rules need to know about it: its flows, its registrations and the lab's declarations.

use std::cell::OnceCell;
use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use super::Checker;
use crate::lab::{Identifier, Lab};
use crate::sip::{Address, MAX_POSTPONEMENTS, Message, Uri};
use crate::trace::{Analysis, Call, Entry, Party, Trace, Transaction};

pub struct RuleContext<'a> {
    pub trace: &'a Trace,
    /// Whose messages are judged. `None` stands for everyone's.
    pub target: Option<Party>,
    pub analysis: Analysis<'a>,
    pub lab: &'a Lab,
    memos: Vec<Memo>,
}

/// What many rules ask of one call. It is worked out once.
#[derive(Default)]
pub struct Memo {
    pub identifier: OnceCell<Option<Identifier>>,
    pub is_emergency: OnceCell<bool>,
    pub claims_emergency_registration: OnceCell<bool>,
}

/// A REGISTER that names a contact, and what came of it.
#[derive(Clone, Copy)]
pub struct Register<'a> {
    pub transaction: &'a Transaction<'a>,
    pub contact: Address<'a>,
}

impl<'a> Register<'a> {
    pub fn message(&self) -> &'a Message {
        &self.transaction.request.message
    }

    pub fn is_emergency(&self) -> bool {
        self.contact.has_uri_param("sos")
    }

    pub fn is_removal(&self) -> bool {
        self.message().expiry(&self.contact) == Some(0)
    }

    pub fn granted(self) -> Option<Registration<'a>> {
        Some(Registration { ok: self.transaction.success().filter(|_| !self.is_removal())?, register: self })
    }
}

#[derive(Clone, Copy)]
pub struct Registration<'a> {
    pub register: Register<'a>,
    pub ok: &'a Entry,
}

impl<'a> Registration<'a> {
    pub fn is_emergency(&self) -> bool {
        self.register.is_emergency()
    }

    /// The binding as the 200 lists it.
    pub fn contact(&self) -> Option<Address<'a>> {
        self.ok.message.addresses("Contact").find(|contact| contact.same_place(&self.register.contact))
    }

    pub fn gruu(&self) -> Option<&'a str> {
        self.contact()?.params.value("pub-gruu")
    }

    pub fn lifetime(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.ok.message.expiry(&self.contact()?)?.into()))
    }

    /// The implicit registration set, with the default identity first.
    pub fn identities(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.ok.message.addresses("P-Associated-URI").map(|address| address.uri)
    }

    pub fn tel(&self) -> Option<&'a str> {
        self.identities().find(|uri| Uri::parse(uri).is_ok_and(|uri| uri.tel().is_some()))
    }

    /// Whether `uri` is in the set. A number counts in its tel and in its SIP form, and as a national one.
    pub fn holds(&self, uri: &str) -> bool {
        self.identities().any(|identity| same_identity(identity, uri))
    }

    /// The P-CSCF's own entry.
    pub fn last_path(&self) -> Option<&'a str> {
        self.ok.message.addresses("Path").last().map(|path| path.uri)
    }
}

/// The registration that a call is made on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Unregistered,
    Emergency,
    Normal,
}

impl State {
    pub fn of(registration: Option<Registration>) -> Self {
        match registration {
            None => Self::Unregistered,
            Some(registration) if registration.is_emergency() => Self::Emergency,
            Some(_) => Self::Normal,
        }
    }
}

/// The number of a tel URI, or of a SIP URI that stands for one.
pub fn telephone(uri: &str) -> Option<String> {
    Uri::parse(uri).ok().filter(|uri| uri.is_telephone())?.number()
}

/// Whether two URIs name one user, whatever parameters such as `cpc` or `verstat` were added on the way.
pub fn same_identity(a: &str, b: &str) -> bool {
    let either_is_telephone = telephone(a).is_some() || telephone(b).is_some();
    Uri::same_text(a, b) || (either_is_telephone && has_same_number(a, b))
}

/// One of them may be in national form, with a trunk prefix or without.
pub fn has_same_number(a: &str, b: &str) -> bool {
    let (Ok(a), Ok(b)) = (Uri::parse(a), Uri::parse(b)) else { return false };
    let is_national_form = |national: Uri, global: Uri| {
        let (Some(digits), Some(global)) = (national.number(), global.number()) else { return false };
        let Some(country) = global.strip_suffix(digits.trim_start_matches('0')) else { return false };
        let context = national.global_number().and_then(|whole| Some(whole.strip_suffix(&digits)?.to_owned()));
        // Without a country code as its context, all but such a code must be there.
        digits.len() >= 7
            && context.is_some_and(|context| context == country || (context.is_empty() && country.len() <= 4))
    };
    (a.number().is_some() && a.number() == b.number()) || is_national_form(a, b) || is_national_form(b, a)
}

impl<'a> RuleContext<'a> {
    pub fn new(trace: &'a Trace, lab: &'a Lab) -> Self {
        let target = Some(trace.target).filter(|_| trace.observed.is_none());
        let analysis = Analysis::of(trace);
        Self { trace, target, memos: analysis.calls.iter().map(|_| Memo::default()).collect(), analysis, lab }
    }

    pub fn calls(&self) -> impl Iterator<Item = (&Call<'a>, &Memo)> {
        self.analysis.calls.iter().zip(&self.memos)
    }

    /// What the target sent, without retransmissions.
    pub fn sent(&self) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let (target, first) = (self.target, self.trace.observed.as_ref().map_or(0, |_| self.trace.inherited));
        self.trace
            .without_retransmissions()
            .filter(move |entry| entry.index >= first && target.is_none_or(|target| entry.from == target))
    }

    pub fn registers(&self) -> impl Iterator<Item = Register<'_>> {
        self.analysis.requests(Party::Ue, "REGISTER").filter_map(|transaction| {
            Some(Register { transaction, contact: transaction.request.message.address("Contact")? })
        })
    }

    pub fn registrations(&self) -> impl Iterator<Item = Registration<'_>> {
        self.registers().filter_map(Register::granted)
    }

    /// For a capture: the registration that a request was found to be sent on, if any.
    pub fn observed_registration(&self, request: &Entry) -> Option<Option<Registration<'_>>> {
        let observed = self.trace.observed.as_ref().filter(|_| !request.message.is("REGISTER"))?;
        let used = observed.registrations.iter().find(|[own, _]| Rc::ptr_eq(own, &request.message));
        Some(used.and_then(|[_, ok]| self.registrations().find(|own| Rc::ptr_eq(&own.ok.message, ok))))
    }

    /// The registration that was made from the address which `request` comes from.
    pub fn registration_of(&self, request: &Entry) -> Option<Registration<'_>> {
        // With IPsec the client port changes with each authentication, and the server port in Via stays.
        let place =
            |entry: &Entry| entry.spi.and_then(|_| entry.message.via()?.sent_by.socket()).unwrap_or(entry.source);
        let fits =
            |r: &Registration| r.ok.index < request.index && place(r.register.transaction.request) == place(request);
        self.observed_registration(request).unwrap_or_else(|| self.registrations().filter(fits).last())
    }

    /// Whether the target has had `time` to react to `trigger`.
    pub fn has_had(&self, time: Duration, trigger: &Entry) -> bool {
        self.trace.end >= trigger.at + time
    }

    /// Requires something that `trigger` calls for. Its absence counts only once the target has had its time.
    pub fn due(&self, judge: &mut Checker, came: bool, trigger: &Entry, expected: impl Display) {
        let wait = self.lab.timers.wait;
        if came || self.has_had(wait, trigger) {
            judge.that(came, trigger, "", expected, format_args!("nothing in {}", humantime::format_duration(wait)));
        }
    }

    /// Whether the target has asked for this request again later, and has not done so too often.
    fn is_put_off(&self, transaction: &Transaction) -> bool {
        let is_postponed = |own: &Transaction| own.outcome().is_some_and(|outcome| outcome.message.is_postponement());
        let request = &transaction.request.message;
        let is_earlier_try = |own: &&Transaction| {
            own.request.message.call_id() == request.call_id() && own.request.message.method() == request.method()
        };
        let earlier = self.analysis.retried.iter().filter(is_earlier_try).filter(|own| is_postponed(own));
        is_postponed(transaction) && earlier.count() < MAX_POSTPONEMENTS
    }

    /// Requires a final response with one of these statuses.
    pub fn answered(&self, judge: &mut Checker, transaction: &Transaction, statuses: &[u16]) {
        let expected = statuses.iter().map(u16::to_string).collect::<Vec<_>>().join(" or ");
        match transaction.outcome() {
            // The file may end before the request is sent again.
            Some(_) if self.trace.observed.is_some() && transaction.was_retried() => {}
            Some(_) if self.is_put_off(transaction) => {}
            Some(outcome) => {
                judge.message(transaction.status().is_some_and(|s| statuses.contains(&s)), outcome, expected)
            }
            None => self.due(judge, false, transaction.request, expected),
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("tel:+1-555-555-0100;cpc=ordinary", true)]
    #[case("sip:+15555550100@border.test;user=phone", true)]
    #[case("tel:5555550100;phone-context=+1", true)]
    #[case("tel:05555550100;phone-context=ims.test", true)]
    #[case("tel:5555550100;phone-context=+44", false)]
    #[case("tel:5550100;phone-context=ims.test", false)]
    #[case("tel:+15555550101", false)]
    fn a_number_is_known_in_its_other_forms(#[case] uri: &str, #[case] is_same: bool) {
        assert_eq!([same_identity("tel:+15555550100", uri), same_identity(uri, "tel:+15555550100")], [is_same; 2]);
    }
}
