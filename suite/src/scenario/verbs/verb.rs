//! What describes a verb.

use std::ops::Range;
use std::pin::Pin;

use crate::roles::FlowResult;
use crate::scenario::format::{Actor, Step};
use crate::scenario::player::Player;

/// The keys that change the message which a step sends.
pub const EDITS: [&str; 8] =
    ["add", "replace", "remove", "body", "content_type", "add_parts", "replace_parts", "remove_parts"];

/// What a verb needs before it, and what it does to the case.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It needs nothing, and places no call.
    Acts,
    /// It needs a UE that an earlier step has made.
    OnRegistration,
    /// It starts a call for later steps to go on with.
    StartsCall,
    /// It needs such a call.
    InCall,
    /// It may place calls, and sees them to their end itself.
    MayCall,
    /// It sends one request, and does not wait for the response.
    Sends,
    /// It sends nothing, and may make a finding.
    Judges,
    /// It sends nothing, and lets time pass.
    Waits,
}

type Play = for<'a> fn(&'a mut Player<'_>, &'a Step) -> Pin<Box<dyn Future<Output = FlowResult> + 'a>>;
/// A word for `with`, and what it means.
pub type Choice = (&'static str, &'static str);

pub struct Verb {
    pub actors: &'static [Actor],
    pub name: &'static str,
    pub meaning: &'static str,
    pub effect: Effect,
    pub play: Play,
    /// The keys that a step must have, and those that it may.
    pub required: &'static [&'static str],
    pub(super) optional: &'static [&'static str],
    pub(super) has_edits: bool,
    pub options: &'static [Choice],
    /// What `status` may be.
    pub statuses: Range<u16>,
    /// What `method` may be, if not any.
    pub methods: &'static [&'static str],
    /// It sends a response to a request that has come.
    pub is_response: bool,
}

/// A row of a table of verbs: who, the name, its effect, its function, and what it means.
macro_rules! verb {
    ([$($actor:ident),+] $name:literal, $effect:ident, $play:path, $meaning:literal) => {
        $crate::scenario::verbs::Verb {
            actors: &[$($crate::scenario::format::Actor::$actor),+],
            name: $name,
            meaning: $meaning,
            ..$crate::scenario::verbs::Verb::new($crate::scenario::verbs::Effect::$effect, |player, step| Box::pin($play(player, step)))
        }
    };
}
pub(super) use verb;

impl Verb {
    pub(super) const fn new(effect: Effect, play: Play) -> Self {
        Self {
            actors: &[],
            name: "",
            meaning: "",
            effect,
            play,
            required: &[],
            optional: &[],
            has_edits: false,
            options: &[],
            statuses: 101..700,
            methods: &[],
            is_response: false,
        }
    }

    pub(super) const fn needs(self, required: &'static [&'static str]) -> Self {
        Self { required, ..self }
    }

    pub(super) const fn keys(self, optional: &'static [&'static str]) -> Self {
        Self { optional, ..self }
    }

    pub(super) const fn edits(self) -> Self {
        Self { has_edits: true, ..self }
    }

    pub(super) const fn with(self, options: &'static [Choice]) -> Self {
        Self { options, ..self }
    }

    pub(super) const fn methods(self, methods: &'static [&'static str]) -> Self {
        Self { methods, ..self }
    }

    pub(super) const fn responds(self) -> Self {
        Self { is_response: true, ..self }
    }

    /// Its `status` is that of a failure.
    pub(super) const fn failures(self) -> Self {
        Self { statuses: 300..700, ..self }
    }

    /// Whether it can do nothing but refuse.
    pub fn is_refusal(&self) -> bool {
        self.statuses.start >= 300
    }

    pub fn all_keys(&self) -> Vec<&'static str> {
        let mut keys = [self.required, self.optional].concat();
        if !self.options.is_empty() {
            keys.push("with");
        }
        if self.has_edits {
            keys.extend(EDITS);
        }
        if matches!(self.effect, Effect::StartsCall | Effect::InCall) {
            keys.push("call");
        }
        keys
    }

    pub fn takes(&self, key: &str) -> bool {
        self.all_keys().contains(&key)
    }
}
