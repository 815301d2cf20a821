//! XML bodies, read within limits. A DTD is refused, so no entity is ever expanded.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use roxmltree::{Document, Node};

/// How deep elements may nest.
pub const MAX_DEPTH: usize = 64;

/// Decodes by the byte-order mark or the XML declaration, else as UTF-8.
fn decode(content: &[u8]) -> Result<Cow<'_, str>, String> {
    let declared = || {
        let declaration = str::from_utf8(content.strip_prefix(b"<?xml")?.split(|b| *b == b'>').next()?).ok()?;
        let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
        Some(Encoding::for_label(label.as_bytes())?.output_encoding())
    };
    match declared().unwrap_or(UTF_8).decode(content) {
        (text, _, false) => Ok(text),
        (_, encoding, true) => Err(format!("bytes that are not {}", encoding.name())),
    }
}

/// An upper bound on the nesting, taken before the parser can recurse.
fn depth(mut text: &str) -> usize {
    let (mut depth, mut deepest) = (0_usize, 0);
    while let Some((_, tag)) = text.split_once('<') {
        let opaque =
            [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")].into_iter().find(|(open, _)| tag.starts_with(open));
        if let Some((open, close)) = opaque {
            text = tag[open.len()..].split_once(close).map_or("", |(_, rest)| rest);
            continue;
        }
        let mut quote = None;
        let is_end = |c: char| {
            if matches!(c, '"' | '\'') && quote.is_none_or(|open| open == c) {
                quote = quote.xor(Some(c));
            }
            c == '>' && quote.is_none()
        };
        let (inside, rest) = tag.split_once(is_end).unwrap_or((tag, ""));
        if inside.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !inside.ends_with('/') {
            depth += 1;
            deepest = deepest.max(depth);
        }
        text = rest;
    }
    deepest
}

/// Hands the root element to `reader`, or says why `content` is not XML.
pub fn read<T>(content: &[u8], reader: impl FnOnce(Node) -> T) -> Result<T, String> {
    let text = decode(content)?;
    if memchr::memchr_iter(b'<', text.as_bytes()).count() > MAX_DEPTH && depth(&text) > MAX_DEPTH {
        return Err(format!("elements nested over {MAX_DEPTH} deep"));
    }
    let document = Document::parse(&text).map_err(|error| format!("XML that is not well-formed: {error}"))?;
    Ok(reader(document.root_element()))
}

pub fn elements<'a, 'input>(parent: Node<'a, 'input>) -> impl Iterator<Item = Node<'a, 'input>> {
    parent.children().filter(Node::is_element)
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    fn nesting_is_bounded(#[values("<a>", "<a b='/>'>", "<a><!--</a>-->", "<a><![CDATA[</a>]]>")] open: &str) {
        let nested = |depth| read((open.repeat(depth) + &"</a>".repeat(depth)).as_bytes(), |_| ());
        assert_eq!(nested(MAX_DEPTH), Ok(()));
        assert!(nested(20_000).unwrap_err().contains("nested"));
    }

    #[test]
    fn entities_are_refused() {
        assert!(read(b"<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>", |_| ()).unwrap_err().contains("DTD"));
    }

    #[test]
    fn a_declared_encoding_is_honoured() {
        let text =
            read(b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>", |root| root.text().map(str::to_owned));
        assert_eq!(text, Ok(Some("\u{e9}".to_owned())));
    }
}
