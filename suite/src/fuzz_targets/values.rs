//! URIs, the 3GPP values, the XML bodies and the user's files.

use super::lies_in;
use crate::fuzz::finding::Record;
use crate::fuzz::mutation::{self, MAX_BYTES};
use crate::ims::access::{Access, AccessInfo};
use crate::ims::alternative_service::AlternativeService;
use crate::ims::ecall::Control;
use crate::ims::imei::ImeiUrn;
use crate::ims::location::Pidf;
use crate::ims::shapes;
use crate::ims::{Imei, Plmn, ServiceUrn};
use crate::lab::{Lab, decode};
use crate::sip::{Address, Message, Uri};

/// The pieces of the input that a field's value, or a part of one, could be.
fn pieces(bytes: &[u8]) -> Vec<&str> {
    let text = str::from_utf8(bytes).unwrap_or("");
    text.split([' ', '<', '>', '"', '\r', '\n']).take(200).chain([text]).collect()
}

fn printed(uri: Uri) -> String {
    match uri {
        Uri::Sip(sip) => {
            let (user, port) = (sip.user.map(|user| format!("{user}@")), sip.host.port.map(|port| format!(":{port}")));
            let scheme = if sip.secure { "SIPS" } else { "SIP" };
            let place = format!(
                "{}{}{}",
                user.unwrap_or_default(),
                sip.host.host.to_ascii_uppercase(),
                port.unwrap_or_default()
            );
            format!("{scheme}:{place}{}{}", sip.params.0, sip.headers)
        }
        Uri::Tel(tel) => format!("TEL:{}{}", tel.digits(), tel.params.0),
        Uri::Other { scheme, rest } => format!("{}:{rest}", scheme.to_ascii_uppercase()),
    }
}

/// A URI equals itself when it is printed in another case and read again. A parse error points into the input.
pub fn uri(bytes: &[u8]) {
    for text in pieces(bytes) {
        match Uri::parse(text) {
            Ok(uri) => {
                let again = printed(uri);
                let again = Uri::parse(&again).expect("what was printed is a URI");
                assert!(uri.same(&again) && again.same(&uri));
                assert_eq!(uri.number(), again.number());
                assert_eq!(Address::parse(&format!("<{text}>;tag=1")).parsed(), Some(uri));
            }
            Err(error) => assert!(lies_in(bytes, error.at)),
        }
        assert!(Address::parse(text).check().err().is_none_or(|error| lies_in(bytes, error.at)));
    }
}

/// Each value that is read gives the same value when it is printed and read again.
pub fn ims_values(bytes: &[u8]) {
    for text in pieces(bytes) {
        if let Some(Ok(urn)) = ServiceUrn::parse(text) {
            assert!(urn.to_string().eq_ignore_ascii_case(text));
            assert_eq!(ServiceUrn::parse(&urn.to_string()), Some(Ok(urn)));
        }
        for imei in
            ImeiUrn::parse(text).and_then(Result::ok).map(|urn| urn.imei).into_iter().chain(text.parse::<Imei>())
        {
            assert_eq!(
                ImeiUrn::parse(&format!("urn:gsma:imei:{imei}")).map(|urn| urn.map(|urn| urn.imei)),
                Some(Ok(imei))
            );
        }
        if let Ok(plmn) = text.parse::<Plmn>() {
            assert_eq!(plmn.to_string().parse(), Ok(plmn));
        }
        if let Ok(access) = text.parse::<Access>() {
            assert!(AccessInfo::parse(&access.to_string()).is(&access));
        }
        assert!(
            AccessInfo::parse(text).point.and_then(Result::err).is_none_or(|(at, _)| lies_in(bytes, at.as_bytes()))
        );
    }
}

/// A document reads the same with a byte-order mark and in UTF-16. A control block reads the same when written again.
pub fn xml(bytes: &[u8]) {
    let read = |bytes: &[u8]| {
        (
            AlternativeService::parse(bytes).ok(),
            Pidf::parse(bytes).ok().map(|pidf| (pidf, Pidf::error(bytes))),
            Control::parse(bytes),
            shapes::defects(bytes),
        )
    };
    // A whole message may stand around the document.
    let start = memchr::memmem::find(bytes, b"<?xml").unwrap_or(0);
    let document = &bytes[start..memchr::memrchr(b'>', bytes).map_or(bytes.len(), |last| last + 1).max(start)];
    let plain = read(document);
    assert_eq!(Pidf::error(document), Pidf::error_by_parser(document));
    if let (_, _, Some(control), _) = &plain {
        assert_eq!(Control::parse(control.write().as_bytes()).as_ref(), Some(control));
    }
    if let Some(text) = str::from_utf8(document).ok().filter(|text| text.is_ascii() && !text.contains('\x1b')) {
        let wide: Vec<_> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
        assert_eq!(read(&wide), read(format!("\u{feff}{text}").as_bytes()));
        assert!(plain == (None, None, None, None) || plain == read(&wide));
    }
}

/// A lab file is taken or refused alike with other line ends. An error marks a place in its line.
pub fn lab_file(bytes: &[u8]) {
    let text = decode(bytes).0;
    let windows = decode(format!("\u{feff}{}", text.replace('\n', "\r\n")).as_bytes()).0;
    assert_eq!(Lab::parse(&text).is_ok(), Lab::parse(&windows).is_ok());
    if let Err(error) = Lab::parse(&text) {
        assert!(error.place.as_ref().is_none_or(|place| place.text.get(place.span.clone()).is_some()));
        assert!(!crate::report::terminal::file_error("lab.toml".as_ref(), &error).contains(['\0', '\r']));
    }
}

/// A finding reads the same when it is written again, and its changes keep a message within its size.
pub fn finding_file(bytes: &[u8]) {
    let Ok(record) = Record::parse(&decode(bytes).0) else { return };
    assert_eq!(Record::parse(&toml::to_string(&record).expect("TOML")).as_ref(), Ok(&record));
    assert!(record.name().chars().all(|c| c.is_ascii_alphanumeric() || c == '-'));
    let original = Message::parse(
        *b"INVITE urn:service:sos SIP/2.0\r\nCSeq: 1 INVITE\r\nContent-Type: application/pidf+xml\r\nl: 4\r\n\r\n<a/>",
    );
    for input in record.inputs.iter().take(5) {
        let changes = Vec::from_iter(input.changes.iter().take(100));
        assert!(mutation::apply(&original, &changes, "ims.test").message.bytes().len() <= MAX_BYTES);
    }
}
