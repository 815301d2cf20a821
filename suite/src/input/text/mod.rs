//! Messages in text: wire bytes, pastes, the logs of common tools, and packets that a tool has printed.
//!
//! `lines` decodes the file. `gather` finds the lines that belong to one heading or start line, and takes the log's
//! own text off them. Where a record still has the bytes of the wire, those are the message. The lines of any other
//! record, and of a paste, go to `splitter`, which puts messages together again.

mod body;
mod chunks;
mod escapes;
mod formats;
mod gather;
mod heading;
mod hex;
mod line;
mod lines;
mod ngrep;
mod owner;
mod paste;
mod prefix;
mod record;
mod repair;
mod splitter;
mod start;
mod tshark_json;
mod wireshark;

use heading::Heading;
use lines::Lines;
use record::Record;
use splitter::Splitter;
use tshark_json::TsharkJson;

use super::Source;
use super::packets::Layers;

pub fn read(source: Source, layers: &mut Layers) -> Result<(), String> {
    let mut lines = Lines::new(source).map_err(|error| format!("cannot read it: {error}"))?;
    let mut splitter = Splitter::new(lines.is_wire());
    let mut json = TsharkJson::default();
    // What the headings since the last message have said of the next one.
    let mut heading: Option<Heading> = None;
    while let Some(line) = lines.peek(0) {
        if !splitter.is_wire && json.takes(line) {
            splitter.close(&mut layers.output);
            json.add(&lines.remove(0), layers);
        } else if !splitter.is_wire && hex::begins_dump(&line.bytes) {
            splitter.close_before_dump(&mut layers.output);
            hex::read_dump(&mut lines, heading.take().unwrap_or_default(), layers);
        } else if hex::titles_copy(&line.bytes) {
            lines.remove(0);
            hex::take_dump(&mut lines);
        } else if !splitter.is_quoting_field(line)
            && let Some(record) = Record::take(&mut lines, heading)
        {
            heading = splitter.record(record, &mut layers.output);
        } else {
            // The log has gone on, so the heading was of no message.
            heading = None;
            splitter.line(&lines.remove(0), &mut layers.output);
        }
    }
    json.finish(layers);
    lines.finish()?;
    splitter.finish(&mut layers.output);
    Ok(())
}
