//! Choosing weights by their names.

use anyhow::{Result, bail};
use glob::Pattern;

use crate::io::message::{quote, some_of};
use crate::yaml::names;

/// Wildcards over PyTorch's dotted names. One that matches a module chooses all that is in it. One
/// that starts with `!` takes names back out, and the last that matches decides.
#[derive(Default)]
pub(crate) struct Patterns(Vec<Choice>);

struct Choice {
    pattern: Pattern,
    is_excluded: bool,
}

impl Choice {
    fn matches(&self, name: &str) -> bool {
        modules_and_itself(name).any(|name| self.pattern.matches(name))
    }
}

/// `a`, `a.b` and `a.b.c` for `a.b.c`.
fn modules_and_itself(name: &str) -> impl Iterator<Item = &str> {
    name.match_indices('.').map(|(dot, _)| &name[..dot]).chain([name])
}

impl Patterns {
    /// Each must match one of the `names`.
    pub fn new(written: &[String], names: &[String]) -> Result<Self> {
        let choice = |written: &String| {
            let (text, is_excluded) =
                written.strip_prefix('!').map_or((&written[..], false), |rest| (rest, true));
            // A module is often written as the prefix of its names.
            let pattern = Pattern::new(text.trim_end_matches('.'));
            let choice = pattern.ok().map(|pattern| Choice { pattern, is_excluded });
            match choice.filter(|choice| names.iter().any(|name| choice.matches(name))) {
                Some(choice) => Ok(choice),
                None => bail!("{} matches no weight. {}", quote(written), hint(text, names)),
            }
        };
        written.iter().map(choice).collect::<Result<_>>().map(Self)
    }

    pub fn choose(&self, name: &str) -> bool {
        // If the first only excludes, all the rest is meant.
        let by_default = self.0.first().is_some_and(|first| first.is_excluded);
        let last = self.0.iter().rfind(|choice| choice.matches(name));
        last.map_or(by_default, |choice| !choice.is_excluded)
    }
}

fn hint(typed: &str, names: &[String]) -> String {
    let all = Vec::from_iter(names.iter().flat_map(|name| modules_and_itself(name)));
    let nearest = names::nearest(typed, &all).map(|name| format!("Did you mean `{name}`? "));
    let mut outermost = Vec::new();
    for module in all.iter().filter(|name| !name.contains('.')).map(|name| quote(name)) {
        if !outermost.contains(&module) {
            outermost.push(module);
        }
    }
    format!("{}The names start with {}", nearest.unwrap_or_default(), some_of(&outermost, 12))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_refused;

    const NAMES: [&str; 5] =
        ["conv1.weight", "layer1.0.bn1.bias", "layer10.weight", "fc.weight", "fc.bias"];

    fn chosen(written: &str) -> Result<String> {
        let written = Vec::from_iter(written.split(' ').map(String::from));
        let patterns = Patterns::new(&written, &NAMES.map(String::from))?;
        Ok(NAMES.iter().map(|name| if patterns.choose(name) { 'x' } else { '-' }).collect())
    }

    #[test]
    fn a_pattern_takes_whole_modules_and_the_last_match_decides() {
        for (written, wanted) in [
            ("layer1", "-x---"),
            ("layer1.", "-x---"),
            ("layer*", "-xx--"),
            ("*.bias conv?", "xx--x"),
            ("*bn[12]", "-x---"),
            ("!fc", "xxx--"),
            ("* !fc fc.bias", "xxx-x"),
        ] {
            assert_eq!(chosen(written).unwrap(), wanted, "{written}");
        }
        assert_refused(chosen("fc lyer10"), &["`lyer10`", "Did you mean `layer10`?", "`conv1`"]);
        assert_refused(chosen("layer[1"), &["matches no weight"]);
    }
}
