//! A lab file as it may be shown to others: without its secrets, and without what its hooks are told.

use toml::{Table, Value};

use super::Lab;
use super::read::{HOOKS, SECRETS};

const HIDDEN: &str = "...";

fn hide(table: &mut Table) {
    for (key, value) in table.iter_mut() {
        match value {
            _ if key == "hosts" || key == "centres" => {}
            _ if SECRETS.contains(&key.as_str()) || key.to_ascii_lowercase().ends_with("authorization") => {
                *value = HIDDEN.into()
            }
            Value::Array(words) if HOOKS.contains(&key.as_str()) => {
                for word in words.iter_mut().skip(1) {
                    let text = word.as_str().unwrap_or("");
                    let kept: String = ["{number}", "{call}", "{what}", "{text}"]
                        .into_iter()
                        .filter(|name| text.contains(name))
                        .collect();
                    *word = if kept.is_empty() { HIDDEN.into() } else { kept.into() };
                }
                words.dedup();
                if let Some(Value::String(program)) = words.first_mut() {
                    *program = program.rsplit(std::path::is_separator).next().unwrap_or("").to_owned();
                }
            }
            Value::Table(inner) => hide(inner),
            _ => {}
        }
    }
}

pub(super) fn without_secrets(mut table: Table) -> String {
    hide(&mut table);
    table.to_string()
}

impl Lab {
    /// A lab for judging alone. Its secrets are made up, and it waives nothing.
    pub fn from_settings(settings: &str) -> Option<Self> {
        let lab = Self::parse(&settings.replace(&format!(" = \"{HIDDEN}\""), &format!(" = \"{}\"", "0".repeat(32))));
        Some(Self { waivers: Vec::new(), lacks_secrets: true, ..lab.ok()? })
    }

    /// Stands in where there is no lab file. It declares nothing, and no rule holds its subscriber against anyone.
    pub fn unknown() -> Self {
        let text = "domain = 'ims.test'\nims.pcscf = '127.0.0.1'\nlisten.psap = '127.0.0.2'\n[subscriber]\n\
            imsi = '001010000000001'\nmsisdn = '+15555550100'\nimei = '00112233000001'\npassword = ''";
        Self::parse(text).expect("a lab file that is part of the program")
    }
}
