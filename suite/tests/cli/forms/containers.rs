//! Folders, archives and packed files, with their limits.

use std::io::{Cursor, Write};
use std::process::Command;

use fastrand::Rng;
use rstest::rstest;
use zip::write::{SimpleFileOptions, ZipWriter};

use super::packets::plain_pcap;
use super::{INVITE, Sent};
use crate::TestDir;
use crate::common::{Finished, IMSOS};

type Members<'a> = &'a [(&'a str, &'a [u8])];

fn zip(members: Members) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    zip.add_directory("notes", SimpleFileOptions::default()).unwrap();
    for (name, content) in members {
        let method =
            if content.len() > 100 { zip::CompressionMethod::Deflated } else { zip::CompressionMethod::Stored };
        zip.start_file(*name, SimpleFileOptions::default().compression_method(method)).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn tar(members: Members) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, content) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        tar.append_data(&mut header, name, *content).unwrap();
    }
    tar.into_inner().unwrap()
}

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(content).unwrap();
    packed.finish().unwrap()
}

fn xz(content: &[u8]) -> Vec<u8> {
    let mut packed = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    packed.write_all(content).unwrap();
    packed.finish().unwrap()
}

/// In two frames, after one that is to be skipped.
fn zstd(content: &[u8]) -> Vec<u8> {
    let frame = |half| ruzstd::encoding::compress_to_vec(half, ruzstd::encoding::CompressionLevel::Fastest);
    let (first, second) = content.split_at(content.len() / 2);
    [b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec(), frame(first), frame(second)].concat()
}

/// The call's pcap in three containers of any kind.
pub fn nested(call: &[Sent], random: &mut Rng) -> Vec<u8> {
    let mut file = plain_pcap(call);
    for _ in 0..3 {
        let members: Members = &[("README", b"The call of this morning.\n"), ("traces/call", &file)];
        file = match random.u8(..5) {
            0 => zip(members),
            1 => tar(members),
            2 => gzip(&file),
            3 => xz(&file),
            _ => zstd(&file),
        };
    }
    file
}

fn broken_invite() -> String {
    INVITE.replace("-000001-0", "-000001-7")
}

#[rstest]
#[case::zip(zip)]
#[case::tar(tar)]
fn each_member_is_judged_under_its_name_and_those_with_no_sip_are_counted(#[case] archive: fn(Members) -> Vec<u8>) {
    let (dir, long_name) = (TestDir::new(), format!("{}/bad\x1b.sip", "d".repeat(120)));
    let page = format!("<!DOCTYPE html>\n<pre>\n{}", INVITE.replace('<', "&lt;"));
    let members: Members = &[
        ("good.sip", INVITE.as_bytes()),
        ("a.txt", b"Hello"),
        ("b.html", page.as_bytes()),
        (&long_name, &broken_invite().into_bytes()),
    ];
    let check = dir.check(archive(members), &[]);
    assert_eq!((check.code, check.with_verdict("pass")), (1, vec!["check/input/good.sip/line-1"]));
    assert!(check.with_verdict("fail")[0].starts_with(&format!("check/input/{}/bad", "d".repeat(120))));
    assert!(
        check.stderr.contains("no SIP, which were passed over: 1")
            && check.stderr.contains("reports, which were passed over: 1")
    );
    assert!(!check.stdout.contains("bad\x1b"));
    assert_eq!(dir.0.path().read_dir().unwrap().count(), 2, "only the input and the reports are on disk");
}

#[test]
fn a_folder_is_read_in_the_order_of_its_names_and_a_link_to_a_folder_is_not_followed() {
    let dir = TestDir::new();
    dir.write("traces/b/2.zip", zip(&[("call.sip", INVITE.as_bytes())]));
    dir.write("traces/a.sip.gz", gzip(INVITE.as_bytes()));
    std::os::unix::fs::symlink("..", dir.0.path().join("traces/b/up")).unwrap();
    assert!(Command::new("mkfifo").arg(dir.0.path().join("traces/pipe")).status().unwrap().success());
    let files = Vec::from_iter(dir.decoded(&["traces/"]).iter().map(|message| message["file"].clone()));
    assert_eq!(files, ["traces/a.sip.gz", "traces/b/2.zip/call.sip"]);
}

#[test]
fn a_folder_of_reports_gives_the_verdicts_of_its_captures_and_is_not_replaced() {
    let dir = TestDir::new();
    dir.imsos(&["demo", "ims/urn/fire"]);
    assert_eq!(dir.imsos(&["check", "reports"]).code, 0);
    assert_eq!(dir.imsos(&["check", "reports", "--out", "reports/latest"]).code, 2);
}

#[test]
fn a_zip_comes_through_a_pipe() {
    let dir = TestDir::new();
    dir.write("call.zip", zip(&[("call.sip", INVITE.as_bytes())]));
    let output = Command::new("sh").args(["-c", "cat call.zip | \"$0\" check -", IMSOS]).current_dir(&dir.0).output();
    let check = Finished::of(output.unwrap(), dir.0.path());
    assert_eq!((check.code, check.stdout.contains("check/stdin/call.sip/line-1")), (0, true));
}

fn check_with_little_memory(content: &[u8]) -> Finished {
    let dir = TestDir::new();
    dir.write("input", content);
    let script = "ulimit -t 60; ulimit -v 600000; exec \"$0\" check input --jobs 1";
    Finished::of(Command::new("sh").args(["-c", script, IMSOS]).current_dir(&dir.0).output().unwrap(), dir.0.path())
}

/// A zstd frame with this many times 128 KiB of zeros, and a window of 2 to the power of `window`.
fn zeros_in_zstd(blocks: usize, window: u8) -> Vec<u8> {
    [vec![0x28, 0xb5, 0x2f, 0xfd, 0, (window - 10) << 3], [2, 0, 0x10, 0].repeat(blocks), vec![1, 0, 0]].concat()
}

fn packed_times(count: usize) -> Vec<u8> {
    (0..count).fold(INVITE.into(), |file: Vec<u8>, _| gzip(&file))
}

fn with_members(count: usize) -> Vec<u8> {
    let names = Vec::from_iter((0..count).map(|number| number.to_string()));
    zip(&Vec::from_iter(names.iter().map(|name| (name.as_str(), &b""[..]))))
}

/// A tar archive that is nothing but zeros after its first member, and goes on for 100 GiB.
fn endless_archive() -> Vec<u8> {
    [zstd(&tar(&[("notes", b"Hello")])), zeros_in_zstd(800_000, 17)].concat()
}

#[rstest]
#[case::nested_to_the_limit(packed_times(8), 0, "")]
#[case::nested_too_deep(packed_times(9), 2, "nested in more than 8 archives")]
#[case::too_many_members(with_members(50_001), 2, "more than 50000 members")]
#[case::expansion(endless_archive(), 2, "unpacks to more than the limit of 128 MiB plus 300 times")]
#[case::window(zeros_in_zstd(1, 31), 2, "window")]
#[case::zip_in_memory([zstd(b"PK\x03\x04"), zeros_in_zstd(1100, 17)].concat(), 2, "zip of over 100 MiB")]
#[case::cut_zip(zip(&[("a", INVITE.as_bytes())])[..500].to_vec(), 2, "zip that is damaged or cut off")]
#[case::cut_tar(tar(&[("a", INVITE.as_bytes()), ("b", &[0; 9000])])[..8000].to_vec(), 2, "it is cut off")]
#[case::no_sip(zip(&[("a", b"Hello")]), 3, "input: no SIP was found in it")]
#[case::unread_member(zip(&[("a", INVITE.as_bytes()), ("b", b"BZh91AY&SY")]), 2, "input/b: it is packed with bzip2")]
fn a_container_that_cannot_be_read_whole_says_why(#[case] content: Vec<u8>, #[case] code: i32, #[case] words: &str) {
    let check = check_with_little_memory(&content);
    assert_eq!((check.code, check.stderr.contains(words)), (code, true));
}

#[rstest]
#[case(b"BZh91AY&SY", "bzip2 -dk")]
#[case(b"\x04\x22\x4d\x18\x64\x40", "lz4 -d")]
#[case(b"7z\xbc\xaf\x27\x1c\0\x04", "7z x")]
#[case(b"snoop\0\0\0\0\0\0\x02", "snoop capture, which imsos does not read; convert it with `editcap")]
#[case(b"GMBU\0\x02\x01\0", "NetMon")]
#[case(b"\0\0\0\0\x20\x45\x56\x69\x02\x04\x02\xe8\0\0\x02\xd6", "ERF")]
#[case(b"<?xml version=\"1.0\"?>\n<pdml version=\"0\">", "-T json")]
fn a_format_that_is_not_read_is_named_with_its_command(#[case] start: &[u8], #[case] words: &str) {
    let check = TestDir::new().check([start, INVITE.as_bytes()].concat(), &[]);
    assert_eq!((check.code, check.stderr.contains(words)), (2, true));
}
