//! A case file as it is written. The comments on the fields are the descriptions in its JSON Schema.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::lab::OneOrMore;
use crate::trace::Role;

pub type Texts = OneOrMore<String>;
/// Header fields by name.
pub type Fields = BTreeMap<String, Texts>;

/// A case of imsos: a call flow, one step a line.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CaseFile {
    /// The version of this format.
    #[schemars(with = "u32", range(min = 1, max = 1))]
    #[expect(dead_code, reason = "it is checked before the rest is read")]
    pub format: serde::de::IgnoredAny,
    /// Letters, digits, `-`, `_`, `.` and `/`, such as `lab/private-police`.
    pub id: String,
    pub title: String,
    /// The case passes only if each of these rules was put to the test.
    #[serde(default)]
    pub judges: Texts,
    /// Rules that the case is about, but that need not apply in every lab.
    #[serde(default)]
    pub may_judge: Texts,
    /// What a lab must have or declare. Elsewhere the case is skipped.
    #[serde(default)]
    pub requires: Texts,
    /// For a handset: the conditions that its `prepare` hook sets. An empty list asks for the ordinary ones.
    pub given: Option<Texts>,
    /// For a handset: what holds in the CS and PS domains.
    pub domains: Option<Texts>,
    /// For a handset: the lab's `local_number` is on its list, with these categories.
    pub device_categories: Option<Texts>,
    /// For a handset: the network lists the lab's `local_number`, with these categories.
    pub network_categories: Option<Texts>,
    /// For a handset: the network's extended list gives the lab's `local_number` this URN.
    pub network_urn: Option<String>,
    /// For a handset: it needs no new registration, and leaves none that is unusual. Such cases with the same
    /// conditions are played in a row, after one run of `prepare`.
    #[serde(default)]
    pub shares_restart: bool,
    /// Each row makes one case. Its texts take the place of `{name}`, and its lists add to the lists above.
    #[serde(default)]
    #[expect(dead_code, reason = "the rows are put in before the rest is read")]
    pub rows: Vec<BTreeMap<String, Texts>>,
    pub steps: Vec<Step>,
}

/// One role and its verb, with the keys that the verb takes. `imsos explain verbs` lists them.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Step {
    /// What the UE does, in a case for a core.
    pub ue: Option<String>,
    /// What the PSAP does, in a case for a core.
    pub psap: Option<String>,
    /// What the MSC does, in a case for a core.
    pub msc: Option<String>,
    /// A whole flow for a core that is written in Rust.
    pub flow: Option<String>,
    /// What the handset is made to do, in a case for a handset.
    pub handset: Option<String>,
    /// What the network does, in a case for a handset.
    pub pcscf: Option<String>,

    /// Names a call, where the case has several. Without it a step is about the latest.
    pub call: Option<String>,
    /// The Request-URI.
    pub to: Option<String>,
    /// The verb's options.
    pub with: Option<Texts>,
    pub method: Option<String>,
    pub status: Option<Texts>,
    /// `false` for a normal registration.
    pub emergency: Option<bool>,
    /// The registration that a UE begins with: `emergency`, `normal` or `unregistered`.
    pub state: Option<String>,
    /// Registers as a subscriber of this domain.
    pub home: Option<String>,
    /// A refusal does not end the case.
    pub may_fail: Option<bool>,
    /// The UE's access: a name, or a value of P-Access-Network-Info.
    pub access: Option<String>,
    /// The places that the UE reports, each in a PIDF-LO: a name, or a latitude and a longitude such as `60.5 -30.25`.
    pub location: Option<Texts>,
    /// What is typed, or the digits that are pressed.
    pub text: Option<String>,
    /// Something that the role does wrong on purpose.
    pub deviation: Option<String>,
    /// The URN in the Contact of a 380.
    pub contact: Option<String>,
    /// How long to wait, such as `2s`.
    #[serde(default, deserialize_with = "time_text")]
    pub time: Option<String>,

    /// Header fields to add. A list gives one line each.
    pub add: Option<Fields>,
    /// Header fields that take the place of those with their name.
    pub replace: Option<Fields>,
    /// The names of header fields to take out.
    pub remove: Option<Texts>,
    /// The whole body, in the place of the usual one.
    pub body: Option<String>,
    /// The media type of `body`.
    pub content_type: Option<String>,
    pub add_parts: Option<Vec<BodyPart>>,
    /// Body parts that take the place of those with their media type.
    pub replace_parts: Option<Vec<BodyPart>>,
    /// The media types of body parts to take out.
    pub remove_parts: Option<Texts>,

    /// A method, or a status such as `380`, `4xx` or `200 BYE`. A list gives alternatives.
    pub message: Option<Texts>,
    /// A glob for the Request-URI. A list gives alternatives.
    pub uri: Option<Texts>,
    /// For each field, a glob that one of its values must match. A list gives alternatives.
    pub has: Option<Fields>,
    /// The names of fields that must be absent.
    pub lacks: Option<Texts>,
    /// For each field, globs that none of its values may match.
    pub lacks_values: Option<Fields>,
    /// Text that the body must hold. A list gives alternatives.
    pub body_has: Option<Texts>,
    /// Texts that the body must not hold.
    pub body_lacks: Option<Texts>,
    /// The time limit, such as `2s`.
    #[serde(default, deserialize_with = "time_text")]
    pub within: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BodyPart {
    pub content_type: String,
    pub body: String,
    /// The Content-ID, without angle brackets.
    pub id: Option<String>,
    /// The Content-Disposition.
    pub disposition: Option<String>,
}

/// Who takes a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Ue,
    Psap,
    Msc,
    Flow,
    Handset,
    Pcscf,
}

impl Actor {
    pub const ALL: [Self; 6] = [Self::Ue, Self::Psap, Self::Msc, Self::Flow, Self::Handset, Self::Pcscf];

    pub fn key(self) -> &'static str {
        match self {
            Self::Ue => "ue",
            Self::Psap => "psap",
            Self::Msc => "msc",
            Self::Flow => "flow",
            Self::Handset => "handset",
            Self::Pcscf => "pcscf",
        }
    }

    /// Its role in the trace.
    pub fn role(self) -> Role {
        match self {
            Self::Ue | Self::Flow | Self::Handset => Role::Ue,
            Self::Psap => Role::Psap,
            Self::Msc => Role::Msc,
            Self::Pcscf => Role::Core,
        }
    }

    /// The target of a case in which it acts.
    pub fn target(self) -> Role {
        match self {
            Self::Ue | Self::Psap | Self::Msc | Self::Flow => Role::Core,
            Self::Handset | Self::Pcscf => Role::Ue,
        }
    }
}

/// The items of a key that may be absent.
pub fn items(texts: &Option<Texts>) -> impl Iterator<Item = &str> {
    texts.iter().flat_map(|texts| texts.iter()).map(String::as_str)
}

/// A word of the format in the form in which it is looked up: letter case and `_` for `-` make no difference.
pub fn folded(word: &str) -> String {
    word.to_ascii_lowercase().replace(['_', ' '], "-")
}

impl Step {
    /// Each role that the step names, with its verb. A valid step has one.
    pub fn actions(&self) -> Vec<(Actor, &str)> {
        let verbs = [&self.ue, &self.psap, &self.msc, &self.flow, &self.handset, &self.pcscf];
        Actor::ALL.into_iter().zip(verbs).filter_map(|(actor, verb)| Some((actor, verb.as_deref()?))).collect()
    }

    pub fn actor(&self) -> Actor {
        self.actions().first().map_or(Actor::Flow, |(actor, _)| *actor)
    }

    pub fn role(&self) -> Role {
        self.actor().role()
    }

    pub fn has_option(&self, option: &str) -> bool {
        items(&self.with).any(|given| folded(given) == option)
    }

    pub fn status_code(&self) -> Option<u16> {
        match self.status.as_deref()? {
            [status] => status.parse().ok().filter(|status| (101..700).contains(status)),
            _ => None,
        }
    }

    pub fn method_name(&self) -> Option<String> {
        self.method.as_deref().map(str::to_ascii_uppercase)
    }

    /// The keys that are set, with their values.
    fn entries(&self) -> serde_json::Map<String, serde_json::Value> {
        let Ok(serde_json::Value::Object(mut entries)) = serde_json::to_value(self) else { return Default::default() };
        entries.retain(|_, value| !value.is_null());
        entries
    }

    pub fn keys(&self) -> Vec<String> {
        self.entries().into_iter().map(|(key, _)| key).collect()
    }

    /// This step with `change` applied to each of its texts.
    pub fn map_texts<E>(&self, change: &mut impl FnMut(&str) -> Result<String, E>) -> Result<Self, E> {
        fn visit<E>(
            value: &mut serde_json::Value,
            change: &mut impl FnMut(&str) -> Result<String, E>,
        ) -> Result<(), E> {
            match value {
                serde_json::Value::String(text) => *text = change(text)?,
                serde_json::Value::Array(items) => items.iter_mut().try_for_each(|item| visit(item, change))?,
                serde_json::Value::Object(table) => table.values_mut().try_for_each(|item| visit(item, change))?,
                _ => {}
            }
            Ok(())
        }
        let mut value = serde_json::Value::Object(self.entries());
        visit(&mut value, change)?;
        Ok(serde_json::from_value(value).expect("a step reads back what it has written"))
    }
}

/// A number with no unit is taken as text here, so that the step's check can say what a time looks like.
fn time_text<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(match Option::<toml::Value>::deserialize(deserializer)? {
        Some(toml::Value::String(text)) => Some(text),
        other => other.map(|value| value.to_string()),
    })
}
