//! What a web page, a mail or a word processor adds to TOML that is pasted from it.

/// A blank that is not the ASCII one, such as the no-break space.
fn is_odd_blank(c: char) -> bool {
    c.is_whitespace() && !c.is_ascii()
}

/// The soft hyphen, the spaces and joiners of no width, the marks of direction, and the byte-order mark.
fn has_no_width(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

pub fn is_invisible(c: char) -> bool {
    is_odd_blank(c) || has_no_width(c)
}

/// The text as it looks on a screen: with ASCII blanks, and without the characters of no width.
pub fn as_it_looks(text: &str) -> String {
    text.chars().filter(|c| !has_no_width(*c)).map(|c| if is_odd_blank(c) { ' ' } else { c }).collect()
}

/// Names a character that looks like an ASCII one, or like none.
pub fn look_alike(c: char) -> Option<String> {
    let (kind, remedy) = match c {
        '\u{2018}'..='\u{201f}' | '«' | '»' | '′' | '″' | '´' | '＂' => {
            ("a typographic quote", "write a straight one")
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "write a plain hyphen"),
        '\u{a0}' | '\u{202f}' => ("a non-breaking space", "write a plain blank"),
        c if is_odd_blank(c) => ("a Unicode space", "write a plain blank"),
        c if has_no_width(c) => ("an invisible character", "remove it"),
        _ => return None,
    };
    Some(format!("this line has {kind} (U+{:04X}): {remedy}", u32::from(c)))
}

fn is_fence(line: &str) -> bool {
    ["```", "~~~"].iter().any(|mark| line.trim_start().starts_with(mark))
}

/// The length of the string or the comment that `text` begins with.
fn verbatim_length(text: &str) -> usize {
    let line_end = || text.find('\n').unwrap_or(text.len());
    let Some(quote) = ["\"\"\"", "'''", "\"", "'"].into_iter().find(|quote| text.starts_with(quote)) else {
        return line_end();
    };
    let bytes = text.as_bytes();
    let mut at = quote.len();
    while at < bytes.len() {
        if bytes[at..].starts_with(quote.as_bytes()) {
            return at + quote.len();
        }
        // A string that lacks its closing quote ends with its line.
        if bytes[at] == b'\n' && quote.len() == 1 {
            return at;
        }
        at += if bytes[at] == b'\\' && quote.starts_with('"') { 2 } else { 1 };
    }
    text.len()
}

/// Makes the blanks outside strings plain, and turns each line of a Markdown fence into a comment. Strings stay as they
/// are, and so does the number of each line.
pub fn clean(mut rest: &str) -> String {
    let mut text = String::with_capacity(rest.len());
    while !rest.is_empty() {
        let (bare, after) = rest.split_at(rest.find(['"', '\'', '#']).unwrap_or(rest.len()));
        for line in as_it_looks(bare).split_inclusive('\n') {
            if is_fence(line) && (text.is_empty() || text.ends_with('\n')) {
                text.push('#');
            }
            text += line;
        }
        let (verbatim, after) = after.split_at(verbatim_length(after));
        text += verbatim;
        rest = after;
    }
    text
}

/// Whether the line with this number stands before or after the Markdown fence of a text that [`clean`] has given.
pub fn is_outside_fence(text: &str, number: usize) -> bool {
    let is_fence_line = |line: &&str| line.strip_prefix('#').is_some_and(is_fence);
    let before = text.lines().take(number - 1).filter(is_fence_line).count();
    before % 2 == 0 && text.lines().filter(is_fence_line).count() >= 2
}
