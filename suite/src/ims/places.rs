//! The places that a case can have its UE report: each shape of RFC 5491, civic addresses (RFC 5139), and broken ones.
//! The coordinates lie in the open Atlantic, and ZZ is no country.

use super::location::Position;

/// Each is the content of a `location-info`, with the prefixes that [`super::location::presence`] declares.
#[rustfmt::skip]
pub static PLACES: &[(&str, &str)] = &[
    ("point", r#"<gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25</gml:pos></gml:Point>"#),
    ("point-3d", r#"<gml:Point srsName="urn:ogc:def:crs:EPSG::4979"><gml:pos>10.5123456 -30.2576543 -4.25</gml:pos></gml:Point>"#),
    ("circle", r#"<gs:Circle srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.625 -30.375</gml:pos>
        <gs:radius uom="urn:ogc:def:uom:EPSG::9001">45</gs:radius></gs:Circle>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="normal">68</con:confidence>"#),
    ("ellipse", r#"<gs:Ellipse srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25</gml:pos>
        <gs:semiMajorAxis uom="urn:ogc:def:uom:EPSG::9001">128.5</gs:semiMajorAxis>
        <gs:semiMinorAxis uom="urn:ogc:def:uom:EPSG::9001">40</gs:semiMinorAxis>
        <gs:orientation uom="urn:ogc:def:uom:EPSG::9102">137.5</gs:orientation></gs:Ellipse>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="normal">95</con:confidence>"#),
    ("arc-band", r#"<gs:ArcBand srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25</gml:pos>
        <gs:innerRadius uom="urn:ogc:def:uom:EPSG::9001">1170</gs:innerRadius>
        <gs:outerRadius uom="urn:ogc:def:uom:EPSG::9001">1248</gs:outerRadius>
        <gs:startAngle uom="urn:ogc:def:uom:EPSG::9102">300</gs:startAngle>
        <gs:openingAngle uom="urn:ogc:def:uom:EPSG::9102">65</gs:openingAngle></gs:ArcBand>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="rectangular">90</con:confidence>"#),
    ("polygon", r#"<gml:Polygon srsName="urn:ogc:def:crs:EPSG::4326"><gml:exterior><gml:LinearRing>
        <gml:pos>10.5 -30.25</gml:pos><gml:pos>10.5 -30.24</gml:pos><gml:pos>10.51 -30.235</gml:pos>
        <gml:pos>10.515 -30.25</gml:pos><gml:pos>10.5 -30.25</gml:pos></gml:LinearRing></gml:exterior></gml:Polygon>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="unknown">unknown</con:confidence>"#),
    ("sphere", r#"<gs:Sphere srsName="urn:ogc:def:crs:EPSG::4979"><gml:pos>10.5 -30.25 31.5</gml:pos>
        <gs:radius uom="urn:ogc:def:uom:EPSG::9001">12</gs:radius></gs:Sphere>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="normal">90</con:confidence>"#),
    ("ellipsoid", r#"<gs:Ellipsoid srsName="urn:ogc:def:crs:EPSG::4979"><gml:pos>10.5 -30.25 31.5</gml:pos>
        <gs:semiMajorAxis uom="urn:ogc:def:uom:EPSG::9001">14.2</gs:semiMajorAxis>
        <gs:semiMinorAxis uom="urn:ogc:def:uom:EPSG::9001">6.1</gs:semiMinorAxis>
        <gs:verticalAxis uom="urn:ogc:def:uom:EPSG::9001">2.75</gs:verticalAxis>
        <gs:orientation uom="urn:ogc:def:uom:EPSG::9102">12</gs:orientation></gs:Ellipsoid>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="normal">90</con:confidence>"#),
    ("prism", r#"<gs:Prism srsName="urn:ogc:def:crs:EPSG::4979"><gs:base><gml:Polygon><gml:exterior><gml:LinearRing>
        <gml:posList>10.5 -30.25 12 10.5 -30.2499 12 10.5001 -30.2499 12 10.5 -30.25 12</gml:posList>
        </gml:LinearRing></gml:exterior></gml:Polygon></gs:base>
        <gs:height uom="urn:ogc:def:uom:EPSG::9001">3.5</gs:height></gs:Prism>
        <con:confidence xmlns:con="urn:ietf:params:xml:ns:geopriv:conf" pdf="rectangular">95</con:confidence>"#),
    ("civic", r#"<ca:civicAddress xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr" xml:lang="fr">
        <ca:country>ZZ</ca:country><ca:A1>Île d'Essai</ca:A1><ca:A3>Sainte-Hélène</ca:A3>
        <ca:RD>Allée des Châtaigniers</ca:RD><ca:HNO>007</ca:HNO><ca:FLR>3</ca:FLR>
        <ca:NAM>Müller &amp; Søn</ca:NAM><ca:PC>00120</ca:PC>
        </ca:civicAddress>"#),
    ("civic-scripts", r#"<ca:civicAddress xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr" xml:lang="el">
        <ca:country>ZZ</ca:country><ca:A3>Δοκιμή</ca:A3><ca:RD>Οδός Ελέγχου</ca:RD>
        <ca:HNO>12</ca:HNO>
        </ca:civicAddress>
        <ca:civicAddress xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr" xml:lang="ar">
        <ca:country>ZZ</ca:country><ca:A3>مدينة الاختبار</ca:A3><ca:HNO>١٢</ca:HNO>
        </ca:civicAddress>
        <ca:civicAddress xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr" xml:lang="ja">
        <ca:country>ZZ</ca:country><ca:A3>試験市</ca:A3><ca:NAM>𠮷田ビル</ca:NAM>
        <ca:HNO>12</ca:HNO>
        </ca:civicAddress>"#),
    ("broken-xml", r#"<gs:Circle srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>10.5 -30.25"#),
    ("broken-shape", r#"<gs:Circle srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>1000.5 -30.25</gml:pos>
        <gs:radius uom="urn:ogc:def:uom:EPSG::9001">-45</gs:radius></gs:Circle>"#),
];

/// The place with this name, or a circle around a position such as `60.5 -30.25`.
pub fn named(name: &str) -> Option<String> {
    if let Ok(position) = name.parse::<Position>() {
        return Some(position.circle());
    }
    let (_, place) = PLACES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
    Some(Vec::from_iter(place.lines().map(str::trim)).join("\r\n"))
}
