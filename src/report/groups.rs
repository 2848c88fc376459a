//! Gathers runs that differ only in their seed, and names each group by what sets it apart.

use std::cmp::Ordering;

use serde_json::Value as Json;

use super::runs::Run;
use crate::yaml::plain;

/// Keys that don't change the experiment. They part only runs that would share a seed.
const INCIDENTAL: [&str; 6] =
    ["log", "checkpoint", "device", "threads", "micro_batch", "data.root"];
const RULE: &str = "rule.name";

pub(super) struct Group {
    pub label: String,
    /// The keys and values in the label.
    pub settings: Vec<(String, Json)>,
    pub runs: Vec<Run>,
}

pub(super) fn of(runs: Vec<Run>) -> Vec<Group> {
    let compares_rules = count_values(&runs, &[RULE]) > 1;
    let mut groups = Vec::new();
    divide(runs, Vec::new(), &mut groups);
    // An earlier key may have parted the rules by chance, as when only AdamW has weight decay.
    for group in groups.iter_mut().filter(|_| compares_rules) {
        if group.settings.iter().all(|(key, _)| key != RULE && key != "name") {
            group.label = format!("{} {}", plain(group.runs[0].setting(RULE)), group.label);
        }
    }
    groups
}

/// Parts `runs` by the first key they differ in, and so on within each part. A key that merely
/// follows from an earlier one, as a rule's options do from its name, stays out of the labels.
fn divide(mut runs: Vec<Run>, settings: Vec<(String, Json)>, groups: &mut Vec<Group>) {
    let differing = differing_keys(&runs);
    let shares_a_seed = count_values(&runs, &["seed"]) < runs.len();
    let Some(key) = differing.iter().find(|key| shares_a_seed || !is_incidental(key)) else {
        if !shares_a_seed {
            return groups.push(Group { label: label(&settings, &runs[0]), settings, runs });
        }
        for run in runs {
            let folder = ("name".into(), run.folder.display().to_string().into());
            divide(vec![run], [&settings[..], &[folder]].concat(), groups);
        }
        return;
    };
    // Options that change together, such as γ and α, are all shown.
    let parts = count_values(&runs, &[key]);
    let goes_along = |other: &&String| {
        let is_sibling =
            section(other).is_some() && section(other) == section(key) && !is_name(key);
        *other == key || (is_sibling && count_values(&runs, &[key, other]) == parts)
    };
    let shown = Vec::from_iter(differing.iter().filter(goes_along));

    runs.sort_by(|a, b| order(a.setting(key), b.setting(key)));
    while let Some(first) = runs.first() {
        let added = shown.iter().map(|key| (key.to_string(), first.setting(key).clone()));
        let settings = settings.iter().cloned().chain(added).collect();
        let length = runs.iter().take_while(|run| run.setting(key) == first.setting(key)).count();
        divide(runs.drain(..length).collect(), settings, groups);
    }
}

/// The setting of the task first, then the rule, then the limits.
fn differing_keys(runs: &[Run]) -> Vec<String> {
    let mut keys: Vec<String> = Vec::new();
    for (key, _) in runs.iter().flat_map(|run| &run.settings) {
        if key != "seed" && !keys.contains(key) {
            keys.push(key.clone());
        }
    }
    keys.retain(|key| runs.iter().any(|run| run.setting(key) != runs[0].setting(key)));
    keys.sort_by_key(|key| {
        (is_incidental(key), key.starts_with("stop."), key.starts_with("rule."))
    });
    keys
}

fn count_values(runs: &[Run], keys: &[&str]) -> usize {
    let values = |run: &Run| Vec::from_iter(keys.iter().map(|key| run.setting(key).to_string()));
    std::collections::HashSet::<_>::from_iter(runs.iter().map(values)).len()
}

fn is_incidental(key: &str) -> bool {
    INCIDENTAL.contains(&key) || section(key).is_some_and(|section| INCIDENTAL.contains(&section))
}

fn section(key: &str) -> Option<&str> {
    key.split_once('.').map(|(section, _)| section)
}

fn is_name(key: &str) -> bool {
    key == "name" || key.ends_with(".name")
}

fn order(a: &Json, b: &Json) -> Ordering {
    let number = |value: &Json| value.as_f64().unwrap_or(f64::INFINITY);
    number(a).total_cmp(&number(b)).then_with(|| a.to_string().cmp(&b.to_string()))
}

fn label(settings: &[(String, Json)], run: &Run) -> String {
    let word = |(key, value): &(String, Json)| match (plain(value), key.rsplit_once('.')) {
        (value, _) if is_name(key) => value,
        (value, Some(("data", "path" | "test_path" | "root"))) => {
            value.rsplit(['/', '\\']).next().unwrap_or_default().into()
        }
        (value, Some(("rule" | "problem" | "data", option))) => format!("{option}={value}"),
        (value, _) => format!("{key}={value}"),
    };
    let set = settings.iter().filter(|(_, value)| !value.is_null() || settings.len() == 1);
    let name = settings.is_empty().then(|| ("name".into(), run.setting("name").clone()));
    let added = step_size(run).filter(|(key, _)| settings.iter().all(|(shown, _)| shown != key));
    Vec::from_iter(set.cloned().chain(name).chain(added).map(|setting| word(&setting))).join(" ")
}

/// The step size that the rule was given, if it takes one, and its schedule. A baseline's curve
/// means nothing without them.
fn step_size(run: &Run) -> impl Iterator<Item = (String, Json)> {
    let [size, schedule] = ["rule.step_size", "rule.schedule.name"];
    // 1/L has too many digits.
    let rounded =
        run.setting(size).as_f64().and_then(|size| format!("{size:.3e}").parse::<f64>().ok());
    let decay = run.setting(schedule).as_str().filter(|&name| name != "constant");
    let both = [(size, rounded.map(Json::from)), (schedule, decay.map(Json::from))];
    both.into_iter().filter_map(|(key, value)| Some((key.into(), value?)))
}
