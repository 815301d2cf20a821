//! One step of one flow, as the generator knows it from the valid flow.

use std::sync::Arc;

use crate::fuzz::mutation::fields::{self, Field};
use crate::fuzz::mutation::grammar::Names;
use crate::fuzz::mutation::own_host;
use crate::fuzz::play::Sent;
use crate::sip::Message;
use crate::stack::Path;
use crate::trace::Role;

pub struct Sample {
    pub flow: String,
    pub step: String,
    /// Its share of the inputs.
    pub weight: u32,
    pub role: Role,
    pub path: Path,
    pub message: Arc<Message>,
    pub fields: Vec<Field>,
    pub names: Names,
    /// Whether it shows that the target has taken this message. It does not for a 100, which goes one hop only.
    pub is_observable: bool,
}

impl Sample {
    pub fn of(flow: &str, sent: &Sent, weight: u32, domain: &str) -> Self {
        let message = sent.original.clone();
        Self {
            flow: flow.to_owned(),
            step: sent.step.clone(),
            weight,
            role: sent.role,
            path: sent.path,
            fields: fields::all(&message),
            names: Names { host: own_host(&message), domain: domain.to_owned() },
            is_observable: sent.is_taken,
            message,
        }
    }

    /// A message of the UE's that has not been sent anywhere.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn of_message(flow: &str, step: &str, message: Message, domain: &str) -> Self {
        let (step, message) = (step.to_owned(), Arc::new(message));
        let path = Path::plain(crate::trace::Transport::Udp, ([127, 0, 0, 1], 5060).into());
        let original = message.clone();
        let sent = Sent { step, role: Role::Ue, path, original, message, is_taken: true, is_repeated: false };
        Self::of(flow, &sent, 1, domain)
    }

    pub fn is_request(&self) -> bool {
        self.message.method().is_some()
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name == name)
    }

    /// The guard on calls watches a UE's. So the calls of the PSAP and the MSC get no made-up Request-URI.
    pub fn may_get_any_target(&self) -> bool {
        !matches!(self.role, Role::Psap | Role::Msc) || self.message.tag_of_to().is_some()
    }
}
