//! The values that each field gets in turn.

use crate::fuzz::mutation::Action::{self, Append, Cut, List, Nest, Prepend, Remove, Repeat, Set};

/// What a field holds, which decides how soon it gets each value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// A header field, a line of SDP, an XML element, a body, or a value with a name of its own.
    Line,
    Word,
    Number,
}

pub struct Boundary {
    /// Its kind of change, as a report calls it.
    pub kind: &'static str,
    pub action: Action,
    pub text: &'static str,
    pub times: usize,
    /// The pass in which each [`Shape`] gets it, or 0 for none. All fields get their first pass before any its second.
    passes: [u8; 3],
}

impl Boundary {
    pub fn pass_for(&self, shape: Shape) -> Option<u8> {
        Some(self.passes[shape as usize]).filter(|pass| *pass > 0)
    }
}

const fn row(kind: &'static str, action: Action, text: &'static str, times: usize, passes: [u8; 3]) -> Boundary {
    Boundary { kind, action, text, times, passes }
}

#[rustfmt::skip]
pub const BOUNDARIES: &[Boundary] = &[
    //                                             line word number
    row("empty",     Set,     "",           1,      [1, 1, 1]),
    row("missing",   Remove,  "",           1,      [1, 1, 1]),
    row("cut",       Cut,     "",           1,      [1, 3, 3]),
    row("repeated",  Repeat,  "",           1,      [1, 2, 2]),
    row("repeated",  Repeat,  "",           120,    [1, 2, 3]),
    row("repeated",  Repeat,  "",           300,    [3, 0, 0]),
    row("repeated",  List,    "",           1,      [2, 3, 3]),
    row("repeated",  List,    "",           120,    [1, 3, 3]),
    row("nested",    Nest,    "",           3,      [2, 0, 0]),
    row("nested",    Nest,    "",           150,    [1, 0, 0]),
    row("nested",    Set,     "<a>",        5000,   [3, 0, 0]),
    row("nested",    Append,  "(",          300,    [2, 0, 0]),
    row("long",      Append,  "A",          70,     [3, 2, 3]),
    row("long",      Append,  "A",          300,    [2, 3, 3]),
    row("long",      Append,  "A",          1100,   [3, 1, 2]),
    row("long",      Append,  "A",          4200,   [1, 3, 0]),
    row("long",      Append,  "A",          30_000, [2, 3, 0]),
    row("long",      Append,  "0",          1000,   [2, 3, 2]),
    row("long",      Append,  ".a",         200,    [1, 2, 3]),
    row("long",      Append,  ";a",         200,    [1, 3, 3]),
    row("long",      Append,  ";a=1",       2000,   [3, 0, 0]),
    row("long",      Append,  " 1",         200,    [1, 3, 3]),
    row("long",      Append,  "%0D%0A ",    200,    [2, 0, 0]),
    row("number",    Set,     "0",          1,      [2, 3, 1]),
    row("number",    Set,     "1",          1,      [0, 0, 2]),
    row("number",    Set,     "-1",         1,      [2, 3, 1]),
    row("number",    Set,     "256",        1,      [0, 0, 2]),
    row("number",    Set,     "65536",      1,      [3, 0, 1]),
    row("number",    Set,     "2147483648", 1,      [0, 0, 2]),
    row("number",    Set,     "4294967296", 1,      [2, 3, 1]),
    row("number",    Set,     "9",          40,     [2, 3, 1]),
    row("number",    Set,     "NaN",        1,      [0, 0, 1]),
    row("number",    Set,     "1e999",      1,      [0, 0, 2]),
    row("number",    Prepend, "0",          40,     [0, 0, 2]),
    row("separator", Append,  ".",          1,      [2, 2, 2]),
    row("separator", Append,  "..a",        1,      [2, 3, 3]),
    row("separator", Append,  "-",          2,      [2, 3, 3]),
    row("separator", Append,  ";",          1,      [2, 3, 3]),
    row("separator", Append,  ";;=",        1,      [1, 3, 3]),
    row("separator", Append,  ",",          2,      [1, 3, 3]),
    row("separator", Append,  ":",          1,      [2, 3, 3]),
    row("separator", Append,  "@",          1,      [3, 3, 3]),
    row("separator", Append,  "%20",        1,      [2, 3, 3]),
    row("separator", Append,  "%22",        1,      [1, 2, 3]),
    row("separator", Prepend, "%22",        1,      [2, 3, 3]),
    row("separator", Prepend, "<",          1,      [2, 3, 3]),
    row("separator", Append,  ">",          1,      [2, 3, 3]),
    row("separator", Append,  "\\",         1,      [2, 2, 3]),
    row("separator", Append,  "&",          1,      [2, 3, 3]),
    row("separator", Append,  "'",          1,      [3, 2, 3]),
    row("separator", Set,     "*",          1,      [1, 3, 3]),
    row("escape",    Append,  "%25",        1,      [2, 2, 3]),
    row("escape",    Append,  "%2500",      1,      [1, 2, 3]),
    row("escape",    Append,  "%25zz",      1,      [3, 3, 3]),
    row("escape",    Append,  "%25s%25n",   4,      [1, 2, 3]),
    row("odd byte",  Append,  "%00",        1,      [1, 2, 3]),
    row("odd byte",  Append,  "%FF%FE",     1,      [1, 2, 3]),
    row("odd byte",  Append,  "%0D",        1,      [2, 3, 3]),
    row("odd byte",  Append,  "%0A",        1,      [2, 3, 3]),
    row("odd byte",  Append,  "%1B%7F",     1,      [2, 3, 3]),
    row("odd byte",  Append,  "%E2%80%AE",  1,      [2, 3, 3]),
];
