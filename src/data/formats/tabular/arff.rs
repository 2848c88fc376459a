//! Weka's ARFF, as OpenML and KEEL serve it too. No kept crate reads it.

use std::collections::HashSet;
use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::cells::Cells;
use super::dates::DateOrder;
use super::dialect::Dialect;
use super::encoding::decode;
use super::sheet::{Declared, Field, Sheet};
use crate::data::samples::table::MAX_DENSE_ENTRIES;
use crate::io::message::{quote, some_of};
use crate::io::text;

pub(super) fn starts_like_one(top: &[u8]) -> bool {
    let mut lines = top.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with(b"%"));
    let keyword =
        first.and_then(|line| line.split(u8::is_ascii_whitespace).next()).unwrap_or_default();
    keyword.eq_ignore_ascii_case(b"@relation") || keyword.eq_ignore_ascii_case(b"@attribute")
}

enum Type {
    Number,
    /// With its values in their order, and for looking one up.
    Nominal(Vec<String>, HashSet<String>),
    Text,
}

#[derive(Default)]
struct Parser {
    fields: Vec<Field>,
    types: Vec<Type>,
    lines: Vec<usize>,
    is_in_data: bool,
    /// From the first sparse row on, with their lines. They are counted before any is filled in.
    waiting: Vec<(String, usize)>,
}

pub(super) fn read(path: &Path, text: impl BufRead, dialect: &Dialect) -> Result<Sheet> {
    let mut parser = Parser::default();
    text::for_each_raw_line(text, path, |bytes, number| {
        let decoded = || encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
        let line = str::from_utf8(bytes).map_or_else(|_| decoded(), Into::into);
        match line.trim() {
            blank if blank.is_empty() || blank.starts_with('%') => Ok(()),
            row if parser.is_in_data => parser.take_row(row, number),
            declaration => parser.declare(declaration),
        }
    })?;
    ensure!(parser.is_in_data, "{} has no line `@data`. Is it cut short?", path.display());
    for (row, line) in std::mem::take(&mut parser.waiting) {
        parser.add_row(&row, line).with_context(|| format!("{}, line {line}", path.display()))?;
    }
    let mut sheet = Sheet::new(path, ("ARFF", "line"), parser.fields, dialect);
    sheet.lines = parser.lines;
    Ok(sheet)
}

/// The value that `text` starts with, and what follows it. It is `None` for a bare `?`. Without
/// quotes, it ends before any of `ends`.
fn value<'a>(text: &'a str, ends: &[char]) -> Result<(Option<String>, &'a str)> {
    let tidy = |value: &str| decode(value.as_bytes()).0.into_owned();
    let text = text.trim_start();
    let Some(mark) = text.chars().next().filter(|mark| "'\"".contains(*mark)) else {
        let (bare, rest) = text.split_at(text.find(ends).unwrap_or(text.len()));
        return Ok(((bare.trim() != "?").then(|| tidy(bare)), rest));
    };
    let (mut inside, mut letters) = (String::new(), text[1..].chars());
    while let Some(letter) = letters.next() {
        match letter {
            _ if letter == mark => return Ok((Some(tidy(&inside)), letters.as_str())),
            '\\' => inside.extend(letters.next().map(|escaped| match escaped {
                'n' => '\n',
                't' => '\t',
                'r' => '\r',
                other => other,
            })),
            _ => inside.push(letter),
        }
    }
    bail!("a quote opens here and is not closed. Close it")
}

/// The items of a list, each taken off the front by `item`, up to a `}`, a comment or the end.
fn list<'a, T>(
    mut text: &'a str,
    item: impl Fn(&'a str) -> Result<(T, &'a str)>,
) -> Result<(Vec<T>, &'a str)> {
    let mut items = Vec::new();
    loop {
        text = text.trim_start();
        if text.is_empty() || text.starts_with(['}', '%']) {
            return Ok((items, text));
        }
        ensure!(
            !text.starts_with('{'),
            "the row has a weight, and all rows count alike here. Remove it"
        );
        let (one, rest) = item(text)?;
        items.push(one);
        text = rest.trim_start().strip_prefix(',').unwrap_or(rest);
    }
}

/// The values of a row or a declaration. Spaces separate them only where nothing else does.
fn values(text: &str) -> Result<(Vec<Option<String>>, &str)> {
    let ends: &[char] = if text.contains(',') { &[',', '}', '%'] } else { &[' ', '\t', '}', '%'] };
    list(text, |text| value(text, ends))
}

/// The order in a Java pattern such as `dd/MM/yyyy`.
fn order_in(pattern: &str) -> Option<DateOrder> {
    match pattern.chars().find(|letter| "dMy".contains(*letter))? {
        'd' => Some(DateOrder::Dmy),
        'M' => Some(DateOrder::Mdy),
        _ => Some(DateOrder::Ymd),
    }
}

impl Parser {
    fn declare(&mut self, line: &str) -> Result<()> {
        let (keyword, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        match &*keyword.to_lowercase() {
            "@relation" | "@inputs" | "@outputs" | "@input" | "@output" => {}
            "@attribute" => self.add_attribute(rest)?,
            "@data" if !self.fields.is_empty() => self.is_in_data = true,
            _ => bail!("expected `@attribute NAME TYPE`, and then `@data`, found {}", quote(line)),
        }
        Ok(())
    }

    fn add_attribute(&mut self, text: &str) -> Result<()> {
        let (name, rest) = value(text, &[' ', '\t', '{'])?;
        let (name, rest) = (name.unwrap_or_default(), rest.trim());
        let (word, pattern) =
            rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
        let (kind, declared) = match (&*word.to_lowercase(), rest.strip_prefix('{')) {
            (_, Some(listed)) => {
                let (values, rest) = values(listed)?;
                ensure!(
                    rest.starts_with('}'),
                    "the values of {} have no closing brace. Add it",
                    quote(&name)
                );
                let values = Vec::from_iter(values.into_iter().flatten());
                (Type::Nominal(values.clone(), values.into_iter().collect()), Declared::Categories)
            }
            ("numeric" | "real" | "integer", _) => (Type::Number, Declared::Nothing),
            ("string", _) => (Type::Text, Declared::Nothing),
            ("date", _) if pattern.trim().trim_matches(['"', '\'']) == "yyyy" => {
                (Type::Number, Declared::Nothing)
            }
            ("date", _) => (Type::Text, Declared::Dates(order_in(pattern))),
            _ => bail!(
                "the attribute {} has the type {}. Make it numeric, string, date or a list of \
                 values",
                quote(&name),
                quote(rest)
            ),
        };
        let cells =
            if matches!(kind, Type::Number) { Cells::Numbers(Vec::new()) } else { Cells::text() };
        self.fields.push(Field::new(name, cells, declared));
        self.types.push(kind);
        Ok(())
    }

    fn take_row(&mut self, row: &str, line: usize) -> Result<()> {
        let is_sparse = row.starts_with('{');
        if !is_sparse && self.waiting.is_empty() {
            return self.add_row(row, line);
        }
        self.waiting.push((row.into(), line));
        ensure!(
            !is_sparse
                || (self.lines.len() + self.waiting.len()) * self.fields.len() <= MAX_DENSE_ENTRIES,
            "as dense rows it is over the limit of {MAX_DENSE_ENTRIES} entries. Save it in \
             LIBSVM's format"
        );
        Ok(())
    }

    fn add_row(&mut self, row: &str, line: usize) -> Result<()> {
        let width = self.fields.len();
        let (cells, rest) = match row.strip_prefix('{') {
            Some(entries) => self.sparse_row(entries)?,
            None => values(row)?,
        };
        ensure!(
            !rest.contains('{') || rest.starts_with('%'),
            "the row has a weight, and all rows count alike here. Remove it"
        );
        ensure!(
            cells.len() == width && !rest.starts_with('}'),
            "the row has {} values, and there are {width} attributes. Give it as many, with quotes \
             around any that holds a comma, a brace or a % sign",
            cells.len()
        );
        for ((field, kind), cell) in self.fields.iter_mut().zip(&self.types).zip(cells) {
            let cell = cell.unwrap_or_default();
            let fault = || format!("attribute {}: {}", quote(&field.name), quote(&cell));
            match kind {
                Type::Number if !cell.is_empty() => {
                    let number = cell.parse().ok().with_context(|| {
                        format!("{} is not a number. Fix it, or write ?", fault())
                    })?;
                    field.cells.push_number(number);
                }
                Type::Nominal(values, known) if !cell.is_empty() && !known.contains(&cell) => {
                    let values =
                        some_of(&Vec::from_iter(values.iter().map(|value| quote(value))), 10);
                    bail!(
                        "{} is none of its values, which are {values}. Fix it, or declare it",
                        fault()
                    )
                }
                _ => field.cells.push_text(&cell),
            }
        }
        self.lines.push(line);
        Ok(())
    }

    /// An attribute that the row leaves out is 0, or has its first value.
    fn sparse_row<'a>(&self, entries: &'a str) -> Result<(Vec<Option<String>>, &'a str)> {
        let width = self.fields.len();
        let (entries, rest) = list(entries, |text| {
            let (index, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
            let index =
                index.parse().ok().filter(|&index: &usize| index < width).with_context(|| {
                    format!(
                        "expected an attribute's index from 0 to {}, found {}",
                        width - 1,
                        quote(index)
                    )
                })?;
            value(rest, &[',', '}']).map(|(value, rest)| ((index, value), rest))
        })?;
        let rest = rest.strip_prefix('}').context("the row has no closing brace. Add it")?;
        ensure!(
            entries.is_sorted_by(|a, b| a.0 < b.0),
            "the indices don't rise. Sort them, with one value for each"
        );
        let unset = |kind: &Type| match kind {
            Type::Number => Some("0".into()),
            Type::Nominal(values, _) => values.first().cloned(),
            Type::Text => None,
        };
        let mut cells = Vec::from_iter(self.types.iter().map(unset));
        entries.into_iter().for_each(|(index, value)| cells[index] = value);
        Ok((cells, rest.trim_start()))
    }
}
