//! Ratings in MovieLens's forms: `user, item, rating` and any further fields, separated by tabs,
//! `::`, commas, semicolons or spaces, with or without a header.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::input;
use crate::data::Table;
use crate::io::message::quote;
use crate::yaml::number::{parse_count, parse_real};

struct Rating {
    user: u64,
    item: u64,
    value: f64,
    line: usize,
}

/// How the file's first row says to read the rest.
struct Layout {
    /// `None` is any run of spaces.
    separator: Option<&'static str>,
    /// The fields that hold the user, the item and the rating.
    positions: [usize; 3],
    fields: usize,
}

/// A row for each user and a column for each item, both in the order of their ids. Ids that never
/// occur get none.
pub(crate) fn load(path: &Path) -> Result<Table> {
    let mut ratings = read(path)?;
    ensure!(!ratings.is_empty(), "{} has no ratings. Is it the right file?", path.display());
    ratings.sort_unstable_by_key(|rating| (rating.user, rating.item, rating.line));
    let is_repeat = |pair: &&[Rating]| (pair[0].user, pair[0].item) == (pair[1].user, pair[1].item);
    if let Some([first, Rating { user, item, line, .. }]) = ratings.windows(2).find(is_repeat) {
        bail!(
            "{}, line {line}: user {user} already rated item {item} on line {}. Keep one",
            path.display(),
            first.line
        );
    }
    let mut items = Vec::from_iter(ratings.iter().map(|rating| rating.item));
    items.sort_unstable();
    items.dedup();
    let mut table = Table::empty(path);
    for own in ratings.chunk_by(|a, b| a.user == b.user) {
        let entry = |rating: &Rating| (items.partition_point(|&id| id < rating.item), rating.value);
        table.push(0.0, own.iter().map(entry), own[0].line);
    }
    Ok(table)
}

fn read(path: &Path) -> Result<Vec<Rating>> {
    let mut ratings = Vec::new();
    let mut layout: Option<Layout> = None;
    input::for_each_line(path, |line, number| {
        let line = line.trim_start_matches('\u{feff}');
        let is_empty = line.chars().all(|c| c.is_whitespace() || ",;\"".contains(c));
        // The space tells a comment from a spreadsheet's `#N/A` in the first field.
        let is_comment = line.split_whitespace().next().is_some_and(|word| word == "#");
        if is_empty || is_comment {
            return Ok(());
        }
        let layout = match &layout {
            Some(layout) => layout,
            None => {
                let (detected, is_header) = Layout::detect(line)?;
                let detected = layout.insert(detected);
                if is_header {
                    return Ok(());
                }
                detected
            }
        };
        ratings.push(layout.read(line, number)?);
        Ok(())
    })?;
    Ok(ratings)
}

fn split<'a>(line: &'a str, separator: Option<&str>) -> Vec<&'a str> {
    let mut fields: Vec<&str> = match separator {
        Some(separator) => line.split(separator).collect(),
        None => line.split_whitespace().collect(),
    };
    fields.iter_mut().for_each(|field| *field = field.trim().trim_matches('"').trim());
    fields
}

/// How many fields there are, not counting empty ones at the end.
fn filled(fields: &[&str]) -> usize {
    fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
}

impl Layout {
    /// The layout, and whether `line` is a header.
    fn detect(line: &str) -> Result<(Self, bool)> {
        let separator = ["::", "\t", ";", ","].into_iter().find(|mark| line.trim().contains(mark));
        let fields = split(line, separator);
        ensure!(
            filled(&fields) >= 3,
            "expected user, item and rating, or a header that names them, found {}. Remove the \
             line, or start it with `# `",
            quote(line)
        );
        let mut layout = Self { separator, positions: [0, 1, 2], fields: filled(&fields) };
        if fields.iter().any(|field| parse_real(field).is_ok()) {
            return Ok((layout, false));
        }
        let names: [&[&str]; 3] = [&["user"], &["item", "movie", "product"], &["rating", "score"]];
        for (position, names) in layout.positions.iter_mut().zip(names) {
            let is_named = |field: &&str| names.iter().any(|n| field.to_lowercase().starts_with(n));
            *position = fields.iter().position(is_named).with_context(|| {
                format!(
                    "the header has no `{}` column. Name one so, or remove the header",
                    names[0]
                )
            })?;
        }
        Ok((layout, true))
    }

    fn read(&self, line: &str, number: usize) -> Result<Rating> {
        let fields = split(line, self.separator);
        ensure!(
            (filled(&fields)..=fields.len()).contains(&self.fields),
            "found {} fields, and the first row has {}. Write every row alike",
            fields.len(),
            self.fields
        );
        let [user, item, rating] = self.positions.map(|position| fields[position]);
        let id = |what: &str, text: &str| {
            // NumPy's savetxt writes ids with an exponent. `1.000` could mean 1 or 1000.
            let id = match text.contains(['e', 'E']) {
                true => parse_count(text).ok(),
                false => text.strip_suffix(".0").unwrap_or(text).parse().ok(),
            };
            id.with_context(|| {
                format!("the {what} {} is not a whole number. Number the {what}s", quote(text))
            })
        };
        // A comma that is not the separator can only be a decimal one.
        let value = rating.parse().or_else(|_| parse_real(&rating.replace(',', ".")));
        let value = value.ok().filter(|value| value.is_finite()).with_context(|| {
            format!("the rating {} is not a finite number. Fix or remove the row", quote(rating))
        })?;
        Ok(Rating { user: id("user", user)?, item: id("item", item)?, value, line: number })
    }
}
