use rstest::rstest;

use super::*;

const MINIMAL: &str = r#"domain = "ims.test"

[subscriber]
imsi = "001010000000001"
msisdn = "+15555550100"
imei = "00112233-000001-0"
password = "hunter-two"

[ims]
pcscf = "127.0.0.10:5060"

[listen]
psap = "127.0.0.20:5060"
"#;

impl Lab {
    /// The smallest valid lab, and these further lines.
    pub fn minimal(more: &str) -> Self {
        Self::parse(&format!("{MINIMAL}{more}")).unwrap()
    }
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[rstest]
#[case::bom(format!("\u{feff}{MINIMAL}").into_bytes())]
#[case::crlf(MINIMAL.replace('\n', "\r\n").into_bytes())]
#[case::utf16_le(utf16(&format!("\u{feff}{MINIMAL}"), u16::to_le_bytes))]
#[case::utf16_be_unmarked(utf16(MINIMAL, u16::to_be_bytes))]
#[case::legacy_comment([b"# Pr\xfcfstand\n", MINIMAL.as_bytes()].concat())]
#[case::letter_case(MINIMAL.replace("[ims]", "[IMS]").replace("imsi", "IMSI").replace("ims.test", "IMS.Test").into_bytes())]
#[case::blanks(MINIMAL.replace("\"127.0.0.10:5060\"", "\" 127.0.0.10:5060 \"").replace("+15555550100", "+1 (555) 555-0100").into_bytes())]
#[case::no_break_spaces(MINIMAL.replace(" = ", "\u{a0}=\u{a0}").into_bytes())]
#[case::blanks_after_a_value(MINIMAL.replace("\"\n", "\"\u{a0}\u{2003}# it's so\u{a0}\n\u{3000}").into_bytes())]
#[case::blanks_in_a_value(MINIMAL.replace("+15555550100", "\u{202a}+1\u{a0}555\u{202f}555\u{2009}0100\u{202c}").into_bytes())]
#[case::no_width(MINIMAL.replace("ims", "i\u{200b}m\u{ad}s\u{2060}").replace('[', "\u{feff}[").into_bytes())]
#[case::fence(format!("```toml\n{MINIMAL}```").into_bytes())]
#[case::indented_fence(format!("\n  ~~~~ toml\r\n{MINIMAL}  ~~~~\n\n").into_bytes())]
#[case::closing_fence_alone(format!("{MINIMAL}```\n").into_bytes())]
#[case::number_in_quotes(MINIMAL.replace("[subscriber]", "[subscriber]\ncount = ' 1'").into_bytes())]
#[case::check_digit(MINIMAL.replace("00112233-000001-0", "001122330000017").into_bytes())]
fn a_file_as_people_save_it_reads_like_a_clean_one(#[case] bytes: Vec<u8>) {
    let lab = Lab::parse(&toml_file::text_of(&bytes, "lab file").unwrap()).unwrap();
    let [read, clean] = [lab, Lab::minimal("")].map(|lab| format!("{:?}", Lab { settings: "".into(), ..lab }));
    assert_eq!(read, clean);
}

#[rstest]
#[case("pcscf =", "pscf =", 10, "did you mean `pcscf`?")]
#[case("127.0.0.10:5060", "192.0.2.1:5060", 10, "isolated_lab = true")]
#[case("127.0.0.10:5060", "pcscf ims:5060", 10, "or a host name")]
#[case("127.0.0.10:5060", "127.0.0.010:5060", 10, "or a host name")]
#[case("127.0.0.10:5060\"", "far.test\"\n[hosts]\n'far.test' = '192.0.2.1'", 10, "far.test (192.0.2.1) is outside")]
#[case("[listen]", "[hosts]\n'a.test' = 'b.test'\n[listen]", 12, "needs an IP address")]
#[case("[listen]", "[hosts]\n'127.0.0.1' = 'b.test'\n[listen]", 12, "is no host name")]
#[case("[listen]", "[listen]\nue_emergency = '127.9.0.1:5060'", 13, "leave the port out")]
#[case("[listen]", "[listen]\nue_unregistered = '::1'", 13, "not both IPv4")]
#[case("[listen]", "[signalling]\nname_server = '192.0.2.53'\n[listen]", 13, "isolated_lab = true")]
#[case("[listen]", "[declared]\nrouting_keys = ['ESQK']\n[listen]", 13, "such as +1555211*")]
#[case("[listen]", "[declared]\nserved_accesses = ['5G']\n[listen]", 13, "such as 3GPP-NR")]
#[case("[listen]", "[declared]\nserved_numbers = ['110']\n[listen]", 13, "not in `emergency_numbers`")]
#[case("00112233-000001-0", "1234", 6, "14 or 15 digits")]
#[case("\"001010000000001\"", "001010000000001", 4, "straight quotes")]
#[case("password =", "pasword =", 7, "did you mean `password`?")]
#[case("password =", "k =", 7, "32 hex digits")]
#[case("password = \"hunter-two\"", "k = '0x00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF'", 7, "`op` or `opc`")]
#[case("[listen]", "[signalling]\nipsec = true\n[listen]", 13, "keys of IMS AKA")]
#[case("\"hunter-two\"", "hunter-two", 7, "TOML")]
#[case("\"hunter-two\"", "{ env = \"IMSOS_TEST_UNSET\" }", 7, "IMSOS_TEST_UNSET is not set")]
#[case("[listen]", "[timers]\nwait = 10\n[listen]", 13, "such as \"500ms\"")]
#[case("[listen]", "[timers]\nrepeats = 7\n[listen]", 13, "from 0 to 6")]
#[case("[listen]", "[timers]\nrepeats = -1\n[listen]", 13, "from 0 to 6")]
#[case("[listen]", "[timers]\nrepeats = 2.5\n[listen]", 13, "from 0 to 6")]
#[case("[listen]", "[ue]\nadd_headers = { Route = \"sip:x\" }\n[listen]", 13, "angle brackets")]
#[case("[listen]", "[ue]\nadd_headers = { X = \"a\\r\\nY: b\" }\n[listen]", 13, "one line")]
#[case("[listen]", "[ue]\nreplace_headers = { CSeq = \"1 BYE\" }\n[listen]", 13, "cannot be changed")]
#[case("[listen]", "[centres]\nnorth = 'no where'\n[listen]", 12, "north: expected an address")]
#[case("[listen]", "[centres]\nnorth = 15555550152\n[listen]", 12, "in quotes")]
#[case("[listen]", "[centres]\na = 'tel:+15555550152'\nb = '+1 555 555 0152'\n[listen]", 12, "tell them apart")]
#[case("[listen]", "[centres]\npsap = '127.0.0.21:5060'\n[listen]", 12, "give this one another")]
#[case("[listen]", "[routing]\nno_location = 'nort'\n[listen]", 13, "no centre `nort`")]
#[case("[listen]", "[routing]\noverflow = true\n[listen]", 13, "`by_cell`, which is missing")]
#[case(
    "[listen]",
    "[routing]\nby_service = { service = 'sos.gas', centre = 'psap' }\n[listen]",
    13,
    "not in `services`"
)]
#[case("[listen]", "[routing]\nby_position = { position = '95 10', centre = 'psap' }\n[listen]", 13, "from -90 to 90")]
#[case("psap = \"127.0.0.20:5060\"", "", 12, "external_psap")]
fn an_error_names_its_line_and_no_secret(
    #[case] from: &str,
    #[case] to: &str,
    #[case] line: usize,
    #[case] words: &str,
) {
    let error = Lab::parse(&MINIMAL.replace(from, to)).unwrap_err();
    let all = format!("{} {:?} {:?}", error.message, error.help, error.place).replace("\\\"", "\"");
    assert!(all.contains(words), "{all}");
    assert!(!all.contains("hunter"), "{all}");
    assert_eq!(error.place.unwrap().number, line);
}

fn parse_pasted(text: &str) -> Result<Lab, FileError> {
    Lab::parse(&toml_file::text_of(text.as_bytes(), "lab file")?)
}

#[rstest]
#[case("\"ims.test\"", "“ims.test”", 1, "a typographic quote (U+201C)")]
#[case("\"ims.test\"", "\"ims.test”", 1, "a typographic quote (U+201D)")]
#[case("\"hunter-two\"", "‘hunter-two’", 7, "a typographic quote (U+2018)")]
#[case("ims.test", "ims–lab.test", 1, "a typographic dash (U+2013)")]
#[case("hunter-two", "hunter-two\u{a0}", 7, "a non-breaking space (U+00A0)")]
#[case("hunter-two", "hunter\u{200b}-two", 7, "an invisible character (U+200B)")]
#[case("[listen]", "[fuzz]\nprobe = ['sh', '-c',\n'kill\u{a0}-0 1']\n[listen]", 14, "a non-breaking space")]
#[case("domain", "Here's the lab:\n```\n```\ndomain", 1, "outside the Markdown fence")]
#[case("[listen]", "```\n[listen\n```", 13, "not valid TOML")]
fn an_error_names_what_a_paste_has_done(
    #[case] from: &str,
    #[case] to: &str,
    #[case] line: usize,
    #[case] words: &str,
) {
    let error = parse_pasted(&MINIMAL.replace(from, to)).unwrap_err();
    assert!(error.help.as_ref().unwrap().contains(words) && !format!("{error:?}").contains("hunter"), "{error:?}");
    assert_eq!(error.place.unwrap().number, line);
}

#[rstest]
#[case::blank_within("'a\u{a0}b'", "a\u{a0}b")]
#[case::escape(r#""\"a\u200b""#, "\"a\u{200b}")]
#[case::typographic_quotes("'“a”'", "“a”")]
#[case::fence("'''\n```\n'''", "```\n")]
fn a_password_stays_as_it_is_written(#[case] written: &str, #[case] password: &str) {
    let text = toml_file::text_of(MINIMAL.replace("\"hunter-two\"", written).as_bytes(), "lab file").unwrap();
    assert!(Lab::parse(&text).is_ok());
    assert_eq!(text.parse::<toml::Table>().unwrap()["subscriber"]["password"].as_str(), Some(password));
}

#[test]
fn an_invisible_character_that_is_meant_is_written_so_that_it_stays() {
    let reason = "a\u{a0}\"b\"\\\u{200b}c";
    let lab = parse_pasted(&format!("{MINIMAL}[[waiver]]\nrule = 'sip.uri'\nreason = {}", toml_file::quoted(reason)));
    assert_eq!(lab.unwrap().waivers[0].reason, reason);
}

#[test]
fn a_name_in_another_script_keeps_its_joiner() {
    let name = "آتش\u{200c}نشانی";
    let lab = parse_pasted(&format!("{MINIMAL}[centres]\n'{name}\u{200f}' = '127.0.0.21:5060'")).unwrap();
    assert!(lab.find_centre(name).is_some());
}

#[test]
fn a_role_adds_replaces_and_removes_fields() {
    let lab = Lab::minimal(
        "[ue]\nadd_headers = { Supported = \"x\" }\nreplace_headers = { user-agent = \"Lab\", Accept = \"\" }",
    );
    let mut builder = MessageBuilder::request("OPTIONS", "sip:ims.test")
        .with("User-Agent", "imsos")
        .with("Supported", "path")
        .with("Accept", "a/b");
    lab.ue.edit(&mut builder);
    let message = builder.build();
    assert_eq!(message.values("Supported").collect::<Vec<_>>(), ["path", "x"]);
    assert_eq!(message.lines("User-Agent").collect::<Vec<_>>(), ["Lab"]);
    assert_eq!(message.header("Accept"), None);
}

#[rstest]
#[case::quoted("'pcscf-1.ims.test' = '127.0.0.10'", "pcscf-1.ims.test:5070", "127.0.0.10:5070")]
#[case::without_quotes("pcscf-1.ims.test = '127.0.0.10'", "pcscf-1.ims.test", "127.0.0.10:5060")]
#[case::letter_case_and_dot("'PCSCF.ims.test.' = ' ::1 '", "pcscf.IMS.test", "[::1]:5060")]
#[case::an_address_needs_no_entry_and_no_port("", " 127.0.0.10 ", "127.0.0.10:5060")]
#[case::port_of_the_table("'pcscf.ims.test' = '127.0.0.10:5080'", "pcscf.ims.test", "127.0.0.10:5080")]
#[case::own_port_wins("'pcscf.ims.test' = '127.0.0.10:5080'", "pcscf.ims.test:5070", "127.0.0.10:5070")]
fn a_name_gets_its_address_from_the_hosts_table(#[case] line: &str, #[case] name: &str, #[case] address: SocketAddr) {
    let lab = Lab::parse(&format!("{}[hosts]\n{line}", MINIMAL.replace("127.0.0.10:5060", name))).unwrap();
    assert_eq!(lab.ims.unwrap().pcscf.socket(), address);
}

#[rstest]
#[case("tel:+1-555-211-0001", true)]
#[case("sip:+15552110001@lrf.test;user=phone", true)]
#[case("tel:5552110001;phone-context=+1", true)]
#[case("tel:+15555550100", false)]
fn a_routing_key_is_known_in_each_form(#[case] uri: &str, #[case] is_key: bool) {
    assert_eq!(Lab::minimal("[declared]\nrouting_keys = ['+1 555 211*']").declared.is_routing_key(uri), is_key);
}
