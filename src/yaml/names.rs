//! Matching names as people type them, and suggesting the nearest valid one.

use crate::io::message::quote;

/// Case and punctuation don't count: `ResNet-18` is `resnet18`.
pub(crate) fn same(left: &str, right: &str) -> bool {
    fold(left) == fold(right)
}

fn fold(name: &str) -> String {
    name.chars().filter(|c| !"-_ ".contains(*c)).flat_map(char::to_lowercase).collect()
}

/// The position of `typed` in `valid`, or the message that says there is no such `kind` of thing.
pub(crate) fn find(kind: &str, typed: &str, valid: &[&str]) -> Result<usize, String> {
    valid.iter().position(|name| same(name, typed)).ok_or_else(|| unknown(kind, typed, valid))
}

pub(crate) fn unknown(kind: &str, typed: &str, valid: &[&str]) -> String {
    let complaint = format!("unknown {kind} {}", quote(typed));
    if valid.is_empty() {
        return format!("{complaint}. None is taken here: remove it");
    }
    let hint = nearest(typed, valid).map(|name| format!(" Did you mean `{name}`?"));
    format!("{complaint}.{} Valid here: {}", hint.unwrap_or_default(), valid.join(", "))
}

pub(crate) fn nearest<'a>(typed: &str, valid: &[&'a str]) -> Option<&'a str> {
    let typed: String = fold(typed).chars().take(64).collect();
    let likeness = |name: &str| {
        let name = fold(name);
        let edits = strsim::normalized_damerau_levenshtein(&typed, &name);
        (edits + strsim::jaro_winkler(&typed, &name)) / 2.0
    };
    let scored = valid.iter().rev().map(|name| (likeness(name), *name));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > 0.5).map(|best| best.1)
}
