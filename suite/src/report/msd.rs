//! What an eCall's MSD says, as JSON fields and as lines of text.

use serde_json::{Map, Value, json};

use crate::ims::ecall::MSD_TYPE;
use crate::ims::location::Position;
use crate::ims::msd::MsdValues;
use crate::sip::Message;

/// `msd`, `msd_values` and `msd_error`. All are null for a message with no MSD.
pub fn fields(message: &Message) -> Map<String, Value> {
    let bytes = message.part(MSD_TYPE).map(|part| part.content);
    let (values, error) = match bytes.map(MsdValues::decode) {
        Some(Ok(values)) => (object(&values), Value::Null),
        Some(Err(error)) => (Value::Null, error.to_string().into()),
        None => (Value::Null, Value::Null),
    };
    let fields = [("msd", bytes.map(hex::encode).into()), ("msd_values", values), ("msd_error", error)];
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

/// Seven decimals tell one milliarcsecond from the next.
fn position(values: &MsdValues) -> Option<Position> {
    let rounded = |degrees: f64| (degrees * 1e7).round() / 1e7;
    let exact = values.position()?;
    Some(Position { latitude: rounded(exact.latitude), longitude: rounded(exact.longitude) })
}

fn time(values: &MsdValues) -> Option<String> {
    values.time().map(|time| humantime::format_rfc3339_seconds(time).to_string())
}

fn object(values: &MsdValues) -> Value {
    let additional = |data| json!({"oid": values.additional_oid(), "data": hex::encode(data)});
    json!({
        "version": values.version,
        "message_id": values.message_id,
        "trigger": values.trigger.activation(),
        "test": values.trigger.is_test,
        "vehicle_type": values.vehicle_type.to_string(),
        "vin": values.vin,
        "propulsion": values.propulsion(),
        "occupants": values.occupants(),
        "time": time(values),
        "latitude": position(values).map(|position| position.latitude),
        "longitude": position(values).map(|position| position.longitude),
        "position_trusted": values.is_position_trusted,
        "direction": values.direction(),
        "recent_offsets": values.recent_offsets(),
        "additional_data": values.additional_data().map(additional),
    })
}

/// A label and a text for each line. A VIN has only letters and digits, so no text of the sender's is in them.
pub fn lines(message: &Message) -> Vec<(&'static str, String)> {
    let Some(part) = message.part(MSD_TYPE) else { return Vec::new() };
    let values = match MsdValues::decode(part.content) {
        Ok(values) => values,
        Err(error) => return vec![("not read", format!("the MSD has {error}"))],
    };
    let test = if values.trigger.is_test { ", test" } else { "" };
    let (activation, version, id) = (values.trigger.activation(), values.version, values.message_id);
    vec![
        ("trigger", format!("{activation}{test} (MSD version {version}, message {id})")),
        ("vehicle", vehicle(&values)),
        ("position", whereabouts(&values)),
        ("time", time(&values).unwrap_or_else(|| "unknown".to_owned())),
    ]
}

fn vehicle(values: &MsdValues) -> String {
    let storages = values.propulsion();
    let propulsion = if storages.is_empty() { "propulsion unknown".to_owned() } else { storages.join(" + ") };
    let mut text = format!("type {}, VIN {}, {propulsion}", values.vehicle_type, values.vin);
    if let Some(count) = values.occupants() {
        text += &format!(", {count} on board");
    }
    text
}

fn whereabouts(values: &MsdValues) -> String {
    let mut text = match position(values) {
        Some(position) if values.is_position_trusted => position.to_string(),
        Some(position) => format!("{position} (low confidence)"),
        None => "unknown".to_owned(),
    };
    if let Some(degrees) = values.direction() {
        text += &format!(", heading {degrees} degrees");
    }
    text
}
