//! Files of the Hugging Face hub, in the cache that its own client keeps. What is there is used
//! without asking the hub.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ureq::Body;
use ureq::http::Response;

use super::download::network::{self, Route};
use super::download::transfer::{self, Refused};
use super::install::{Fetch, Missing, OFFLINE};
use super::sources::{Check, Download};
use crate::io::failure::{Outage, cannot_write};
use crate::io::{environment, lock};
use crate::yaml::de::parse_flag;
use crate::yaml::path::expand_home;

const ENDPOINT: &str = "https://huggingface.co";
const COMMIT_HEADER: &str = "x-repo-commit";
const BY_HAND: &str = "To use a copy, give `pretrained` a folder with the model's config.json, \
                       preprocessor_config.json and model.safetensors";

/// A model at one commit.
pub(crate) struct Repository {
    name: String,
    /// Its folder in the cache.
    folder: PathBuf,
    pub commit: String,
    fetch: Fetch,
}

/// It can't lead out of a folder, or change a URL.
fn is_plain(word: &str) -> bool {
    !word.is_empty()
        && !word.starts_with('.')
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

fn is_hex(word: &str, digits: usize) -> bool {
    word.len() == digits && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(crate) fn is_model_name(name: &str) -> bool {
    name.splitn(2, '/').all(is_plain)
}

fn text_variable(name: &str) -> Option<String> {
    Some(environment::variable(name)?.to_string_lossy().trim().to_string())
}

fn folder_variable(name: &str) -> Option<PathBuf> {
    environment::variable(name).map(|folder| expand_home(folder.as_ref()))
}

fn home() -> Result<PathBuf> {
    let caches =
        folder_variable("XDG_CACHE_HOME").or_else(|| Some(std::env::home_dir()?.join(".cache")));
    folder_variable("HF_HOME")
        .or(caches.map(|caches| caches.join("huggingface")))
        .context("there is no home folder for models. Set HF_HOME")
}

/// As `hf auth login` leaves it, unless a variable has it.
fn token() -> Option<String> {
    let file = || folder_variable("HF_TOKEN_PATH").or_else(|| Some(home().ok()?.join("token")));
    let token = text_variable("HF_TOKEN").or_else(|| fs::read_to_string(file()?).ok())?;
    Some(token.trim().to_string()).filter(|token| !token.is_empty())
}

/// The variable that forbids downloads, besides our own.
fn offline_variable() -> Option<&'static str> {
    let is_on = |text: String| parse_flag(&text) == Some(true);
    ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"]
        .into_iter()
        .find(|name| text_variable(name).is_some_and(is_on))
}

pub(crate) fn allows_downloads() -> bool {
    Fetch::from_environment() == Fetch::Download && offline_variable().is_none()
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    Some(response.headers().get(name)?.to_str().ok()?.trim_start_matches("W/").trim_matches('"'))
}

impl Repository {
    /// The `revision` is a branch, a tag or a commit.
    pub fn open(name: &str, revision: &str, fetch: Fetch) -> Result<Self> {
        ensure!(
            revision.split('/').all(is_plain),
            "`{revision}` is no revision. Give a branch, a tag or a commit"
        );
        let cache = ["HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"].into_iter().find_map(folder_variable);
        let cache = cache.map_or_else(|| home().map(|home| home.join("hub")), Ok)?;
        let folder = cache.join(format!("models--{}", name.replace('/', "--")));
        let reference = folder.join("refs").join(revision);
        let known = fs::read_to_string(&reference).ok().filter(|commit| is_hex(commit.trim(), 40));
        let commit = known.as_deref().map_or(revision, str::trim).to_string();
        let mut repository = Self { name: name.into(), folder, commit, fetch };
        if !is_hex(&repository.commit, 40) {
            let found = repository.ask(&repository.route()?, "config.json")?;
            (repository.commit, _) = found.with_context(|| {
                format!("the hub has no model {name} with a config.json at revision {revision}. Check the name")
            })?;
            write_whole(&reference, repository.commit.as_bytes())?;
        }
        Ok(repository)
    }

    /// `None` if the model has no such file.
    pub fn file(&self, file: &str) -> Result<Option<PathBuf>> {
        let [path, absence] = ["snapshots", ".no_exist"]
            .map(|kind| self.folder.join(kind).join(&self.commit).join(file));
        if path.is_file() || absence.is_file() {
            return Ok(path.is_file().then_some(path));
        }
        let route = self.route()?;
        let Some((_, etag)) = self.ask(&route, file)? else {
            // So that the model opens offline too. A mirror may lack large files only for now.
            return if file.ends_with(".json") {
                write_whole(&absence, b"").map(|()| None)
            } else {
                Ok(None)
            };
        };
        let blob = self.folder.join("blobs").join(&etag);
        let lock = self.lock(&etag)?;
        if !blob.is_file() {
            // With no lock, another process may be at the same file.
            let owner = if lock.is_some() { 0 } else { std::process::id() };
            let staging = self.folder.join(format!(".{etag}.{owner}.partial"));
            for folder in [&staging, &self.folder.join("blobs")] {
                fs::create_dir_all(folder).map_err(cannot_write(folder))?;
            }
            // A large file's tag is its hash.
            let check = if is_hex(&etag, 64) { Check::Sha256(&etag) } else { Check::Nothing };
            let fetched = transfer::fetch(&[route], &Download { file, check }, &staging);
            let moved =
                fetched.and_then(|whole| fs::rename(whole, &blob).map_err(cannot_write(&blob)));
            _ = fs::remove_dir(&staging);
            moved.map_err(outage)?;
        }
        link(&blob, &etag, &path).map(|()| Some(path))
    }

    fn route(&self) -> Result<Route> {
        let forbidder = offline_variable().or((self.fetch != Fetch::Download).then_some(OFFLINE));
        if let Some(forbidder) = forbidder {
            bail!(Missing { name: self.name.clone(), forbidder, instructions: BY_HAND.into() });
        }
        let endpoint = text_variable("HF_ENDPOINT").unwrap_or(ENDPOINT.into());
        ensure!(
            network::is_folder_url(&endpoint),
            "HF_ENDPOINT is no URL such as {ENDPOINT}. Correct it, or unset it"
        );
        let revision = self.commit.replace('/', "%2F");
        Route::new(
            format!("{}/{}/resolve/{revision}/", endpoint.trim_end_matches('/'), self.name),
            token(),
        )
    }

    /// The commit and the file's tag, unless there is no such file.
    fn ask(&self, route: &Route, file: &str) -> Result<Option<(String, String)>> {
        let name = &self.name;
        let response = match transfer::head(route, file, COMMIT_HEADER) {
            Ok(response) => response,
            Err(error) => match error.downcast_ref().map(|Refused(status)| status.as_u16()) {
                Some(404) => return Ok(None),
                Some(401 | 403) => bail!(
                    "the hub won't give {name}: {error:#}. Check the name. For a private or gated \
                     model, set HF_TOKEN to a valid token"
                ),
                _ => return Err(outage(error)),
            },
        };
        let commit = header(&response, COMMIT_HEADER).filter(|commit| is_hex(commit, 40));
        let etag = header(&response, "x-linked-etag")
            .or(header(&response, "etag"))
            .filter(|etag| is_plain(etag));
        let unlike =
            || outage(anyhow!("{} is not answered as the hub would", route.describe(file)));
        commit.zip(etag).map(|(commit, etag)| Some((commit.into(), etag.into()))).ok_or_else(unlike)
    }

    /// The one that the hub's own client takes. `None` on a file system with no locks.
    fn lock(&self, etag: &str) -> Result<Option<File>> {
        let folder =
            self.folder.with_file_name(".locks").join(self.folder.file_name().unwrap_or_default());
        let file = fs::create_dir_all(&folder)
            .and_then(|()| File::create(folder.join(format!("{etag}.lock"))));
        let file = file.map_err(cannot_write(&folder))?;
        Ok(lock::wait_for(&file, &format!("fetching {}", self.name)).then_some(file))
    }
}

fn outage(error: anyhow::Error) -> anyhow::Error {
    Outage(anyhow!("{error:#}. {BY_HAND}")).into()
}

fn make_parent(path: &Path) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(cannot_write(path))
}

fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let partial = path.with_file_name(format!(".{}.partial", std::process::id()));
    make_parent(path)?;
    fs::write(&partial, bytes).and_then(|()| fs::rename(&partial, path)).map_err(cannot_write(path))
}

/// Gives the `blob` its `path` in a snapshot. Where there are no links, it moves there.
fn link(blob: &Path, etag: &str, path: &Path) -> Result<()> {
    make_parent(path)?;
    #[cfg(unix)]
    {
        _ = std::os::unix::fs::symlink(Path::new("../../blobs").join(etag), path);
    }
    if path.is_file() { Ok(()) } else { fs::rename(blob, path).map_err(cannot_write(path)) }
}
