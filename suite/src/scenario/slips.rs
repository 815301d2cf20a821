//! Finds the mistakes in a step before anything is sent.

use super::format::{Actor, Step, folded, items};
use super::pattern::MessagePattern;
use super::placeholders::{self, PLACEHOLDERS};
use super::verbs::{self, Effect, Verb, values};
use crate::ims::ServiceUrn;
use crate::ims::location::Position;
use crate::ims::places::PLACES;
use crate::lab::Domain;
use crate::lab::toml_file::nearest;
use crate::media::tones;
use crate::sip::grammar::is_token;
use crate::sip::{Header, MediaType, Uri, long_name, syntax};
use crate::trace::Role;

/// What fits into a datagram beside a header.
pub const MAX_BODY: usize = 60_000;
/// The most characters that one step types or presses.
const MAX_KEYED: usize = 60;
/// The fields that hold a transaction or a body together. A step cannot change them.
const OWNED_FIELDS: [&str; 5] = ["Via", "Call-ID", "CSeq", "Content-Length", "Content-Type"];

const VALID_SIP_ALONE: &str = "a case sends valid SIP alone; `imsos fuzz` sends the rest";

pub struct Slip {
    /// The text to mark, where it stands in the file.
    pub word: String,
    pub message: String,
    pub help: String,
}

impl Slip {
    pub fn new(word: &str, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { word: word.to_owned(), message: message.into(), help: help.into() }
    }

    fn unknown(what: &str, word: &str, known: &[&str]) -> Self {
        let help = match nearest(&folded(word), known.iter().copied()) {
            Some(near) => format!("did you mean `{near}`?"),
            None if known.is_empty() => "there is none to choose here".to_owned(),
            None if known.len() > 40 => "`imsos ledger` lists them".to_owned(),
            None => format!("there are {}", known.join(", ")),
        };
        Self::new(word, format!("unknown {what} `{word}`"), help)
    }
}

/// The item of `table` that `word` names.
pub fn look_up<T: Copy>(
    what: &str,
    word: &str,
    table: impl IntoIterator<Item = T>,
    name: impl Fn(T) -> &'static str,
) -> Result<T, Slip> {
    let wanted = folded(word);
    let mut known = Vec::new();
    for item in table {
        if name(item) == wanted {
            return Ok(item);
        }
        known.push(name(item));
    }
    Err(Slip::unknown(what, word, &known))
}

/// What the steps so far have set up.
#[derive(Default)]
pub struct Flow {
    target: Option<Role>,
    has_ue: bool,
    has_call: bool,
    call_names: Vec<String>,
}

impl Flow {
    /// Checks the next step, and returns its verb.
    pub fn check(&mut self, step: &Step) -> Result<&'static Verb, Slip> {
        let (actor, verb) = verb_of(step)?;
        if *self.target.get_or_insert(actor.target()) != actor.target() {
            let help = "a case for a core has ue, psap and msc; one for a handset has handset and pcscf";
            return Err(Slip::new(actor.key(), format!("`{}` cannot act in this case", actor.key()), help));
        }
        check_keys(step, actor, verb)?;
        let step = step.map_texts(&mut with_examples)?;
        check_values(&step, verb)?;
        check_edits(&step)?;
        check_removals(&step, verb)?;
        self.check_order(&step, actor, verb)?;
        Ok(verb)
    }

    fn check_order(&mut self, step: &Step, actor: Actor, verb: &Verb) -> Result<(), Slip> {
        let is_in_dialog = verb.effect == Effect::Sends && step.to.is_none();
        let responds_to_call = verb.is_response && verb.takes("method") && step.method.is_none();
        if (verb.effect == Effect::InCall || is_in_dialog || responds_to_call) && !self.has_call {
            let help =
                if is_in_dialog { "give `to`, or call first" } else { "a step such as `call` or `dial` comes first" };
            return Err(Slip::new(verb.name, format!("there is no call yet for `{}`", verb.name), help));
        }
        if actor == Actor::Ue && verb.effect == Effect::OnRegistration && !self.has_ue {
            return Err(Slip::new(verb.name, "there is no UE yet", "a `register` step comes first"));
        }
        self.has_ue |= actor == Actor::Ue && verb.effect != Effect::Judges && verb.effect != Effect::Waits;
        self.has_call |= verb.effect == Effect::StartsCall;
        match &step.call {
            Some(name) if verb.effect == Effect::StartsCall => self.call_names.push(name.clone()),
            Some(name) if !self.call_names.contains(name) => {
                return Err(Slip::unknown("call", name, &Vec::from_iter(self.call_names.iter().map(String::as_str))));
            }
            _ => {}
        }
        Ok(())
    }
}

fn verb_of(step: &Step) -> Result<(Actor, &'static Verb), Slip> {
    let [(actor, name)] = step.actions()[..] else {
        let help =
            format!("a step has one of {}, as in {{ ue = \"register\" }}", Actor::ALL.map(Actor::key).join(", "));
        let count = if step.actions().is_empty() { "no role" } else { "more than one role" };
        return Err(Slip::new("", format!("this step names {count}"), help));
    };
    let own = verbs::all().filter(|verb| verb.actors.contains(&actor));
    let mut found = look_up(&format!("verb for `{}`:", actor.key()), name, own, |verb| verb.name);
    if let Err(slip) = &mut found
        && let Some(other) = verbs::all().find(|verb| verb.name == folded(name))
    {
        slip.help = format!("that is a verb of `{}`; `imsos explain verbs` lists them all", other.actors[0].key());
    }
    Ok((actor, found?))
}

fn check_keys(step: &Step, actor: Actor, verb: &Verb) -> Result<(), Slip> {
    let given = step.keys();
    if let Some(key) = given.iter().find(|key| *key != actor.key() && !verb.takes(key)) {
        let taken = verb.all_keys().join(", ");
        let help = if taken.is_empty() { "it takes no keys".to_owned() } else { format!("it takes {taken}") };
        return Err(Slip::new(key, format!("`{}` does not take `{key}`", verb.name), help));
    }
    if let Some(key) = verb.required.iter().find(|key| !given.iter().any(|own| own == *key)) {
        return Err(Slip::new(verb.name, format!("`{}` needs `{key}`", verb.name), verb.meaning));
    }
    for option in items(&step.with) {
        look_up("option", option, verb.options, |(name, _)| name)?;
    }
    Ok(())
}

fn with_examples(text: &str) -> Result<String, Slip> {
    placeholders::replace(text, |name| match placeholders::find(name) {
        Some(placeholder) => Ok(Some(placeholder.example.to_owned())),
        None => {
            let known = Vec::from_iter(PLACEHOLDERS.iter().map(|placeholder| placeholder.name));
            let help = match nearest(name, known.iter().copied())
                .or_else(|| placeholders::find(&format!("lab.{name}")).map(|own| own.name))
            {
                Some(near) => format!("did you mean `{{{near}}}`?"),
                None => "give it in each row, or take one that `imsos explain verbs` lists".to_owned(),
            };
            Err(Slip::new(&format!("{{{name}}}"), format!("`{{{name}}}` has no value"), help))
        }
    })
}

fn check_values(step: &Step, verb: &Verb) -> Result<(), Slip> {
    if let Some(to) = &step.to
        && let Err(error) = Uri::parse(to)
    {
        let help = "a Request-URI looks like urn:service:sos.police or tel:112;phone-context={lab.domain}";
        return Err(Slip::new(to, format!("`{to}` is no URI: {}", error.what), help));
    }
    if let Some(to) = &step.to
        && (matches!(ServiceUrn::parse(to), Some(Err(_))) || ServiceUrn::is_near_miss(to))
    {
        return Err(Slip::new(to, format!("`{to}` is no valid service URN"), "one looks like urn:service:sos.police"));
    }
    if step.status.is_some() && step.status_code().is_none_or(|status| !verb.statuses.contains(&status)) {
        let message =
            format!("`{}` takes one status from {} to {}", verb.name, verb.statuses.start, verb.statuses.end - 1);
        return Err(Slip::new("status", message, "write it as in `status = 486`"));
    }
    if let Some(method) = step.method_name() {
        check_method(step, &method)?;
    }
    for time in step.time.iter().chain(&step.within) {
        values::time(time).map_err(|why| Slip::new(time, format!("`{time}` is no time"), why))?;
    }
    if let Some(home) = &step.home {
        home.parse::<Domain>().map_err(|why| Slip::new(home, format!("`{home}` is no domain"), why))?;
    }
    if let Some(contact) = &step.contact {
        contact
            .parse::<ServiceUrn>()
            .map_err(|why| Slip::new(contact, format!("`{contact}` is no emergency URN"), why))?;
    }
    if let Some(access) = &step.access
        && access.parse::<crate::ims::access::Access>().is_err()
    {
        look_up("access", access, values::ACCESSES, |(name, _)| name)?;
    }
    for place in items(&step.location).filter(|place| place.parse::<Position>().is_err()) {
        look_up("location", place, PLACES, |(name, _)| name)?;
    }
    if let Some(state) = &step.state {
        look_up("state", state, values::STATES, |(name, _)| name)?;
    }
    if let Some(text) = &step.text {
        check_text(text, verb)?;
    }
    if let Some(method) = step.method_name()
        && !verb.methods.is_empty()
        && !verb.methods.contains(&method.as_str())
    {
        let help = format!("it takes {}", verb.methods.join(" or "));
        return Err(Slip::new(&method, format!("`{}` cannot take the method {method}", verb.name), help));
    }
    if let Some(name) = &step.deviation {
        look_up("deviation", name, values::deviations_of(step.actor()), |(name, _)| name)?;
    }
    for message in items(&step.message) {
        MessagePattern::parse(message)
            .map_err(|help| Slip::new(message, format!("`{message}` names no message"), help))?;
    }
    let lists = [
        ("message", &step.message),
        ("uri", &step.uri),
        ("body_has", &step.body_has),
        ("body_lacks", &step.body_lacks),
    ];
    for (key, list) in lists {
        if list.as_ref().is_some_and(|list| list.is_empty() || list.iter().any(String::is_empty)) {
            return Err(Slip::new(key, format!("`{key}` is empty"), "give a text, or leave the key out"));
        }
    }
    for (name, globs) in step.has.iter().chain(&step.lacks_values).flatten() {
        check_field_name(name)?;
        if globs.is_empty() {
            return Err(Slip::new(name, format!("there is no value for {name}"), "write \"*\" for any value"));
        }
    }
    items(&step.lacks).try_for_each(check_field_name)
}

fn check_text(text: &str, verb: &Verb) -> Result<(), Slip> {
    if !(1..=MAX_KEYED).contains(&text.chars().count()) {
        return Err(Slip::new(
            "text",
            format!("`text` has 1 to {MAX_KEYED} characters"),
            "use a further step for more",
        ));
    }
    if verb.name == "press" && text.chars().any(|digit| tones::event_code(digit).is_none()) {
        return Err(Slip::new(text, format!("`{text}` cannot be pressed"), "a keypad has 0 to 9, *, # and A to D"));
    }
    Ok(())
}

fn check_method(step: &Step, method: &str) -> Result<(), Slip> {
    if !is_token(method) {
        return Err(Slip::new(method, format!("`{method}` is no method"), "a method is a word such as INFO"));
    }
    let is_response = step.status.is_some();
    let help = match method {
        "ACK" => "each role sends its ACKs by itself, and an ACK has no response",
        "CANCEL" if is_response => "a role answers a CANCEL by itself",
        "CANCEL" => "use the verb `cancel`",
        "INVITE" if !is_response && step.to.is_some() => "use the verb `call`, or leave `to` out for a re-INVITE",
        _ => return Ok(()),
    };
    Err(Slip::new(method, format!("this step cannot take the method {method}"), help))
}

fn check_field_name(name: &str) -> Result<(), Slip> {
    if name.eq_ignore_ascii_case("Request-URI") {
        return Err(Slip::new(
            name,
            "the Request-URI is no header field",
            "use `to` to set it, and `uri` to expect it",
        ));
    }
    if is_token(name) {
        return Ok(());
    }
    Err(Slip::new(name, format!("`{name}` is no name of a header field"), "write the name alone, with no colon"))
}

/// What a role sends is valid SIP, so that an echo of it cannot be held against the target.
fn check_field(name: &str, value: &str) -> Result<(), Slip> {
    check_field_name(name)?;
    if value.contains(['\r', '\n']) {
        return Err(Slip::new(name, format!("the value of {name} has more than one line"), VALID_SIP_ALONE));
    }
    match syntax::check_header(Header { name, value }).first() {
        Some(error) => Err(Slip::new(value, format!("{name}: {}", error.what), VALID_SIP_ALONE)),
        None => Ok(()),
    }
}

/// Whether a field's name, in any spelling, is one of these long names.
fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|own| own.eq_ignore_ascii_case(long_name(name)))
}

/// A core would pass such a message on as it is, and be blamed for it.
fn check_removals(step: &Step, verb: &Verb) -> Result<(), Slip> {
    let is_of_call = verb.is_response || matches!(verb.effect, Effect::StartsCall | Effect::MayCall);
    let needs_contact = is_of_call && !verb.is_refusal() && step.method.is_none() && step.status_code() < Some(300);
    for name in items(&step.remove) {
        if is_among(name, &["Max-Forwards"]) || (needs_contact && is_among(name, &["Contact"])) {
            return Err(Slip::new(name, format!("this message must have {name}"), VALID_SIP_ALONE));
        }
    }
    Ok(())
}

fn check_edits(step: &Step) -> Result<(), Slip> {
    let added = step.add.iter().flatten().map(|(name, _)| name.as_str());
    for name in added.chain(items(&step.remove)) {
        check_field_name(name)?;
        if is_among(name, &["From", "To"]) {
            return Err(Slip::new(name, format!("a message has one {name}"), "use `replace` to change it"));
        }
    }
    let written = || step.add.iter().chain(&step.replace).flatten();
    for name in written().map(|(name, _)| name.as_str()).chain(items(&step.remove)) {
        if is_among(name, &OWNED_FIELDS) {
            let help = format!("imsos writes {} itself; a body's type is `content_type`", OWNED_FIELDS.join(", "));
            return Err(Slip::new(name, format!("{name} cannot be changed"), help));
        }
    }
    for (name, values) in written() {
        values.iter().try_for_each(|value| check_field(name, value))?;
    }

    if step.body.is_some() != step.content_type.is_some() {
        let help = "write both, as in `body = \"Help\", content_type = \"text/plain\"`";
        return Err(Slip::new("", "`body` and `content_type` go together", help));
    }
    let parts = || step.add_parts.iter().chain(&step.replace_parts).flatten();
    let types = parts().map(|part| part.content_type.as_str()).chain(step.content_type.as_deref());
    for media_type in types.chain(items(&step.remove_parts)) {
        if MediaType::parse(media_type).check().is_err() {
            return Err(Slip::new(
                media_type,
                format!("`{media_type}` is no media type"),
                "one looks like application/sdp",
            ));
        }
        check_field("Content-Type", media_type)?;
    }
    for part in parts() {
        check_field("Content-ID", part.id.as_deref().unwrap_or("none"))?;
        check_field("Content-Disposition", part.disposition.as_deref().unwrap_or("render"))?;
    }
    let fields: usize = written().flat_map(|(_, values)| values.iter()).map(String::len).sum();
    let bodies: usize = parts().map(|part| &part.body).chain(&step.body).map(String::len).sum();
    if fields + bodies > MAX_BODY {
        let message = format!("this step writes more than {MAX_BODY} bytes into its message");
        return Err(Slip::new("", message, "a message must fit into a datagram"));
    }
    Ok(())
}
