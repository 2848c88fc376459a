//! A sheet's cells, in memory that grows with their number and not with how far apart they lie.

use std::collections::BTreeMap;

use calamine::{Data, Dimensions};

use crate::data::formats::tabular::dialect::Dialect;
use crate::data::{ReaderFeature, ReaderVersion};

type Row = Vec<(u32, Data)>;

/// Rows and columns count from 0.
pub(super) struct Grid {
    rows: BTreeMap<u32, Row>,
    first_column: u32,
    version: ReaderVersion,
}

impl Grid {
    pub fn new(dialect: &Dialect) -> Self {
        Self { rows: BTreeMap::new(), first_column: u32::MAX, version: dialect.version }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn set(&mut self, (row, column): (u32, u32), value: Data) {
        let is_blank = matches!(&value, Data::String(text) if text.trim().is_empty());
        if value == Data::Empty || (is_blank && self.version.has(ReaderFeature::SparseSheets)) {
            return;
        }
        self.first_column = self.first_column.min(column);
        let cells = self.rows.entry(row).or_default();
        match cells.binary_search_by_key(&column, |(at, _)| *at) {
            Ok(at) => cells[at].1 = value,
            Err(at) => cells.insert(at, (column, value)),
        }
    }

    /// A cell that is merged down several rows stands in each of them that has anything else.
    pub fn fill_merged(&mut self, merged: &[Dimensions]) {
        let last_row = self.rows.keys().last().copied().unwrap_or(0);
        for &Dimensions { start: (row, column), end } in merged {
            let own =
                self.rows.get(&row).and_then(|cells| cells.iter().find(|(at, _)| *at == column));
            let Some((_, value)) = own.filter(|_| row < end.0).cloned() else { continue };
            let below = match self.version.has(ReaderFeature::SparseSheets) {
                true => Vec::from_iter(self.rows.range(row + 1..=end.0).map(|(row, _)| *row)),
                false => Vec::from_iter(row + 1..=end.0.min(last_row)),
            };
            below.into_iter().for_each(|row| self.set((row, column), value.clone()));
        }
    }

    /// With their numbers as the spreadsheet shows them, and at least so many cells.
    pub fn rows(&self, width: usize) -> impl Iterator<Item = (usize, Vec<&Data>)> {
        self.rows.iter().map(move |(&row, cells)| {
            let mut dense = Vec::with_capacity(width);
            for (column, value) in cells {
                dense.resize((column - self.first_column) as usize, &Data::Empty);
                dense.push(value);
            }
            dense.resize(dense.len().max(width), &Data::Empty);
            (row as usize + 1, dense)
        })
    }
}
