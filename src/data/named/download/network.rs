//! How this machine reaches a download: the mirror, the proxy and the certificates that its
//! environment names.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ureq::http::{Method, Request, Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy};

use crate::data::named::sources::Source;

/// A transfer may take any time, so long as it is never silent for this long.
pub(super) const SILENCE: Duration = Duration::from_secs(if cfg!(test) { 2 } else { 60 });
/// Shorter, since on a node behind a firewall no answer will ever come.
const CONNECTING: Duration = Duration::from_secs(20);
const MAX_REDIRECTS: usize = 10;
const MIRROR: &str = "AUTOSTEP_MIRROR";

/// A folder on a server, and the way there.
pub(crate) struct Route {
    agent: Agent,
    /// It ends in a slash.
    folder: String,
    /// The variable that names the proxy, if one is used.
    proxy: Option<String>,
    token: Option<String>,
}

/// The ways to `source`'s files, in the order to try them.
pub(crate) fn routes(source: &Source) -> Result<Vec<Route>> {
    let folders = match variable(MIRROR) {
        Some(mirror) => {
            ensure!(
                is_folder_url(&mirror),
                "{MIRROR} is not a folder's URL, such as https://example.org/data/. For a folder \
                 on disk, use data.root or AUTOSTEP_DATA"
            );
            // MNIST and Fashion-MNIST share their file names, so a mirror of both needs subfolders.
            let mirror = mirror.trim_end_matches('/');
            vec![format!("{mirror}/"), format!("{mirror}/{}/", source.name)]
        }
        None => source.mirrors.iter().map(|&mirror| mirror.into()).collect(),
    };
    folders.into_iter().map(|folder| Route::new(folder, None)).collect()
}

pub(crate) fn is_folder_url(text: &str) -> bool {
    text.parse().is_ok_and(|url: Uri| {
        matches!(url.scheme_str(), Some("http" | "https")) && url.query().is_none()
    })
}

/// The scheme, the host and the port.
fn origin(url: &str) -> &str {
    url.match_indices(['/', '?', '#']).nth(2).map_or(url, |(end, _)| &url[..end])
}

/// Where a redirect from `url` leads.
fn follow(url: &str, location: &str) -> String {
    let before = |text: &str, mark| text.rfind(mark).map_or(0, |at| at + 1);
    let start = match location.as_bytes() {
        _ if location.parse().is_ok_and(|whole: Uri| whole.scheme().is_some()) => "",
        [b'/', b'/', ..] => &url[..url.find('/').unwrap_or(0)],
        [b'/', ..] => origin(url),
        _ => &url[..before(url.split('?').next().unwrap_or(url), '/')],
    };
    format!("{start}{location}")
}

impl Route {
    /// The `token` goes to the folder's own server, and to no other.
    pub(crate) fn new(folder: String, token: Option<String>) -> Result<Self> {
        #[expect(
            deprecated,
            reason = "it lacks post-quantum secrecy, which these files don't need"
        )]
        let ring = rustls::crypto::ring::default_provider().into();
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ring);
        let url: Uri = folder.parse()?;
        let (name, proxy) = proxy_for(url.scheme_str().unwrap_or_default())?.unzip();
        let is_used = proxy.as_ref().is_some_and(|proxy| !proxy.is_no_proxy(&url));
        let config = Agent::config_builder()
            .timeout_resolve(Some(CONNECTING))
            .timeout_connect(Some(CONNECTING))
            .timeout_per_read(Some(SILENCE))
            .timeout_per_write(Some(SILENCE))
            .http_status_as_error(false)
            .max_redirects(0)
            .tls_config(tls.root_certs(root_certificates()?).build())
            .proxy(proxy);
        Ok(Self {
            agent: config.build().new_agent(),
            folder,
            proxy: name.filter(|_| is_used),
            token,
        })
    }

    /// Asks for the `file` from byte `start` on, and follows redirects up to one that `is_enough`.
    pub(super) fn call(
        &self,
        method: Method,
        (file, start): (&str, u64),
        is_enough: impl Fn(&Response<Body>) -> bool,
    ) -> Result<Response<Body>, ureq::Error> {
        let (mut url, mut token) = (self.url(file), self.token.as_ref());
        for _ in 0..=MAX_REDIRECTS {
            // A range counts the bytes as they are sent, so they must be the file's own.
            let mut request =
                Request::builder().method(&method).uri(&url).header("Accept-Encoding", "identity");
            if start > 0 {
                request = request.header("Range", format!("bytes={start}-"));
            }
            token = token.filter(|_| origin(&url) == origin(&self.folder));
            if let Some(token) = token {
                request = request.header("Authorization", format!("Bearer {token}"));
            }
            let response = self.agent.run(request.body(())?)?;
            match response.headers().get("Location").and_then(|location| location.to_str().ok()) {
                Some(location) if response.status().is_redirection() && !is_enough(&response) => {
                    url = follow(&url, location);
                }
                _ => return Ok(response),
            }
        }
        Err(ureq::Error::TooManyRedirects)
    }

    fn url(&self, file: &str) -> String {
        format!("{}{file}", self.folder)
    }

    /// For messages, which end up in logs and so get no password.
    pub(crate) fn describe(&self, file: &str) -> String {
        let url = self.url(file);
        let authority = url.split('/').nth(2).unwrap_or_default();
        let shown = url.replacen(authority, authority.rsplit('@').next().unwrap_or_default(), 1);
        match &self.proxy {
            Some(variable) => format!("{shown} through the proxy in {variable}"),
            None => shown,
        }
    }
}

/// Unit tests see none, so that a developer's settings can't lead them away from loopback.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name).filter(|_| !cfg!(test))?;
    Some(value.to_string_lossy().trim().to_string()).filter(|value| !value.is_empty())
}

/// The first of `names` that is set in either case, and its value.
fn first_variable(names: &[&str]) -> Option<(String, String)> {
    let mut spellings = names.iter().flat_map(|name| [name.to_string(), name.to_uppercase()]);
    spellings.find_map(|name| variable(&name).map(|value| (name, value)))
}

/// ureq's own reading of these variables ignores the scheme, and passes by a proxy that it can't
/// parse without a word.
fn proxy_for(scheme: &str) -> Result<Option<(String, Proxy)>> {
    let names = [&format!("{scheme}_proxy"), "all_proxy", "https_proxy", "http_proxy"];
    let Some((name, url)) = first_variable(&names) else { return Ok(None) };
    let unusable = || {
        format!(
            "{name} is not a proxy's URL, such as http://user:password@host:3128 or \
             socks5h://host:1080. Correct it, with any odd characters percent-encoded, or unset it"
        )
    };
    let given = Proxy::new(&url).ok().with_context(unusable)?;
    // A port that is no number would otherwise become the default one.
    let address = given.uri().authority().and_then(|whole| whole.as_str().rsplit('@').next());
    ensure!(given.uri().port().is_some() || address == Some(given.host()), unusable());
    let mut proxy = Proxy::builder(given.protocol()).host(given.host()).port(given.port());
    if let Some(user) = given.username() {
        proxy = proxy.username(user).password(given.password().unwrap_or_default());
    }
    let (_, exceptions) = first_variable(&["no_proxy"]).unwrap_or_default();
    for host in exceptions.split([',', ' ']).filter(|host| !host.is_empty()) {
        // As for curl and Python, a name covers its subdomains.
        proxy = proxy.no_proxy(host).no_proxy(&format!(".{host}"));
    }
    Ok(Some((name.clone(), proxy.build().ok().with_context(unusable)?)))
}

/// The system's, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`. A bare container may have none,
/// and gets Mozilla's.
fn root_certificates() -> Result<RootCerts> {
    if let Some(file) = variable("SSL_CERT_FILE") {
        let found = rustls_native_certs::load_certs_from_paths(Some(file.as_ref()), None);
        if found.certs.is_empty() {
            let cause = found.errors.first().map_or("it is not PEM".into(), ToString::to_string);
            bail!("SSL_CERT_FILE: {file} gives no certificate ({cause}). Correct it, or unset it");
        }
    }
    let found = rustls_native_certs::load_native_certs().certs;
    let owned = found.iter().map(|certificate| Certificate::from_der(certificate).to_owned());
    Ok(if found.is_empty() { RootCerts::WebPki } else { owned.into() })
}
