//! The `[routing]` table: one example of each way in which the core chooses a centre.

use serde::{Deserialize, Deserializer};

use super::Lab;
use super::values::{Scalar, text};
use crate::ims::ServiceUrn;
use crate::ims::access::Access;
use crate::ims::location::Position;

#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Routing {
    /// A service with a centre of its own.
    pub by_service: Option<ByService>,
    /// A cell whose calls go to another centre than those of the UE's usual cell.
    pub by_cell: Option<ByCell>,
    /// A position that decides the centre of a call from the UE's usual cell.
    pub by_position: Option<ByPosition>,
    /// The centre of a call that has neither cell nor position.
    pub no_location: Option<String>,
    /// When the centre of `by_cell` fails, the call goes on to another.
    pub overflow: bool,
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ByService {
    pub service: ServiceUrn,
    pub centre: String,
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ByCell {
    /// A value of P-Access-Network-Info.
    #[serde(deserialize_with = "access")]
    #[schemars(with = "Scalar")]
    pub access: Access,
    pub centre: String,
}

#[derive(Clone, Debug, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ByPosition {
    /// Latitude and longitude in degrees, such as "60.5 -30.25".
    #[schemars(with = "Scalar")]
    pub position: Position,
    pub centre: String,
}

fn access<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Access, D::Error> {
    text(deserializer)?.parse().map_err(serde::de::Error::custom)
}

impl Lab {
    /// What is wrong with the table, if anything, with the key that it is about.
    pub(super) fn problem_with_routing(&self) -> Option<(&'static str, String)> {
        let routing = &self.routing;
        let named = [
            ("routing.by_service.centre", routing.by_service.as_ref().map(|own| &own.centre)),
            ("routing.by_cell.centre", routing.by_cell.as_ref().map(|own| &own.centre)),
            ("routing.by_position.centre", routing.by_position.as_ref().map(|own| &own.centre)),
            ("routing.no_location", routing.no_location.as_ref()),
        ];
        for (key, name) in named {
            if let Some(name) = name
                && self.find_centre(name).is_none()
            {
                return Some((key, format!("there is no centre `{name}` under [centres]")));
            }
        }
        if let Some(example) = &routing.by_service
            && !self.declared.services.contains(&example.service)
        {
            return Some(("routing.by_service.service", format!("{} is not in `services`", example.service)));
        }
        if routing.overflow && routing.by_cell.is_none() {
            return Some((
                "routing.overflow",
                "`overflow` is about the centre of `by_cell`, which is missing".to_owned(),
            ));
        }
        None
    }
}
