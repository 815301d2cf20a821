//! A plot of the rows that have a position, in the colour of the centre that each expects.

use std::collections::BTreeSet;

use maud::{Markup, html};

use crate::report::text::visible;
use crate::verdict::PlottedRow;

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 420.0;
/// The least that the plot spans, in degrees.
const LEAST_SPAN: f64 = 0.001;

/// None is red, which marks the wrong rows. With more centres the colours come again.
const COLOURS: [&str; 8] = ["#1a56a8", "#1b8a5a", "#c79100", "#7b2d8e", "#2aa7c9", "#5f6670", "#8a9a1b", "#0b2a52"];
/// The most centres that the legend names.
const MAX_NAMED: usize = 24;

/// The middle and the span of some values.
fn extent(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let (least, most) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
    ((least + most) / 2.0, (most - least).max(LEAST_SPAN))
}

pub fn draw(rows: &[PlottedRow]) -> Markup {
    let (mid_latitude, height) = extent(rows.iter().map(|row| row.latitude));
    let (mid_longitude, width) = extent(rows.iter().map(|row| row.longitude));
    // A degree of longitude is shorter away from the equator, and shapes are to stay as they are on the ground.
    let shortening = mid_latitude.to_radians().cos().max(0.1);
    let y_scale = 0.92 * (HEIGHT / height).min(WIDTH / (width * shortening));
    let x_scale = y_scale * shortening;
    let x = |longitude: f64| ((WIDTH / 2.0 + (longitude - mid_longitude) * x_scale) * 10.0).round() / 10.0;
    let y = |latitude: f64| ((HEIGHT / 2.0 - (latitude - mid_latitude) * y_scale) * 10.0).round() / 10.0;
    let decimals = (1.5 - (HEIGHT / y_scale).log10()).clamp(1.0, 5.0) as usize + 1;
    // Lines too close together would have their labels overlap.
    let lines =
        |span: f64, scale: f64| if span * scale < 160.0 { vec![0.0] } else { vec![-span / 2.0, 0.0, span / 2.0] };

    let centres = Vec::from_iter(BTreeSet::from_iter(rows.iter().map(|row| &row.expected)));
    let colour = |centre: &String| COLOURS[centres.binary_search(&centre).unwrap_or(0) % COLOURS.len()];
    let radius = if rows.len() > 500 { 2.2 } else { 4.0 };
    html! {
        h2 { "Positions" }
        p.legend {
            @for centre in centres.iter().take(MAX_NAMED) { span { b style={ "color:" (colour(centre)) } { "●" } " " (visible(centre)) } }
            span { b.cross { "✕" } " did not pass" }
            span.clause { "A mark may stand for several rows that lie close together." }
        }
        svg.plot viewBox={ "-80 -6 " (WIDTH + 100.0) " " (HEIGHT + 32.0) } role="img" aria-label="The rows by position" {
            @for latitude in lines(height, y_scale).into_iter().map(|step| mid_latitude + step) {
                line x1="0" x2=(WIDTH) y1=(y(latitude)) y2=(y(latitude)) {}
                text x="-8" y=(y(latitude) + 4.0) text-anchor="end" { (format!("{latitude:.decimals$}°")) }
            }
            @for longitude in lines(width, x_scale).into_iter().map(|step| mid_longitude + step) {
                line x1=(x(longitude)) x2=(x(longitude)) y1="0" y2=(HEIGHT) {}
                text x=(x(longitude)) y=(HEIGHT + 18.0) text-anchor="middle" { (format!("{longitude:.decimals$}°")) }
            }
            @for row in rows {
                @let (x, y) = (x(row.longitude), y(row.latitude));
                @let about = visible(format!("{}: expected {}", row.place, row.expected));
                @if let Some(failure) = &row.failure {
                    path.cross d={ "M" (x) " " (y) "m-4-4l8 8m0-8l-8 8" } { title { (about) "; " (visible(failure)) } }
                } @else {
                    circle cx=(x) cy=(y) r=(radius) fill=(colour(&row.expected)) { title { (about) } }
                }
            }
        }
    }
}
