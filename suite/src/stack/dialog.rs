//! A dialog's identifiers, route set and sequence numbers (RFC 3261 clause 12).

use crate::media::Media;
use crate::sip::grammar::strip_prefix;
use crate::sip::{Address, Message, MessageBuilder};

#[derive(Clone, Debug)]
pub struct Dialog {
    call_id: String,
    /// From and To of our requests.
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
    local_sequence: u32,
    remote_sequence: Option<u32>,
    /// The RSeq of the last reliable provisional response that was taken.
    pub rseq: Option<u32>,
    /// Each dialog has its own offers and answers (RFC 3261 13.2.1).
    pub media: Option<Media>,
    /// The offer in our INVITE has had its answer, so a description in a later response is ignored.
    pub has_answer: bool,
}

fn field(message: &Message, name: &str) -> String {
    message.header(name).unwrap_or("").to_owned()
}

impl Dialog {
    pub fn for_caller(invite: &Message, response: &Message, media: Option<Media>) -> Self {
        let mut dialog = Self {
            call_id: invite.call_id().to_owned(),
            local: field(invite, "From"),
            remote: field(response, "To"),
            target: invite.uri().to_owned(),
            routes: Vec::new(),
            local_sequence: invite.cseq().map_or(0, |(sequence, _)| sequence),
            remote_sequence: None,
            rseq: None,
            media,
            has_answer: false,
        };
        dialog.take_routes(response);
        dialog
    }

    pub fn for_callee(invite: &Message, tag: &str) -> Self {
        let mut dialog = Self {
            call_id: invite.call_id().to_owned(),
            local: format!("{};tag={tag}", field(invite, "To")),
            remote: field(invite, "From"),
            target: invite
                .address("From")
                .filter(|from| from.parsed().is_some())
                .map_or("sip:unknown.invalid", |from| from.uri)
                .to_owned(),
            routes: invite.values("Record-Route").map(str::to_owned).collect(),
            local_sequence: 0,
            remote_sequence: invite.cseq().map(|(sequence, _)| sequence),
            rseq: None,
            media: None,
            has_answer: false,
        };
        dialog.retarget(invite);
        dialog
    }

    /// Takes the route set and target from a response to the first INVITE. The 2xx has the last word.
    pub fn take_routes(&mut self, response: &Message) {
        self.routes = response.values("Record-Route").map(str::to_owned).collect();
        self.routes.reverse();
        self.retarget(response);
    }

    pub fn retarget(&mut self, message: &Message) {
        if let Some(contact) = message.address("Contact").filter(|contact| contact.parsed().is_some()) {
            self.target = contact.uri.to_owned();
        }
    }

    pub fn local_tag(&self) -> Option<&str> {
        Address::parse(&self.local).tag()
    }

    pub fn remote_tag(&self) -> Option<&str> {
        Address::parse(&self.remote).tag()
    }

    pub fn holds(&self, request: &Message) -> bool {
        request.call_id() == self.call_id
            && request.tag_of_to() == self.local_tag()
            && request.tag_of_from() == self.remote_tag()
    }

    /// Notes a request's sequence number. Returns false if it is out of order (RFC 3261 12.2.2).
    pub fn admit(&mut self, request: &Message) -> bool {
        let sequence = request.cseq().map(|(sequence, _)| sequence);
        let in_order = sequence >= self.remote_sequence;
        self.remote_sequence = self.remote_sequence.max(sequence);
        in_order
    }

    pub fn next_sequence(&mut self) -> u32 {
        self.local_sequence += 1;
        self.local_sequence
    }

    pub fn request(&self, method: &str, sequence: u32) -> MessageBuilder {
        let mut routes = self.routes.clone();
        let mut uri = self.target.clone();
        if let Some(strict) = self.routes.first().map(|route| Address::parse(route))
            && strict.parsed().is_some()
            && !strict.has_uri_param("lr")
        {
            // A strict router wants its own URI as the Request-URI (RFC 3261 12.2.1.1).
            routes.remove(0);
            routes.push(format!("<{uri}>"));
            uri = strict.uri.to_owned();
        }
        let mut builder = MessageBuilder::request(method, &uri).with("Max-Forwards", 70);
        for route in &routes {
            builder.add("Route", route);
        }
        let builder = builder.with("From", &self.local).with("To", &self.remote).with("Call-ID", &self.call_id);
        builder.with("CSeq", format!("{sequence} {method}"))
    }

    /// The URI that decides where a request goes. A sips target needs TLS from the first hop on (RFC 3261 8.1.2).
    pub fn next_hop(&self) -> &str {
        match self.routes.first() {
            Some(route) if strip_prefix(&self.target, "sips:").is_none() => Address::parse(route).uri,
            _ => &self.target,
        }
    }
}
