//! Which URN a handset may choose for a dialled emergency number (TS 24.229 B.2.2.6, L.2.2.6).

use super::ServiceUrn;

/// The emergency service category octet (TS 24.008 10.5.4.33).
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Category(pub u8);

impl Category {
    /// Table L.2.2.6.1, for bits 1 to 5. The higher bits name no type of service here.
    pub const TYPES: [&str; 5] = ["police", "ambulance", "fire", "marine", "mountain"];

    pub fn services(self) -> Vec<ServiceUrn> {
        let is_set = |(bit, _): &(usize, &&str)| self.0 >> bit & 1 == 1;
        Self::TYPES.iter().enumerate().filter(is_set).map(|(_, name)| ServiceUrn::sub_service(name)).collect()
    }
}

/// Every URN that the text allows, sorted. A category is `None` where that source does not list the number.
pub fn allowed_urns(on_device: Option<Category>, from_network: Option<Category>, roaming: bool) -> Vec<ServiceUrn> {
    let (own, sos) = (on_device.map(Category::services).unwrap_or_default(), vec![ServiceUrn::sos()]);
    let mut allowed = match from_network.map(Category::services) {
        None if own.is_empty() || (own.len() > 1 && roaming) => sos,
        None => own,
        Some(given) if !given.is_empty() && (own.is_empty() || own == given) => given,
        // A clash is left to the implementation (note 2), and so is a number that the network lists with no type.
        Some(given) => [sos, own, given].concat(),
    };
    allowed.sort();
    allowed.dedup();
    allowed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vectors;

    #[test]
    fn the_rows_written_from_the_text_hold() {
        let rows = vectors::table(&vectors::path("urn-selection.tsv"));
        assert!(rows.len() > 20);
        for row in rows {
            let category = |bits: &str| u8::from_str_radix(bits, 2).ok().map(Category);
            let allowed = allowed_urns(category(&row[0]), category(&row[1]), row[2] == "visited");
            assert_eq!(allowed.iter().map(ServiceUrn::labels).collect::<Vec<_>>().join(" "), row[3], "{row:?}");
        }
    }
}
