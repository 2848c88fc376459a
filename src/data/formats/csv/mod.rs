//! Tables with a header, as spreadsheets, pandas and R save them.

pub(crate) mod numbers;
pub(crate) mod records;
pub(crate) mod sheet;
