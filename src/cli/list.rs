//! `train list`. Options and defaults come from the same structs that the parser fills.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use schemars::JsonSchema;
use serde_json::Value as Json;

use crate::data::DataSpec;
use crate::io::failure::blame_input;
use crate::model::catalogue::{AUTO, BUILT_IN, files_in};
use crate::problem::ProblemSpec;
use crate::rule::{Batches, Registry, Rule};
use crate::spec::{Spec, schema};
use crate::yaml::{names, plain, schema_of, shipped};

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Category {
    Rules,
    Models,
    Problems,
    Data,
    Configs,
    Keys,
}

struct Entry {
    name: String,
    summary: String,
    details: Vec<String>,
}

pub(super) fn describe(
    category: Option<Category>,
    name: Option<&str>,
    registry: &Registry,
) -> Result<String> {
    let Some(category) = category else {
        let names = |category: &Category| {
            let title = category.to_possible_value().unwrap_or_default();
            let names =
                Vec::from_iter(entries(*category, registry).into_iter().map(|entry| entry.name));
            format!("{}: {}\n\n", title.get_name(), names.join(", "))
        };
        let overview: String = Category::value_variants().iter().map(names).collect();
        return Ok(overview
            + "For options and defaults, name one: train list rules, or train list rules adgd\n");
    };
    let show = |Entry { name, summary, details }| {
        let lines: String = details.iter().map(|line| format!("    {line}\n")).collect();
        format!("{name}: {summary}\n{lines}{}", if details.is_empty() { "" } else { "\n" })
    };
    let mut entries = entries(category, registry);
    if let Some(name) = name {
        let valid = Vec::from_iter(entries.iter().map(|entry| entry.name.as_str()));
        let index = names::find("name", name, &valid).map_err(|text| blame_input(anyhow!(text)))?;
        entries = vec![entries.swap_remove(index)];
    }
    Ok(entries.into_iter().map(show).collect())
}

fn entries(category: Category, registry: &Registry) -> Vec<Entry> {
    match category {
        Category::Rules => registry.rules().iter().map(rule_entry).collect(),
        Category::Problems => variants::<ProblemSpec>(),
        Category::Data => variants::<DataSpec>(),
        Category::Keys => keys(),
        Category::Configs => {
            let sweeps = files(Path::new("configs/sweeps")).into_iter();
            let sweeps =
                sweeps.map(|entry| Entry { name: format!("sweeps/{}", entry.name), ..entry });
            let built_in = shipped::ALL.iter().filter(|config| !config.name.starts_with("shared/"));
            let own = files(Path::new("configs")).into_iter().chain(sweeps).collect();
            joined(own, built_in.map(|config| (config.name, config.text)))
        }
        Category::Models => {
            let auto = (AUTO, "# The default: picks a network, and how to train it, by the data.");
            joined(files(Path::new("models")), [auto].into_iter().chain(BUILT_IN))
        }
    }
}

/// The working directory's files, then the built-in ones that they don't hide.
fn joined<'a>(
    mut entries: Vec<Entry>,
    built_in: impl Iterator<Item = (&'a str, &'a str)>,
) -> Vec<Entry> {
    for (name, text) in built_in {
        if entries.iter().all(|entry| entry.name != name) {
            entries.push(file_entry(name.into(), text));
        }
    }
    entries
}

fn rule_entry(rule: &Rule) -> Entry {
    let schema = (rule.schema)().to_value();
    let mut details = vec![match rule.batches {
        Batches::Any => "runs on: the full batch or mini-batches".to_string(),
        Batches::Full => "runs on: the full batch only".into(),
        Batches::Own => "runs on: batches of its own choosing, whatever batch_size says".into(),
    }];
    details.extend(rule.handles_penalty.then(|| "handles: penalties and constraints".into()));
    details.extend(rule.needs_f_star.then(|| "needs: f_star".into()));
    details.extend(options(&schema, ""));
    Entry { name: rule.name.into(), summary: rule.summary.into(), details }
}

/// The spec's own. Those of a section follow its line.
fn keys() -> Vec<Entry> {
    let spec = schema_of::<Spec>().to_value();
    let entry = |(name, key): (&String, &Json)| Entry {
        name: name.clone(),
        summary: description(key),
        details: options(if key["items"].is_object() { &key["items"] } else { key }, ""),
    };
    spec["properties"].as_object().into_iter().flatten().map(entry).collect()
}

fn variants<T: JsonSchema>() -> Vec<Entry> {
    let entry = |(name, summary, content): (String, Json, Json)| Entry {
        name,
        summary: plain(&summary),
        details: options(&content, ""),
    };
    schema::variants(schema_of::<T>().as_value()).into_iter().map(entry).collect()
}

/// A line for each key of an object's schema, and for the keys of objects within it.
fn options(schema: &Json, prefix: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for (key, property) in schema["properties"].as_object().into_iter().flatten() {
        if property["properties"].is_object() {
            lines.extend(options(property, &format!("{prefix}{key}.")));
            continue;
        }
        let is_required =
            schema["required"].as_array().is_some_and(|keys| keys.contains(&key.as_str().into()));
        let default = match &property["default"] {
            _ if is_required => "(required)".into(),
            Json::Null => "(unset)".into(),
            value => plain(value),
        };
        let choices = property["enum"]
            .as_array()
            .filter(|choices| !choices.contains(&Json::Null))
            .map(|choices| format!(": {}", Vec::from_iter(choices.iter().map(plain)).join(" | ")));
        let (setting, choices) = (format!("{prefix}{key}: {default}"), choices.unwrap_or_default());
        lines.push(format!("{setting:<31} {}{choices}", description(property)));
    }
    lines
}

fn description(schema: &Json) -> String {
    schema["description"].as_str().unwrap_or_default().replace('\n', " ")
}

fn files(folder: &Path) -> Vec<Entry> {
    let read = |(name, path)| file_entry(name, &std::fs::read_to_string(path).unwrap_or_default());
    files_in(folder).into_iter().map(read).collect()
}

/// A YAML file's summary is the comment on its first line.
fn file_entry(name: String, text: &str) -> Entry {
    let comment = text.lines().next().and_then(|line| line.strip_prefix('#'));
    Entry { name, summary: comment.unwrap_or_default().trim().into(), details: Vec::new() }
}
