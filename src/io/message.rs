//! Pieces of the messages and tables that users read.

/// A user's text in backticks, cut short and with control characters made visible.
pub(crate) fn quote(text: &str) -> String {
    const LONGEST: usize = 60;
    let visible = |c: char| match c {
        '\\' | '\'' | '"' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    let shown: String = text.chars().take(LONGEST).map(visible).collect();
    let cut = if text.chars().nth(LONGEST).is_some() { "..." } else { "" };
    format!("`{shown}{cut}`")
}

/// The first `most` of the `names`, and how many more there are.
pub(crate) fn some_of(names: &[String], most: usize) -> String {
    match names.split_at(names.len().min(most)) {
        (shown, []) => shown.join(", "),
        (shown, others) => format!("{} and {} more", shown.join(", "), others.len()),
    }
}

/// Rows of cells as lines, with their columns aligned.
pub(crate) fn columns(cells: &[Vec<String>]) -> String {
    let width =
        |column: usize| cells.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..cells[0].len()).map(width));
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:<width$}  "));
        String::from_iter(padded).trim_end().replace(char::is_control, " ") + "\n"
    };
    cells.iter().map(line).collect()
}
