//! Builds a [`Node`] tree from YAML text: anchors, merge keys, tabs, and the limits on each.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::node::{Node, Origin, Source, Value};
use crate::io::message::quote;
use crate::io::text;

const MAX_BYTES: u64 = 1 << 20;
pub(super) const MAX_DEPTH: usize = 32;
/// Counted with aliases expanded.
const MAX_VALUES: usize = 100_000;

pub(crate) fn read(path: &Path) -> Result<Node> {
    parse(&text::read_small(path, MAX_BYTES)?, &Origin::new(Source::File(path.into())))
}

pub(crate) fn parse(text: &str, origin: &Origin) -> Result<Node> {
    // No-break spaces come with text that is pasted from a web page.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ");
    let Some(first_tab) = text.lines().position(|line| indentation(line).contains('\t')) else {
        return Builder::build(&text.replace('\t', " "), origin);
    };
    // YAML forbids tabs here. They are harmless if every usual tab width reads the same.
    let readings = [2, 4, 8].map(|width| Builder::build(&expand_tabs(&text, width), origin));
    let trees: Vec<&Node> = readings.iter().flatten().collect();
    ensure!(
        trees.windows(2).all(|pair| pair[0] == pair[1]),
        "{}: tabs and spaces are mixed, so the nesting depends on a tab's width. Indent with \
         spaces only",
        origin.at(first_tab + 1)
    );
    let [narrow, usual, wide] = readings;
    narrow.or(wide).or(usual)
}

fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}

fn expand_tabs(text: &str, width: usize) -> String {
    let expand = |line: &str| {
        let indent = indentation(line);
        let columns = indent.chars().fold(0, |column, character| match character {
            '\t' => (column / width + 1) * width,
            _ => column + 1,
        });
        " ".repeat(columns) + &line[indent.len()..].replace('\t', " ") + "\n"
    };
    text.lines().map(expand).collect()
}

struct Builder<'a> {
    parser: Parser<'a, StrInput<'a>>,
    origin: &'a Origin,
    anchors: HashMap<usize, Node>,
    /// For each anchor, the top-level key it was defined under.
    anchor_homes: HashMap<usize, Arc<str>>,
    top_key: Arc<str>,
    templates: HashSet<Arc<str>>,
    values: usize,
}

impl<'a> Builder<'a> {
    fn build(text: &'a str, origin: &'a Origin) -> Result<Node> {
        if let Some(line) = text.lines().position(|line| line.contains('\0')) {
            bail!("{}: this is not text. Save the file as UTF-8", origin.at(line + 1));
        }
        let mut builder = Self {
            parser: Parser::new_from_str(text),
            origin,
            anchors: HashMap::new(),
            anchor_homes: HashMap::new(),
            top_key: "".into(),
            templates: HashSet::new(),
            values: 0,
        };
        let mut root = Node::new(Value::Blank, origin.clone());
        loop {
            match builder.next()? {
                (Event::StreamEnd, _) => break,
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, origin) => {
                    let document = builder.node(event, origin, 0)?;
                    if document.value != Value::Blank {
                        ensure!(
                            root.value == Value::Blank,
                            "{}: a second YAML document starts here. Keep one to a file",
                            document.origin
                        );
                        root = document;
                    }
                }
            }
        }
        if let Value::Map(entries) = &mut root.value {
            for (key, node) in entries {
                node.is_template = builder.templates.contains(key);
            }
        }
        Ok(root)
    }

    fn next(&mut self) -> Result<(Event<'a>, Origin)> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, self.origin.at(span.start.line()))),
            Some(Err(error)) if error.info().contains("unknown anchor") => Err(anyhow!(
                "{}: not valid YAML: an unknown anchor. If the `*` is part of a text, put that in quotes",
                self.origin.at(error.marker().line())
            )),
            Some(Err(error)) => Err(anyhow!(
                "{}: not valid YAML: {}. Check the indentation, brackets and quotes there",
                self.origin.at(error.marker().line()),
                error.info()
            )),
            None => Ok((Event::StreamEnd, self.origin.clone())),
        }
    }

    fn node(&mut self, event: Event<'a>, origin: Origin, depth: usize) -> Result<Node> {
        self.charge(1, depth, &origin)?;
        let (value, anchor) = match event {
            Event::Alias(anchor) => return self.copy_of(anchor, &origin, depth),
            Event::Scalar(text, ScalarStyle::Plain, _, Some(tag))
                if text.is_empty() && tag.handle == "!" =>
            {
                bail!(
                    "{origin}: YAML takes `!{0}` for a tag. Write it in quotes, as \"!{0}\"",
                    tag.suffix
                )
            }
            Event::Scalar(text, style, anchor, _) => (scalar(&text, style), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth)?, anchor),
            _ => bail!("{origin}: not valid YAML: a value is missing"),
        };
        let node = Node::new(value, origin);
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
            self.anchor_homes.insert(anchor, self.top_key.clone());
        }
        Ok(node)
    }

    fn charge(&mut self, values: usize, depth: usize, origin: &Origin) -> Result<()> {
        self.values += values;
        ensure!(depth <= MAX_DEPTH, "{origin}: nested deeper than the limit of {MAX_DEPTH} levels");
        ensure!(
            self.values <= MAX_VALUES,
            "{origin}: with its aliases expanded, the file is over the limit of {MAX_VALUES} values"
        );
        Ok(())
    }

    fn copy_of(&mut self, anchor: usize, origin: &Origin, depth: usize) -> Result<Node> {
        let Some((values, height)) = self.anchors.get(&anchor).map(measure) else {
            bail!("{origin}: this alias is inside the value it refers to. Move it out");
        };
        self.charge(values, depth + height, origin)?;
        self.templates.insert(self.anchor_homes[&anchor].clone());
        Ok(self.anchors[&anchor].clone())
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, origin) => items.push(self.node(event, origin, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut lines = HashMap::new();
        loop {
            let (key, origin): (Arc<str>, _) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), origin) => (key.trim().into(), origin),
                (_, origin) => bail!("{origin}: a key must be a plain word"),
            };
            if depth == 0 {
                self.top_key = key.clone();
            }
            let (event, value_origin) = self.next()?;
            let mut node = self.node(event, value_origin, depth + 1)?;
            node.origin = origin.clone();
            if &*key == "<<" {
                merged.extend(merge_sources(node)?);
            } else if let Some(first) = lines.insert(key.clone(), origin.line) {
                let key = quote(&key);
                bail!("{origin}: duplicate key {key}, first given on line {first}. Keep one");
            } else {
                entries.push((key, node));
            }
        }
        // Keys written out win over merged ones, and earlier merged maps over later ones.
        for (key, node) in merged {
            if lines.insert(key.clone(), node.origin.line).is_none() {
                entries.push((key, node));
            }
        }
        Ok(Value::Map(entries))
    }
}

fn scalar(text: &str, style: ScalarStyle) -> Value {
    match (style, text) {
        (ScalarStyle::Plain, "") => Value::Blank,
        (ScalarStyle::Plain, "~" | "null" | "Null" | "NULL") => Value::Null,
        _ => Value::Text(text.into()),
    }
}

fn merge_sources(node: Node) -> Result<Vec<(Arc<str>, Node)>> {
    match node.value {
        Value::Map(entries) => Ok(entries),
        Value::List(items) => {
            Ok(items.into_iter().map(merge_sources).collect::<Result<Vec<_>>>()?.concat())
        }
        _ => bail!("{}: `<<` takes a map, as in `<<: *defaults`", node.origin),
    }
}

/// How many values a tree holds, and how many levels lie below its root.
fn measure(node: &Node) -> (usize, usize) {
    let add = |(values, height): (usize, usize), child: &Node| {
        let (child_values, child_height) = measure(child);
        (values + child_values, height.max(child_height + 1))
    };
    match &node.value {
        Value::List(items) => items.iter().fold((1, 0), add),
        Value::Map(entries) => entries.iter().map(|(_, child)| child).fold((1, 0), add),
        _ => (1, 0),
    }
}
