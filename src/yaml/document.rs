//! Puts a spec together from its file, the files it `extends`, and `--set` overrides.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value as Json;

use super::node::{Node, Origin, Source, Value};
use super::shipped::{self, Shipped};
use super::{de, names, number, parser, path};

const MAX_FILES: usize = 64;
/// Sections for which a bare value is short for one key, as in `{name: NAME}`.
const SHORT_FORMS: [(&str, &str); 4] =
    [("data", "name"), ("problem", "name"), ("rule", "name"), ("init", "path")];
/// PyTorch's names for rule options.
pub(crate) const RULE_ALIASES: [(&str, &str); 2] =
    [("lr", "step_size"), ("learning_rate", "step_size")];

/// A spec as written, before its types are checked.
pub(crate) struct Document {
    pub root: Node,
}

/// One `--set key=value`.
#[derive(Clone, Debug)]
pub(crate) struct Override {
    pub key: String,
    pub value: String,
}

impl std::str::FromStr for Override {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('=') {
            Some((key, value)) if key.split('.').all(|part| !part.trim().is_empty()) => {
                Ok(Self { key: key.trim().into(), value: value.into() })
            }
            _ => Err("expected key=value, as in rule.gamma=0.1".into()),
        }
    }
}

impl Override {
    pub fn parse(&self) -> Result<Change> {
        let Self { key, value } = self;
        let flag = if key == "device" { "--device ".into() } else { format!("--set {key}=") };
        let value = parser::parse(value, &Origin::new(Source::Override(flag + value)))?;
        Ok(Change { key: key.clone(), value })
    }

    /// How it shows in a folder's name, if it does. A path shows as its last part.
    pub fn label(&self) -> Option<String> {
        let last_part = self.value.split(['/', '\\']).rfind(|part| !part.is_empty());
        let is_telling = !matches!(&*self.key, "name" | "device");
        is_telling.then(|| format!("{}={}", self.key, last_part.unwrap_or(&self.value)))
    }
}

/// A new value for a dotted key.
pub(crate) struct Change {
    pub key: String,
    pub value: Node,
}

impl Document {
    /// Reads `file`, or if there is none, the shipped config of that name.
    pub fn load(file: &Path, overrides: &[Override]) -> Result<Self> {
        let mut root = read_with_bases(&SpecFile::locate(file, file)?, &mut Vec::new(), &mut 0)?;
        if root.get("name").is_none() {
            let stem = file.file_stem().unwrap_or_default().to_string_lossy();
            root.insert("name", Node::new(Value::Text(stem.into()), root.origin.clone()));
        }
        Self { root }.with(&overrides.iter().map(Override::parse).collect::<Result<Vec<_>>>()?)
    }

    pub fn of_shipped(config: Shipped) -> Result<Self> {
        Ok(Self { root: read_with_bases(&SpecFile::Shipped(config), &mut Vec::new(), &mut 0)? })
    }

    /// A spec of a few keys that a program gives.
    pub fn of_settings(settings: impl Iterator<Item = Override>) -> Result<Self> {
        let parse = |Override { key, value }| {
            let origin = Origin::new(Source::Override(crate::io::message::quote(&value)));
            Ok(Change { key, value: parser::parse(&value, &origin)? })
        };
        let root =
            Node::new(Value::Map(Vec::new()), Origin::new(Source::Override("the method".into())));
        Self { root }.with(&settings.map(parse).collect::<Result<Vec<_>>>()?)
    }

    pub fn with<'a>(&self, changes: impl IntoIterator<Item = &'a Change>) -> Result<Self> {
        let mut document = Self { root: self.root.clone() };
        // A new rule drops the old one's options, but never those set beside it.
        let (renames, others): (Vec<&Change>, Vec<_>) =
            changes.into_iter().partition(|change| matches!(&*change.key, "rule" | "rule.name"));
        for change in renames.into_iter().chain(others) {
            document.apply(change)?;
        }
        Ok(document)
    }

    /// With the dotted `key` set to a value that no user wrote.
    pub fn with_value(&self, key: &str, value: &Json, source: Source) -> Result<Self> {
        let value = parser::parse(&value.to_string(), &Origin::new(source))?;
        self.with([&Change { key: key.into(), value }])
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        key.split('.').try_fold(&self.root, |node, part| node.get(part))
    }

    /// Whether the dotted `key` has a value.
    pub fn sets(&self, key: &str) -> bool {
        self.get(key).is_some_and(|node| node.value != Value::Null)
    }

    fn apply(&mut self, Change { key, value }: &Change) -> Result<()> {
        let keys: Vec<&str> = key.split('.').collect();
        ensure!(keys.len() <= parser::MAX_DEPTH, "{}: the key is nested too deeply", value.origin);
        let mut patch = keys.iter().rev().fold(value.clone(), |node, key| node.under(key));
        normalise(&mut patch)?;
        // The patch names one leaf, which replaces what was there even if both are maps.
        merge(&mut self.root, patch, keys.len(), "");
        Ok(())
    }

    /// Fails as [`Self::error_at`] if the spec `is_faulty`.
    pub fn refuse_if(&self, is_faulty: bool, key: &str, message: &str) -> Result<()> {
        if is_faulty { Err(self.error_at(key, message)) } else { Ok(()) }
    }

    /// An error about the dotted `key`, placed at it or else at the nearest section above it.
    pub fn error_at(&self, key: &str, message: impl Display) -> anyhow::Error {
        let mut node = &self.root;
        for part in key.split('.') {
            let Some(child) = node.get(part) else { break };
            node = child;
        }
        anyhow!(de::Error::at(node, key, format!("{message:#}")))
    }
}

enum SpecFile {
    OnDisk(PathBuf),
    Shipped(Shipped),
}

impl SpecFile {
    /// The file at `path`, or else the shipped config that was `typed`.
    fn locate(path: &Path, typed: &Path) -> Result<Self> {
        match shipped::find(typed) {
            Some(config) if !path.is_file() => {
                if typed.extension().is_some() {
                    crate::io::console::note(format!(
                        "note: there is no file {}, so the built-in {} is used",
                        typed.display(),
                        config.name
                    ));
                }
                Ok(Self::Shipped(config))
            }
            _ if path.exists() => Ok(Self::OnDisk(path.into())),
            _ => bail!(
                "there is no file {}. Check the path, or name one of `train list configs`",
                path.display()
            ),
        }
    }

    fn read(&self) -> Result<(Node, PathBuf)> {
        Ok(match self {
            Self::OnDisk(path) => {
                (parser::read(path)?, path.canonicalize().unwrap_or_else(|_| path.clone()))
            }
            Self::Shipped(Shipped { name, text }) => (
                parser::parse(text, &Origin::new(Source::BuiltIn(format!("config {name}"))))?,
                name.into(),
            ),
        })
    }

    fn base(&self, typed: &str, origin: &Origin) -> Result<Self> {
        match self {
            Self::Shipped(config) => {
                config.base(typed).map(Self::Shipped).context("it is not built in")
            }
            Self::OnDisk(_) => {
                Self::locate(&path::resolve(typed, origin.folder()), Path::new(typed))
            }
        }
    }
}

fn read_with_bases(
    file: &SpecFile,
    chain: &mut Vec<PathBuf>,
    files_read: &mut usize,
) -> Result<Node> {
    let (mut root, identity) = file.read()?;
    ensure!(
        matches!(root.value, Value::Map(_)),
        "{}: expected a run spec, with keys such as `data:` and `rule:`, found {}",
        root.origin,
        root.describe()
    );
    normalise(&mut root)?;
    let Some(extends) = root.remove("extends") else { return Ok(root) };
    let origin = extends.origin.clone();
    ensure!(!chain.contains(&identity), "{origin}: the spec extends itself. Break the circle");
    chain.push(identity);

    let bases = if let Value::List(items) = extends.value { items } else { vec![extends] };
    let mut combined = Node::new(Value::Map(Vec::new()), root.origin.clone());
    for base in bases {
        *files_read += 1;
        ensure!(*files_read <= MAX_FILES, "{origin}: extends over the limit of {MAX_FILES} files");
        let typed = base.text().with_context(|| format!("{origin}: extends: expected a path"))?;
        let base = file.base(typed, &origin).with_context(|| format!("{origin}: extends"))?;
        let mut base = read_with_bases(&base, chain, files_read)?;
        base.remove("name");
        merge(&mut combined, base, usize::MAX, "");
    }
    chain.pop();
    merge(&mut combined, root, usize::MAX, "");
    Ok(combined)
}

/// Brings the short forms to one spelling, so that merging sees them as the same key.
fn normalise(root: &mut Node) -> Result<()> {
    for (section, key) in SHORT_FORMS {
        if let Some(node) = root.remove(section) {
            root.insert(section, if node.text().is_some() { node.under(key) } else { node });
        }
    }
    let Some(mut rule) = root.remove("rule") else { return Ok(()) };
    for (alias, key) in RULE_ALIASES {
        let Some(node) = rule.remove(alias) else { continue };
        if rule.get(key).is_some() {
            bail!(de::Error::at(&node, "rule", format!("`{alias}` repeats `{key}`. Keep one")));
        }
        rule.insert(key, node);
    }
    root.insert("rule", rule);
    Ok(())
}

/// Whether `patch` is a whole model that can't be laid over `base`, and not some of its options.
fn is_other_model(base: &Node, patch: &Node) -> bool {
    let has = |node: &Node, key| node.get(key).is_some();
    let is_count =
        |layers: &Node| layers.text().is_some_and(|text| number::parse_count(text).is_ok());
    let is_built =
        has(patch, "family") || patch.get("layers").is_some_and(|layers| !is_count(layers));
    match (has(base, "torchscript"), has(patch, "torchscript")) {
        _ if has(patch, "extends") => true,
        (_, is_script) if base.text().is_some() || has(base, "extends") => is_built || is_script,
        _ if has(patch, "name") => false,
        (true, _) => is_built,
        (false, is_script) => is_script,
    }
}

/// Lays `patch` over `base`, combining maps down to `levels` levels and replacing all else.
fn merge(base: &mut Node, patch: Node, levels: usize, key: &str) {
    let combines = levels > 0 && matches!(patch.value, Value::Map(_));
    if combines && key == "rule.schedule" && base.text().is_some() {
        *base = base.clone().under("name");
    }
    let is_other_model = key == "model" && is_other_model(base, &patch);
    if combines && key == "model" && !is_other_model && base.text().is_some() {
        *base = base.clone().under("extends");
    }
    let renamed = match (base.get("name").and_then(Node::text), patch.get("name")) {
        (Some(old), Some(new)) => key == "rule" && !names::same(old, new.text().unwrap_or("")),
        _ => false,
    };
    if !combines || renamed || is_other_model || !matches!(base.value, Value::Map(_)) {
        *base = patch;
        return;
    }
    for (name, node) in patch.entries() {
        let mut child = base.remove(name).unwrap_or_else(|| node.clone());
        let child_key = if key.is_empty() { name.to_string() } else { format!("{key}.{name}") };
        merge(&mut child, node.clone(), levels - 1, &child_key);
        base.insert(name, child);
    }
}
