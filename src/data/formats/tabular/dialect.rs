//! How a table's file is written, as far as that is known beforehand.

use super::dates::DateOrder;
use super::numbers::Decimal;
use crate::data::ReaderVersion;

#[derive(Clone, Default)]
pub(crate) struct Dialect {
    pub version: ReaderVersion,
    /// A column that the header is known by, and what to do if none has it.
    pub anchor: Option<(String, &'static str)>,
    pub header: Option<bool>,
    pub separator: Option<u8>,
    pub decimal: Option<Decimal>,
    /// For when nothing in the file shows it.
    pub likely_decimal: Option<Decimal>,
    pub date_order: Option<DateOrder>,
    pub sheet: Option<String>,
    /// The training file's sheet, which this workbook may have too.
    pub likely_sheet: Option<String>,
    /// Whether this is another file than the one that `anchor` and `date_order` were given for.
    pub is_other_file: bool,
}
