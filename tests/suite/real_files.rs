//! Files that look like those people download, from training to predictions.

use crate::sandbox::{Exit, Run, Sandbox};

fn train(case: &str, overrides: &[&str]) -> (Sandbox, Exit) {
    let sandbox = Sandbox::with_copy_of(&format!("tests/fixtures/cases/{case}"));
    let spec = std::fs::read_to_string(sandbox.path("spec.yaml")).unwrap();
    let exit = sandbox.try_run("run", &spec, overrides);
    (sandbox, exit)
}

/// Trains, and asserts what the run says it has read.
#[track_caller]
fn trained(case: &str, overrides: &[&str], said: &[&str]) -> (Sandbox, Run) {
    let (sandbox, exit) = train(case, overrides);
    exit.expect(0, said);
    let run = Run(sandbox.path("run"));
    (sandbox, run)
}

#[test]
fn each_format_of_table_trains_and_is_scored_and_predicted() {
    for (case, unit, first) in
        [("arff", "line", "7"), ("parquet", "index", "0"), ("xlsx", "row", "2")]
    {
        let (sandbox, _) =
            trained(case, &[], &["60 rows of 2 features", "`high`", "numbers: `x`, `z`"]);
        let input = format!("data.{case}");
        assert!(sandbox.eval(&["run", "--input", &input])["accuracy"].as_f64().unwrap() > 0.9);
        let rows = sandbox.predict("run", &input);
        assert_eq!((rows.len(), &*rows[0][0], &*rows[1][0]), (61, unit, first));
    }
}

#[test]
fn codes_and_row_numbers_are_left_out() {
    let (_sandbox, run) = trained(
        "codes_mostly_digits",
        &[],
        &["differs in most rows (data.categorical keeps it): `code`"],
    );
    assert!(run.result("test_accuracy") > 0.9);
    let (_sandbox, run) =
        trained("numeric_id_leaks", &[], &["it numbers the rows (data.numeric keeps it): `Id`"]);
    assert!(run.result("test_accuracy") < 0.7);
    let (_sandbox, run) =
        trained("numeric_id_leaks", &["data.numeric=Id"], &["numbers: `Id`, `z`"]);
    assert!(run.result("test_accuracy") >= 0.9);
}

#[test]
fn dates_say_something_of_tomorrow_in_any_spelling() {
    let (sandbox, _) = trained("dates_repeated_one_hot", &[], &["`day` (2024-01-01 to 2024-02-09"]);
    let rows = sandbox.predict("run", "new.csv");
    assert!(
        rows[1..].iter().all(|row| (row[1].parse::<f64>().unwrap() - 39.5).abs() < 2.0),
        "{rows:?}"
    );
    assert_eq!(rows[1][1], rows[2][1]);

    sandbox.write("open.csv", "day;z\n09.02.2024;0\n09.02.2024;0\n45331;0");
    let predict = ["predict", "run", "--input", "open.csv"];
    sandbox.train(&predict).expect(2, &["open.csv, line 2", "data.date_order"]);
    let told = sandbox.train(&[&predict[..], &["--set", "data.date_order=dmy"]].concat());
    assert_eq!(told.expect(0, &["read as day/month/year"]).stdout.matches(&rows[1][1]).count(), 3);
    sandbox.write("none.csv", "day,z\nsoon,0");
    sandbox.train(&["predict", "run", "--input", "none.csv"]).expect(2, &["`soon` is no date"]);
}

#[test]
fn a_file_with_no_header_is_noticed_and_then_read_by_position() {
    for target in ["y", "high"] {
        train("no_header", &[&format!("data.target={target}")])
            .1
            .expect(2, &["line 1", "no header"]);
    }
    let (sandbox, _) = trained("no_header", &["data.header=false", "data.target=-1"], &["60 rows"]);
    assert_eq!(sandbox.eval(&["run", "--input", "data.csv"])["samples"], 60.0);
    sandbox.write("new.csv", "2,0\n-2,0\n");
    let rows = sandbox.predict("run", "new.csv");
    assert_eq!([&rows[1][..2], &rows[2][..2]], [["1", "high"], ["2", "low"]]);
    sandbox.write("wide.csv", "1,2,0,high\n");
    sandbox
        .train(&["predict", "run", "--input", "wide.csv"])
        .expect(2, &["4 columns", "training file 3"]);
}

#[test]
fn a_test_files_trailing_dots_make_no_classes() {
    let (sandbox, run) =
        trained("test_labels_not_in_training", &[], &["`>5.` is taken for `>5`", "2 classes"]);
    assert!(run.result("test_accuracy") >= 0.95);
    assert_eq!(
        sandbox.eval(&["run", "--input", "test.csv"])["accuracy"],
        run.result("test_accuracy")
    );
}

#[test]
fn multi_label_rows_are_called_that() {
    train("libsvm_multi_label", &[]).1.expect(2, &["data.txt, line 1", "multi-label"]);
}

#[test]
fn rows_of_pixels_feed_a_cnn_once_they_have_a_shape() {
    train("pixel_csv_with_cnn", &[]).1.expect(2, &["data.shape", "[1, 28, 28]"]);
    let changes = ["data.shape=[28, 28]", "stop.steps=40", "data.test=0"];
    let (sandbox, _) = trained("pixel_csv_with_cnn", &changes, &["12 images of 1×28×28"]);
    assert_eq!(sandbox.eval(&["run", "--input", "data.csv"])["accuracy"], 1.0);
}

#[test]
fn image_sets_have_their_true_classes_and_pixels() {
    trained("images_bmp_webp_tiff", &["data.test=0"], &["18 images", "`a` (6), `b` (6), `c` (6)"]);
    for (case, said, samples) in [
        ("images_with_labels_csv", "`a` (3), `b` (2)", 6.0),
        ("split_folders_as_classes", "`dark` (6), `light` (6)", 6.0),
        ("png_16_bit_low_range", "more than 8 bits", 30.0),
    ] {
        let (sandbox, run) = trained(case, &[], &[said]);
        let scores = sandbox.eval(&["run", "--input", "photos"]);
        assert!(
            run.result("test_accuracy") == 1.0
                && scores["accuracy"] == 1.0
                && scores["samples"] == samples,
            "{case}"
        );
    }
}
