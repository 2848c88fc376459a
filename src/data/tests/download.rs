use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use md5::{Digest, Md5};

use super::gzip;
use crate::data::Fetch;
use crate::data::named::locate;
use crate::data::named::sources::{Check, Download, Source};
use crate::testing::{Scratch, assert_refused};

const BODY: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyz";

/// How a server behaves after it has sent a response, or the beginning of one.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    Close,
    /// It says no more until the client gives up.
    Stall,
    Reset,
    /// It sends the rest of [`BODY`] a byte at a time, for longer than a silence may last.
    Trickle,
}

/// The server gives the byte that each request asked to start from.
type Server = JoinHandle<Vec<usize>>;

/// Serves these responses in turn on loopback, and then refuses connections.
fn serve(responses: Vec<Vec<u8>>) -> (String, Server) {
    serve_badly(responses.into_iter().map(|response| (response, Then::Close)).collect())
}

fn serve_badly(responses: Vec<(Vec<u8>, Then)>) -> (String, Server) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let answer = move |(response, then): (Vec<u8>, Then)| {
        let (mut stream, _) = listener.accept().unwrap();
        let start = read_request(&stream, then == Then::Reset);
        stream.write_all(&response).unwrap();
        match then {
            Then::Close => {}
            Then::Stall => _ = stream.read(&mut [0]),
            // Time for the client to take what was sent, which a reset may discard.
            Then::Reset => thread::sleep(Duration::from_millis(300)),
            Then::Trickle => BODY.chunks(1).for_each(|byte| {
                thread::sleep(Duration::from_millis(80));
                stream.write_all(byte).unwrap();
            }),
        }
        start
    };
    (url, thread::spawn(move || responses.into_iter().map(answer).collect()))
}

/// Gives the start of its range. Closing a socket with the request still unread resets it.
fn read_request(mut stream: &TcpStream, leaves_unread: bool) -> usize {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.resize(4096, 0);
        let length = stream.peek(&mut head).unwrap();
        head.truncate(length);
    }
    if !leaves_unread {
        stream.read_exact(&mut head).unwrap();
    }
    let start = |line: String| {
        line.to_lowercase().strip_prefix("range: bytes=")?.trim_end_matches('-').parse().ok()
    };
    BufReader::new(&head[..]).lines().map(Result::unwrap).find_map(start).unwrap_or(0)
}

/// The response to a request for [`BODY`] from `start` on, as far as byte `end`.
fn part(start: usize, end: usize) -> Vec<u8> {
    let total = BODY.len();
    if start == 0 {
        return response(200, total, &BODY[..end]);
    }
    let head = format!(
        "HTTP/1.1 206 X\r\nContent-Length: {}\r\nContent-Range: bytes {start}-{}/{total}\r\n\r\n",
        total - start,
        total - 1
    );
    [head.as_bytes(), &BODY[start..end]].concat()
}

fn response(status: u32, length: usize, body: &[u8]) -> Vec<u8> {
    let head =
        format!("HTTP/1.1 {status} X\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n");
    [head.as_bytes(), body].concat()
}

fn ok(body: &[u8]) -> Vec<u8> {
    response(200, body.len(), body)
}

/// Searches `root` for a set whose one file, `rows`, comes in `file` with the checksum of `bytes`.
fn fetch(url: &str, file: &str, bytes: &[u8], root: &Path) -> Result<Vec<PathBuf>> {
    let md5: String = Md5::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    fetch_checked(url, Download { file, check: Check::Md5(&md5) }, root)
}

fn fetch_checked(url: &str, download: Download, root: &Path) -> Result<Vec<PathBuf>> {
    let source = Source {
        name: "set",
        files: &["rows"],
        folders: &[],
        alternative: None,
        mirrors: &[url],
        downloads: &[download],
    };
    locate::files(&source, Some(root), Fetch::Download)
}

fn names_in(folder: &Path) -> Vec<String> {
    let names = folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let mut names = Vec::from_iter(names.map(|name| name.into_string().unwrap()));
    names.sort();
    names
}

/// A tar.gz with these paths exactly as given, which the tar crate would otherwise refuse.
fn archive(entries: &[(&str, tar::EntryType, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, kind, content) in entries {
        let mut header = tar::Header::new_old();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_entry_type(*kind);
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    gzip(&builder.into_inner().unwrap())
}

#[test]
fn a_download_is_retried_until_it_is_whole_and_then_never_again() {
    let (scratch, body) = (Scratch::new(), b"the real content");
    let cut_short = response(200, body.len(), &body[..4]);
    let (url, server) = serve(vec![response(503, 0, b""), cut_short, ok(b"other"), ok(body)]);
    let files = fetch(&url, "rows", body, scratch.0.path()).unwrap();
    assert_eq!(fs::read(&files[0]).unwrap(), body);
    server.join().unwrap();
    assert_eq!(fetch(&url, "rows", body, scratch.0.path()).unwrap(), files);
}

#[test]
fn a_failed_download_leaves_nothing_and_says_how_to_do_it_by_hand() {
    let scratch = Scratch::new();
    let (url, _) = serve(vec![ok(b"tampered"); 4]);
    let result = fetch(&url, "rows", b"real", scratch.0.path());
    assert_refused(result, &["4 attempts", "MD5 checksum", &url, "by hand"]);
    assert_eq!(names_in(scratch.0.path()), [".set.lock"]);
}

#[test]
fn runs_that_start_together_share_one_download() {
    let scratch = Scratch::new();
    let (url, _) = serve(vec![ok(b"once")]);
    thread::scope(|scope| {
        let runs = [(); 4].map(|()| scope.spawn(|| fetch(&url, "rows", b"once", scratch.0.path())));
        for run in runs {
            assert_eq!(fs::read(&run.join().unwrap().unwrap()[0]).unwrap(), b"once");
        }
    });
}

#[test]
fn an_archive_gives_only_the_wanted_files_and_never_writes_outside_its_folder() {
    let scratch = Scratch::new();
    let root = scratch.write("root/note", "").with_file_name("");
    let absolute = scratch.0.path().join("absolute");
    let bytes = archive(&[
        ("../../escaped", tar::EntryType::Regular, "no"),
        (absolute.to_str().unwrap(), tar::EntryType::Regular, "no"),
        ("rows", tar::EntryType::Symlink, ""),
        ("../../rows", tar::EntryType::Regular, "yes"),
    ]);
    let (url, _) = serve(vec![ok(&bytes)]);
    let files = fetch(&url, "set.tar.gz", &bytes, &root).unwrap();
    assert_eq!(fs::read(&files[0]).unwrap(), b"yes");
    assert_eq!(names_in(scratch.0.path()), ["root"]);
    assert_eq!(names_in(&root), [".set.lock", "note", "set"]);
    assert_eq!(names_in(&root.join("set")), ["rows"]);
}

#[test]
fn a_zip_gives_its_wanted_file_under_our_name() {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for name in ["../escaped", "../set-1.0/rows"] {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(name.as_bytes()).unwrap();
    }
    let (scratch, bytes) = (Scratch::new(), zip.finish().unwrap().into_inner());
    let (url, _) = serve(vec![ok(&bytes)]);
    let files = fetch(&url, "set.zip", &bytes, scratch.0.path()).unwrap();
    assert_eq!(fs::read(&files[0]).unwrap(), b"../set-1.0/rows");
    assert_eq!(names_in(scratch.0.path()), [".set.lock", "set"]);
}

#[test]
fn a_file_with_no_known_checksum_is_checked_by_its_lines() {
    let (scratch, whole) = (Scratch::new(), gzip(b"1 1:1\n-1 1:2\n"));
    let (url, server) = serve(vec![ok(b"<html>moved</html>"), ok(&whole)]);
    let download = Download { file: "rows.gz", check: Check::Lines(2) };
    let files = fetch_checked(&url, download, scratch.0.path()).unwrap();
    assert_eq!(fs::read(&files[0]).unwrap(), whole);
    server.join().unwrap();
}

/// Downloads [`BODY`] from a server that answers so, and gives the starts that it was asked for.
fn starts_asked_of(responses: Vec<(Vec<u8>, Then)>) -> Vec<usize> {
    let (scratch, (url, server)) = (Scratch::new(), serve_badly(responses));
    let files = fetch(&url, "rows", BODY, scratch.0.path()).unwrap();
    assert_eq!(fs::read(&files[0]).unwrap(), BODY);
    assert_eq!(names_in(scratch.0.path()), [".set.lock", "set"]);
    server.join().unwrap()
}

#[test]
fn a_download_goes_on_from_where_it_stalled_or_was_reset_however_often() {
    let faults = [Then::Stall, Then::Reset].into_iter().chain([Then::Close; 7]);
    let responses = faults.enumerate().map(|(index, then)| (part(4 * index, 4 * index + 4), then));
    assert_eq!(starts_asked_of(responses.collect()), [0, 4, 8, 12, 16, 20, 24, 28, 32]);
}

#[test]
fn a_slow_download_is_not_timed_out() {
    assert_eq!(starts_asked_of(vec![(part(0, 0), Then::Trickle)]), [0]);
}

#[test]
fn a_server_that_ignores_range_or_sends_an_error_page_costs_none_of_what_came() {
    let responses = [part(0, 10), part(0, 5), ok(b"<html>Log in</html>"), part(0, 20), ok(BODY)];
    let responses = responses.map(|response| (response, Then::Close));
    assert_eq!(starts_asked_of(responses.into()), [0, 10, 10, 10, 20]);
}

#[test]
fn a_range_other_than_the_one_asked_for_never_lands_in_the_wrong_place() {
    let responses = [part(0, 10), part(5, 15), part(20, 36), ok(BODY)];
    let responses = responses.map(|response| (response, Then::Close));
    assert_eq!(starts_asked_of(responses.into()), [0, 10, 15, 0]);
}

#[test]
fn a_later_call_goes_on_from_what_an_earlier_one_got() {
    let scratch = Scratch::new();
    let (url, _) = serve(vec![part(0, 10)]);
    assert_refused(fetch(&url, "rows", BODY, scratch.0.path()), &["goes on from the 10 B"]);
    assert!(!scratch.0.path().join("set").exists());
    let (url, server) = serve(vec![part(10, 36)]);
    let files = fetch(&url, "rows", BODY, scratch.0.path()).unwrap();
    assert_eq!((fs::read(&files[0]).unwrap(), server.join().unwrap()), (BODY.into(), vec![10]));
}

#[test]
fn what_a_killed_call_left_is_used_if_it_is_right_and_replaced_if_not() {
    for (left, responses) in [
        (BODY, vec![response(416, 0, b"")]),
        (&[b'x'; 50], vec![response(416, 0, b""), ok(BODY)]),
        (b"xxxxx", vec![part(5, 36), ok(BODY)]),
    ] {
        let (scratch, (url, server)) = (Scratch::new(), serve(responses));
        scratch.write(".set.0.partial/rows.part", left);
        let files = fetch(&url, "rows", BODY, scratch.0.path()).unwrap();
        assert_eq!(fs::read(&files[0]).unwrap(), BODY);
        assert_eq!(server.join().unwrap()[0], left.len());
    }
}

#[test]
fn a_server_that_sends_wrong_files_in_pieces_is_given_up() {
    let (url, server) =
        serve([part(0, 10), part(10, 36)].iter().cycle().take(8).cloned().collect());
    let scratch = Scratch::new();
    assert_refused(fetch(&url, "rows", b"other", scratch.0.path()), &["4 attempts", "MD5"]);
    server.join().unwrap();
}

#[test]
fn a_server_that_goes_back_and_forth_is_given_up() {
    let (url, _) =
        serve(vec![part(0, 10), part(2, 5), part(5, 10), part(2, 5), part(5, 10), ok(BODY)]);
    assert_refused(fetch(&url, "rows", BODY, Scratch::new().0.path()), &["4 attempts"]);
}

#[test]
fn a_set_comes_in_its_other_format_from_a_server_that_has_only_that() {
    let (scratch, (url, _)) = (Scratch::new(), serve(vec![response(404, 0, b""), ok(b"1\n")]));
    let downloads = ["binary", "python"].map(|file| [Download { file, check: Check::Lines(1) }]);
    let mirrors = &[&*url];
    let python = Source {
        name: "set",
        files: &["python"],
        folders: &[],
        alternative: None,
        mirrors,
        downloads: &downloads[1],
    };
    let source = Source {
        files: &["binary"],
        alternative: Some(&python),
        downloads: &downloads[0],
        ..python
    };
    let files = locate::files(&source, Some(scratch.0.path()), Fetch::Download).unwrap();
    assert_eq!(files, [scratch.0.path().join("set/python")]);
}

#[test]
fn an_archive_on_disk_is_unpacked_and_kept_and_one_cut_short_is_passed_over() {
    let bytes = archive(&[("set-1.0/rows", tar::EntryType::Regular, "yes")]);
    for (place, length) in [("", bytes.len()), ("set/", bytes.len()), ("set/", bytes.len() - 4)] {
        let scratch = Scratch::new();
        let own = scratch.write(&format!("{place}set.tar.gz"), &bytes[..length]);
        let (url, server) = serve(Vec::from_iter((length < bytes.len()).then(|| ok(&bytes))));
        let files = fetch(&url, "set.tar.gz", &bytes, scratch.0.path()).unwrap();
        assert_eq!(fs::read(&files[0]).unwrap(), b"yes");
        assert_eq!(fs::read(own).unwrap(), bytes[..length]);
        server.join().unwrap();
    }
}
