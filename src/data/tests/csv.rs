//! CSV files as people and spreadsheets save them.

use anyhow::Result;

use super::tables::dense;
use crate::data::{Data, DataSpec, Dataset, Fetch, Table};
use crate::shard::Shard;
use crate::testing::{Scratch, assert_refused, encodings, mutations};
use crate::yaml::{Document, de};

const CLEAN: &str = "size,city,kind\n1.5,Zürich,b\n-2,Oslo,a\n1200.25,Zürich,a\n";

fn load(file: impl AsRef<[u8]>, options: &str) -> Result<Dataset> {
    let scratch = Scratch::new();
    scratch.write("rows.csv", file);
    let spec = format!(
        "data: {{name: csv, path: rows.csv, target: kind, test: 0, standardize: no, reader_version: 2, {options}}}"
    );
    let document = Document::load(&scratch.write("spec.yaml", spec), &[])?;
    de::read::<DataSpec>(document.root.get("data").unwrap(), "data")?
        .load(Fetch::Never, Shard::WHOLE)
}

fn table(dataset: &Dataset) -> &Table {
    let Data::Table(tables) = &dataset.data else { panic!("not rows") };
    &tables.train
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_rows() {
    let mut files = encodings(CLEAN);
    files.push(encoding_rs::WINDOWS_1252.encode(CLEAN).0.into());
    files.push(CLEAN.replacen('ü', "u\u{308}", 1).into());
    files.push(super::gzip(CLEAN.as_bytes()));
    files.extend(
        ["\t", "|", ";", ":", "~", "   ", " , "].map(|mark| CLEAN.replace(',', mark).into()),
    );
    files.extend(
        [
            "size;city;kind\n1,5;Zürich;b\n-2;Oslo;a\n1.200,25;Zürich;a\n",
            "size,city,kind\n\"1,5\",Zürich,b\n-2,Oslo,a\n\"1200,25\",Zürich,a\n",
            "sep=;\nSales by kind;;\nMade on 1.2.2024, \
             10:00\n;;\n\nsize;city;kind\n1.5;Zürich;b\n;;\n\n-2;Oslo;a\n1,200.25;Zürich;a\n;;\n",
            ",size,city,kind,,\n0,1.5,Zürich,b,,\n1,-2,Oslo,a,,\n2,1200.25,Zürich,a,,\n",
            "\"Size\", \"City\", \"KIND\"\n$1.50, \"Zürich\", b\n(2), Oslo , a\n1 200.25, Zürich, \
             a\nTotal,,\n",
            "size,city,kind\n1.5,Zürich,b\n7,Oslo,\nsize,city,kind\n-2,Oslo,a\n1200.25,Zürich,a",
        ]
        .map(Vec::from),
    );
    for file in files {
        let (shown, dataset) = (String::from_utf8_lossy(&file), load(&file, "").unwrap());
        assert_eq!(
            dense(table(&dataset)),
            [[1.5, 0.0, 1.0], [-2.0, 1.0, 0.0], [1200.25, 0.0, 1.0]],
            "{shown}"
        );
        assert_eq!(table(&dataset).labels, [1.0, 0.0, 0.0], "{shown}");
        assert_eq!(dataset.classes(), ["a", "b"]);
        assert!(serde_json::to_string(&dataset.input).unwrap().contains("Zürich"), "{shown}");
    }
}

#[test]
fn an_empty_number_is_the_mean_and_an_empty_text_a_category() {
    let dataset = load("x,land,kind\n1,NA,a\n,,b\nNA,DE,a\n5,DE,b", "").unwrap();
    let expected =
        [[1.0, 0.0, 0.0, 1.0], [3.0, 1.0, 0.0, 0.0], [3.0, 0.0, 1.0, 0.0], [5.0, 0.0, 1.0, 0.0]];
    assert_eq!(dense(table(&dataset)), expected);
}

#[test]
fn columns_can_be_made_categories_or_ignored_and_names_are_left_out() {
    let rows: String =
        (0..30).map(|i| format!("n{i},{i},{},{}\n", ["1", "2.0", "02"][i % 3], i % 2)).collect();
    let dataset =
        load(format!("name,row id,zip,kind\n{rows}"), "categorical: zip, ignore: row id").unwrap();
    assert_eq!(dense(table(&dataset))[..3], [[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]);
}

#[test]
fn an_ambiguous_number_follows_the_rest_of_the_file_or_the_spec() {
    let first =
        |file: &str, options| load(file, options).map(|dataset| dense(table(&dataset))[0][0]);
    assert_eq!(first("x;y;kind\n1,234;0,5;a\n2;1;b", "").unwrap(), 1.234);
    assert_eq!(first("x;y;kind\n1,234;0.5;a\n2;1;b", "").unwrap(), 1234.0);
    assert_eq!(first("x,kind\n1.234,a\n2,b", "separator: comma").unwrap(), 1.234);
    assert_eq!(first("x;kind\n1.234;a\n2;b", "decimal: comma").unwrap(), 1234.0);
    assert_refused(first("x;kind\n1.234;a\n2;b", ""), &["line 2", "`1.234`", "data.decimal"]);
}

#[test]
fn a_bad_file_is_refused_by_its_name_line_and_cause() {
    for (file, options, parts) in [
        ("", "", &["no rows"][..]),
        ("x,kind\n", "", &["header and no rows"]),
        ("x,kinds\n1,a", "", &["line 1", "no column `kind`", "mean `kinds`?"]),
        ("x,kind\n1,a\n\n\n2,b,3", "", &["line 5", "3 cells", "has 2"]),
        ("x,y,kind\r\n1,2,a\r\n2,3", "", &["line 3", "2 cells"]),
        ("x,kind\n1,a\n2,\"b\n3,a\n", "", &["line 3", "quote"]),
        ("x,kind\n1,a\n2,b\n#DIV/0!,a", "", &["line 4", "column `x`", "`#DIV/0!`", "data.ignore"]),
        ("x,kind\n1,a\n2,b\ninf,a", "", &["line 4", "not a finite number"]),
        ("x;kind\n1.5;a\n2,5;b", "", &["line 3", "decimal point"]),
        ("x,x,kind\n1,2,a\n2,3,b", "", &["2 columns are called `x`"]),
        ("x,kind\n1,a\n2,a", "", &["column `kind`", "one class"]),
        ("x,kind\n1,a\n2,b", "task: regression", &["line 2", "`a`"]),
        ("x,kind\n1,a\n2,b", "ignore: [z]", &["data.ignore", "no column `z`"]),
        ("kind\na\nb", "", &["no column to learn from"]),
        ("x,kind\n1e200,a\n-1e200,b", "", &["too large"]),
        ("x,kind\n\0\0", "", &["binary"]),
    ] {
        assert_refused(load(file, options), &[parts, &["rows.csv"]].concat());
    }
}

#[test]
fn a_mutated_file_is_read_or_refused_by_name() {
    for file in mutations(CLEAN.repeat(2).as_bytes(), 600) {
        match load(&file, "") {
            Ok(dataset) => {
                assert!(dense(table(&dataset)).concat().iter().all(|value| value.is_finite()))
            }
            refused => assert_refused(refused, &["rows.csv"]),
        }
    }
}
