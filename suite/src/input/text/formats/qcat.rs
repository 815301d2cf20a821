//! The text export of Qualcomm's QCAT. Each record has lines of a name, `=` and a value. In that of a SIP message the
//! last is `Sip Message = ` with the start line, and the other lines of the message follow.
//!
//! ```text
//! 2026 Jan  1  10:00:00.100  [40]  0x156E  IMS SIP Message  --  IMS_SIP_REGISTER/INFORMAL_RESPONSE
//! ```

use super::{Heading, LogFormat, Record};
use crate::input::loss::Loss;
use crate::sip::grammar::{is_digits, number};

pub struct Qcat;

impl LogFormat for Qcat {
    fn heading(&self, line: &str) -> Option<Heading> {
        let (year, rest) = line.split_at_checked(4).filter(|(year, _)| is_digits(year))?;
        let (sequence, code) = rest.split_ascii_whitespace().nth(3).zip(rest.split_ascii_whitespace().nth(4))?;
        let heading = Heading::timed_by(&line[year.len()..]);
        (heading.time.is_some() && sequence.starts_with('[') && code.starts_with("0x")).then_some(heading)
    }

    fn unwrap(&self, record: &mut Record) {
        let value = |name: &str| {
            record.lines.iter().find_map(|line| {
                let (own, value) = str::from_utf8(&line.bytes).ok()?.split_once('=')?;
                own.trim().eq_ignore_ascii_case(name).then(|| value.trim())
            })
        };
        let mut heading = record.heading;
        if let Some(direction @ ("UE_TO_NETWORK" | "NETWORK_TO_UE")) = value("Direction") {
            heading = heading.of_handset(direction == "UE_TO_NETWORK", None);
        }
        heading.size = value("SIP Message Length").and_then(number);
        let logged: Option<usize> = value("SIP Message Logged Bytes").and_then(number);
        heading.loss = (logged.is_some() && logged < heading.size).then_some(Loss::Cut);
        record.heading = heading;
    }
}
