//! A YAML tree in which every value remembers where it was written.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Something that YAML was read from.
#[derive(Debug)]
pub(crate) enum Source {
    File(PathBuf),
    /// A flag and its argument.
    Override(String),
    /// A file compiled into the program.
    BuiltIn(String),
    /// What a stored spec took for granted.
    Upgrade,
}

#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub source: Arc<Source>,
    pub line: usize,
}

impl Origin {
    pub fn new(source: Source) -> Self {
        Self { source: Arc::new(source), line: 1 }
    }

    pub fn at(&self, line: usize) -> Self {
        Self { source: self.source.clone(), line }
    }

    /// The folder that relative paths written here start from.
    pub fn folder(&self) -> &Path {
        match &*self.source {
            Source::File(path) => path.parent().unwrap_or(Path::new("")),
            Source::Override(_) | Source::BuiltIn(_) | Source::Upgrade => Path::new(""),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &*self.source {
            Source::File(path) => write!(f, "{}, line {}", path.display(), self.line),
            Source::Override(text) => f.write_str(text),
            Source::BuiltIn(name) => write!(f, "built-in {name}, line {}", self.line),
            Source::Upgrade => f.write_str("the stored spec"),
        }
    }
}

/// Scalars stay text until the key they belong to says what type they have.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    /// Nothing was written. Unlike `null` this is a mistake, often an unset shell variable.
    Blank,
    Null,
    Text(Arc<str>),
    List(Vec<Node>),
    Map(Vec<(Arc<str>, Node)>),
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub value: Value,
    pub origin: Origin,
    /// A top-level value that holds an anchor in use. Its key may be one the spec doesn't know.
    pub is_template: bool,
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    pub fn new(value: Value, origin: Origin) -> Self {
        Self { value, origin, is_template: false }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn entries(&self) -> &[(Arc<str>, Node)] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    /// The value under `key`, unless it is absent or `null`.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let (_, node) = self.entries().iter().find(|(name, _)| &**name == key)?;
        (node.value != Value::Null).then_some(node)
    }

    pub fn remove(&mut self, key: &str) -> Option<Node> {
        let Value::Map(entries) = &mut self.value else { return None };
        let position = entries.iter().position(|(name, _)| &**name == key)?;
        Some(entries.remove(position).1)
    }

    /// Sets `key`, first turning this node into a map if it is none.
    pub fn insert(&mut self, key: &str, node: Node) {
        self.remove(key);
        match &mut self.value {
            Value::Map(entries) => entries.push((key.into(), node)),
            other => *other = Value::Map(vec![(key.into(), node)]),
        }
    }

    /// A map that holds this node under `key`.
    pub fn under(self, key: &str) -> Node {
        let origin = self.origin.clone();
        Node::new(Value::Map(vec![(key.into(), self)]), origin)
    }

    /// Splits `NAME` or `{name: NAME, ...}` into the name and the other options.
    pub fn split_name(&self) -> Option<(&Node, Node)> {
        if self.text().is_some() {
            return Some((self, Node::new(Value::Map(Vec::new()), self.origin.clone())));
        }
        let name = self.get("name")?;
        let mut options = self.clone();
        options.remove("name");
        Some((name, options))
    }

    /// How an error message refers to this value.
    pub fn describe(&self) -> String {
        match &self.value {
            Value::Blank | Value::Null => "nothing".into(),
            Value::Text(text) => crate::io::message::quote(text),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a map".into(),
        }
    }
}
