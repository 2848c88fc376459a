//! Finding the header among a table's first rows, or finding that it has none.

use std::cmp::Ordering;
use std::collections::HashSet;

use anyhow::{Result, bail};

use super::dates;
use super::dialect::Dialect;
use super::numbers::{self, Decimal};
use crate::data::ReaderFeature;
use crate::io::message::{quote, some_of};
use crate::yaml::names;

/// How far down the header may be.
const TOP_ROWS: usize = 100;

pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// Without the empty cells at its end.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    fn has(&self, name: &str) -> bool {
        self.cells.iter().any(|cell| names::same(cell, name))
    }
}

/// Where a table begins.
pub(crate) struct Start {
    pub line: usize,
    /// If not, that line is the first of the data, and the columns are named by their positions.
    pub is_header: bool,
    pub names: Vec<String>,
}

/// A table's first rows that have anything in them.
pub(super) struct Top {
    pub rows: Vec<Row>,
    usually_filled: usize,
    knows_series: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum CellKind {
    Number,
    Date,
    Text,
}

fn number(cell: &str) -> Option<f64> {
    numbers::parse(cell, Decimal::Point).or_else(|| numbers::parse(cell, Decimal::Comma))
}

fn kind_of(cell: &str) -> CellKind {
    match number(cell) {
        Some(_) => CellKind::Number,
        None if dates::parse(cell).is_some() => CellKind::Date,
        None => CellKind::Text,
    }
}

/// What a row's cells say for its being a header, or data like the rows below it.
#[derive(Default)]
struct Evidence {
    /// Cells above numbers or dates that are none themselves.
    unlike: usize,
    /// Cells that are none of the few values below them.
    novel: usize,
    alike: usize,
}

impl Evidence {
    /// `Greater` for a header, and `Less` for data.
    fn verdict(&self) -> Ordering {
        (self.unlike + self.novel).cmp(&self.alike).then(self.unlike.cmp(&0))
    }
}

/// Whether numbers are such as name columns: positions, years, or points on a scale.
fn are_names(numbers: &[f64]) -> bool {
    let steps = Vec::from_iter(numbers.windows(2).map(|pair| pair[1] - pair[0]));
    let is_even =
        numbers.len() > 2 && steps.iter().all(|step| (step / steps[0] - 1.0).abs() < 1e-9);
    let are_years =
        numbers.iter().all(|year| year.fract() == 0.0 && (1800.0..2200.0).contains(year));
    numbers.len() > 1
        && steps.iter().all(|&step| step > 0.0)
        && (is_even || are_years || numbers.len() >= 8 || numbers == [0.0, 1.0])
}

impl Top {
    pub fn new(rows: impl Iterator<Item = Row>, dialect: &Dialect) -> Self {
        let rows = Vec::from_iter(rows.take(TOP_ROWS));
        let mut counts = Vec::from_iter(rows.iter().map(Row::filled));
        counts.sort_unstable();
        Self {
            rows,
            usually_filled: counts.get(counts.len() / 2).copied().unwrap_or(0),
            knows_series: dialect.version.has(ReaderFeature::SeriesHeaders),
        }
    }

    /// Whether it is wide enough to be the header, unlike a title.
    fn is_wide(&self, row: &Row) -> bool {
        // pandas gives its index no name.
        let is_series =
            self.knows_series && matches!(&row.cells[..], [index, _] if index.is_empty());
        is_series || 2 * row.filled() > self.usually_filled
    }

    pub fn wide_rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| self.is_wide(row))
    }

    pub fn count_numbers(&self) -> usize {
        let cells = self.rows.iter().flat_map(|row| &row.cells);
        cells.filter(|cell| kind_of(cell) != CellKind::Text).count()
    }

    /// Compares `row` with the rows after `line`.
    fn evidence(&self, row: &Row, line: usize) -> Evidence {
        let body = self.wide_rows().filter(|other| other.line > line && other.cells != row.cells);
        let (body, mut evidence) = (Vec::from_iter(body), Evidence::default());
        let (mut own_numbers, mut all_recur) = (Vec::new(), true);
        for (at, cell) in
            row.cells.iter().enumerate().filter(|(_, cell)| !numbers::is_missing(cell))
        {
            let column = body.iter().filter_map(|row| row.cells.get(at));
            let column = Vec::from_iter(column.filter(|cell| !numbers::is_missing(cell)));
            let kinds = Vec::from_iter(column.iter().map(|cell| kind_of(cell)));
            let is_usual = |kind: &CellKind| {
                4 * kinds.iter().filter(|&other| other == kind).count() > 3 * kinds.len()
            };
            match [CellKind::Number, CellKind::Date].into_iter().find(is_usual) {
                Some(kind) if kind_of(cell) != kind => evidence.unlike += 1,
                Some(_) => {
                    evidence.alike += 1;
                    own_numbers.extend(number(cell));
                    all_recur &= column.contains(&cell);
                }
                None if column.contains(&cell) => evidence.alike += 1,
                None => {
                    let distinct = HashSet::<_>::from_iter(&column).len();
                    evidence.novel += usize::from(distinct > 0 && 2 * distinct <= column.len());
                }
            }
        }
        if are_names(&own_numbers) && !all_recur {
            evidence.alike -= own_numbers.len();
            evidence.novel += 1;
        }
        evidence
    }

    fn is_data(&self, row: &Row) -> bool {
        self.evidence(row, row.line).verdict().is_lt()
    }

    /// The first row that `suits` and has the dialect's anchor, unless that is a row of data.
    pub fn anchored(&self, dialect: &Dialect, suits: impl Fn(&Row) -> bool) -> Option<&Row> {
        let (anchor, _) = dialect.anchor.as_ref().filter(|_| dialect.header != Some(false))?;
        let (index, row) =
            self.wide_rows().enumerate().find(|(_, row)| row.has(anchor) && suits(row))?;
        let is_word = kind_of(anchor) == CellKind::Text;
        let is_trusted = !dialect.version.has(ReaderFeature::HeaderChecks)
            || (dialect.header == Some(true) && (index == 0 || is_word));
        // A word above numbers names them, however many other names are numbers themselves.
        let names_numbers = || {
            let only = |cell: &String| {
                if names::same(cell, anchor) { cell.clone() } else { String::new() }
            };
            let alone = Row { line: row.line, cells: row.cells.iter().map(only).collect() };
            is_word && self.evidence(&alone, row.line).unlike > 0
        };
        (is_trusted || !self.is_data(row) || names_numbers()).then_some(row)
    }

    /// `header` is what [`Self::anchored`] found.
    pub fn start(
        &self,
        header: Option<&Row>,
        dialect: &Dialect,
        source: &str,
        unit: &str,
    ) -> Result<Start> {
        let Some(first) = self.wide_rows().next() else {
            bail!("{source} has no rows. Is it the right file?")
        };
        let place = |row: &Row| format!("{source}, {unit} {}", row.line);
        if dialect.header == Some(false) {
            return self.start_of_data(place);
        }
        let Some(header) = header else {
            self.check_unanchored(first, dialect).map_err(|error| error.context(place(first)))?;
            return Ok(Start {
                line: first.line,
                is_header: true,
                names: first.cells[..first.width()].into(),
            });
        };
        let mut above = self.wide_rows().take_while(|row| row.line < header.line);
        let is_data = |row: &&Row| {
            row.cells.len() >= header.width() && self.evidence(row, header.line).verdict().is_lt()
        };
        if let Some(row) =
            above.find(is_data).filter(|_| dialect.version.has(ReaderFeature::HeaderChecks))
        {
            bail!(
                "{}: this looks like a row of data, but lies above the header on {unit} {}. Move the \
                 header to the top, or remove the row",
                place(row),
                header.line
            );
        }
        Ok(Start {
            line: header.line,
            is_header: true,
            names: header.cells[..header.width()].into(),
        })
    }

    /// Whether the `first` wide row is the header, though no name in it says so.
    fn check_unanchored(&self, first: &Row, dialect: &Dialect) -> Result<()> {
        let Some((anchor, fix)) = &dialect.anchor else { return Ok(()) };
        let cells = some_of(&Vec::from_iter(first.cells.iter().map(|cell| quote(cell))), 8);
        let is_position = !dialect.is_other_file && position(anchor, first.width()).is_some();
        match (dialect.header, self.evidence(first, first.line).verdict()) {
            (None, Ordering::Less) => bail!(
                "the file seems to have no header, since this row looks like data: {cells}. Set \
                 data.header to false, and data.target to the column's position, from 0 or from -1 \
                 backwards. If the row is the header, set data.header to true"
            ),
            (Some(_), Ordering::Less) if dialect.is_other_file => bail!(
                "the file seems to have no header, since this row looks like data: {cells}. {fix}"
            ),
            (None, Ordering::Equal) if is_position => {
                bail!("this row may be a header or data: {cells}. Set data.header to true or false")
            }
            _ if is_position => Ok(()),
            _ => bail!("{}. {fix}", no_column(anchor, &first.cells)),
        }
    }

    fn start_of_data(&self, place: impl Fn(&Row) -> String) -> Result<Start> {
        let is_title = |row: &&Row| !self.is_wide(row) && !self.is_data(row);
        let rows = Vec::from_iter(self.rows.iter().skip_while(is_title));
        let (first, evidence) = (rows[0], self.evidence(rows[0], rows[0].line));
        if evidence.unlike > evidence.alike {
            bail!(
                "{}: this row looks like a header, and data.header is false. Remove the row or \
                 the key",
                place(first)
            );
        }
        // Any row may end in empty cells, and with a separator after the last cell all do.
        let width = rows.iter().map(|row| row.width()).max().unwrap_or(0).min(first.cells.len());
        Ok(Start {
            line: first.line,
            is_header: false,
            names: (0..width).map(|at| at.to_string()).collect(),
        })
    }
}

/// The column at a position that counts from 0, or from −1 backwards.
pub(super) fn position(typed: &str, width: usize) -> Option<usize> {
    let position: isize = typed.trim().replace('\u{2212}', "-").parse().ok()?;
    (if position < 0 { width } else { 0 }).checked_add_signed(position).filter(|&at| at < width)
}

pub(super) fn no_column<'a>(name: &str, header: impl IntoIterator<Item = &'a String>) -> String {
    let columns = Vec::from_iter(header.into_iter().map(String::as_str).filter(|c| !c.is_empty()));
    let hint = names::nearest(name, &columns).map(|near| format!(" Did you mean {}?", quote(near)));
    let columns = some_of(&Vec::from_iter(columns.into_iter().map(quote)), 30);
    format!(
        "the header has no column {}.{} It has {columns}",
        quote(name),
        hint.unwrap_or_default()
    )
}
