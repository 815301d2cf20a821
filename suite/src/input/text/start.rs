//! Where a start line or a header field begins in a line that may have a log's own text before it.

use std::sync::LazyLock;

use memchr::memmem::Finder;

use crate::sip::grammar::TOKEN;
use crate::sip::stream::{METHODS, is_start_line, is_version};

/// Where `SIP/2.0` stands in a line, other than in a Via.
pub fn version_in(line: &[u8]) -> Option<usize> {
    static VERSION: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"SIP/2.0"));
    VERSION.find_iter(line).find(|at| line.get(at + 7) != Some(&b'/'))
}

/// The blanks and the marks of quoting before a line's text.
pub fn indent(line: &[u8]) -> usize {
    line.iter().take_while(|byte| b" \t>".contains(byte)).count()
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Where the method of a request line stands, in a line that ends with the version.
fn method_in(line: &[u8]) -> Option<usize> {
    let has_uri = |at: usize| words(&line[at..]).nth(1).is_some_and(|uri| uri.contains(&b':'));
    let is_word = |at: usize| at == 0 || !line[at - 1].is_ascii_alphabetic();
    let known = METHODS.iter().filter_map(|method| {
        let is_method = |at: &usize| line.get(at + method.len()) == Some(&b' ') && is_word(*at) && has_uri(*at);
        memchr::memmem::rfind_iter(line, method).take(4).find(is_method)
    });
    known.max().or_else(|| {
        let method = words(line).nth_back(2).filter(|word| word.iter().all(u8::is_ascii_uppercase))?;
        Some(method.as_ptr().addr() - line.as_ptr().addr()).filter(|at| has_uri(*at))
    })
}

/// Where a start line begins that reaches to the end of the line. It may break the grammar.
pub fn find(line: &[u8]) -> Option<usize> {
    let indent = indent(line);
    let text = &line[indent..];
    let is_whole = is_start_line(text);
    let first = || words(text).next().unwrap_or(text);
    if is_whole && (is_version(first()) || words(text).count() == 3) {
        return Some(indent);
    }
    let behind_prefix = version_in(line).and_then(|version| match &line[version + 7..] {
        [b' ', b'1'..=b'6', b'0'..=b'9', b'0'..=b'9', b' ' | b'\r' | b'\n', ..] => Some(version),
        _ if words(line).next_back().is_some_and(is_version) => method_in(line),
        _ => None,
    });
    // A date is a token too, and no method.
    behind_prefix.or_else(|| (is_whole && first().iter().all(u8::is_ascii_alphabetic)).then_some(indent))
}

/// As [`find`], for a start line that spells `SIP/2.0` exactly. That rules out most lines of a log quickly.
pub fn find_of_sip_2(line: &[u8]) -> Option<usize> {
    version_in(line)?;
    find(line)
}

/// Where a start line follows a body that has no line end at its end.
pub fn after_body(line: &[u8]) -> Option<usize> {
    let at = find_of_sip_2(line)?;
    let before = line[..at].trim_ascii_start();
    let is_xml = before.starts_with(b"<") && before.ends_with(b">") && memchr::memmem::find(before, b"</").is_some();
    let is_close_delimiter = before.len() > 4 && before.starts_with(b"--") && before.ends_with(b"--");
    (is_xml || is_close_delimiter).then_some(at)
}

/// Whether a line is a header field, or the folded rest of one.
pub fn is_field(line: &[u8]) -> bool {
    let name = line.iter().take_while(|byte| TOKEN.has(**byte)).count();
    let is_folded = matches!(line, [b' ' | b'\t', ..]) && !line.trim_ascii().is_empty();
    is_folded || (name > 0 && line[name..].trim_ascii_start().starts_with(b":"))
}

/// Whether a line is a header field, and not a log's line that begins with its level in capitals, such as `INFO:`.
pub fn is_message_field(line: &[u8]) -> bool {
    is_field(line) && line.iter().take_while(|byte| **byte != b':').any(u8::is_ascii_lowercase)
}

/// Where a Via begins in a line.
pub fn via_in(line: &[u8]) -> Option<usize> {
    static PROTOCOL: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"SIP/2.0/"));
    let name = line[..PROTOCOL.find(line)?].trim_ascii_end().strip_suffix(b":")?.trim_ascii_end();
    [&b"via"[..], b"v"].into_iter().find_map(|own| {
        let at = name.len().checked_sub(own.len())?;
        let is_word = at == 0 || !(name[at - 1].is_ascii_alphabetic() || name[at - 1] == b'_');
        (is_word && name[at..].eq_ignore_ascii_case(own)).then_some(at)
    })
}

/// Where a CSeq begins in a line that ends with it.
pub fn cseq_in(line: &[u8]) -> Option<usize> {
    static NAME: LazyLock<Finder> = LazyLock::new(|| Finder::new(b"CSeq:"));
    let at = NAME.find(line)?;
    let mut value = words(&line[at + 5..]);
    let (number, method) = (value.next()?, value.next()?);
    (number.iter().all(u8::is_ascii_digit) && method.iter().all(u8::is_ascii_uppercase)).then_some(at)
}

/// Where a field begins that every message has, and that no other text is likely to look like.
pub fn sure_field_in(line: &[u8]) -> Option<usize> {
    via_in(line).or_else(|| cseq_in(line))
}
