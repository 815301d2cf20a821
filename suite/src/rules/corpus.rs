//! Other people's messages, which are not part of the project: the RFC 4475 and RFC 5118 torture tests, and samples
//! with the oddities of real traffic. `IMSOS_CORPUS` names their folder.

use crate::ims::{ServiceUrn, contact, feature_caps};
use std::path::PathBuf;

use rstest::rstest;

use super::vectors::judge_alone;
use crate::ims::access::{self, AccessInfo};
use crate::ims::alternative_service::AlternativeService;
use crate::ims::imei::{ImeiUrn, instance_id};
use crate::ims::location::{self, Conveyed, Pidf};
use crate::sip::{Message, Uri};
use crate::vectors::table;

fn path(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("IMSOS_CORPUS").expect("IMSOS_CORPUS names the corpus folder")).join(name)
}

fn read(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// Some samples are a UE's, which may require sec-agree, and `judge_alone` takes each for a core's.
fn findings(bytes: &[u8]) -> Vec<(&'static str, String)> {
    let found = judge_alone(bytes).findings.into_iter().filter(|finding| finding.rule.id != "route.no-sec-agree");
    found.map(|finding| (finding.rule.id, finding.actual)).collect()
}

#[test]
#[ignore = "needs the corpus"]
fn the_valid_messages_of_rfc_4475_break_no_rule() {
    let valid: Vec<_> = table(&path("public/rfc4475/index.tsv")).into_iter().filter(|row| row[2] == "valid").collect();
    assert_eq!(valid.len(), 13);
    for row in valid {
        assert_eq!(findings(&read(&format!("public/rfc4475/{}", row[0]))), [], "{}", row[0]);
    }
}

#[rstest]
#[case("badinv01", "sip.header", "surplus")]
#[case("clerr", "sip.content-length", "only 154 bytes follow")]
#[case("ncl", "sip.content-length", "negative")]
#[case("scalar02", "sip.range", "CSeq")]
#[case("scalarlg", "sip.range", "Warning")]
#[case("quotbal", "sip.header", "never closed")]
#[case("ltgtruri", "sip.start-line", "angle brackets")]
#[case("lwsruri", "sip.uri", "holds a blank")]
#[case("lwsstart", "sip.start-line", "single blanks")]
#[case("trws", "sip.start-line", "blanks follow the version")]
#[case("escruri", "sip.start-line", "headers part")]
#[case("baddate", "sip.header", "not GMT")]
#[case("regbadct", "sip.header", "needs angle brackets")]
#[case("badaspec", "sip.header", "blanks inside the angle brackets")]
#[case("baddn", "sip.header", "must be quoted")]
#[case("badvers", "sip.start-line", "not SIP/2.0")]
#[case("mismatch01", "sip.cseq-method", "CSeq names INVITE")]
#[case("mismatch02", "sip.cseq-method", "CSeq names INVITE")]
#[case("bigcode", "sip.start-line", "status code")]
#[ignore = "needs the corpus"]
fn an_invalid_message_of_rfc_4475_is_named_for_its_defect(#[case] name: &str, #[case] rule: &str, #[case] words: &str) {
    let found = findings(&read(&format!("public/rfc4475/{name}.dat")));
    assert!(found.iter().any(|(id, actual)| *id == rule && actual.contains(words)), "{found:?}");
}

/// The RFC's archive has LF line ends, and lengths that fit neither form.
fn on_the_wire(row: &[String]) -> Message {
    let text = String::from_utf8(read(&format!("public/rfc5118/{}", row[0]))).unwrap();
    let (head, body) = text.split_once("\n\n").unwrap_or((text.trim_end(), ""));
    let head: Vec<_> = head.lines().filter(|line| !line.starts_with("Content-Length")).collect();
    Message::parse(format!(
        "{}\r\nContent-Length: {}\r\n\r\n{}",
        head.join("\r\n"),
        row[11],
        body.replace('\n', "\r\n")
    ))
}

#[test]
#[ignore = "needs the corpus"]
fn the_messages_of_rfc_5118_read_as_their_index_says() {
    let rows = table(&path("public/rfc5118/index.tsv"));
    assert_eq!(rows.len(), 12);
    for row in rows {
        let message = on_the_wire(&row);
        let found = findings(message.bytes());
        let port = || Uri::parse(message.uri()).unwrap().sip().unwrap().host.port;
        match row[0].as_str() {
            "ipv6-bad.dat" => {
                assert!(matches!(&found[..], [("sip.uri", what)] if what.contains("brackets")), "{found:?}")
            }
            "port-ambiguous.dat" => assert_eq!((found, port()), (vec![], None)),
            "port-unambiguous.dat" => assert_eq!((found, port()), (vec![], Some(5070))),
            // Among them is `received` in brackets, which the RFC asks a receiver to accept.
            name => assert_eq!(found, [], "{name}"),
        }
        assert!(
            message.sdp().iter().flat_map(|sdp| &sdp.streams).all(|stream| stream.address().is_some()),
            "{}",
            row[0]
        );
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

fn check_location(message: &Message, described: &str) {
    let pidf = message.part(location::MEDIA_TYPE).map(|part| Pidf::parse(part.content));
    let conveyed = location::conveyed(message);
    assert_eq!(pidf.is_none(), described.starts_with("none"));
    assert_eq!(matches!(pidf, Some(Err(_))), described.contains("XML invalid"));
    assert_eq!(conveyed.iter().any(|value| matches!(value, Conveyed::Dangling { .. })), described.contains("dangling"));
    let places = pidf.into_iter().flatten().flat_map(|pidf| pidf.places).map(|place| place.to_string());
    assert_eq!(places.collect::<String>().contains("10.5 -30.25"), described.contains("10.5 -30.25"));
}

fn check_tel_uris(message: &Message, listed: &str) {
    for (place, uri) in listed.split(" | ").filter_map(|item| item.split_once('=')) {
        let of_field = |name| message.addresses(name).map(|address| address.uri).find(|own| *own == uri);
        let found = match place {
            "RURI" => Some(message.uri()),
            "PAI" => of_field("P-Asserted-Identity"),
            "Feature-Caps STN-SR" => feature_caps::uri(message, "+g.3gpp.atcf"),
            name => of_field(name),
        };
        assert_eq!(found, Some(uri));
        assert!(Uri::parse(uri).unwrap().tel().is_some());
    }
}

#[test]
#[ignore = "needs the corpus"]
fn the_samples_give_their_expected_values() {
    let rows = table(&path("samples/messages/expected.tsv"));
    assert_eq!(rows.len(), 19);
    for row in rows {
        println!("{}", row[0]);
        let message = Message::parse(read(&format!("samples/messages/{}", row[0])));
        let first_word = |column: usize| row[column].split(' ').next().unwrap().to_owned();
        assert_eq!(message.method().map_or(or_dash(message.status()), str::to_owned), row[1]);

        let places =
            [Some(message.uri()), message.address("To").map(|to| to.uri), message.address("Contact").map(|c| c.uri)];
        assert_eq!(or_dash(places.into_iter().flatten().find_map(ServiceUrn::emergency)), first_word(3));
        assert_eq!(matches!(ServiceUrn::parse(message.uri()), Some(Err(_))), row[3].contains("malformed"));
        let sos = if message.is("REGISTER") { message.address("Contact").map(contact::is_emergency) } else { None };
        assert_eq!(or_dash(sos.map(|sos| if sos { "yes" } else { "no" })), row[4]);
        match instance_id(&message).and_then(ImeiUrn::parse) {
            Some(Err(_)) => assert!(row[5].contains("malformed")),
            urn => assert_eq!(or_dash(urn.map(|urn| urn.unwrap().imei)), row[5]),
        }

        assert_eq!(or_dash(AccessInfo::all(&message, access::HEADER).next().map(|info| info.kind)), row[6]);
        let mut entries =
            [access::HEADER, access::CELLULAR_HEADER].into_iter().flat_map(|name| AccessInfo::all(&message, name));
        let cell = entries.find_map(|info| info.access()?.cell().cloned());
        let fields = cell.map_or(["-"; 4].map(Into::into), |cell| [cell.plmn.mcc, cell.plmn.mnc, cell.area, cell.id]);
        assert_eq!(fields.map(|field| field.to_ascii_lowercase()), row[7..11]);

        check_tel_uris(&message, &row[11]);
        let body = AlternativeService::of(&message).map(Result::unwrap);
        assert_eq!(or_dash(body.as_ref().and_then(AlternativeService::kind)), row[12]);
        assert_eq!(or_dash(body.as_ref().and_then(|body| body.actions().next())), row[13]);
        check_location(&message, &row[14]);

        let found = findings(message.bytes());
        match row[15].as_str() {
            "yes" => assert_eq!(found, []),
            "no" => assert_ne!(found, []),
            _ => {}
        }
    }
}
