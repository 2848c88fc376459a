//! What each of a table's columns is taken for.

use std::collections::HashSet;

use anyhow::{Result, ensure};

use super::calendar::{Part, bounds};
use super::columns::Column;
use super::ids;
use super::sentences::{self, Vocabulary};
use super::spelling::{category_names, warn_of_look_alikes, warn_of_misread_numbers};
use crate::data::ReaderFeature;
use crate::data::formats::tabular::cells::{Cells, FEW_VALUES, Levels};
use crate::data::formats::tabular::sheet::{Declared, ODD_CELL_FIX, Sheet, Times};
use crate::data::formats::tabular::{dates, numbers};
use crate::io::console;
use crate::io::message::{quote, some_of};

const MAX_CATEGORIES: usize = 100_000;
/// Free text has so many words on average, which names and places don't, and a new value in so many rows.
const SENTENCE_WORDS: f64 = 4.5;
const ROWS_A_SENTENCE: usize = 10;

/// What the spec says of a column.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Listed {
    Target,
    Ignored,
    Categorical,
    Numeric,
    Text,
}

pub(crate) struct Role {
    /// `None` if it is left out.
    pub column: Option<Column>,
    /// What it is, or why it is left out. Columns with the same one share a line.
    heading: String,
    /// Its name, and whatever else is worth a look.
    shown: String,
}

/// Learns columns from a sheet's training rows.
pub(crate) struct Fitter<'a> {
    pub sheet: &'a Sheet,
    pub is_training: Vec<bool>,
    pub listed: &'a [Option<Listed>],
    /// With nothing else to learn from, a column that counts up is meant, as x is in y = f(x).
    pub needs_a_feature: bool,
    pub flags_empty: bool,
}

impl Fitter<'_> {
    fn of_training<T>(&self, all: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        all.into_iter()
            .zip(&self.is_training)
            .filter_map(|(one, is_training)| is_training.then_some(one))
    }

    fn role(&self, at: usize, column: Option<Column>, heading: &str, remarks: &[String]) -> Role {
        let name = &self.sheet.fields[at].name;
        let name = if name.is_empty() { format!("position {at}") } else { quote(name) };
        let shown =
            if remarks.is_empty() { name } else { format!("{name} ({})", remarks.join("; ")) };
        Role { column, heading: heading.into(), shown }
    }

    fn left_out(&self, at: usize, reason: &str) -> Role {
        self.role(at, None, &format!("left out, as {reason}"), &[])
    }

    pub fn fit(&self, at: usize) -> Result<Role> {
        let (field, listed) = (&self.sheet.fields[at], self.listed[at]);
        let guesses =
            listed.is_none() && field.unit.is_none() && self.sheet.has(ReaderFeature::ColumnRoles);
        let is_empty = match &field.cells {
            Cells::Numbers(values) => self.of_training(values).all(|value| value.is_nan()),
            cells => self.of_training(cells.iter()).all(|cell| numbers::is_missing(&cell)),
        };
        let may_be_times =
            guesses && field.declared != Declared::Categories && !self.sheet.has_dotted_codes(at);
        // pandas and R write row numbers under no name, and pandas reads that back as this one.
        let is_unnamed = field.name.is_empty() || field.name.starts_with("Unnamed: ");
        match (listed, field.declared) {
            (Some(Listed::Ignored), _) => return Ok(self.left_out(at, "data.ignore says")),
            (_, Declared::Unreadable(kind)) => {
                return Ok(self.left_out(at, &format!("it holds {kind}")));
            }
            _ if !is_unnamed => _ = self.sheet.find(&field.name)?,
            _ => {}
        }
        if !is_empty
            && may_be_times
            && let Some(times) = self.sheet.find_times(at)?
        {
            return Ok(self.times(at, times));
        }
        let is_numeric = match listed {
            Some(listed) => listed == Listed::Numeric,
            None => {
                field.declared != Declared::Categories
                    && field.survey().is_numeric()
                    && !(guesses && self.sheet.has_codes(at))
            }
        };
        match () {
            () if is_unnamed && listed != Some(Listed::Numeric) => {
                Ok(self.left_out(at, "it has no name"))
            }
            () if is_empty => Ok(self.left_out(at, "it is empty")),
            () if is_numeric => self.numbers(at, guesses),
            () => {
                let levels = field.cells.levels();
                self.sentences(at, &levels).map_or_else(|| self.categories(at, &levels), Ok)
            }
        }
    }

    /// If the column is free text.
    fn sentences(&self, at: usize, Levels { distinct, codes }: &Levels) -> Option<Role> {
        let text = |&code: &u32| distinct[code as usize].trim();
        let is_free = || {
            let filled = codes.iter().filter(|code| !text(code).is_empty()).count();
            let words = distinct.iter().map(|cell| sentences::words_in(cell)).sum::<f64>();
            let least = if self.needs_a_feature { 0.9 } else { SENTENCE_WORDS };
            distinct.len() > filled / ROWS_A_SENTENCE && words >= least * distinct.len() as f64
        };
        let is_text = match self.listed[at] {
            Some(listed) => listed == Listed::Text,
            None => {
                self.sheet.has(ReaderFeature::Sentences) && distinct.len() > FEW_VALUES && is_free()
            }
        };
        let vocabulary =
            is_text.then(|| Vocabulary::fit(&Vec::from_iter(self.of_training(codes).map(text))))?;
        if vocabulary.features() == 0 {
            return Some(self.left_out(at, "no word of it comes twice"));
        }
        let (remark, name) = (vocabulary.describe(), self.sheet.fields[at].name.clone());
        Some(self.role(at, Some(Column::Text { name, vocabulary }), "free text", &[remark]))
    }

    fn known(&self, values: &[f64]) -> (Vec<f64>, f64, Option<String>) {
        let known =
            Vec::from_iter(self.of_training(values).copied().filter(|value| !value.is_nan()));
        let mean = known.iter().map(|value| value / known.len() as f64).sum();
        let empty = values.iter().filter(|value| value.is_nan()).count();
        (known, mean, (empty > 0).then(|| format!("{empty} empty, taken as the mean")))
    }

    fn numbers(&self, at: usize, may_be_id: bool) -> Result<Role> {
        let (name, values) =
            (self.sheet.fields[at].name.clone(), self.sheet.numbers(at, ODD_CELL_FIX)?);
        if may_be_id && let Some(reason) = ids::why_an_id(&name, &values, self.needs_a_feature) {
            return Ok(self.left_out(at, &format!("{reason} (data.numeric keeps it)")));
        }
        let (_, fill, empty) = self.known(&values);
        let flag = self.flags_empty && self.of_training(&*values).any(|value| value.is_nan());
        let empty = empty.map(|remark| if flag { remark + " and flagged" } else { remark });
        let unit = self.sheet.fields[at].unit.clone();
        let remarks = Vec::from_iter(unit.iter().map(ToString::to_string).chain(empty));
        Ok(self.role(at, Some(Column::Number { name, fill, flag, unit }), "numbers", &remarks))
    }

    fn times(&self, at: usize, &Times { ref seconds, has_dates, order }: &Times) -> Role {
        let (known, origin, empty) = self.known(seconds);
        let (parts, (first, last)) = (Part::all_for(&known, has_dates), bounds(seconds));
        let spell = if has_dates { dates::iso } else { dates::iso_clock };
        let remarks = [
            order.map(|order| order.to_string()),
            Some(format!("{} to {}", spell(first.floor()), spell(last.floor()))),
            Some(format!("as {}", Vec::from_iter(parts.iter().map(|part| part.name())).join(", "))),
            empty,
        ];
        let name = self.sheet.fields[at].name.clone();
        let column = Column::Time { name, parts, origin, date_order: order };
        self.role(at, Some(column), "times", &Vec::from_iter(remarks.into_iter().flatten()))
    }

    fn categories(&self, at: usize, levels: &Levels) -> Result<Role> {
        let (sheet, is_listed) = (self.sheet, self.listed[at].is_some());
        let name = sheet.fields[at].name.clone();
        let source = format!("{}, column {}", sheet.source, quote(&name));
        let is_guess = !is_listed && sheet.fields[at].declared != Declared::Categories;
        let resembles_dates =
            is_guess && sheet.has(ReaderFeature::ColumnRoles) && sheet.resembles_dates(at);
        if resembles_dates {
            console::alert(format!(
                "warning: {source} is taken for text. If it holds dates, write them in full, as in \
                 2024-01-31"
            ));
        }
        let mut is_used = vec![false; levels.distinct.len()];
        self.of_training(&levels.codes).for_each(|&code| is_used[code as usize] = true);
        let used = category_names(sheet, at, levels).into_iter().zip(is_used);
        let categories =
            HashSet::<_>::from_iter(used.filter_map(|(name, is_used)| is_used.then_some(name)));
        let (count, rows) = (categories.len(), self.of_training(0..).count());
        // Names or ids.
        if count > FEW_VALUES.max(rows / 2) && !is_listed {
            let phrases = categories.iter().filter(|name| sentences::words_in(name) > 1.0).count();
            let fix = if 2 * phrases > count {
                "data.text keeps its words"
            } else {
                "data.categorical keeps it"
            };
            return Ok(self.left_out(at, &format!("its text differs in most rows ({fix})")));
        }
        ensure!(
            count <= MAX_CATEGORIES,
            "{source} has {count} categories, over the limit of {MAX_CATEGORIES}. List it in \
             data.ignore"
        );
        let mut categories = Vec::from_iter(categories);
        categories.sort_unstable();
        warn_of_look_alikes(&categories, &source);
        if is_guess && !resembles_dates {
            let fix = "If it measures something, write plain numbers. If not, list it in data.categorical";
            warn_of_misread_numbers(&categories, &source, ("categories", fix));
        }
        if let Some(garbled) = sheet.garbled_value(at, levels) {
            console::alert(format!("warning: {garbled}"));
        }
        let column = Column::Categorical { name, categories };
        Ok(self.role(at, Some(column), "categories", &[count.to_string()]))
    }
}

/// A line for each kind of column, with those that are left out last.
pub(crate) fn describe(roles: &[Role]) -> Vec<String> {
    let mut groups: Vec<(&Role, Vec<String>)> = Vec::new();
    for role in roles {
        match groups.iter_mut().find(|(first, _)| first.heading == role.heading) {
            Some((_, shown)) => shown.push(role.shown.clone()),
            None => groups.push((role, vec![role.shown.clone()])),
        }
    }
    groups.sort_by_key(|(first, _)| first.column.is_none());
    groups
        .iter()
        .map(|(first, shown)| format!("{}: {}", first.heading, some_of(shown, 30)))
        .collect()
}
