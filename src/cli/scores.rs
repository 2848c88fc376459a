//! Scores as people and scripts read them.

use serde_json::{Map, Value as Json};

use crate::inference::Scores;
use crate::io::console::{percent, short};
use crate::io::message::columns;
use crate::quality::key_for;

/// The scores that there are, by their keys in `summary.json`.
pub(super) fn line<'a>(scores: impl IntoIterator<Item = (&'a str, Option<f64>)>) -> String {
    let shown = scores.into_iter().filter_map(|(key, value)| {
        let value = match key {
            "samples" => value?.to_string(),
            _ if key.ends_with("accuracy") => percent(value?),
            _ => short(value?),
        };
        let name = match key {
            "auc" | "mae" => key.to_uppercase(),
            "r2" => "R²".into(),
            _ => key.replace('_', " "),
        };
        Some(format!("{name} {value}"))
    });
    Vec::from_iter(shown).join(", ")
}

/// A line of them all, and then more on the last split.
pub(super) fn as_text(Scores { plain, qualities }: &Scores) -> String {
    let mut text = line(plain.iter().map(|(key, value)| (key.as_str(), Some(*value)))) + "\n";
    if let Some((split, quality)) = qualities.last() {
        text += &format!("score: {}\n", quality.comparison(split));
        if !quality.others.is_empty() {
            text += &(line(quality.others.iter().map(|&(key, value)| (key, Some(value)))) + "\n");
        }
        let tables = quality.by_class.iter().flat_map(|by_class| by_class.tables());
        text.extend(tables.map(|cells| format!("\n{}", columns(&cells))));
    }
    text
}

pub(super) fn as_json(Scores { plain, qualities }: &Scores) -> serde_json::Result<String> {
    let mut all = Map::from_iter(plain.iter().map(|(key, value)| (key.clone(), (*value).into())));
    for (split, quality) in qualities {
        all.extend(quality.fields(split));
        if let Json::Object(tables) = serde_json::to_value(&quality.by_class)? {
            all.extend(tables.into_iter().map(|(key, table)| (key_for(split, &key), table)));
        }
    }
    Ok(format!("{}\n", Json::Object(all)))
}
