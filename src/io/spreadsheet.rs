//! CSV that is safe to open in a spreadsheet.

use anyhow::Result;

pub(crate) fn to_csv(rows: impl IntoIterator<Item = Vec<String>>) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row.into_iter().map(defused))?;
    }
    Ok(writer.into_inner()?)
}

/// Keeps a spreadsheet from taking text for a formula, even one that splits rows at semicolons or
/// tabs.
pub(crate) fn defused(cell: String) -> String {
    let defuse = |part: &str| {
        let bare = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let is_formula =
            bare.starts_with(['=', '+', '-', '@']) && !part.parse().is_ok_and(f64::is_finite);
        if is_formula { format!("'{part}") } else { part.into() }
    };
    let first = if cell.starts_with(['\t', '\r']) { "'" } else { "" };
    [first.into()]
        .into_iter()
        .chain(cell.split_inclusive([';', '\t', '\n', '\r']).map(defuse))
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_part_of_a_cell_is_a_formula() {
        for (cell, safe) in [
            ("-0.5", "-0.5"),
            ("a-b", "a-b"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2+3", "'-2+3"),
            ("a;=1", "a;'=1"),
            ("\t=1", "'\t'=1"),
        ] {
            assert_eq!(super::defused(cell.into()), safe);
        }
    }
}
