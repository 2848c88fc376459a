//! Cells as people write them: amounts, codes, and marks for no value.

use anyhow::Result;

use super::csv::{load, table};
use super::tables::dense;
use super::{load_as, load_with};
use crate::data::prepare::columns::Column;
use crate::data::prepare::preprocessing::Form;
use crate::data::{Data, Dataset, ReaderVersion};
use crate::testing::assert_refused;

/// A table whose one feature has these `cells`.
fn file_of(cells: &str) -> String {
    let row = |(row, cell)| format!("\"{cell}\",{}\n", ["a", "b"][row % 2]);
    format!("x,kind\n{}", String::from_iter(cells.split('|').enumerate().map(row)))
}

fn first_column(dataset: &Dataset) -> &Column {
    let Form::Csv { columns, .. } = &dataset.input.form else { panic!("not a table") };
    &columns[0]
}

fn categories(cells: &str, options: &str) -> Vec<String> {
    match first_column(&load(file_of(cells), options).unwrap()) {
        Column::Categorical { categories, .. } => categories.clone(),
        other => panic!("{cells}: {other:?}"),
    }
}

#[track_caller]
fn assert_near(got: &[f64], right: &[f64], case: &str) {
    let is_near = |(got, right): (&f64, &f64)| (got - right).abs() <= 1e-9 * right.abs().max(1.0);
    assert!(got.len() == right.len() && got.iter().zip(right).all(is_near), "{case}: {got:?}");
}

#[test]
fn amounts_of_one_unit_are_numbers() {
    for (cells, right) in [
        ("₹440|₹1,360|0", [440.0, 1360.0, 0.0]),
        ("R$ 1.200,50|R$ 3|R$ 0,5", [1200.5, 3.0, 0.5]),
        ("12,5 zł|7 zł|NA", [12.5, 7.0, 9.75]),
        ("€1.5M|€565K|€0", [1.5e6, 565e3, 0.0]),
        ("950|1.2K|40", [950.0, 1200.0, 40.0]),
        ("300K|310 K|295K", [300.0, 310.0, 295.0]),
        ("500 g|1.5 kg|20g", [500.0, 1500.0, 20.0]),
        ("8.5 Lakh|1.2 Cr|20 Lakh", [8.5, 120.0, 20.0]),
        ("-3 °C|20 °C|4.5°C", [-3.0, 20.0, 4.5]),
        ("2h 50m|19h|5m", [10_200.0, 68_400.0, 300.0]),
        ("25:10|1:00|0:05", [90_600.0, 3600.0, 300.0]),
        ("59:10|1:02:03|45:00", [3550.0, 3723.0, 2700.0]),
    ] {
        assert_near(&dense(table(&load(file_of(cells), "").unwrap())).concat(), &right, cells);
    }
    let laps = load(file_of("0:01:30|0:02:00").replacen('x', "lap time", 1), "").unwrap();
    assert_eq!(dense(table(&laps)).concat(), [90.0, 120.0]);
}

#[test]
fn what_only_resembles_amounts_stays_categories_or_is_refused() {
    for cells in
        ["12A|12C|3F", "1st|2nd|3rd", "5 kg|7 km|9 kg", "Room 1|Room 2", "2 years|< 1 year|3 years"]
    {
        assert_eq!(categories(cells, "").len(), cells.split('|').count(), "{cells}");
    }
    assert_eq!(categories("8 GB|16 GB", "categorical: x"), ["16 GB", "8 GB"]);
    assert_refused(load(file_of("1|2|12 kg"), ""), &["line 4", "`12 kg`"]);
    assert_refused(load(file_of("$1|$2|€3"), ""), &["line 4", "another currency"]);
}

#[test]
fn a_stray_among_many_amounts_is_empty() {
    let cells = String::from_iter((1..30).map(|number| format!("{number} kg|"))) + "varies";
    assert_near(&dense(table(&load(file_of(&cells), "").unwrap()))[29], &[15.0], "the mean");
}

fn test_rows(training: &str, test: &str) -> Result<Vec<Vec<f64>>> {
    let [training, test] = [training, test].map(file_of);
    let files = [("rows.csv", training.as_bytes()), ("test.csv", test.as_bytes())];
    let options = "name: table, path: rows.csv, test_path: test.csv, target: kind, standardize: no";
    let Data::Table(tables) = load_with(&files, options)?.data else { panic!("not rows") };
    Ok(dense(&tables.test.unwrap()))
}

#[test]
fn another_files_amounts_are_converted_or_refused() {
    assert_near(&test_rows("5 ml|7 ml", "1.5 l|3").unwrap().concat(), &[1500.0, 3.0], "litres");
    assert_near(
        &test_rows("1h 5m|2h", "90 min|0:00:05").unwrap().concat(),
        &[5400.0, 5.0],
        "times",
    );
    for (training, test) in [("5 ml|7 ml", "5 kg|6 kg"), ("₹5|₹7", "$5|$6"), ("1h 5m|2h", "90|60")]
    {
        assert_refused(test_rows(training, test), &["test.csv, line 2", "doesn't fit"]);
    }
}

#[test]
fn a_day_after_a_time_leaves_it_a_time_of_day() {
    let plain = dense(table(&load(file_of("13:10|01:10|06:00|23:55"), "").unwrap()));
    for cells in ["13:10|01:10 4 Jun|Jun 5 06:00|23:55", "13:10|01:10+1|06:00 (+2 days)|Mon 23:55"]
    {
        assert_eq!(dense(table(&load(file_of(cells), "").unwrap())), plain, "{cells}");
    }
}

#[test]
fn codes_are_kept_as_they_are_spelt() {
    assert_eq!(categories("1.1|1.10|V1|V2|V3", ""), ["1.1", "1.10", "V1", "V2", "V3"]);
    assert_eq!(categories("010|10|10.0", "categorical: x"), ["010", "10"]);
    assert_eq!(categories("1.2.3|3.11.12|3.10.11|2.0.1|1.10", "").len(), 5);
    assert_eq!(categories("192.168.100.101|172.217.160.142", "").len(), 2);
    // Another spelling is matched, unless its file has both.
    assert_eq!(test_rows("010|u|v", "10|u").unwrap()[0], [1.0, 0.0, 0.0]);
    assert_eq!(test_rows("1.1|u|v", "1.10|1.1").unwrap()[0], [0.0; 3]);
}

/// The classes, and each row's label.
fn targets(version: ReaderVersion, cells: &str, options: &str) -> (Vec<String>, Vec<f64>) {
    let file = file_of(cells);
    let options = format!("name: table, path: rows.csv, target: x, test: 0, {options}");
    let mut dataset = load_as(version, &[("rows.csv", file.as_bytes())], &options).unwrap();
    dataset.settle_goal(None).unwrap();
    let labels = table(&dataset).labels.clone();
    (dataset.encode_labels().unwrap().classes().into(), labels)
}

#[test]
fn a_targets_classes_are_its_codes_and_no_marks_for_missing() {
    for (cells, options, classes, rows, earlier_classes) in [
        ("1.1|1.10|2", "task: classification", "1.1|1.10|2", 3, 2),
        ("010|10|20|20", "", "010|10|20", 4, 2),
        ("0|1|1.0|0.0", "", "0|1", 4, 2),
        ("9007199254740992|9007199254740993|1", "", "1|9007199254740992|9007199254740993", 3, 2),
        ("2WD|4WD|2WD|4WD", "", "2WD|4WD", 4, 2),
        ("low|NA|high|n/a|?|NaN|-|null", "", "high|low", 2, 8),
        ("None|mild|severe", "", "None|mild|severe", 3, 3),
        ("EU|NA|AS|SA", "", "AS|EU|NA|SA", 4, 4),
        ("+|-|?|0", "", "+|-|0", 3, 4),
    ] {
        let (found, labels) = targets(ReaderVersion::LATEST, cells, options);
        assert_eq!((found.join("|"), labels.len()), (classes.into(), rows));
        assert_eq!(targets(ReaderVersion::V2, cells, options).0.len(), earlier_classes, "{cells}");
    }
    let amounts = targets(ReaderVersion::LATEST, "1h 30m|2h|45m", "");
    assert_eq!(amounts, (Vec::new(), vec![5400.0, 7200.0, 2700.0]));
}

#[test]
fn a_row_with_no_target_has_no_say() {
    for odd in ["Second site,,", "\"1,5\",soon,NA"] {
        let dataset = load(format!("x,day,kind\n1.5,2024-01-01,a\n{odd}\n2,2024-01-01,b\n"), "");
        assert_eq!(dense(table(&dataset.unwrap())), [[1.5, 0.0], [2.0, 0.0]]);
    }
}

#[test]
fn a_wild_value_is_found_by_its_line_and_a_long_tail_has_none() {
    let places = |cell: &dyn Fn(usize) -> [f64; 2], test: &str| {
        let rows = String::from_iter((0..300).map(cell).map(|[x, y]| format!("{x},{y}\n")));
        let [rows, test] = [&*rows, test].map(|rows| format!("x,y\n{rows}"));
        let files = [("rows.csv", rows.as_bytes()), ("test.csv", test.as_bytes())];
        let mut dataset =
            load_with(&files, "name: table, path: rows.csv, test_path: test.csv, target: y")
                .unwrap();
        dataset.settle_goal(None).unwrap();
        let shown = dataset
            .outliers()
            .into_iter()
            .flatten()
            .map(|one| (one.place.rsplit('/').next().unwrap(), one.is_unscorable));
        format!("{:?}", Vec::from_iter(shown))
    };
    let usual = |row: usize| [(row as f64).sin(), (row as f64).cos()];
    let with = |wild: [f64; 2]| move |row| if row % 150 == 7 { wild } else { usual(row) };
    assert_eq!(places(&usual, "3,2"), "[]");
    assert_eq!(places(&|row| [300.0 / (row as f64 + 1.0); 2], "500,500"), "[]");
    assert_eq!(places(&with([0.0, -999.0]), "0,0"), r#"[("rows.csv, line 9", false)]"#);
    assert_eq!(places(&with([99_999.0, 0.0]), "0,0"), r#"[("rows.csv, line 9", false)]"#);
    assert_eq!(places(&usual, "0,0\n999,0"), r#"[("test.csv, line 3", false)]"#);
    assert_eq!(places(&usual, "1e30,0"), r#"[("test.csv, line 2", true)]"#);
    assert_eq!(places(&usual, "0,1e30"), r#"[("test.csv, line 2", true)]"#);
}
