//! The figures of a load, with a plot of the set-up time.

use maud::{Markup, html};

use crate::verdict::{Figures, Percentiles};

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 200.0;

type Curve = (&'static str, fn(&Percentiles) -> f64);

const CURVES: [Curve; 3] = [("p99", |times| times.p99), ("p95", |times| times.p95), ("median", |times| times.median)];

/// The next of 1, 2 and 5 times a power of ten.
fn round_up(value: f64) -> f64 {
    let power = 10_f64.powf(value.max(0.001).log10().floor());
    [1.0, 2.0, 5.0].map(|step| step * power).into_iter().find(|step| *step >= value).unwrap_or(10.0 * power)
}

pub fn draw(figures: &Figures) -> Markup {
    let top = round_up(figures.over_time.iter().map(|(_, times)| times.p99).fold(0.0, f64::max));
    let end = figures.over_time.last().map_or(0.0, |(second, _)| *second).max(0.1);
    let points = |value: fn(&Percentiles) -> f64| {
        let point = |(second, times): &(f64, Percentiles)| {
            format!("{:.1},{:.1}", second / end * WIDTH, HEIGHT * (1.0 - value(times) / top))
        };
        Vec::from_iter(figures.over_time.iter().map(point)).join(" ")
    };
    let short = |value: f64| format!("{value:.3}").trim_end_matches('0').trim_end_matches('.').to_owned();
    html! {
        h2 { "Load" }
        p { (figures.calls) " calls, of which " (figures.failed) " failed. Set-up time, from INVITE to 200: " (figures.setup_ms) "." }
        svg.plot viewBox={ "-70 -26 " (WIDTH + 110.0) " " (HEIGHT + 52.0) } role="img" aria-label="Set-up time over the run" {
            @for share in [0.0, 0.5, 1.0] {
                @let y = HEIGHT * (1.0 - share);
                line x1="0" x2=(WIDTH) y1=(y) y2=(y) {}
                text x="-8" y=(y + 4.0) text-anchor="end" { (short(top * share)) " ms" }
                text x=(WIDTH * share) y=(HEIGHT + 18.0) text-anchor="middle" { (short(end * share)) " s" }
            }
            @for (at, (name, value)) in CURVES.into_iter().enumerate() {
                polyline.(name) points=(points(value)) {}
                text.(name) x=(at * 90) y="-10" { "— " (name) }
            }
        }
        @if !figures.by_rule.is_empty() {
            table.counts {
                thead { tr { th { "rule" } th { "calls with a finding" } } }
                @for (rule, calls) in &figures.by_rule { tr { td { code { (rule) } } td { (calls) } } }
            }
        }
    }
}
