//! Location conveyance: Geolocation (RFC 6442) and PIDF-LO (RFC 4119, RFC 5491).

use percent_encoding::percent_decode_str;
use roxmltree::Node;

use super::plain_pidf::{self, GEOPRIV, PIDF};
use super::xml::{self, elements};
use crate::sip::grammar::strip_prefix;
use crate::sip::{Message, MessageBuilder, Part};

pub const HEADER: &str = "Geolocation";
pub const ROUTING_HEADER: &str = "Geolocation-Routing";
pub const MEDIA_TYPE: &str = "application/pidf+xml";

/// One value of Geolocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Conveyed<'a> {
    Value {
        uri: &'a str,
        part: &'a Part<'a>,
    },
    /// A cid that names no part.
    Dangling {
        uri: &'a str,
    },
    Reference {
        uri: &'a str,
    },
}

impl<'a> Conveyed<'a> {
    pub fn uri(&self) -> &'a str {
        let (Self::Value { uri, .. } | Self::Dangling { uri } | Self::Reference { uri }) = self;
        uri
    }
}

pub fn conveyed(message: &Message) -> Vec<Conveyed<'_>> {
    let resolve = |uri| {
        let Some(id) = strip_prefix(uri, "cid:") else { return Conveyed::Reference { uri } };
        // A cid is the Content-ID, percent-encoded (RFC 2392 clause 2).
        let id = percent_decode_str(id).decode_utf8_lossy();
        let part = message.parts().find(|part| part.id() == Some(&id));
        part.map_or(Conveyed::Dangling { uri }, |part| Conveyed::Value { uri, part })
    };
    let mut conveyed = Vec::new();
    for address in message.addresses(HEADER) {
        conveyed.push(resolve(address.uri));
    }
    conveyed
}

/// Whether Geolocation-Routing says yes.
pub fn allows_routing(message: &Message) -> bool {
    message.header(ROUTING_HEADER).is_some_and(|value| value.eq_ignore_ascii_case("yes"))
}

/// One shape or civic address, in a form that does not depend on prefixes, layout or the spelling of numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocationShape {
    /// Such as `Circle`, `Point` or `civicAddress`.
    pub shape: String,
    /// The words of its text, in order.
    pub words: Vec<String>,
    /// Each element's namespace, name and attributes.
    structure: Vec<String>,
}

impl LocationShape {
    pub(super) fn read(shape: Node) -> Self {
        // A leading zero is part of a postcode or a house number.
        let is_civic = shape.tag_name().name() == "civicAddress";
        let word = |word: &str| match word.parse::<f64>() {
            Ok(number) if !is_civic => number.to_string(),
            _ => word.to_owned(),
        };
        let texts = shape.descendants().filter(Node::is_text).filter_map(|node| node.text());
        let element = |node: Node| {
            let mut attributes: Vec<_> = node.attributes().map(|a| format!("{}={}", a.name(), a.value())).collect();
            attributes.sort();
            format!("{:?} {attributes:?}", node.tag_name())
        };
        Self {
            shape: shape.tag_name().name().to_owned(),
            words: texts.flat_map(str::split_whitespace).map(word).collect(),
            structure: shape.descendants().filter(Node::is_element).map(element).collect(),
        }
    }
}

impl std::fmt::Display for LocationShape {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {}", self.shape, self.words.join(" "))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pidf {
    pub places: Vec<LocationShape>,
}

fn named<'a, 'input>(root: Node<'a, 'input>, name: &'static str) -> impl Iterator<Item = Node<'a, 'input>> {
    root.descendants().filter(move |node| node.has_tag_name((GEOPRIV, name)))
}

impl Pidf {
    /// Whether it has a shape or an address with anything in it. A confidence alone is no place.
    pub fn has_place(&self) -> bool {
        self.places.iter().any(|place| place.shape != "confidence" && !place.words.is_empty())
    }

    pub fn parse(content: &[u8]) -> Result<Self, String> {
        xml::read(content, |root| Self {
            places: named(root, "location-info").flat_map(elements).map(LocationShape::read).collect(),
        })
    }

    /// What keeps a document from being a location object.
    pub fn error(content: &[u8]) -> Option<String> {
        if plain_pidf::is_sound(content) { None } else { Self::error_by_parser(content) }
    }

    pub fn error_by_parser(content: &[u8]) -> Option<String> {
        let lack = xml::read(content, |root| {
            let count = |geopriv, name| elements(geopriv).filter(|child| child.has_tag_name((GEOPRIV, name))).count();
            let all = Vec::from_iter(named(root, "geopriv"));
            let holds_one = |name| all.iter().all(|geopriv| count(*geopriv, name) == 1);
            let lacks = [
                (root.has_tag_name((PIDF, "presence")), "no presence root in the PIDF namespace"),
                (root.has_attribute("entity"), "no entity attribute"),
                (!all.is_empty(), "no geopriv element"),
                (holds_one("location-info"), "a geopriv without exactly one location-info"),
                (holds_one("usage-rules"), "a geopriv without exactly one usage-rules"),
            ];
            lacks.into_iter().find(|(holds, _)| !holds).map(|(_, lack)| lack.to_owned())
        });
        lack.unwrap_or_else(Some)
    }
}

/// A place in WGS 84, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

/// Where a test UE says that it is, unless a case says otherwise: in the open Atlantic.
pub const TEST_POSITION: Position = Position { latitude: 10.5, longitude: -30.25 };

impl Position {
    pub fn is_on_earth(self) -> bool {
        (-90.0..=90.0).contains(&self.latitude) && (-180.0..=180.0).contains(&self.longitude)
    }

    /// The distance along the surface of a round earth.
    pub fn kilometres_to(self, other: Self) -> f64 {
        const EARTH_RADIUS: f64 = 6371.0;
        let (own, others) = (self.latitude.to_radians(), other.latitude.to_radians());
        let apart = (self.longitude - other.longitude).to_radians();
        EARTH_RADIUS * (own.sin() * others.sin() + own.cos() * others.cos() * apart.cos()).clamp(-1.0, 1.0).acos()
    }

    /// A circle of 45 m around it, as the content of `location-info`.
    pub fn circle(self) -> String {
        format!(
            "<gs:Circle srsName=\"urn:ogc:def:crs:EPSG::4326\"><gml:pos>{self}</gml:pos>\r\n\
             <gs:radius uom=\"urn:ogc:def:uom:EPSG::9001\">45</gs:radius></gs:Circle>"
        )
    }

    /// The first pair of coordinates in the locations that a request has by value.
    pub fn of(request: &Message) -> Option<Self> {
        for conveyed in conveyed(request) {
            let Conveyed::Value { part, .. } = conveyed else { continue };
            let Ok(pidf) = Pidf::parse(part.content) else { continue };
            for place in pidf.places.iter().filter(|place| place.shape != "civicAddress") {
                if let Some(Ok(position)) = place.words.get(..2).map(|pair| pair.join(" ").parse()) {
                    return Some(position);
                }
            }
        }
        None
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} {}", self.latitude, self.longitude)
    }
}

impl serde::Serialize for Position {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl std::str::FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let error = "expected a latitude from -90 to 90 and a longitude from -180 to 180, such as \"60.5 -30.25\"";
        let numbers = Vec::from_iter(text.split([' ', ',']).filter(|word| !word.is_empty()).map(str::parse::<f64>));
        let [Ok(latitude), Ok(longitude)] = numbers[..] else { return Err(error) };
        Some(Self { latitude, longitude }).filter(|position| position.is_on_earth()).ok_or(error)
    }
}

/// A presence element with no XML declaration. `place` is the content of its `location-info`.
pub fn presence(entity: &str, place: &str) -> String {
    let entity = entity.replace('&', "&amp;");
    format!(
        "<presence xmlns=\"{PIDF}\" xmlns:dm=\"{PIDF}:data-model\" xmlns:gp=\"{GEOPRIV}\" \
         xmlns:gml=\"http://www.opengis.net/gml\" xmlns:gs=\"http://www.opengis.net/pidflo/1.0\" entity=\"{entity}\">\r\n\
         <dm:device id=\"ue\"><gp:geopriv><gp:location-info>\r\n\
         {place}\r\n\
         </gp:location-info><gp:usage-rules/><gp:method>GPS</gp:method></gp:geopriv>\r\n\
         <dm:deviceID>mac:00005e005302</dm:deviceID></dm:device></presence>"
    )
}

/// The Content-Disposition of a PIDF-LO that a PSAP may ignore.
pub const OPTIONAL: &str = "render;handling=optional";

/// Puts a place into a request by value, after any that it has. `id` and `disposition` are those of the new part.
pub fn attach(request: &mut MessageBuilder, place: &str, id: &str, disposition: &str) {
    let pidf = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n{}", presence(&format!("pres:{id}"), place));
    let content_id = format!("<{id}>");
    let headers = [("Content-Type", MEDIA_TYPE), ("Content-ID", &content_id), ("Content-Disposition", disposition)];
    request.attach(&headers, pidf.as_bytes());
    refer(request, &format!("cid:{id}"));
}

/// Names `uri` as a place where the UE's location is found, after any that the request names.
pub fn refer(request: &mut MessageBuilder, uri: &str) {
    let earlier = request.get(HEADER).map_or(String::new(), |values| format!("{values}, "));
    request.set(HEADER, format!("{earlier}<{uri}>"));
    request.set(ROUTING_HEADER, "yes");
}
