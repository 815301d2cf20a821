//! What `prepare` says that it has really set up: a JSON object on its standard output, with the fields that differ.

use serde_json::{Map, Value};

use crate::ims::conditions::Conditions;

/// The conditions as the bench has them.
#[derive(Debug)]
pub struct SetUp {
    pub conditions: Conditions,
    /// The fields that the hook has named.
    reported: Vec<String>,
}

/// The whole output, or else its last line that is an object.
fn last_object(output: &str) -> Option<Map<String, Value>> {
    [output].into_iter().chain(output.lines().rev()).find_map(|text| serde_json::from_str(text).ok())
}

/// An access is replaced as a whole. Of any other object, only the given fields are.
fn merge(into: &mut Value, name: &str, value: Value) {
    match value {
        Value::Object(fields) if into[name].is_object() && ["domains", "other_rat"].contains(&name) => {
            for (inner, value) in fields {
                merge(&mut into[name], &inner, value);
            }
        }
        value => into[name] = value,
    }
}

impl SetUp {
    /// An operator has read each field, and so has confirmed them all.
    pub fn by_operator(asked: &Conditions) -> Self {
        let fields = serde_json::json!(asked);
        let reported = fields.as_object().into_iter().flat_map(Map::keys).cloned().collect();
        Self { conditions: asked.clone(), reported }
    }

    /// An object with other fields than the conditions' is some other program's output, and no report.
    pub fn read(asked: &Conditions, output: &str) -> Result<Self, String> {
        let mut fields = serde_json::json!(asked);
        let known = Vec::from_iter(fields.as_object().into_iter().flat_map(Map::keys).cloned());
        let mut report = last_object(output).unwrap_or_default();
        report.remove("dry_run");
        if let Some(unknown) = report.keys().find(|name| !known.contains(name)) {
            let is_near = |name: &&String| strsim::damerau_levenshtein(&unknown.to_ascii_lowercase(), name) <= 1;
            if let Some(meant) = known.iter().find(is_near).filter(|_| unknown.len() > 4) {
                return Err(format!("there is no field `{unknown}`; did you mean `{meant}`?"));
            }
            report.clear();
        }
        let reported = Vec::from_iter(report.keys().cloned());
        let mut conditions = asked.clone();
        for (name, value) in report {
            merge(&mut fields, &name, value);
            conditions = serde_json::from_value(fields.clone()).map_err(|error| format!("`{name}`: {error}"))?;
        }
        Ok(Self { conditions, reported })
    }

    /// A field of `asked` that a hook may not know of, and that this one has not named.
    pub fn unconfirmed(&self, asked: &Conditions) -> Option<&'static str> {
        let has_urn = asked.network_numbers.iter().any(|listed| listed.urn.is_some());
        let used = [("msd_update", !asked.msd_update), ("network_numbers", has_urn)];
        let is_reported = |name: &str| self.reported.iter().any(|own| own == name);
        used.into_iter().find(|(name, is_used)| *is_used && !is_reported(name)).map(|(name, _)| name)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::ims::access::Access;
    use crate::lab::Lab;

    fn asked() -> Conditions {
        let (lab, address) = (Lab::minimal(""), ([127, 0, 0, 1], 5060).into());
        Conditions { access: Some(Access::e_utran(&lab.home_plmn())), ..lab.ordinary_conditions(address, address) }
    }

    #[rstest]
    #[case::nothing("", "001011A2B00C0D01")]
    #[case::other_output("true\n{\"message\": \"config_set\", \"sim\": 1}\n", "001011A2B00C0D01")]
    #[case::header(
        "up\r\n{\"access\": \"3GPP-E-UTRAN-TDD;utran-cell-id-3gpp=0010100070019B01\"}\r\n",
        "0010100070019B01"
    )]
    #[case::fields_and_a_stale_header(
        "{\n\"access\": {\"type\": \"3GPP-E-UTRAN-FDD\", \"mcc\": \"001\", \"mnc\": \"01\", \"tac\": \"0007\",\n\
         \"cell_id\": \"0019B01\", \"header\": \"3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001011A2B00C0D01\"}\n}",
        "0010100070019B01"
    )]
    fn a_report_takes_the_place_of_what_was_asked(#[case] output: &str, #[case] cell: &str) {
        let set_up = SetUp::read(&asked(), output).unwrap();
        assert_eq!(set_up.conditions.access.unwrap().cell().unwrap().to_string(), cell);
    }

    #[rstest]
    #[case("{\"acess\": null}", "did you mean `access`")]
    #[case("{\"access\": \"LTE\"}", "`access`: expected an access type")]
    fn a_bad_report_is_refused_with_its_cause(#[case] output: &str, #[case] words: &str) {
        assert!(SetUp::read(&asked(), output).unwrap_err().contains(words));
    }
}
