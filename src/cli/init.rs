//! `train init`: a commented spec to start from.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use super::outcome::quoted;
use crate::io::failure::{blame_input, cannot_write};
use crate::spec::schema;
use crate::yaml::node::{Node, Value};
use crate::yaml::{Document, shipped};

const STARTER: &str = include_str!("starter.yaml");

/// Writes `name`, as the shipped config of that name if there is one, and says what comes next.
pub(super) fn write(name: &Path) -> Result<String> {
    let has_name = name.file_name().is_some_and(|last| !last.is_empty());
    if !has_name {
        return Err(blame_input(anyhow!("give the spec a name, as in: train init mine")));
    }
    let is_yaml = name.extension().is_some_and(|end| end == "yaml" || end == "yml");
    let mut path = PathBuf::from(name);
    if !is_yaml {
        path.as_mut_os_string().push(".yaml");
    }
    let (text, is_sweep) = match shipped::find(name) {
        Some(config) => {
            let root = Document::of_shipped(config)?.root;
            (commented(config.text, &root), root.get("sweep").is_some())
        }
        None => (STARTER.into(), false),
    };
    let folder = path.parent().unwrap_or(Path::new(""));
    std::fs::create_dir_all(folder).map_err(cannot_write(folder))?;
    let mut file = File::create_new(&path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => blame_input(anyhow!(
            "{} exists, and is never overwritten. Choose another name",
            path.display()
        )),
        _ => cannot_write(&path)(error),
    })?;
    file.write_all(text.as_bytes()).map_err(cannot_write(&path))?;
    let (path, command) = (quoted(&path), if is_sweep { "train sweep" } else { "train" });
    Ok(format!("wrote {path}\nrun it: {command} --config {path}\n"))
}

/// A shipped config's opening comment, then its keys and those it extends, each explained.
fn commented(original: &str, root: &Node) -> String {
    let opening = original.lines().take_while(|line| line.starts_with('#'));
    let mut text: String = opening.map(|line| format!("{line}\n")).collect();
    for (key, node) in root.entries().iter().filter(|(_, node)| !node.is_template) {
        text += &format!("\n# {}\n{key}:{}\n", schema::meaning(key), block(node, 1));
    }
    text
}

/// What follows a key's colon, over several lines if it is long.
fn block(node: &Node, depth: usize) -> String {
    let (line, indent) = (flow(node), "  ".repeat(depth));
    match &node.value {
        _ if line.len() + indent.len() < 80 => format!(" {line}"),
        Value::List(items) => {
            items.iter().map(|item| format!("\n{indent}- {}", flow(item))).collect()
        }
        Value::Map(entries) => entries
            .iter()
            .map(|(key, node)| format!("\n{indent}{}:{}", scalar(key), block(node, depth + 1)))
            .collect(),
        _ => format!(" {line}"),
    }
}

fn flow(node: &Node) -> String {
    match &node.value {
        Value::Blank | Value::Null => "null".into(),
        Value::Text(text) => scalar(text),
        Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Value::Map(entries) => {
            let entries =
                entries.iter().map(|(key, node)| format!("{}: {}", scalar(key), flow(node)));
            format!("{{{}}}", Vec::from_iter(entries).join(", "))
        }
    }
}

fn scalar(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "._-+/".contains(c));
    if is_plain { text.into() } else { serde_json::Value::from(text).to_string() }
}
