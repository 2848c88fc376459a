//! CSV files as people and spreadsheets save them.

use anyhow::Result;

use super::load_with;
use super::tables::dense;
use crate::data::{Data, Dataset, Table};
use crate::testing::{assert_refused, encodings, mutations};

const CLEAN: &str = "size,city,kind\n1.5,Zürich,b\n-2,Oslo,a\n1200.25,Zürich,a\n";

pub(super) fn load(file: impl AsRef<[u8]>, options: &str) -> Result<Dataset> {
    load_with(
        &[("rows.csv", file.as_ref())],
        &format!("name: csv, path: rows.csv, target: kind, test: 0, standardize: no, {options}"),
    )
}

pub(super) fn table(dataset: &Dataset) -> &Table {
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
        (0..30).map(|i| format!("n{i},{i},{},{}\n", ["1", "2.0", "2"][i % 3], i % 2)).collect();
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

fn rows_of(file: &str, options: &str) -> Result<Vec<Vec<f64>>> {
    let options = format!("name: table, path: rows.csv, test: 0, standardize: no, {options}");
    load_with(&[("rows.csv", file.as_bytes())], &options).map(|dataset| dense(table(&dataset)))
}

const BARE: &str = "1.5,7,a\n-2,8,b\n0.25,1,a\n3,1,b\n";

#[test]
fn a_file_with_no_header_keeps_every_row_under_any_separator() {
    let spaced = BARE.replace(',', "  \t");
    let german = BARE.replace(',', ";").replace('.', ",");
    let titled = format!("|1x3 Cross validator\n{}", BARE.replace(',', ", "));
    for file in
        [BARE, &spaced, &german, &titled, &BARE.replace('\n', ",\n"), &BARE.replace(',', "|")]
    {
        for target in ["-1", "2"] {
            let rows = rows_of(file, &format!("header: false, target: {target}")).unwrap();
            assert_eq!(rows, [[1.5, 7.0], [-2.0, 8.0], [0.25, 1.0], [3.0, 1.0]], "{file}");
        }
    }
    assert_eq!(
        rows_of(BARE, "header: false, target: -1, ignore: -3").unwrap(),
        [[7.0], [8.0], [1.0], [1.0]]
    );
    assert_refused(rows_of(BARE, "header: false, target: 3"), &["from 0 to 2"]);
    assert_refused(
        rows_of(&format!("x,z,y\n{BARE}"), "header: false, target: 2"),
        &["line 1", "looks like a header"],
    );
}

#[test]
fn a_row_of_data_is_never_taken_for_the_header_or_passed_over() {
    for target in ["y", "a", "b", "1", "8", "-2", "-1", "0.25"] {
        assert_refused(
            rows_of(BARE, &format!("target: {target}")),
            &["line 1", "no header", "data.header"],
        );
    }
    assert_refused(rows_of("u,x,a\nv,x,b\nu,y,a\nv,y,b\nu,x,b\n", "target: a"), &["no header"]);
    assert_refused(
        rows_of(&format!("9,9,b\nx,z,y\n{BARE}"), "target: y"),
        &["line 1", "above the header on line 2"],
    );
    // A position is not looked for among the cells.
    assert_eq!(
        rows_of(&format!("x,z,y\n{BARE}"), "target: 1, ignore: y").unwrap(),
        [[1.5], [-2.0], [0.25], [3.0]]
    );
}

#[test]
fn numbers_may_name_columns() {
    for (header, options) in
        [("0,1,2", "target: 2"), ("2023,2024,y", "target: y"), ("5,3,a", "target: a, header: true")]
    {
        assert_eq!(rows_of(&format!("{header}\n{BARE}"), options).unwrap().len(), 4, "{header}");
    }
}

#[test]
fn lines_are_counted_across_the_pieces_that_a_file_is_read_in() {
    let rows = "1,\"two\r\nlines\",a\r\n\r\n2,one,b\r\n".repeat(20_000);
    assert_refused(
        load(format!("x,note,kind\r\n{rows}3,\"open,a\r\n4,b,b"), ""),
        &["line 80002", "quote"],
    );
}

#[test]
fn a_stray_byte_makes_no_class_and_a_code_page_is_no_stray() {
    let file = |classes: &[&[u8]]| {
        [
            b"x,kind\n".to_vec(),
            classes.iter().flat_map(|class| [b"1,", *class, b"\n"].concat()).collect(),
        ]
        .concat()
    };
    let zurich = "Zürich".as_bytes();
    for stray in [
        &b"Oslo\xff"[..],
        b"O\xe9lo",
        b"Z\x9frich",
        b"Z\xc3\xbcrich\x85",
        "Z\u{fffd}rich".as_bytes(),
        "ZÃ¼rich".as_bytes(),
    ] {
        let refused = load(file(&[zurich, b"Oslo", stray, b"Oslo"]), "");
        assert_refused(refused, &["line 4", "another encoding", "UTF-8"]);
    }
    assert_eq!(
        load(file(&[zurich, b"Z\xfcrich", b"Oslo\xa0"]), "").unwrap().classes(),
        ["Oslo", "Zürich"]
    );
    assert_eq!(load(file(&[b"g", b"\xb5g", b"g", b"\xb5g"]), "").unwrap().classes(), ["g", "µg"]);
}

#[test]
fn an_id_is_left_out_unless_the_spec_keeps_it() {
    let rows: String =
        (0..30).map(|i| format!("{},{},{}\n", i + 1, i % 4, ["a", "b"][i / 15])).collect();
    let last =
        |options| dense(table(&load(format!("n,x,kind\n{rows}"), options).unwrap())).pop().unwrap();
    assert_eq!(
        (last(""), last("numeric: n"), last("ignore: x")),
        (vec![1.0], vec![30.0, 1.0], vec![30.0])
    );
}

#[test]
fn a_test_files_label_is_matched_to_a_class_or_refused_with_both_spellings() {
    let labels = |train: &str, test: &str| {
        let [train, test] =
            [train, test].map(|labels| format!("x,y\n1,{}\n", labels.replace(' ', "\n1,")));
        let files = [("rows.csv", train.as_bytes()), ("test.csv", test.as_bytes())];
        let mut dataset =
            load_with(&files, "name: table, path: rows.csv, test_path: test.csv, target: y")?;
        dataset.settle_goal(None)?;
        let Data::Table(tables) = dataset.data else { panic!("not rows") };
        anyhow::Ok(tables.test.unwrap().labels)
    };
    assert_eq!(labels("no yes", "YES. No").unwrap(), [1.0, 0.0]);
    assert_eq!(labels("0.5 1.5", "7 2").unwrap(), [7.0, 2.0]);
    assert_refused(labels("no yes", "no y"), &["test.csv, line 3", "`y`", "`yes`"]);
    assert_refused(labels("A B", "A a"), &["line 3", "`a`", "`A`"]);
    assert_refused(labels("0 1 0 1", "1 -1"), &["test.csv, line 3", "`-1`", "`1`", "data.task"]);
    assert_refused(labels("no yes", "0 1"), &["line 2", "`0`", "`no`"]);
}
