//! Files that look like those people download, from training to predictions.

use crate::sandbox::{Exit, Run, Sandbox, noise};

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

/// One small network, which these cases need no more than.
const QUICK: [&str; 2] = ["ensemble=1", "stop.epochs=40"];

#[test]
fn cells_as_people_write_them_give_the_scores_of_clean_ones() {
    for (case, said) in [
        ("codes_that_look_like_one_number", "3 classes"),
        ("dotted_addresses", "differs in most rows (data.categorical keeps it): `host`"),
        ("left_out_row_still_refuses", "200 rows of 3 features"),
        ("na_in_text_target", "no target is left out (60 in all)"),
        ("parquet_categoricals", "categories: `zip` (25)"),
    ] {
        let (sandbox, run) = trained(case, &QUICK, &[said]);
        let input = if case.starts_with("parquet") { "data.parquet" } else { "data.csv" };
        let on_all = sandbox.eval(&["run", "--input", input])["accuracy"].as_f64().unwrap();
        assert!(run.result("test_accuracy").min(on_all) > 0.97, "{case}");
        if case.starts_with("codes") {
            assert_eq!(sandbox.predict("run", input)[2][1], "1.10");
        }
    }
    for (case, said, most) in [
        ("numbers_with_units", "`volume` (in `ml`), `power` (in `kW`)", 0.3),
        ("other_currency_signs", "`cost` (in `₹`)", 0.3),
        ("times_some_with_a_day", "as time of day", 0.36),
        ("stray_cell_far_away", "200 rows of 2 features", 0.23),
    ] {
        let rmse = trained(case, &QUICK, &[said]).1.result("test_rmse");
        assert!(rmse < most, "{case}: {rmse}");
    }
}

#[test]
fn durations_give_one_answer_from_a_workbook_and_from_parquet_in_any_unit() {
    let (sandbox, run) = trained("durations", &QUICK, &["`took` (durations, in seconds)"]);
    assert!(run.result("test_rmse") < 0.13);
    let [own, others @ ..] = ["data.xlsx", "seconds.parquet", "nanoseconds.parquet"]
        .map(|input| sandbox.eval(&["run", "--input", input])["rmse"].as_f64().unwrap());
    assert!(others.iter().all(|other| (other / own - 1.0).abs() < 1e-6), "{own} {others:?}");
}

#[test]
fn a_wild_value_is_named_and_never_taken_for_divergence() {
    let said = ["data.csv, line 9: the target 99999", "Check the wild value at"];
    let (sandbox, _) = trained("one_wild_target", &[QUICK[0], QUICK[1], "keep=last"], &said);
    sandbox.write("test.csv", "a,b,y\n0,0,0\n1e30,0,0\n");
    let spec = "data: {name: table, path: data.csv, test_path: test.csv, target: y}\nmodel: mlp";
    sandbox.try_run("refused", spec, &[]).expect(2, &["test.csv, line 3, column `a`: 1e30"]);
    let predict = ["predict", "run", "--input", "test.csv"];
    sandbox.train(&predict).expect(0, &["line 3, column `a`", "Don't trust"]);
}

#[test]
fn numbers_that_become_many_categories_get_a_warning_and_advice_fits_the_model() {
    let sandbox = Sandbox::new();
    let row = |row: usize| format!("{}Nm@ 4500rpm,{}\n", 90 + row % 25, ["a", "b"][row / 25 % 2]);
    sandbox.write("cars.csv", format!("torque,kind\n{}", String::from_iter((0..200).map(row))));
    // Each torque has both kinds equally often, so no model can beat the baseline.
    let spec =
        "data: {name: table, path: cars.csv, test_path: cars.csv, target: kind}\nstop: {steps: 2}";
    let warning = "`torque` is mostly digits";
    let said = sandbox.try_run("auto", spec, &[]).expect(0, &[warning, "Raise the limit"]).stderr;
    assert!(!said.contains("try `model: auto`"), "{said}");
    sandbox.write("book.txt", "aaaaaaab".repeat(2000));
    let text = "data: {name: text, path: book.txt}\nstop: {steps: 0}";
    let said = sandbox.try_run("text", text, &[]).expect(0, &["Raise the limit"]).stderr;
    assert!(!said.contains("try `model: auto`"), "{said}");
    let changes = ["model=linear", "data.categorical=torque"];
    let said = sandbox.try_run("own", spec, &changes).expect(0, &["try `model: auto`"]).stderr;
    assert!(!said.contains(warning), "{said}");

    let rows = String::from_iter((0..50).map(|row| format!("{}.5,{}.5\n", row % 7, 100 + row % 7)));
    sandbox.write("line.csv", format!("x,y\n{rows}"));
    let spec = "data: {name: table, path: line.csv, target: y}\nproblem: least_squares";
    sandbox.try_run("through_0", spec, &[]).expect(0, &["`problem.intercept: true`"]);
    assert!(sandbox.run("line", spec, &["problem.intercept=true"]).result("test_rmse") < 1e-6);
}

#[test]
fn leaks_and_masks_that_no_split_or_name_can_mend_get_a_warning() {
    let sandbox = Sandbox::new();
    let grey = |pixels: Vec<u8>| [b"P5 8 8 255\n".to_vec(), pixels].concat();
    for seed in 0..8 {
        let (class, photo) = (seed % 2, Vec::from_iter(noise(seed).take(64)));
        let mask = photo.iter().map(|pixel| pixel & 0x80).collect();
        sandbox.write(&format!("set/train/{class}/{seed}_manual.pgm"), grey(mask));
        sandbox.write(&format!("set/train/{class}/{seed}.pgm"), grey(photo));
        sandbox.write(
            &format!("set/test/{class}/{seed}.pgm"),
            grey(noise(seed + seed / 3 * 100).take(64).collect()),
        );
    }
    let spec = "data: {name: image_folder, path: set, size: 8}\nmodel: linear\nstop: {steps: 1}";
    sandbox
        .try_run("run", spec, &[])
        .expect(0, &["3 of the 8 held-out images", "8 of 16 images have two colours"]);
}
