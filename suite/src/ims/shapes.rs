//! The geodetic shapes of a PIDF-LO (RFC 5491 clause 5), and their confidence (RFC 7459 4.1).

use roxmltree::Node;

use super::location::{self, Conveyed, Pidf, Position};
use super::plain_pidf::GEOPRIV;
use super::xml::{self, elements};
use crate::sip::Message;

const GML: &str = "http://www.opengis.net/gml";
const GEO_SHAPE: &str = "http://www.opengis.net/pidflo/1.0";
const CONFIDENCE: &str = "urn:ietf:params:xml:ns:geopriv:conf";

const CRS_2D: &str = "urn:ogc:def:crs:EPSG::4326";
const CRS_3D: &str = "urn:ogc:def:crs:EPSG::4979";
const METRES: &str = "urn:ogc:def:uom:EPSG::9001";
const DEGREES: &str = "urn:ogc:def:uom:EPSG::9102";
const RADIANS: &str = "urn:ogc:def:uom:EPSG::9101";

struct Shape {
    name: &'static str,
    reference_systems: &'static [&'static str],
    /// It is bounded by a ring of points. The others have one centre.
    has_ring: bool,
    lengths: &'static [&'static str],
    angles: &'static [&'static str],
}

const fn shape(
    name: &'static str,
    reference_systems: &'static [&'static str],
    has_ring: bool,
    lengths: &'static [&'static str],
    angles: &'static [&'static str],
) -> Shape {
    Shape { name, reference_systems, has_ring, lengths, angles }
}

#[rustfmt::skip]
const SHAPES: [Shape; 8] = [
    shape("Point",     &[CRS_2D, CRS_3D], false, &[],                                                 &[]),                              // 5.2.1
    shape("Polygon",   &[CRS_2D, CRS_3D], true,  &[],                                                 &[]),                              // 5.2.2
    shape("Circle",    &[CRS_2D],         false, &["radius"],                                         &[]),                              // 5.2.3
    shape("Ellipse",   &[CRS_2D],         false, &["semiMajorAxis", "semiMinorAxis"],                 &["orientation"]),                 // 5.2.4
    shape("ArcBand",   &[CRS_2D],         false, &["innerRadius", "outerRadius"],                     &["startAngle", "openingAngle"]),  // 5.2.5
    shape("Sphere",    &[CRS_3D],         false, &["radius"],                                         &[]),                              // 5.2.6
    shape("Ellipsoid", &[CRS_3D],         false, &["semiMajorAxis", "semiMinorAxis", "verticalAxis"], &["orientation"]),                 // 5.2.7
    shape("Prism",     &[CRS_3D],         true,  &["height"],                                         &[]),                              // 5.2.8
];

/// What is wrong with a shape.
#[derive(Debug, PartialEq, Eq)]
pub struct Defect {
    /// The text in the document that shows it.
    pub mark: String,
    pub what: String,
    /// A PSAP can still read the place, if it is lenient about the names of units and reference systems.
    pub is_readable: bool,
}

fn unreadable(mark: &str, what: String) -> Defect {
    Defect { mark: mark.to_owned(), what, is_readable: false }
}

/// The numbers in an element. A comment may stand between them.
fn numbers(element: Node) -> Result<Vec<f64>, Defect> {
    let mut numbers = Vec::new();
    for text in element.children().filter(Node::is_text).filter_map(|node| node.text()) {
        for word in text.split_ascii_whitespace() {
            let number = word.parse::<f64>().ok().filter(|number| number.is_finite());
            numbers.push(number.ok_or_else(|| unreadable(word, format!("{word}, which is no number")))?);
        }
    }
    Ok(numbers)
}

/// The points of a shape, each with as many coordinates as its reference system has.
fn points(shape: Node, dimensions: usize) -> Result<Vec<Vec<f64>>, Defect> {
    let mut points = Vec::new();
    for element in shape.descendants() {
        let is_list = element.has_tag_name((GML, "posList"));
        if !is_list && !element.has_tag_name((GML, "pos")) {
            continue;
        }
        let (coordinates, mark) = (numbers(element)?, element.text().unwrap_or("").trim());
        if coordinates.len() % dimensions != 0 || (!is_list && coordinates.len() != dimensions) {
            let what = format!("{} coordinates, where a point has {dimensions}", coordinates.len());
            return Err(unreadable(mark, what));
        }
        for point in coordinates.chunks(dimensions) {
            let position = Position { latitude: point[0], longitude: point[1] };
            if !position.is_on_earth() {
                return Err(unreadable(mark, format!("{position}, which is no latitude and longitude")));
            }
            points.push(point.to_vec());
        }
    }
    Ok(points)
}

/// Returns the measure's value. A unit that is not one of `units` goes into `defects`.
fn measure(shape: Node, name: &str, units: &[&str], defects: &mut Vec<Defect>) -> Result<f64, Defect> {
    let shape_name = shape.tag_name().name();
    let Some(element) = elements(shape).find(|child| child.tag_name().name() == name) else {
        return Err(unreadable(shape_name, format!("a {shape_name} with no {name}")));
    };
    let [value] = numbers(element)?[..] else {
        return Err(unreadable(name, format!("a {name} that is not one number")));
    };
    let unit = element.attribute("uom");
    if !unit.is_some_and(|unit| units.contains(&unit)) {
        let what = format!("a {name} in {}, and not in {}", unit.unwrap_or("no unit"), units.join(" or "));
        let is_readable = unit.is_none_or(|unit| units.iter().any(|known| has_same_code(known, unit)));
        defects.push(Defect { mark: unit.unwrap_or(name).to_owned(), what, is_readable });
    }
    Ok(value)
}

/// Whether two names end in the same EPSG code, as those with a version in the URN do.
fn has_same_code(one: &str, other: &str) -> bool {
    one.rsplit(':').next() == other.rsplit([':', '/', '#']).next()
}

fn check_shape(node: Node, shape: &Shape, defects: &mut Vec<Defect>) -> Result<(), Defect> {
    let (name, given) = (shape.name, node.attribute("srsName").unwrap_or(""));
    let wrong_system = |is_readable| Defect {
        mark: if given.is_empty() { name } else { given }.to_owned(),
        what: format!("a {name} whose srsName is not {}", shape.reference_systems.join(" or ")),
        is_readable,
    };
    let Some(system) = shape.reference_systems.iter().find(|known| has_same_code(known, given)) else {
        return Err(wrong_system(false));
    };
    if *system != given {
        defects.push(wrong_system(true));
    }

    let points = points(node, if *system == CRS_3D { 3 } else { 2 })?;
    if !shape.has_ring && points.len() != 1 {
        return Err(unreadable(name, format!("a {name} with {} positions", points.len())));
    }
    if shape.has_ring && (points.len() < 4 || points.first() != points.last()) {
        return Err(unreadable(
            name,
            format!("a {name} whose ring is not three points or more, and then the first again"),
        ));
    }
    if points.iter().any(|point| point.get(2) != points[0].get(2)) {
        return Err(unreadable(name, format!("a {name} whose points differ in altitude")));
    }
    for length in shape.lengths {
        let value = measure(node, length, &[METRES], defects)?;
        if value < 0.0 || (*length == "height" && value == 0.0) {
            return Err(unreadable(length, format!("a {length} of {value} m")));
        }
    }
    for angle in shape.angles {
        measure(node, angle, &[DEGREES, RADIANS], defects)?;
    }
    Ok(())
}

fn check_confidence(element: Node) -> Option<Defect> {
    let text = element.text().unwrap_or("").trim();
    let is_valid = text == "unknown" || text.parse::<f64>().is_ok_and(|percent| percent > 0.0 && percent < 100.0);
    let what = format!("a confidence of {text}, which is not between 0 and 100");
    (!is_valid).then(|| Defect { mark: text.to_owned(), what, is_readable: true })
}

/// What is wrong with the shapes of a PIDF-LO. `None` if it has none, or is no XML.
pub fn defects(content: &[u8]) -> Option<Vec<Defect>> {
    let check = |root: Node| {
        let (mut has_shape, mut defects) = (false, Vec::new());
        let infos = root.descendants().filter(|node| node.has_tag_name((GEOPRIV, "location-info")));
        for child in infos.flat_map(elements) {
            if child.has_tag_name((CONFIDENCE, "confidence")) {
                defects.extend(check_confidence(child));
            }
            // RFC 4119 has the shape within a `location` element.
            let node = if child.has_tag_name((GML, "location")) { elements(child).next() } else { Some(child) };
            let Some(node) = node.filter(|node| matches!(node.tag_name().namespace(), Some(GML | GEO_SHAPE))) else {
                continue;
            };
            let Some(shape) = SHAPES.iter().find(|shape| shape.name == node.tag_name().name()) else { continue };
            has_shape = true;
            if node.descendants().any(|inner| inner.has_tag_name((GML, "coordinates"))) {
                let what = "`coordinates`, the form of RFC 4119, in the place of `pos`".to_owned();
                defects.push(Defect { mark: "coordinates".to_owned(), what, is_readable: true });
            } else if let Err(defect) = check_shape(node, shape, &mut defects) {
                defects.push(defect);
            }
        }
        has_shape.then_some(defects)
    };
    xml::read(content, check).ok().flatten()
}

/// Whether a request names a location that is not there, or has one that cannot be read.
pub fn has_broken_location(request: &Message) -> bool {
    location::conveyed(request).iter().any(|conveyed| match conveyed {
        Conveyed::Dangling { .. } => true,
        Conveyed::Reference { .. } => false,
        Conveyed::Value { part, .. } => {
            !part.is(location::MEDIA_TYPE)
                || Pidf::error(part.content).is_some()
                || defects(part.content).is_some_and(|defects| defects.iter().any(|own| !own.is_readable))
        }
    })
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::ims::location::presence;
    use crate::ims::places::{self, PLACES};

    fn defects_of(place: &str) -> Option<Vec<Defect>> {
        defects(presence("pres:ue@ims.test", place).as_bytes())
    }

    #[test]
    fn the_places_of_the_cases_have_each_shape_and_no_defect() {
        for (name, place) in PLACES.iter().filter(|(name, _)| !name.starts_with("civic") && !name.starts_with("broken"))
        {
            assert_eq!(defects_of(place), Some(vec![]), "{name}");
        }
        for shape in SHAPES {
            assert!(PLACES.iter().any(|(_, place)| place.contains(&format!(":{} srsName", shape.name))));
        }
        assert_eq!(defects_of(&places::named("civic").unwrap()), None);
    }

    #[rstest]
    #[case("point", "10.5 -30.25", "100.5 -30.25", "no latitude and longitude", false)]
    #[case("point", "10.5 -30.25", "10,5 -30,25", "10,5, which is no number", false)]
    #[case("point", "10.5 -30.25", "NaN NaN", "no number", false)]
    #[case("point", "10.5 -30.25", "10.5 -30.25 7", "3 coordinates, where a point has 2", false)]
    #[case("point", "10.5 -30.25", "", "0 coordinates", false)]
    #[case("point", "EPSG::4326", "EPSG:6.6:4326", "srsName", true)]
    #[case("point", "gml:pos", "gml:coordinates", "RFC 4119", true)]
    #[case("circle", "4326", "4979", "srsName", false)]
    #[case("circle", "9001", "9002", "a radius in urn:ogc:def:uom:EPSG::9002", false)]
    #[case("circle", ">45<", ">-45<", "a radius of -45 m", false)]
    #[case("circle", ">68<", ">100<", "a confidence of 100", true)]
    #[case("ellipse", "gs:semiMinorAxis", "gs:minor", "no semiMinorAxis", false)]
    #[case("arc-band", "9102", "9001", "a startAngle in", false)]
    #[case(
        "polygon",
        "10.5 -30.25</gml:pos></gml:LinearRing>",
        "10.4 -30.25</gml:pos></gml:LinearRing>",
        "ring",
        false
    )]
    #[case("prism", "-30.2499 12", "-30.2499 13", "differ in altitude", false)]
    #[case("prism", ">3.5<", ">0<", "a height of 0 m", false)]
    fn a_defect_is_named(
        #[case] name: &str,
        #[case] old: &str,
        #[case] new: &str,
        #[case] words: &str,
        #[case] is_readable: bool,
    ) {
        let found = defects_of(&places::named(name).unwrap().replace(old, new)).unwrap();
        assert!(found[0].what.contains(words) && found[0].is_readable == is_readable, "{found:?}");
    }
}
