use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use md5::{Digest, Md5};

use super::gzip;
use crate::data::sources::{Check, Download, Source};
use crate::data::{Fetch, locate};
use crate::testing::{Scratch, assert_refused};

/// Serves these responses in turn on loopback, and then refuses connections.
fn serve(responses: Vec<Vec<u8>>) -> (String, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let server = thread::spawn(move || {
        for response in responses {
            let (mut stream, _) = listener.accept().unwrap();
            BufReader::new(&stream).lines().map(Result::unwrap).find(String::is_empty);
            stream.write_all(&response).unwrap();
        }
    });
    (url, server)
}

fn response(status: u32, length: usize, body: &[u8]) -> Vec<u8> {
    let head =
        format!("HTTP/1.1 {status} X\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n");
    [head.as_bytes(), body].concat()
}

fn ok(body: &[u8]) -> Vec<u8> {
    response(200, body.len(), body)
}

/// Looks in `root` for a set whose one file, `rows`, comes in `file` with the checksum of `bytes`.
fn fetch(url: &str, file: &str, bytes: &[u8], root: &Path) -> Result<Vec<PathBuf>> {
    let md5: String = Md5::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    fetch_checked(url, Download { file, check: Check::Md5(&md5) }, root)
}

fn fetch_checked(url: &str, download: Download, root: &Path) -> Result<Vec<PathBuf>> {
    let source = Source {
        name: "set",
        files: &["rows"],
        folders: &[],
        pickles: &[],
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
