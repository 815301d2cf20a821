//! The results of a routing table: the matrix and the wrong rows.

use maud::{Markup, html};

use super::positions;
use crate::report::ROUTES_RESULT;
use crate::report::text::visible;
use crate::verdict::{NO_VERDICT, Routing, WrongRow};

/// With more centres, the matrix is shown as a list of its entries.
const MAX_COLUMNS: usize = 60;

fn tone(expected: &str, reached: &str) -> &'static str {
    match reached {
        _ if reached == expected => "pass",
        NO_VERDICT => "inconclusive",
        _ => "fail",
    }
}

fn matrix(routing: &Routing) -> Markup {
    let columns = routing.columns();
    html! {
        div.wide { table.matrix {
            @if columns.len() <= MAX_COLUMNS {
                thead { tr { th { "expected \\ reached" } @for name in &columns { th { (visible(name)) } } } }
                @for (expected, reached) in &routing.matrix {
                    tr {
                        th { (visible(expected)) }
                        @for name in &columns {
                            @if let Some(rows) = reached.get(*name) { td.(tone(expected, name)) { (rows) } } @else { td {} }
                        }
                    }
                }
            } @else {
                thead { tr { th { "expected" } th { "reached" } th { "rows" } } }
                @for (expected, reached) in &routing.matrix {
                    @for (name, rows) in reached {
                        tr { th { (visible(expected)) } th { (visible(name)) } td.(tone(expected, name)) { (rows) } }
                    }
                }
            }
        } }
    }
}

/// `first_call` is the number that the first of the kept calls has among the cases of the page.
fn wrong_row(row: &WrongRow, first_call: usize) -> Markup {
    html! {
        tr {
            td { span.badge.(row.verdict) { (row.verdict) } }
            td {
                @if let Some(call) = row.call { a href={ "#case-" (first_call + call) } { (visible(row.place())) } }
                @else { (visible(row.place())) }
            }
            td { (row.dial) }
            td { (visible(row.location())) }
            td { (visible(&row.expected)) }
            td { (visible(&row.reason)) }
        }
    }
}

pub fn draw(routing: &Routing, first_call: usize) -> Markup {
    html! {
        h2 { "Routes" }
        p { code { (visible(&routing.table)) } " · " (routing.summary()) " · " a href=(ROUTES_RESULT) { "Results (CSV)" } }
        (matrix(routing))
        @if !routing.plot.is_empty() { (positions::draw(&routing.plot)) }
        @if !routing.wrong_rows.is_empty() {
            h2 { "Rows that did not pass" }
            p.clause { "A link leads to the row's call. Calls are kept for the first rows of each kind." }
            div.long { table {
                thead { tr { th {} th { "row" } th { "dial" } th { "location" } th { "expected" } th { "result" } } }
                @for row in &routing.wrong_rows { (wrong_row(row, first_call)) }
            } }
            @if routing.wrong_rows_not_listed > 0 { p { (routing.wrong_rows_not_listed) " more are in " (ROUTES_RESULT) "." } }
        }
    }
}
