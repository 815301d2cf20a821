//! The geodetic shapes of a PIDF-LO (RFC 5491 clause 5), and their confidence (RFC 7459 4.1).

use roxmltree::Node;

use super::location::{self, Conveyed, LocationShape, Pidf, Position};
use super::plain_pidf::{GEOPRIV, PIDF};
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

/// What a defect does to a PSAP that reads the shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// It can still read the place, if it is lenient about the names of units and reference systems.
    Readable,
    /// The elements and their numbers are there, but they describe no place.
    NoPlace,
    /// An element or a number that the schema demands is not there, so this is no shape.
    NoShape,
}

/// What is wrong with a shape.
#[derive(Debug, PartialEq, Eq)]
pub struct Defect {
    /// The text in the document that shows it.
    pub mark: String,
    pub what: String,
    pub harm: Harm,
}

fn no_place(mark: &str, what: String) -> Defect {
    Defect { mark: mark.to_owned(), what, harm: Harm::NoPlace }
}

fn no_shape(mark: &str, what: String) -> Defect {
    Defect { mark: mark.to_owned(), what, harm: Harm::NoShape }
}

/// The numbers in an element. A comment may stand between them.
fn numbers(element: Node) -> Result<Vec<f64>, Defect> {
    let mut numbers = Vec::new();
    for text in element.children().filter(Node::is_text).filter_map(|node| node.text()) {
        for word in text.split_ascii_whitespace() {
            let number = word.parse::<f64>().ok().filter(|number| number.is_finite());
            numbers.push(number.ok_or_else(|| no_shape(word, format!("{word}, which is no number")))?);
        }
    }
    Ok(numbers)
}

/// A `pos` or a `posList`.
struct Coordinates<'a> {
    is_list: bool,
    text: &'a str,
    numbers: Vec<f64>,
}

/// A length or an angle.
struct Measure<'a> {
    name: &'static str,
    value: f64,
    unit: Option<&'a str>,
}

fn child<'a, 'input>(parent: Node<'a, 'input>, name: &str) -> Result<Node<'a, 'input>, Defect> {
    let own = parent.tag_name().name();
    let found = elements(parent).find(|child| child.tag_name().name() == name);
    found.ok_or_else(|| no_shape(own, format!("a {own} with no {name}")))
}

/// The centre of a shape, or the corners of its ring.
fn read_coordinates<'a>(node: Node<'a, '_>, shape: &Shape) -> Result<Vec<Coordinates<'a>>, Defect> {
    let mut holder = node;
    if shape.name == "Prism" {
        holder = child(child(holder, "base")?, "Polygon")?;
    }
    if shape.has_ring {
        holder = child(child(holder, "exterior")?, "LinearRing")?;
    }
    let mut all = Vec::new();
    // A pos may stand deeper, in the Point of a pointProperty.
    for element in holder.descendants() {
        let is_list = shape.has_ring && element.has_tag_name((GML, "posList"));
        if !is_list && !element.has_tag_name((GML, "pos")) {
            continue;
        }
        let (name, numbers) = (element.tag_name().name(), numbers(element)?);
        let text = element.text().unwrap_or("").trim();
        if numbers.len() < 2 || (!is_list && numbers.len() > 3) {
            let mark = if text.is_empty() { shape.name } else { text };
            return Err(no_shape(mark, format!("a {name} with {} coordinates", numbers.len())));
        }
        all.push(Coordinates { is_list, text, numbers });
    }
    let name = shape.name;
    match (all.len(), shape.has_ring) {
        (0, true) => Err(no_shape(name, format!("a {name} with neither gml:pos nor gml:posList"))),
        (0, false) => Err(no_shape(name, format!("a {name} with no gml:pos"))),
        (count @ 2.., false) => Err(no_shape(name, format!("a {name} with {count} positions"))),
        _ => Ok(all),
    }
}

fn read_measures<'a>(node: Node<'a, '_>, names: &[&'static str]) -> Result<Vec<Measure<'a>>, Defect> {
    let mut measures = Vec::new();
    for &name in names {
        let element = child(node, name)?;
        let [value] = numbers(element)?[..] else {
            return Err(no_shape(name, format!("a {name} that is not one number")));
        };
        measures.push(Measure { name, value, unit: element.attribute("uom") });
    }
    Ok(measures)
}

/// The points of a shape, each with as many coordinates as its reference system has.
fn points<'a>(all: &'a [Coordinates], dimensions: usize) -> Result<Vec<&'a [f64]>, Defect> {
    let mut points = Vec::new();
    for Coordinates { is_list, text, numbers } in all {
        if numbers.len() % dimensions != 0 {
            let what = format!("{} coordinates, where a point has {dimensions}", numbers.len());
            // A pos that fits the other reference system is still a pos.
            return Err(if *is_list { no_shape(text, what) } else { no_place(text, what) });
        }
        for point in numbers.chunks(dimensions) {
            let position = Position { latitude: point[0], longitude: point[1] };
            if !position.is_on_earth() {
                return Err(no_place(text, format!("{position}, which is no latitude and longitude")));
            }
            points.push(point);
        }
    }
    Ok(points)
}

fn check_unit(&Measure { name, unit, .. }: &Measure, units: &[&str]) -> Option<Defect> {
    if unit.is_some_and(|unit| units.contains(&unit)) {
        return None;
    }
    let what = format!("a {name} in {}, and not in {}", unit.unwrap_or("no unit"), units.join(" or "));
    let is_readable = unit.is_none_or(|unit| units.iter().any(|known| has_same_code(known, unit)));
    let harm = if is_readable { Harm::Readable } else { Harm::NoPlace };
    Some(Defect { mark: unit.unwrap_or(name).to_owned(), what, harm })
}

/// Whether two names end in the same EPSG code, as those with a version in the URN do.
fn has_same_code(one: &str, other: &str) -> bool {
    one.rsplit(':').next() == other.rsplit([':', '/', '#']).next()
}

/// The defect that ends the check is returned. Lesser ones go into `defects`.
fn check_shape(node: Node, shape: &Shape, defects: &mut Vec<Defect>) -> Result<(), Defect> {
    if let Some(old_form) = node.descendants().find(|inner| inner.has_tag_name((GML, "coordinates"))) {
        if !old_form.text().is_some_and(|text| text.contains(|c: char| c.is_ascii_digit())) {
            return Err(no_shape("coordinates", "`coordinates` with no number".to_owned()));
        }
        read_measures(node, &[shape.lengths, shape.angles].concat())?;
        let what = "`coordinates`, the form of RFC 4119, in the place of `pos`".to_owned();
        return Err(Defect { mark: "coordinates".to_owned(), what, harm: Harm::Readable });
    }
    let coordinates = read_coordinates(node, shape)?;
    let (lengths, angles) = (read_measures(node, shape.lengths)?, read_measures(node, shape.angles)?);

    let (name, given) = (shape.name, node.attribute("srsName").unwrap_or(""));
    let wrong_system = |harm| Defect {
        mark: if given.is_empty() { name } else { given }.to_owned(),
        what: format!("a {name} whose srsName is not {}", shape.reference_systems.join(" or ")),
        harm,
    };
    let Some(system) = shape.reference_systems.iter().find(|known| has_same_code(known, given)) else {
        return Err(wrong_system(Harm::NoPlace));
    };
    if *system != given {
        defects.push(wrong_system(Harm::Readable));
    }

    let points = points(&coordinates, if *system == CRS_3D { 3 } else { 2 })?;
    if shape.has_ring && points.len() < 4 {
        return Err(no_shape(
            name,
            format!("a {name} whose ring is not three points or more, and then the first again"),
        ));
    }
    if points.first() != points.last() {
        return Err(no_place(name, format!("a {name} whose ring does not end at its first point")));
    }
    if points.iter().any(|point| point.get(2) != points[0].get(2)) {
        return Err(no_place(name, format!("a {name} whose points differ in altitude")));
    }
    for length in &lengths {
        defects.extend(check_unit(length, &[METRES]));
        if length.value < 0.0 || (length.name == "height" && length.value == 0.0) {
            return Err(no_place(length.name, format!("a {} of {} m", length.name, length.value)));
        }
    }
    for angle in &angles {
        defects.extend(check_unit(angle, &[DEGREES, RADIANS]));
    }
    Ok(())
}

fn check_confidence(element: Node) -> Option<Defect> {
    let text = element.text().unwrap_or("").trim();
    let is_valid = text == "unknown" || text.parse::<f64>().is_ok_and(|percent| percent > 0.0 && percent < 100.0);
    let what = format!("a confidence of {text}, which is not between 0 and 100");
    (!is_valid).then(|| Defect { mark: text.to_owned(), what, harm: Harm::Readable })
}

/// What is wrong with one child of a `location-info`. `None` if that is not meant as a shape, as a civic address is not.
fn check_child(child: Node) -> Option<Vec<Defect>> {
    if child.is_text() {
        let word = child.text()?.split_ascii_whitespace().next()?;
        return Some(vec![no_shape(word, "bare text in location-info".to_owned())]);
    }
    // RFC 4119 has the shape within a `location` element.
    let node = if child.has_tag_name((GML, "location")) { elements(child).next().unwrap_or(child) } else { child };
    let name = node.tag_name().name();
    let shape = SHAPES.iter().find(|shape| shape.name == name);
    let mut defects = Vec::new();
    match (node.tag_name().namespace(), shape) {
        (Some(GML | GEO_SHAPE), Some(shape)) => {
            if let Err(defect) = check_shape(node, shape, &mut defects) {
                defects.push(defect);
            }
        }
        (Some(GML), None) if matches!(name, "location" | "pos" | "posList" | "coordinates") => {
            defects.push(no_shape(name, format!("a {name} with no shape")));
        }
        (None | Some(PIDF | GEOPRIV), Some(_)) => {
            defects.push(no_shape(name, format!("a {name} that is not in the namespace of the shapes")));
        }
        _ => return None,
    }
    Some(defects)
}

fn location_infos<'a, 'input>(root: Node<'a, 'input>) -> impl Iterator<Item = Node<'a, 'input>> {
    root.descendants().filter(|node| node.has_tag_name((GEOPRIV, "location-info")))
}

/// What is wrong with the shapes of a PIDF-LO. `None` if it has none, or is no XML.
pub fn defects(content: &[u8]) -> Option<Vec<Defect>> {
    let check = |root: Node| {
        let (mut has_shape, mut defects) = (false, Vec::new());
        for child in location_infos(root).flat_map(|info| info.children()) {
            if child.has_tag_name((CONFIDENCE, "confidence")) {
                defects.extend(check_confidence(child));
            } else if let Some(found) = check_child(child) {
                has_shape = true;
                defects.extend(found);
            }
        }
        has_shape.then_some(defects)
    };
    xml::read(content, check).ok().flatten()
}

/// Each place of a PIDF-LO in words. A shape that is none is not given as a position.
pub fn describe(content: &[u8]) -> Result<Vec<String>, String> {
    xml::read(content, |root| {
        let mut places = Vec::new();
        for child in location_infos(root).flat_map(|info| info.children()) {
            match check_child(child).into_iter().flatten().find(|defect| defect.harm == Harm::NoShape) {
                Some(defect) => places.push(format!("no position: {}", defect.what)),
                None if child.is_element() => places.push(LocationShape::read(child).to_string()),
                None => {}
            }
        }
        places
    })
}

/// Whether a request names a location that is not there, or has one that cannot be read.
pub fn has_broken_location(request: &Message) -> bool {
    location::conveyed(request).iter().any(|conveyed| match conveyed {
        Conveyed::Dangling { .. } => true,
        Conveyed::Reference { .. } => false,
        Conveyed::Value { part, .. } => {
            !part.is(location::MEDIA_TYPE)
                || Pidf::error(part.content).is_some()
                || defects(part.content).is_some_and(|defects| defects.iter().any(|own| own.harm != Harm::Readable))
        }
    })
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::Harm::{NoPlace, NoShape, Readable};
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
    #[case("point", "10.5 -30.25", "100.5 -30.25", "no latitude and longitude", NoPlace)]
    #[case("point", "10.5 -30.25", "10,5 -30,25", "10,5, which is no number", NoShape)]
    #[case("point", "10.5 -30.25", "NaN NaN", "no number", NoShape)]
    #[case("point", "10.5 -30.25", "10.5 -30.25 7", "3 coordinates, where a point has 2", NoPlace)]
    #[case("point", "10.5 -30.25", "", "0 coordinates", NoShape)]
    #[case("point", "10.5 -30.25", "10.5 -30.25 10.5 -30.25", "4 coordinates", NoShape)]
    #[case("point", "EPSG::4326", "EPSG:6.6:4326", "srsName", Readable)]
    #[case("point", "gml:pos", "gml:coordinates", "RFC 4119", Readable)]
    #[case("point", "<gml:pos>10.5 -30.25</gml:pos>", "<gml:coordinates/>", "no number", NoShape)]
    #[case("point", "gml:pos", "gml:posList", "no gml:pos", NoShape)]
    #[case("point", "gml:pos", "pos", "no gml:pos", NoShape)]
    #[case("point", "gml:Point", "Point", "namespace", NoShape)]
    #[case("point", "</gml:Point>", "</gml:Point>10.5 -30.25", "bare text", NoShape)]
    #[case("point", "</gml:Point>", "</gml:Point><gml:pos>10.5 -30.25</gml:pos>", "a pos with no shape", NoShape)]
    #[case("circle", "4326", "4979", "srsName", NoPlace)]
    #[case("circle", "9001", "9002", "a radius in urn:ogc:def:uom:EPSG::9002", NoPlace)]
    #[case("circle", ">45<", ">-45<", "a radius of -45 m", NoPlace)]
    #[case("circle", ">45<", ">45 m<", "m, which is no number", NoShape)]
    #[case("circle", ">45<", "><", "not one number", NoShape)]
    #[case("circle", ">68<", ">100<", "a confidence of 100", Readable)]
    #[case("arc-band", "9102", "9001", "a startAngle in", NoPlace)]
    #[case("polygon", "10.5 -30.25</gml:pos></gml:L", "10.4 -30.25</gml:pos></gml:L", "ring does not end", NoPlace)]
    #[case("prism", "10.5001 -30.2499 12 ", "", "not three points or more", NoShape)]
    #[case("prism", " 12</gml:posList>", "</gml:posList>", "11 coordinates", NoShape)]
    #[case("prism", "-30.2499 12", "-30.2499 13", "differ in altitude", NoPlace)]
    #[case("prism", ">3.5<", ">0<", "a height of 0 m", NoPlace)]
    fn a_defect_is_named(
        #[case] name: &str,
        #[case] old: &str,
        #[case] new: &str,
        #[case] words: &str,
        #[case] harm: Harm,
    ) {
        let found = defects_of(&places::named(name).unwrap().replace(old, new)).unwrap();
        assert!(found[0].what.contains(words) && found[0].harm == harm, "{found:?}");
    }

    #[rstest]
    fn a_shape_without_any_one_of_its_elements_is_none(
        #[values("point", "circle", "ellipse", "arc-band", "polygon", "sphere", "ellipsoid", "prism")] name: &str,
    ) {
        let place = places::named(name).unwrap();
        let tags = place.split('<').skip(2).filter(|tag| tag.starts_with('g'));
        let inner = Vec::from_iter(tags.map(|tag| tag.split([' ', '>']).next().unwrap()));
        assert!(!inner.is_empty());
        for element in inner {
            let document = presence("pres:ue@ims.test", &place.replace(element, "gs:other"));
            assert_eq!(defects(document.as_bytes()).unwrap()[0].harm, NoShape, "{element}");
            assert!(describe(document.as_bytes()).unwrap()[0].starts_with("no position: a "), "{element}");
        }
    }

    #[rstest]
    #[case::comment_and_exponent("10.625 -30.375", "\n+1.0625E1 <!-- west --> -30.375\n")]
    #[case::centre_as_a_point(
        "<gml:pos>10.625 -30.375</gml:pos>",
        "<gml:pointProperty><gml:Point><gml:pos>10.625 -30.375</gml:pos></gml:Point></gml:pointProperty>"
    )]
    #[case::extension("</gs:Circle>", "</gs:Circle><!-- GPS --><x:Circle xmlns:x='urn:example:map'>red</x:Circle>")]
    fn another_spelling_is_no_defect(#[case] old: &str, #[case] new: &str) {
        let document = presence("pres:ue@ims.test", &places::named("circle").unwrap().replace(old, new));
        assert_eq!(defects(document.as_bytes()), Some(vec![]));
        assert_eq!(describe(document.as_bytes()).unwrap()[0], "Circle 10.625 -30.375 45");
    }
}
