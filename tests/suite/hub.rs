//! Downloads from a stand-in for the Hugging Face hub, on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use sha2::{Digest, Sha256};

use crate::sandbox::{Exit, Sandbox, TRAIN, repository};

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";

/// Each request's head, in lower case.
type Log = Arc<Mutex<Vec<String>>>;

/// `answer` gives a path's status, headers and body.
fn serve(answer: impl Fn(&str) -> (u16, String, Vec<u8>) + Send + 'static) -> (String, Log) {
    let (listener, log) = (TcpListener::bind("127.0.0.1:0").unwrap(), Log::default());
    let served = (format!("http://{}", listener.local_addr().unwrap()), log.clone());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
            log.lock().unwrap().push(head.to_lowercase());
            let (status, headers, body) = answer(head.split(' ').nth(1).unwrap_or_default());
            _ = write!(
                stream,
                "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n",
                body.len()
            );
            _ = stream.write_all(if head.starts_with("HEAD") { &[] } else { &body });
        }
    });
    served
}

fn content(path: &str) -> Vec<u8> {
    fs::read(repository("tests/fixtures/published/vit").join(path.rsplit('/').next().unwrap()))
        .unwrap()
}

/// As the real one, it sends large files from another server, and a renamed model to its new name.
fn hub() -> (String, [Log; 2]) {
    let (storage, storage_log) = serve(|path| (200, String::new(), content(path)));
    let (url, log) = serve(move |path| {
        let redirect =
            |to: String, headers: &str| (307, format!("Location: {to}\r\n{headers}"), Vec::new());
        let about = || {
            let hash = String::from_iter(
                Sha256::digest(content(path)).iter().map(|byte| format!("{byte:02x}")),
            );
            let tag = if path.starts_with("/evil") { "../../x" } else { &hash };
            format!("X-Repo-Commit: {COMMIT}\r\nX-Linked-Etag: \"{tag}\"\r\n")
        };
        match path.split('/').nth(1).unwrap_or_default() {
            "old" => redirect(path.replace("/old/", "/lab/"), ""),
            "lab" | "evil" if path.ends_with(".safetensors") => {
                redirect(format!("{storage}{path}"), &about())
            }
            "lab" | "evil" => (200, about(), content(path)),
            "gated" => (403, String::new(), Vec::new()),
            _ => (404, String::new(), Vec::new()),
        }
    });
    (url, [log, storage_log])
}

fn train(sandbox: &Sandbox, url: &str, model: &str, variables: &[(&str, &str)]) -> Exit {
    let spec = format!(
        "data: {{name: digits, test_limit: 4}}\nmodel: {{pretrained: {model}}}\nstop: {{steps: 1}}"
    );
    sandbox.write("spec.yaml", spec);
    let mut command = sandbox.command(TRAIN);
    command.args(["--config", "spec.yaml"]).env_remove("AUTOSTEP_OFFLINE").env("HF_ENDPOINT", url);
    command
        .env("HF_HOME", sandbox.path("hf"))
        .envs(variables.iter().copied())
        .output()
        .unwrap()
        .into()
}

#[test]
fn a_model_comes_once_into_the_hubs_cache_and_its_token_stays_with_the_hub() {
    let (sandbox, (url, logs)) = (Sandbox::new(), hub());
    let requests = || logs.each_ref().map(|log| std::mem::take(&mut *log.lock().unwrap()));
    train(&sandbox, &url, "old/vit", &[("HF_HUB_OFFLINE", "1")])
        .expect(2, &["HF_HUB_OFFLINE forbids"]);
    assert!(requests().iter().all(Vec::is_empty));

    let said =
        train(&sandbox, &url, "old/vit", &[("HF_TOKEN", "hf_secret")]).expect(0, &["downloading"]);
    let [to_hub, to_storage] = requests();
    assert!(
        to_hub.iter().all(|head| head.contains("authorization: bearer hf_secret")),
        "{to_hub:?}"
    );
    assert!(to_storage.len() == 1 && !(to_storage[0].clone() + &said.stderr).contains("hf_secret"));
    let cached = sandbox.path("hf/hub/models--old--vit");
    assert_eq!(fs::read_to_string(cached.join("refs/main")).unwrap(), COMMIT);
    let weights = cached.join(format!("snapshots/{COMMIT}/model.safetensors"));
    assert!(fs::read_link(&weights).unwrap().starts_with("../../blobs"));
    assert_eq!(fs::read(weights).unwrap(), content("model.safetensors"));

    train(&sandbox, &url, "old/vit", &[]).expect(0, &[]);
    assert!(requests().iter().all(Vec::is_empty));
    fs::remove_dir_all(sandbox.path("hf")).unwrap();
    sandbox.train(&["--resume", "runs/spec/default", "--set", "stop.steps=2"]).expect(0, &[]);
}

#[test]
fn what_the_hub_wont_give_is_explained() {
    let (sandbox, (url, _)) = (Sandbox::new(), hub());
    train(&sandbox, &url, "nobody/vit", &[])
        .expect(2, &["spec.yaml, line 2", "no model nobody/vit"]);
    train(&sandbox, &url, "gated/vit", &[]).expect(2, &["403", "HF_TOKEN"]);
    train(&sandbox, &url, "evil/vit", &[]).expect(1, &["not answered as the hub would"]);
    train(&sandbox, &url, "lab/vit, revision: ../x", &[]).expect(2, &["no revision"]);
    train(&sandbox, "hub.example", "lab/vit", &[]).expect(2, &["HF_ENDPOINT"]);
    assert!(!sandbox.path("hf").exists() && !sandbox.path("runs").exists());
}
