//! What makes two specs the same run.

use serde_json::{Value as Json, json};

/// Keys that a resumed run may change. The data's files are compared by content instead.
const FREE_KEYS: [&str; 8] =
    ["name", "stop", "log", "checkpoint", "device", "threads", "kernels", "micro_batch"];
const DATA_PATH_KEYS: [&str; 5] = ["root", "path", "test_path", "labels", "cache"];

/// `spec` without the keys that a resumed run may change.
pub(crate) fn fixed_keys(spec: &Json) -> Json {
    let mut spec = spec.clone();
    if let Some(keys) = spec.as_object_mut() {
        keys.retain(|key, _| !FREE_KEYS.contains(&key.as_str()));
        // These are defaults, which runs record only if their spec spells them out.
        let defaults = json!({"precision": "f32", "keep": "last", "linear_start": false, "bins": 0, "ensemble": 1});
        keys.retain(|key, value| defaults.get(key) != Some(value));
    }
    if let Some(keys) = spec.get_mut("data").and_then(Json::as_object_mut) {
        keys.retain(|key, _| !DATA_PATH_KEYS.contains(&key.as_str()));
    }
    spec
}

/// Says which key is the first to differ between `then` and `now`. A key that only `now` has is an
/// option that a later version added, and is the same so long as it is unset.
pub(crate) fn change(then: &Json, now: &Json) -> Option<String> {
    change_under("", then, now)
}

fn change_under(key: &str, then: &Json, now: &Json) -> Option<String> {
    let inner = |name: &str| if key.is_empty() { name.into() } else { format!("{key}.{name}") };
    match (then, now) {
        _ if then == now => None,
        (Json::Object(old), Json::Object(new)) => {
            let mut names = old.keys().chain(new.keys().filter(|name| !old.contains_key(*name)));
            names.find_map(|name| change_under(&inner(name), &then[name], &now[name]))
        }
        (Json::Array(old), Json::Array(new)) if old.len() == new.len() => {
            (0..old.len()).find_map(|i| change_under(&inner(&i.to_string()), &old[i], &new[i]))
        }
        (Json::Array(_) | Json::Object(_), _) => Some(format!("`{key}` has changed")),
        _ => Some(format!("`{key}` has changed from {then} to {now}")),
    }
}
