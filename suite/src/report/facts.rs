//! `decode`: the emergency facts of a message, as a row of a table or as JSON.

use serde_json::{Value, json};

use super::msd;
use super::text::{quote, visible};
use crate::ims::access::{self, AccessInfo, Point};
use crate::ims::alternative_service::AlternativeService;
use crate::ims::imei::{ImeiUrn, instance_id};
use crate::ims::location::{self, Conveyed};
use crate::ims::{ServiceUrn, contact, ecall, feature_caps, shapes};
use crate::input::CapturedMessage;
use crate::sip::{Message, Uri};

fn tel_uris(message: &Message) -> Vec<&str> {
    let names = ["From", "To", "P-Asserted-Identity", "P-Preferred-Identity", "P-Associated-URI", "Contact"];
    let listed = names.into_iter().flat_map(|name| message.addresses(name)).map(|address| address.uri);
    let mut uris = Vec::new();
    for uri in [message.uri()].into_iter().chain(listed).chain(feature_caps::uri(message, "+g.3gpp.atcf")) {
        if Uri::parse(uri).is_ok_and(|uri| uri.tel().is_some()) && !uris.contains(&uri) {
            uris.push(uri);
        }
    }
    uris
}

/// What Geolocation names, and any PIDF-LO that it does not.
fn locations(message: &Message) -> Vec<String> {
    let named = location::conveyed(message).into_iter().filter_map(|conveyed| match conveyed {
        Conveyed::Value { .. } => None,
        Conveyed::Dangling { uri } => Some(format!("{uri}, which names no part")),
        Conveyed::Reference { uri } => Some(format!("by reference: {uri}")),
    });
    let documents = message.parts().filter(|part| part.is(location::MEDIA_TYPE));
    let places = documents.flat_map(|part| shapes::describe(part.content).unwrap_or_else(|error| vec![error]));
    places.chain(named).map(visible).collect()
}

fn facts(message: &Message) -> Value {
    let places =
        [Some(message.uri()), message.address("To").map(|to| to.uri), message.address("Contact").map(|c| c.uri)];
    let imei = instance_id(message).and_then(ImeiUrn::parse).and_then(Result::ok);
    let entries =
        || [access::HEADER, access::CELLULAR_HEADER].into_iter().flat_map(|name| AccessInfo::all(message, name));
    let cell = entries().find_map(|info| info.access()?.cell().cloned());
    let access_point = entries().find_map(|info| match info.access()?.point {
        Point::AccessPoint(mac) => Some(mac),
        Point::Cell(_) => None,
    });
    let filled = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let body = AlternativeService::of(message).and_then(Result::ok);
    let sos = if message.transaction_method() == "REGISTER" { message.address("Contact") } else { None };
    json!({
        "service_urn": places.into_iter().flatten().find_map(|uri| ServiceUrn::parse(uri)?.ok()).map(|urn| urn.to_string()),
        "near_miss": ServiceUrn::is_near_miss(message.uri()).then(|| visible(message.uri())),
        "emergency_registration": sos.map(contact::is_emergency),
        "imei": imei.map(|urn| format!("{:.16}{}", urn.imei.to_string(), urn.spare)),
        "access_type": AccessInfo::all(message, access::HEADER).next().map(|info| visible(info.kind)),
        "mcc": cell.as_ref().map(|cell| &cell.plmn.mcc),
        "mnc": cell.as_ref().map(|cell| &cell.plmn.mnc),
        "tac": cell.as_ref().and_then(|cell| filled(&cell.area)),
        "cell_id": cell.as_ref().map(|cell| &cell.id),
        "nid": cell.as_ref().and_then(|cell| filled(&cell.nid)),
        "access_point": access_point,
        "tel_uris": tel_uris(message),
        "alternative_service": body.map(|body| json!({"type": body.kind().map(visible), "action": body.actions().next().map(visible)})),
        "location": filled(&locations(message).join("; ")),
    })
}

pub fn json(file: &str, captured: &CapturedMessage) -> String {
    let message = &captured.message;
    let mut object = json!({
        "file": file,
        "frame": captured.place.frame(),
        "line": captured.place.frame().is_none().then_some(captured.place.number()),
        "time": captured.time.map(|time| time.as_secs_f64()),
        "source": captured.named_ends()[0],
        "destination": captured.named_ends()[1],
        "transport": captured.transport,
        "spi": captured.spi,
        "cut_short": captured.is_cut,
        "start_line": visible(message.start_line()),
        "call_id": message.header("Call-ID").map(visible),
    });
    if let (Value::Object(object), Value::Object(facts)) = (&mut object, facts(message)) {
        object.extend(facts);
        object.extend(msd::fields(message));
    }
    format!("{object}\n")
}

pub fn heading(file: &str) -> String {
    format!("{file}\n{:<12} {:<22} {:<22} message\n", "place", "source", "destination")
}

/// A line for the message, and one under it for each fact that it has.
pub fn row(captured: &CapturedMessage) -> String {
    let [source, destination] = captured.named_ends().map(|end| end.map_or("-".to_owned(), |end| end.to_string()));
    let place = captured.place.to_string();
    let cut = if captured.is_cut { " (cut short)" } else { "" };
    let heading = format!("{place:<12} {source:<22} {destination:<22} {}{cut}\n", quote(&captured.message.summary()));
    heading + &details(&captured.message)
}

/// Describes a call that has come to our PSAP.
pub fn call(number: u64, source: std::net::SocketAddr, invite: &Message) -> String {
    format!("call {number} from {source}: {}\n{}", quote(&invite.summary()), details(invite))
}

fn details(message: &Message) -> String {
    let (facts, mut text) = (facts(message), String::new());
    let word = |name: &str, value: &Value| match value {
        Value::String(text) => Some(format!("{name}{text}")),
        Value::Bool(true) => Some(name.to_owned()),
        _ => None,
    };
    let words = |fields: &[(&str, &Value)]| {
        Vec::from_iter(fields.iter().filter_map(|(name, value)| word(name, value))).join(", ")
    };
    let own = |fields: &[(&str, &str)]| words(&Vec::from_iter(fields.iter().map(|(name, key)| (*name, &facts[key]))));
    let tels = Vec::from_iter(facts["tel_uris"].as_array().into_iter().flatten().map(|uri| ("", uri)));
    let body = &facts["alternative_service"];
    let cell = [("MCC ", "mcc"), ("MNC ", "mnc"), ("area ", "tac"), ("cell ", "cell_id"), ("NID ", "nid")];
    let mut lines = vec![
        (
            "service",
            own(&[
                ("", "service_urn"),
                ("a near miss: ", "near_miss"),
                ("emergency registration", "emergency_registration"),
            ]),
        ),
        ("IMEI", own(&[("", "imei")])),
        ("access", own(&[&[("", "access_type")], &cell[..], &[("access point ", "access_point")]].concat())),
        ("tel URIs", words(&tels)),
        ("3GPP body", words(&[("type ", &body["type"]), ("action ", &body["action"])])),
        ("location", own(&[("", "location")])),
        ("MSD", message.part(ecall::MSD_TYPE).map(|part| hex::encode(part.content)).unwrap_or_default()),
    ];
    lines.extend(msd::lines(message));
    // Each message of a call repeats the URN in To.
    let is_news = |label| label != "service" || message.tag_of_to().is_none() || message.status() == Some(380);
    for (label, value) in lines.iter().filter(|(label, value)| !value.is_empty() && is_news(*label)) {
        text += &format!("{:<12} {label:>9}  {}\n", "", quote(value));
    }
    text
}
