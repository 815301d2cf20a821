//! A lab for tests and fuzz targets.

use super::mode::Mode;
use crate::lab::Lab;
use crate::trace::Role;

/// The lab of a reference target that is not running.
pub fn example(target: Role) -> Lab {
    let template = if target == Role::Ue { include_str!("device/lab.toml") } else { include_str!("ims/lab.toml") };
    let text = Mode::default()
        .apply(template)
        .replace("{control}", "'true'")
        .replace("{version}", "5gs")
        .replace("{emergency_pcscf}", "127.0.0.2");
    let text =
        ["{core}", "{eatf}", "{psap}", "{pcscf}"].iter().fold(text, |text, name| text.replace(name, "127.0.0.1"));
    Lab::parse(&text).expect("the reference's own lab file")
}
