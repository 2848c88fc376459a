//! Fetches one file over a link that may stall or break, going on from the bytes already on disk.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::HumanBytes;
use md5::{Digest, Md5};
use sha2::Sha256;
use ureq::http::{Method, Response};
use ureq::{Body, Timeout};

use super::network::{Route, SILENCE};
use crate::data::formats::input;
use crate::data::named::sources::{Check, Download, MAX_DOWNLOAD_BYTES};
use crate::io::console;
use crate::io::failure::{Outage, cannot_write};

/// An attempt that gets further than any before it doesn't count.
const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(if cfg!(test) { 1 } else { 1000 });
const BAR: &str = "{bar:30} {bytes}/{total_bytes} {bytes_per_sec}, {eta} left";

/// The server's word that it won't give this file, which asking again doesn't change.
#[derive(Debug, thiserror::Error)]
#[error("the server answers {0}")]
pub(crate) struct Refused(pub ureq::http::StatusCode);

/// A whole file that fails its check.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongFile(String);

struct Transfer<'a> {
    download: &'a Download<'a>,
    /// Its name once it has passed its check.
    whole: PathBuf,
    /// The longest beginning so far.
    part: PathBuf,
    /// What a server sends from byte 0, kept apart until it beats `part`. It may be an error page.
    restart: PathBuf,
}

/// Brings `download` into `folder`, and gives its path. After a failure its beginning stays there.
pub(crate) fn fetch(routes: &[Route], download: &Download, folder: &Path) -> Result<PathBuf> {
    let [whole, part, restart] =
        ["", ".part", ".restart"].map(|end| folder.join(format!("{}{end}", download.file)));
    let transfer = Transfer { download, whole, part, restart };
    if !transfer.whole.exists() {
        transfer.retry(routes.iter().collect())?;
    }
    Ok(transfer.whole)
}

/// The headers of the first answer that is no redirect, or that has the `wanted` one.
pub(crate) fn head(route: &Route, file: &str, wanted: &str) -> Result<Response<Body>> {
    let mut failures = 0;
    let error = loop {
        failures += 1;
        let answer =
            route.call(Method::HEAD, (file, 0), |response| response.headers().contains_key(wanted));
        // Where there is no network, waiting for one would only delay the run.
        let is_unreachable = answer.is_err();
        let error = match answer {
            Ok(response) if response.status().as_u16() < 400 => return Ok(response),
            Ok(response) => failure(&response),
            Err(error) => explain(error),
        };
        if error.is::<Refused>() || failures == if is_unreachable { 2 } else { ATTEMPTS } {
            break error;
        }
        std::thread::sleep(FIRST_PAUSE * 2u32.pow(failures) / 2);
    };
    Err(error.context(format!("cannot download {}", route.describe(file))))
}

fn failure(response: &Response<Body>) -> anyhow::Error {
    match response.status().as_u16() {
        status @ 400..500 if status != 408 && status != 429 => Refused(response.status()).into(),
        _ => anyhow!("the server answers {}", response.status()),
    }
}

fn length(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len())
}

impl Transfer<'_> {
    fn retry(&self, mut routes: VecDeque<&Route>) -> Result<()> {
        let (mut failures, mut wrong_files, mut furthest) = (0, 0, length(&self.part));
        let mut cause = None;
        while let Some(route) = routes.pop_front().filter(|_| failures < ATTEMPTS) {
            let (shown, before) = (route.describe(self.download.file), length(&self.part));
            console::note(match before {
                0 => format!("downloading {shown}"),
                _ => format!("downloading {shown}, from {} on", HumanBytes(before)),
            });
            let error = match self.attempt(route) {
                Ok(()) => return Ok(()),
                Err(error) if error.is::<Outage>() => return Err(error),
                Err(error) => error,
            };
            console::note(format!("that failed: {error:#}"));
            if error.is::<Refused>() {
                cause.get_or_insert(error.context(format!("cannot download {shown}")));
                continue;
            }
            if length(&self.part) > furthest {
                // Wrong files stay counted, or a server could send them in pieces for ever.
                (failures, furthest) = (wrong_files, length(&self.part));
                routes.push_front(route);
            } else {
                failures += 1;
                if error.is::<WrongFile>() {
                    (wrong_files, furthest) = (wrong_files + 1, length(&self.part));
                }
                routes.push_back(route);
            }
            cause = Some(error.context(format!("cannot download {shown} in {ATTEMPTS} attempts")));
            if failures < ATTEMPTS {
                std::thread::sleep(FIRST_PAUSE * 2u32.pow(failures) / 2);
            }
        }
        let cause = cause.context("there is no server to ask")?;
        match length(&self.part) {
            0 => Err(cause),
            _ if cause.is::<Refused>() => Err(cause),
            kept => {
                bail!("{cause:#}. The same command goes on from the {} that came", HumanBytes(kept))
            }
        }
    }

    fn attempt(&self, route: &Route) -> Result<()> {
        let have = length(&self.part);
        let response =
            route.call(Method::GET, (self.download.file, have), |_| false).map_err(explain)?;
        match response.status().as_u16() {
            206 if have > 0 => {
                let (start, total) = content_range(&response).unwrap_or((u64::MAX, 0));
                if start > have {
                    fs::remove_file(&self.part).map_err(cannot_write(&self.part))?;
                    bail!(WrongFile("the server sent another range than it was asked for".into()));
                }
                receive(response.into_body(), &self.part, start, total)?;
                self.accept(&self.part)
            }
            // There is nothing past what we have.
            416 if have > 0 => self.accept(&self.part),
            200 => {
                let path = if have == 0 { &self.part } else { &self.restart };
                let total = response.body().content_length().unwrap_or(0);
                let received = receive(response.into_body(), path, 0, total);
                if received.is_err() && length(path) > have {
                    fs::rename(path, &self.part).map_err(cannot_write(&self.part))?;
                }
                let outcome = received.and_then(|()| self.accept(path));
                _ = fs::remove_file(&self.restart);
                outcome
            }
            _ => Err(failure(&response)),
        }
    }

    /// Keeps the whole file at `path` if it passes its check, and otherwise removes it.
    fn accept(&self, path: &Path) -> Result<()> {
        if let Err(fault) = check(path, &self.download.check) {
            fs::remove_file(path).map_err(cannot_write(path))?;
            bail!(WrongFile(format!("{fault:#}")));
        }
        fs::rename(path, &self.whole).map_err(cannot_write(&self.whole))
    }
}

/// The first byte that is sent, and the whole file's length or else 0.
fn content_range(response: &Response<Body>) -> Option<(u64, u64)> {
    let header = response.headers().get("Content-Range")?.to_str().ok()?;
    let (start, rest) = header.strip_prefix("bytes ")?.split_once('-')?;
    Some((start.parse().ok()?, rest.split_once('/')?.1.parse().unwrap_or(0)))
}

/// Adds `body`, which begins at byte `start` of the file, to what `path` holds before that.
fn receive(body: Body, path: &Path, start: u64, total: u64) -> Result<()> {
    ensure!(
        total <= MAX_DOWNLOAD_BYTES,
        "the server offers {total} bytes, over the limit of {MAX_DOWNLOAD_BYTES}"
    );
    let unwritable = cannot_write(path);
    let mut file = File::options().append(true).create(true).open(path).map_err(&unwritable)?;
    file.set_len(start).map_err(&unwritable)?;
    let bar = console::bar(total, BAR).map(|bar| bar.with_position(start));
    bar.iter().for_each(|bar| bar.reset_eta());
    let mut body = body.into_with_config().limit(MAX_DOWNLOAD_BYTES.saturating_sub(start)).reader();
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = body.read(&mut buffer).map_err(|error| explain(error.into()))? {
        file.write_all(&buffer[..count]).map_err(&unwritable)?;
        bar.iter().for_each(|bar| bar.inc(count as u64));
    }
    // A server may cap its ranges.
    ensure!(length(path) >= total, "the server sent only a part");
    file.sync_all().map_err(&unwritable)
}

fn explain(error: ureq::Error) -> anyhow::Error {
    match error {
        ureq::Error::Timeout(Timeout::Resolve | Timeout::Connect) => {
            anyhow!("connecting timed out")
        }
        ureq::Error::Timeout(_) => anyhow!("the server was silent for {} s", SILENCE.as_secs()),
        ureq::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            anyhow!("the connection was dropped")
        }
        _ if error.to_string().contains("UnknownIssuer") => anyhow!(
            "the server's certificate is from no authority that this machine trusts. If your \
             network has its own, name that one's PEM file in SSL_CERT_FILE"
        ),
        ureq::Error::Io(error) => error.into(),
        _ => error.into(),
    }
}

fn hex_digest<D: Digest>(path: &Path) -> Result<String> {
    let (mut file, mut hasher, mut buffer) = (File::open(path)?, D::new(), vec![0; 1 << 16]);
    while let count @ 1.. = file.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn check(path: &Path, check: &Check) -> Result<()> {
    match *check {
        Check::Nothing => {}
        Check::Md5(md5) => {
            let found = hex_digest::<Md5>(path)?;
            ensure!(found == md5, "its MD5 checksum is {found}, not {md5}");
        }
        Check::Sha256(sha) => {
            let found = hex_digest::<Sha256>(path)?;
            ensure!(found == sha, "its SHA-256 checksum is {found}, not {sha}");
        }
        Check::Lines(lines) => {
            let mut found = 0;
            input::for_each_line(path, |line, _| {
                found += usize::from(!line.trim().is_empty());
                Ok(())
            })?;
            ensure!(found == lines, "it has {found} lines, not {lines}");
        }
    }
    Ok(())
}
