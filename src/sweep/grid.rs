//! The points of a sweep, from a spec's `sweep:` section and from `--grid`.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use crate::yaml::node::{Node, Origin, Source, Value};
use crate::yaml::number::positive;
use crate::yaml::{self, Change, Override, Section, de};

const MAX_RUNS: u64 = 100_000;

/// One `--grid key=v1,v2`.
pub(crate) type GridArgument = Override;

#[derive(Default, Deserialize)]
#[serde(default)]
struct SweepSection {
    #[serde(deserialize_with = "positive")]
    seeds: Option<u64>,
    /// Read from the tree, since its keys are the user's. Listed so that it is a known key.
    #[serde(rename = "grid")]
    _grid: Option<Section>,
}

/// One value of one key, or one named set of changes.
pub(super) struct Case {
    pub label: String,
    pub changes: Vec<Change>,
}

struct Axis {
    key: String,
    cases: Vec<Case>,
}

pub(super) struct Grid {
    axes: Vec<Axis>,
    seeds: Seeds,
}

enum Seeds {
    /// So many, counting up from the spec's.
    Count(u64),
    Listed(Vec<u64>),
}

impl Grid {
    pub fn new(
        section: Option<Node>,
        arguments: &[GridArgument],
        seeds: Option<u64>,
    ) -> Result<Self> {
        let read: SweepSection = section
            .as_ref()
            .map_or_else(|| Ok(Default::default()), |node| de::read(node, "sweep"))?;
        let mut written = written_values(section.as_ref(), arguments)?;
        let listed =
            written.iter().position(|(key, _)| key == "seed").map(|at| written.remove(at).1);
        let seeds = match (listed, seeds) {
            (Some(node), Some(_)) => bail!("{}: --seeds sets the seeds too. Keep one", node.origin),
            (Some(node), None) => {
                // For its checks alone: no seeds, or one listed twice.
                Axis::new("seed".into(), &node)?;
                Seeds::Listed(de::read(&node, "seed")?)
            }
            (None, count) => Seeds::Count(count.or(read.seeds).unwrap_or(1)),
        };
        let axes = written.into_iter().map(|(key, node)| Axis::new(key, &node));
        let grid = Self { axes: axes.collect::<Result<_>>()?, seeds };
        let repeats = match &grid.seeds {
            Seeds::Count(count) => *count,
            Seeds::Listed(seeds) => seeds.len() as u64,
        };
        let sizes = grid.axes.iter().map(|axis| axis.cases.len() as u64);
        let runs = sizes.fold(repeats, u64::saturating_mul);
        ensure!(
            runs <= MAX_RUNS,
            "the sweep is over the limit of {MAX_RUNS} runs. Use fewer values or seeds"
        );
        Ok(grid)
    }

    pub fn keys(&self) -> Vec<String> {
        self.axes.iter().map(|axis| axis.key.clone()).collect()
    }

    /// Every choice of one case from each axis.
    pub fn points(&self) -> Vec<Vec<&Case>> {
        let mut points = vec![Vec::new()];
        for axis in &self.axes {
            let extend =
                |point: Vec<_>| axis.cases.iter().map(move |case| [&point[..], &[case]].concat());
            points = points.into_iter().flat_map(extend).collect();
        }
        points
    }

    pub fn seeds(&self, first: u64) -> Vec<u64> {
        match &self.seeds {
            Seeds::Count(count) => (0..*count).map(|index| first.wrapping_add(index)).collect(),
            Seeds::Listed(seeds) => seeds.clone(),
        }
    }
}

/// Each key with its values as written. An argument replaces the section's for the same key.
fn written_values(
    section: Option<&Node>,
    arguments: &[GridArgument],
) -> Result<Vec<(String, Node)>> {
    let mut written = Vec::new();
    if let Some(grid) = section.and_then(|node| node.get("grid")) {
        let message = "expected keys with lists of values, as in {rule.gamma: [1, 0.1]}";
        ensure!(!grid.entries().is_empty(), de::Error::at(grid, "sweep.grid", message));
        written.extend(grid.entries().iter().map(|(key, node)| (key.to_string(), node.clone())));
    }
    for (index, Override { key, value }) in arguments.iter().enumerate() {
        let origin = Origin::new(Source::Override(format!("--grid {key}={value}")));
        let is_repeat = arguments[..index].iter().any(|earlier| earlier.key == *key);
        ensure!(!is_repeat, "{origin}: `{key}` already has a --grid. List its values in one");
        // `[1,2]` is the list itself, but `[1,2],[3,4]` is two values.
        let is_bracketed = value.starts_with('[') && !value.contains("],");
        let list = if is_bracketed { value.clone() } else { format!("[{value}]") };
        written.retain(|(other, _)| other != key);
        written.push((key.clone(), yaml::parse(&list, &origin)?));
    }
    Ok(written)
}

impl Axis {
    fn new(key: String, node: &Node) -> Result<Self> {
        let refuse = |at: &Node, message: String| de::Error::at(at, &key, message);
        let change = |key: &str, node: &Node| Change { key: key.into(), value: node.clone() };
        let mut cases = Vec::new();
        match &node.value {
            Value::List(values) => {
                let case = |value| Case { label: label(value), changes: vec![change(&key, value)] };
                cases.extend(values.iter().map(case));
            }
            Value::Map(named) => {
                for (name, case) in named {
                    let message =
                        format!("expected the keys that `{name}` sets, as in {{rule: adam}}");
                    ensure!(matches!(case.value, Value::Map(_)), refuse(case, message));
                    let changes = case.entries().iter().map(|(key, value)| change(key, value));
                    cases.push(Case { label: name.to_string(), changes: changes.collect() });
                }
            }
            _ => {}
        }
        ensure!(!cases.is_empty(), refuse(node, "expected a list of values to try".into()));
        let mut labels = HashSet::new();
        if let Some(case) = cases.iter().find(|case| !labels.insert(&case.label)) {
            bail!(refuse(node, format!("`{}` is listed twice. Keep one", case.label)));
        }
        Ok(Self { key, cases })
    }
}

/// A value on one line: `{name: sgd, lr: 0.1}` is `sgd lr=0.1`.
fn label(node: &Node) -> String {
    let words = match &node.value {
        Value::Blank | Value::Null => vec!["null".into()],
        Value::Text(text) => vec![text.to_string()],
        Value::List(items) => items.iter().map(label).collect(),
        Value::Map(entries) => {
            let options = entries.iter().filter(|(key, _)| &**key != "name");
            let options = options.map(|(key, value)| format!("{key}={}", label(value)));
            node.get("name").map(label).into_iter().chain(options).collect()
        }
    };
    words.join(" ")
}
