//! Registrations, and which one a request was sent on. Live runs and captures share this one matcher.

use std::time::Duration;

use super::{CallFlow, Transaction};
use crate::ims::{contact, same_identity};
use crate::sip::{Address, Message, Uri};
use crate::trace::{Entry, Role};

/// A REGISTER that names a contact, and what came of it.
#[derive(Clone, Copy)]
pub struct Register<'a> {
    pub transaction: &'a Transaction<'a>,
    pub contact: &'a Address<'a>,
    is_emergency: bool,
    is_removal: bool,
}

impl<'a> Register<'a> {
    /// `None` if the REGISTER names no contact.
    pub fn new(transaction: &'a Transaction<'a>) -> Option<Self> {
        let message = &transaction.request.message;
        let contact = message.address("Contact")?;
        Some(Self {
            transaction,
            contact,
            is_emergency: contact::is_emergency(contact),
            is_removal: message.expiry(contact) == Some(0),
        })
    }

    pub fn message(&self) -> &'a Message {
        &self.transaction.request.message
    }

    pub fn is_emergency(&self) -> bool {
        self.is_emergency
    }

    pub fn is_removal(&self) -> bool {
        self.is_removal
    }

    pub fn granted(self) -> Option<Registration<'a>> {
        if self.is_removal() {
            return None;
        }
        Registration::new(self.transaction.request, self.transaction.success()?)
    }
}

/// A REGISTER and the 200 that granted it.
#[derive(Clone, Copy)]
pub struct Registration<'a> {
    pub request: &'a Entry,
    pub ok: &'a Entry,
    /// The contact that the UE has asked to be bound.
    pub contact: &'a Address<'a>,
    is_emergency: bool,
}

/// How plainly a request belongs to a registration.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It names the registered contact or its GRUU, or has the same protected server port in Via.
    Named,
    /// It comes from the address and port that the REGISTER came from.
    Source,
}

impl<'a> Registration<'a> {
    /// `None` if the REGISTER names no contact.
    pub fn new(request: &'a Entry, ok: &'a Entry) -> Option<Self> {
        let contact = request.message.address("Contact")?;
        Some(Self { request, ok, contact, is_emergency: contact::is_emergency(contact) })
    }

    pub fn is_emergency(&self) -> bool {
        self.is_emergency
    }

    /// The contact as the 200 lists it.
    pub fn binding(&self) -> Option<&'a Address<'a>> {
        self.ok.message.addresses("Contact").find(|listed| listed.same_place(self.contact))
    }

    pub fn gruu(&self) -> Option<&'a str> {
        self.binding()?.params.value("pub-gruu")
    }

    pub fn lifetime(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.ok.message.expiry(self.binding()?)?.into()))
    }

    /// The implicit registration set, with the default identity first.
    pub fn identities(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.ok.message.addresses("P-Associated-URI").map(|address| address.uri)
    }

    /// The first tel URI of the set.
    pub fn tel(&self) -> Option<&'a str> {
        let mut all = self.ok.message.addresses("P-Associated-URI");
        all.find(|address| matches!(address.parsed(), Some(Uri::Tel(_)))).map(|address| address.uri)
    }

    /// Whether `uri` is in the set. A number counts in its tel and in its SIP form, and as a national one.
    pub fn holds(&self, uri: &str) -> bool {
        self.identities().any(|identity| identity == uri)
            || self.identities().any(|identity| same_identity(identity, uri))
    }

    /// The P-CSCF's own entry in Path.
    pub fn last_path(&self) -> Option<&'a str> {
        self.ok.message.addresses("Path").last().map(|path| path.uri)
    }

    /// Whether `contact` is the registered one, or its GRUU.
    pub fn is_named_by(&self, contact: &Address) -> bool {
        contact.same_place(self.contact) || self.gruu().is_some_and(|gruu| Uri::same_text(gruu, contact.uri))
    }

    fn fit(&self, request: &Entry) -> Option<Fit> {
        if request.has_addresses() && request.source == self.request.source {
            return Some(Fit::Source);
        }
        // With IPsec the client port changes with each authentication, and the server port in Via stays.
        let server_port = |entry: &Entry| entry.spi.and_then(|_| entry.message.via()?.sent_by.socket());
        let has_same_port = server_port(request).is_some_and(|port| Some(port) == server_port(self.request));
        let is_named = request.message.address("Contact").is_some_and(|contact| self.is_named_by(contact));
        (has_same_port || is_named).then_some(Fit::Named)
    }
}

/// Those of the candidates that `request` may have been sent on, in their order. One that was made from the request's
/// own address and port rules out those that it only names.
pub fn fitting<'a>(request: &Entry, candidates: impl Iterator<Item = Registration<'a>>) -> Vec<Registration<'a>> {
    let mut best = Fit::Named;
    let mut found = Vec::new();
    for candidate in candidates {
        let Some(fit) = candidate.fit(request) else { continue };
        if fit > best {
            best = fit;
            found.clear();
        }
        if fit == best {
            found.push(candidate);
        }
    }
    found
}

/// The kind of registration that a call is made on.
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

/// All the REGISTERs of a trace that name a contact, and the registrations that came of them.
pub struct Registrations<'a> {
    pub registers: Vec<Register<'a>>,
    pub granted: Vec<Registration<'a>>,
    flow: &'a CallFlow<'a>,
}

impl<'a> Registrations<'a> {
    pub(super) fn of(flow: &'a CallFlow<'a>) -> Self {
        let mut registers = Vec::new();
        for transaction in flow.requests(Role::Ue, "REGISTER") {
            registers.extend(Register::new(transaction));
        }
        Self { granted: registers.iter().filter_map(|register| register.granted()).collect(), registers, flow }
    }

    /// The registrations that `request` may have been sent on, the latest last. `counts` can rule some out.
    pub(super) fn fitting(&self, request: &Entry, counts: impl Fn(&Registration) -> bool) -> Vec<Registration<'a>> {
        let granted = self.granted.iter().copied();
        match &self.flow.trace.capture {
            // The correlator has used the same matcher on all registrations of the file, and has noted its result.
            Some(capture) if !request.message.is("REGISTER") => {
                let noted = capture.registrations.iter().find(|sent_on| sent_on.request == request.index);
                granted.filter(|own| noted.is_some_and(|noted| noted.ok == own.ok.index)).collect()
            }
            _ => fitting(request, granted.filter(|own| own.ok.index < request.index && counts(own))),
        }
    }

    /// The registration that `request` was sent on, if any.
    pub fn used_by(&self, request: &Entry) -> Option<Registration<'a>> {
        self.fitting(request, |_| true).pop()
    }
}
