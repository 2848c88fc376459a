//! One-hot rows repeat themselves: within a group of neighbouring columns, they show only a few
//! patterns. So A = PD, where D has a row for each pattern, and P says which ones each row shows.
//! P has far fewer entries than A, and D is small.

use crate::data::{Samples, Table};

const GROUP: usize = u16::BITS as usize;
/// Wider rows are too sparse to have several entries in a group.
const WIDEST: usize = 1024;

pub(super) struct Patterns {
    /// P, with the rows' labels.
    pub shown: Table,
    /// D.
    columns: Table,
}

impl Patterns {
    /// `None` unless they halve the work of a pass over the rows.
    pub fn find(table: &Table) -> Option<Self> {
        if !table.is_binary() || table.width > WIDEST {
            return None;
        }
        let (mut shown, mut columns) = (Table::empty(table.path()), Table::empty(table.path()));
        // For each group and mask, the pattern's number from 1.
        let mut numbers = vec![0u16; table.width.div_ceil(GROUP) << GROUP];
        let (mut masks, mut own) = (vec![0u16; table.width.div_ceil(GROUP)], Vec::new());
        for row in 0..table.count() {
            table.row(row).for_each(|(column, _)| masks[column / GROUP] |= 1 << (column % GROUP));
            for (group, mask) in
                masks.iter_mut().map(std::mem::take).enumerate().filter(|(_, mask)| *mask != 0)
            {
                let number = &mut numbers[(group << GROUP) + usize::from(mask)];
                if *number == 0 {
                    let bits = (0..GROUP).filter(|bit| mask >> bit & 1 == 1);
                    columns.push(0.0, bits.map(|bit| (group * GROUP + bit, 1.0)), 0);
                    *number = columns.count().try_into().ok()?;
                }
                own.push(usize::from(*number - 1));
            }
            own.sort_unstable();
            shown.push(table.labels[row], own.drain(..).map(|pattern| (pattern, 1.0)), 0);
            if 2 * (shown.entries() + columns.entries()) >= table.entries() {
                return None;
            }
        }
        Some(Self { shown, columns })
    }

    /// Dx, followed by the `intercept` if there is one.
    pub fn weights(&self, x: &[f64], intercept: &[f64]) -> Vec<f64> {
        let of_patterns = (0..self.columns.count()).map(|pattern| self.columns.dot(pattern, x));
        of_patterns.chain(intercept.iter().copied()).collect()
    }

    /// The transpose of [`Self::weights`], added to `gradient`.
    pub fn spread(&self, grads: &[f64], gradient: &mut [f64]) {
        let (of_patterns, of_intercept) = grads.split_at(self.columns.count());
        for (pattern, &grad) in of_patterns.iter().enumerate() {
            self.columns.add_row(pattern, grad, gradient);
        }
        gradient.iter_mut().rev().zip(of_intercept).for_each(|(sum, grad)| *sum += grad);
    }
}
