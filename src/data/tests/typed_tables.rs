//! Parquet, workbooks and ARFF. `tests/python/write_tables.py` and `write_typed_columns.py` wrote the
//! fixtures.

use std::fs;
use std::io::{Cursor, Read, Write};
use std::path::Path;

use anyhow::Result;
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use super::csv::{load, table};
use super::tables::dense;
use super::{gzip, load_with};
use crate::data::{Data, Dataset, Samples};
use crate::testing::{assert_refused, encodings, mutations, overwritten};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(FIXTURES).join(name)).unwrap()
}

/// All that a model depends on.
fn content(dataset: &Dataset) -> (Vec<Vec<f64>>, Vec<f64>, Vec<String>) {
    (dense(table(dataset)), table(dataset).labels.clone(), dataset.classes())
}

#[test]
fn a_table_is_the_same_from_every_program_whatever_the_file_is_called() {
    let right = content(&load(fixture("tables/pandas.csv"), "").unwrap());
    // No id; 3 features for the day, 3 and 2 for the times, 3 numbers and 3 cities.
    assert_eq!((right.0.len(), right.0[0].len()), (12, 14));
    let files = Vec::from_iter(Path::new(FIXTURES).join("tables").read_dir().unwrap());
    assert!(files.len() >= 19);
    for path in files.into_iter().map(|entry| entry.unwrap().path()) {
        let bytes = fs::read(&path).unwrap();
        for bytes in [gzip(&bytes), bytes] {
            assert_eq!(content(&load(bytes, "").unwrap()), right, "{}", path.display());
        }
    }
}

fn fixtures_in(folder: &str) -> Vec<(String, Vec<u8>)> {
    let paths = Path::new(FIXTURES).join("typed_columns").join(folder).read_dir().unwrap();
    let read = |path: std::path::PathBuf| (path.display().to_string(), fs::read(path).unwrap());
    Some(Vec::from_iter(paths.map(|entry| read(entry.unwrap().path()))))
        .filter(|all| all.len() > 2)
        .unwrap()
}

#[test]
fn a_duration_is_seconds_from_every_program() {
    for (name, bytes) in fixtures_in("durations") {
        assert_eq!(
            content(&load(bytes, "").unwrap()).0.concat(),
            [90.0, 96_600.0, 0.0, 3600.0],
            "{name}"
        );
    }
}

#[test]
fn a_categorical_stays_one_though_it_looks_like_numbers() {
    for (name, bytes) in fixtures_in("categories") {
        let mut dataset = load(bytes, "").unwrap();
        dataset.settle_goal(None).unwrap();
        assert_eq!(dataset.encode_labels().unwrap().classes(), ["1.5", "2.5", "3.5"], "{name}");
        let one_hot = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];
        assert_eq!(dense(table(&dataset)), one_hot, "{name}");
    }
}

#[test]
fn a_folder_of_parquet_parts_is_one_table_with_its_partitions_as_columns() {
    let part = |zip: &str| fixture(&format!("typed_columns/parts/zip={zip}/part-0.parquet"));
    let load_parts = |names: [&str; 3], other: (&str, &[u8])| {
        let parts = ["010", "10", "7"].map(part);
        let names = names.map(|name| format!("set/{name}"));
        let files = Vec::from_iter(
            names.iter().zip(&parts).map(|(name, bytes)| (&**name, &**bytes)).chain([other]),
        );
        load_with(
            &files,
            "name: table, path: set, target: kind, test: 0, standardize: no, numeric: x",
        )
    };
    let notes = ("set/_SUCCESS", &b""[..]);
    let rows = |names| content(&load_parts(names, notes).unwrap()).0;
    assert_eq!(rows(["part.2", "part.10", "part.11"]).concat(), [1.0, 2.0, 3.0, 5.0]);
    assert_eq!(
        rows(["city=A%20b/0.parquet", "city=A%20b/1.parquet", "city=Oslo/0.parquet"]),
        [[1.0, 1.0, 0.0], [2.0, 1.0, 0.0], [3.0, 1.0, 0.0], [5.0, 0.0, 1.0]]
    );
    for (other, cause) in [
        (("set/notes.txt", &b"x"[..]), "notes.txt in it is no Parquet file"),
        (("set/_delta_log/0.json", b"{}"), "Delta"),
        (("set/test.parquet", &part("7")), "data.test_path"),
        (("set/d", &fixture("tables/polars.parquet")), "has a column `x`"),
    ] {
        assert_refused(load_parts(["a", "b", "c"], other), &[cause]);
    }
}

#[test]
fn a_sheet_with_a_far_cell_keeps_its_rows_numbers() {
    for (name, bytes) in fixtures_in("stray") {
        let cause =
            if name.ends_with(".xls") { "stray cell" } else { "row 1048575, column `x`: `bad`" };
        assert_refused(load(&bytes, ""), &[cause]);
    }
}

#[test]
fn a_sheet_is_named_unless_only_one_could_be_meant() {
    let book = fixture("two_sheets.xlsx");
    let counts = |options: &str| {
        let options = format!("name: table, path: book.xlsx, target: kind, test: 0, {options}");
        let Data::Table(tables) = load_with(&[("book.xlsx", &book)], &options)?.data else {
            panic!("not rows")
        };
        anyhow::Ok((tables.train.count(), tables.test.map(|test| test.count())))
    };
    assert_eq!(counts("sheet: 2024").unwrap(), (4, None));
    assert_eq!(counts("sheet: 2023, test_sheet: -1").unwrap(), (8, Some(4)));
    assert_refused(counts(""), &["book.xlsx", "`2023`, `2024`", "data.sheet"]);
    assert_refused(counts("sheet: 2025"), &["unknown sheet `2025`", "2023, 2024"]);
    assert_refused(counts("sheet: 2023, test_sheet: 2023"), &["data.test_sheet"]);
    assert_refused(counts("sheet: 2023, test_sheet: 2025"), &["unknown sheet `2025`"]);
    assert_refused(load("x,kind\n1,a\n2,b", "sheet: 1"), &["no workbook", "data.sheet"]);
}

const ARFF: &str = "% comment\n@RELATION 'two words'\n@attribute 'the size' REAL [0, 9]\n@attribute zone {10,20}\n\
    @attribute day date \"MM/dd/yyyy\"\n@Attribute kind {no, 'it\\'s, so'}\n\n@data\n\
    1.5, 20, '01/02/2024', 'it\\'s, so' % why\n?,10,?,no\n{2 01/04/2024}\n";

#[test]
fn arff_has_quotes_gaps_sparse_rows_and_declared_types() {
    let day = 1.0 / 365.2425;
    for file in encodings(ARFF) {
        let (rows, labels, classes) = content(&load(file, "").unwrap());
        let right = [1.5, 0.0, 1.0, -day, 0.75, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, day];
        assert!(
            rows.concat().iter().zip(right).all(|(got, want)| (got - want).abs() < 1e-12),
            "{rows:?}"
        );
        assert_eq!((labels, classes), (vec![0.0, 1.0, 1.0], vec!["it's, so".into(), "no".into()]));
    }
    for (row, cause) in [
        ("1,30,?,no", "`30` is none of its values"),
        ("1,10,?", "3 values"),
        ("x,10,?,no", "`x` is not a number"),
        ("1,10,?,no,{2}", "weight"),
        ("1,10,?,'no", "quote"),
        ("{4 1}", "from 0 to 3"),
        ("{1 10, 1 20}", "don't rise"),
    ] {
        assert_refused(load(format!("{ARFF}{row}"), ""), &["rows.csv, line 12", cause]);
    }
}

#[test]
fn other_formats_are_refused_by_what_they_are() {
    for (file, what) in [
        (&b"ARROW1\0\0"[..], "Feather"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"<!DOCTYPE html>\n<title>Sign in</title>", "HTML"),
        (b"{\"x\": 1, \"kind\": \"a\"}\n{\"x\": 2, \"kind\": \"b\"}", "JSON"),
        (&zip_of([("rows.csv".into(), b"x,kind".into())]), "zip archive"),
        (&fixture("tables/polars.parquet")[..900], "truncated"),
    ] {
        assert_refused(load(file, ""), &["rows.csv", what]);
    }
}

fn zip_of(parts: impl IntoIterator<Item = (String, Vec<u8>)>) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in parts {
        archive
            .start_file(
                name,
                SimpleFileOptions::default()
                    .compression_method(zip::CompressionMethod::Deflated)
                    .compression_level(Some(2)),
            )
            .unwrap();
        archive.write_all(&bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A workbook with its part `name` changed, and so with checksums that fit.
fn edited(book: &[u8], name: &str, edit: impl Fn(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
    let mut archive = ZipArchive::new(Cursor::new(book)).unwrap();
    zip_of((0..archive.len()).map(|index| {
        let (mut part, mut bytes) = (archive.by_index(index).unwrap(), Vec::new());
        part.read_to_end(&mut bytes).unwrap();
        let own = part.name().unwrap().to_string();
        if own == name { (own, edit(bytes)) } else { (own, bytes) }
    }))
}

const SHEET: &str = "xl/worksheets/sheet1.xml";

#[test]
fn a_small_file_that_asks_for_much_memory_is_refused() {
    let book = fixture("tables/openpyxl_1904.xlsx");
    let padded = edited(&book, SHEET, |xml| [xml, vec![b' '; 65 << 20]].concat());
    assert_refused(load(padded, ""), &["rows.csv", "unpacks to over the limit"]);
    let far = r#"<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>"#;
    let spread = edited(&book, SHEET, |xml| {
        String::from_utf8(xml).unwrap().replace("</sheetData>", far).into()
    });
    assert_refused(load(spread, ""), &["rows.csv", "row 1048576", "beyond the last column"]);
    assert_refused(
        load(fixture("constant.parquet"), ""),
        &["rows.csv", "unpacks to over the limit"],
    );
}

fn assert_read_or_named(loaded: Result<Dataset>) -> bool {
    let is_read = loaded.is_ok();
    match loaded {
        Ok(dataset) => {
            assert!(dense(table(&dataset)).concat().iter().all(|value| value.is_finite()))
        }
        refused => assert_refused(refused, &["rows.csv"]),
    }
    is_read
}

#[test]
fn a_mutated_file_is_read_or_refused_by_name() {
    let names = [
        "pyarrow_none.parquet",
        "pyarrow_v2.parquet",
        "polars.parquet",
        "libreoffice.xls",
        "xlsxwriter.xlsx",
        "liac.arff",
        "pandas.csv",
        "../typed_columns/durations/pyarrow_ns.parquet",
    ];
    for name in names {
        let original = fixture(&format!("tables/{name}"));
        let files = mutations(&original, 150).chain(overwritten(&original, 350));
        let read = files.filter(|file| assert_read_or_named(load(file, ""))).count();
        assert!((1..500).contains(&read), "{name}: {read} read");
    }
    for (name, part) in [("openpyxl_1904.xlsx", SHEET), ("libreoffice.ods", "content.xml")] {
        let book = fixture(&format!("tables/{name}"));
        for seed in 0..150 {
            assert_read_or_named(load(
                edited(&book, part, |xml| mutations(&xml, 150).nth(seed).unwrap()),
                "",
            ));
        }
    }
}
