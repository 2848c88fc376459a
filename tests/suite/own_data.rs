//! A user's own CSV file, arrays or images, from training to predictions.

use std::fs;

use serde_json::json;

use crate::sandbox::{Sandbox, noise};

const SMALL: &str = "model: [{linear: 16}, relu, linear]\nbatch_size: 32\nstop: {steps: 300}";

/// Flats in a German spreadsheet. The price is 2,000 a square metre, and 50,000 more in München.
fn write_flats(sandbox: &Sandbox) {
    let row = |(index, byte): (usize, u8)| {
        let (area, city) = (30.0 + f64::from(byte) / 2.0, ["München", "Köln"][index % 2]);
        let price = 2000.0 * area + [50_000.0, 0.0][index % 2];
        let class = if price > 200_000.0 { "teuer" } else { "=günstig" };
        format!("{area};{city};{price};{class}\r\n").replace('.', ",")
    };
    let rows: String = noise(0).take(400).enumerate().map(row).collect();
    let text = format!("Wohnungen 2024;;;\r\n;;;\r\nFläche;Stadt;Preis;Klasse\r\n{rows}");
    sandbox.write("flats.csv", encoding_rs::WINDOWS_1252.encode(&text).0);
    sandbox.write("new.csv", "Stadt,Notiz,Fläche\nKöln,x,50.5\n\nMünchen,y,140\nBonn,z,\n");
}

#[test]
fn a_csv_file_is_classified_and_new_rows_are_labelled_from_the_run_folder_alone() {
    let sandbox = Sandbox::new();
    write_flats(&sandbox);
    let spec =
        format!("data: {{name: csv, path: flats.csv, target: Klasse, ignore: Preis}}\n{SMALL}");
    let run = sandbox.run("run", &spec, &[]);
    assert!(run.result("test_accuracy") > 0.95);
    assert_eq!(sandbox.eval(&["run"])["test_accuracy"], run.summary()["test_accuracy"]);
    let on_all = sandbox.eval(&["run", "--input", "flats.csv"]);
    assert!(on_all["samples"] == 400.0 && on_all["accuracy"].as_f64().unwrap() > 0.95);
    let kept = run.json("preprocessing.json");
    assert_eq!(kept["target"]["classes"], json!(["=günstig", "teuer"]));
    assert_eq!(kept["input"]["columns"][1]["categories"], json!(["Köln", "München"]));

    let [same, other] = [["seed=1"], ["data.seed=1"]]
        .map(|change| sandbox.run(change[0], &spec, &change).json("preprocessing.json"));
    assert!(same == kept && other["input"]["mean"] != kept["input"]["mean"]);

    fs::remove_file(sandbox.path("flats.csv")).unwrap();
    let rows = sandbox.predict("run", "new.csv");
    assert_eq!(rows[0], ["line", "label", "p_=günstig", "p_teuer"]);
    assert_eq!([&rows[1][..2], &rows[2][..2]], [["2", "'=günstig"], ["4", "teuer"]]);
    for row in &rows[1..] {
        assert!(
            (row[2..].iter().map(|p| p.parse::<f64>().unwrap()).sum::<f64>() - 1.0).abs() < 1e-7
        );
    }
    let predict = |input, out| sandbox.train(&["predict", "run", "--input", input, "--out", out]);
    for _ in 0..2 {
        predict("new.csv", "out.csv")
            .expect(0, &["line 5, column `Stadt`", "training mean", "3 predictions"]);
    }
    assert!(fs::read_to_string(sandbox.path("out.csv")).unwrap().starts_with("\u{feff}line,label"));
    predict("new.csv", "new.csv").expect(2, &["is the input"]);
    predict("new.csv", "spec.yaml").expect(2, &["not known to be our own"]);
    sandbox.write("lacking.csv", "Fläche,Notiz\n50,x");
    predict("lacking.csv", "out.csv").expect(2, &["lacking.csv, line 1", "no column `Stadt`"]);
}

#[test]
fn a_regression_reports_its_rmse_in_the_targets_own_unit() {
    let sandbox = Sandbox::new();
    write_flats(&sandbox);
    let data = "data: {name: csv, path: flats.csv, target: Preis, ignore: Klasse, validation: 0.1}";
    let network = sandbox.run("network", &format!("{data}\n{SMALL}"), &[]);
    let deviation = network.json("preprocessing.json")["target"]["deviation"].as_f64().unwrap();
    let rmse = network.result("test_rmse");
    assert!(rmse < 0.03 * deviation && network.summary()["test_accuracy"].is_null(), "{rmse}");
    assert!((network.result("test_loss").sqrt() * deviation / rmse - 1.0).abs() < 1e-9);
    assert_eq!(network.curve("validation/rmse").last(), Some(&network.result("validation_rmse")));

    let exact = sandbox.run(
        "exact",
        &format!("{data}\nproblem: {{name: least_squares, intercept: yes}}"),
        &[],
    );
    assert!(exact.result("test_rmse") < 1e-3);
    for (run, tolerance) in [("network", 1e4), ("exact", 1e-3)] {
        let rows = sandbox.predict(run, "new.csv");
        assert_eq!(rows[0], ["line", "prediction"]);
        for (row, price) in rows[1..].iter().zip([101_000.0, 330_000.0]) {
            assert!((row[1].parse::<f64>().unwrap() - price).abs() < tolerance, "{run}: {row:?}");
        }
        assert!(sandbox.eval(&[run, "--input", "flats.csv"])["rmse"].as_f64().unwrap() < tolerance);
    }
    let losses = ["auto", "libtorch"].map(|kernels| {
        let changes = [&format!("kernels={kernels}"), "rule=armijo_batch", "stop.steps=5"];
        sandbox.run(kernels, &format!("{data}\nmodel: mlp"), &changes).result("test_loss")
    });
    assert!((losses[0] / losses[1] - 1.0).abs() < 1e-3, "{losses:?}");
}

#[test]
fn libsvm_rows_are_predicted_with_or_without_labels_by_a_network_or_a_problem() {
    let sandbox = Sandbox::new();
    sandbox.write("rows", "-1 1:1\n+1 2:1\n-1 1:2 2:0.5\n+1 2:2\n");
    sandbox.write("new", "2:3 7:1\n0 1:3\n");
    for (out, task) in [("network", "model=linear"), ("problem", "problem=logistic")] {
        sandbox.run(out, "data: {name: libsvm, path: rows}\nweight_decay: 0.01", &[task]);
        let rows = sandbox.predict(out, "new");
        assert_eq!([&rows[0][2], &rows[1][1], &rows[2][1]], ["p_-1", "1", "-1"]);
        assert_eq!(sandbox.eval(&[out, "--input", "rows"])["accuracy"], 1.0);
    }
    sandbox.write("rows", "-1 1:1\n+1 2:9\n");
    sandbox.train(&["eval", "problem"]).expect(2, &["the data has changed"]);
    sandbox.train(&["eval", "."]).expect(2, &["not a run folder"]);
}

#[test]
fn arrays_are_read_however_numpy_wrote_them() {
    let sandbox = Sandbox::new();
    let written = sandbox.python("write_data.py", &[]);
    let spec = |name: &str| format!("data: {{name: npz, path: {name}.npz}}\n{SMALL}");
    let plain = sandbox.run("plain", &spec("plain"), &[]);
    assert!(plain.result("test_accuracy") > 0.9);
    for name in ["positional", "compressed", "fortran", "big_endian", "unsigned", "text"] {
        assert!(
            sandbox.run(name, &spec(name), &[]).bytes("model.safetensors")
                == plain.bytes("model.safetensors"),
            "{name}"
        );
    }
    let wide = sandbox.run("wide", &spec("wide"), &["data.test=0"]).json("preprocessing.json");
    for column in 0..4 {
        let number = |list: &serde_json::Value| list[column].as_f64().unwrap();
        assert!((number(&wide["input"]["mean"]) / number(&written["mean"]) - 300.0).abs() < 1e-9);
        assert!(
            (300.0 * number(&wide["input"]["factor"]) * number(&written["deviation"]) - 1.0).abs()
                < 1e-9
        );
    }
    let rows = sandbox.predict("plain", "new.npy");
    assert_eq!([&rows[0][0], &rows[1][1], &rows[2][1]], ["index", "1", "0"]);
    assert!(
        sandbox
            .run("named", &spec("named"), &["data.inputs=a", "data.targets=b"])
            .result("test_rmse")
            < 10.0
    );

    let [last, first] = ["last", "first"].map(|name| {
        sandbox.run(name, &spec(name), &["model=[{conv: 4}, relu, linear]", "stop.steps=30"])
    });
    assert_eq!(last.json("preprocessing.json")["input"]["shape"], json!([3, 6, 7]));
    assert_eq!(last.result("test_accuracy"), 1.0);
    assert!((last.result("test_loss") / first.result("test_loss") - 1.0).abs() < 1e-2);
    assert_eq!(sandbox.eval(&["last", "--input", "last.npz"])["samples"], 50.0);
    sandbox.train(&["predict", "last", "--input", "new.npy"]).expect(2, &["new.npy", "[3, 6, 7]"]);

    for (name, cause) in [
        ("named", "data.inputs"),
        ("objects", "pickled"),
        ("short", "299 targets"),
        ("nan", "index 17"),
        ("complex", "dtype"),
        ("cut", "not a whole .npz"),
        ("lying", "[9999, 9]"),
    ] {
        sandbox.try_run("refused", &spec(name), &[]).expect(2, &[&format!("{name}.npz"), cause]);
    }
}

#[test]
fn a_folder_of_mixed_images_trains_and_each_is_then_labelled_rightly() {
    let sandbox = Sandbox::new();
    sandbox.python("write_data.py", &[]);
    let spec = "data: {name: image_folder, path: images}\nmodel: small_cnn\nstop: {steps: 40}";
    sandbox.try_run("run", spec, &[]).expect(0, &["skipped", "(4 in all)"]);
    let rows = sandbox.predict("run", "images");
    assert_eq!(rows.len(), 1 + 72);
    for row in &rows[1..] {
        assert_eq!(row[1], if row[0].contains("/top/") { "top" } else { "'=bottom ü" }, "{row:?}");
    }
    assert_eq!(sandbox.predict("run", "images/top/1_L.png")[1][1], "top");
    assert_eq!(sandbox.eval(&["run", "--input", "images"])["accuracy"], 1.0);

    // Half of each image is white and half is about 15, so a mode that is misread shows in the mean.
    for file in fs::read_dir(sandbox.path("images/top")).unwrap().map(|entry| entry.unwrap().path())
    {
        let name = file.file_name().unwrap().to_str().unwrap();
        if name.len() > 4 && name.starts_with('1') && name.as_bytes()[2] == b'_' {
            ["a", "b"].iter().for_each(|class| {
                sandbox.write(&format!("{name}/train/{class}/{name}"), fs::read(&file).unwrap())
            });
            let changes = [
                &format!("data.path='{name}'"),
                "data.test=0",
                "data.channels=1",
                "data.size=[20, 30]",
                "stop.steps=0",
            ];
            let input = sandbox
                .run(&format!("runs/{name}"), spec, &changes)
                .json("preprocessing.json")["input"]
                .take();
            assert_eq!(input["shape"], json!([1, 20, 30]));
            assert!((input["mean"][0].as_f64().unwrap() - 135.0).abs() < 6.0, "{name}: {input}");
        }
    }

    for (split, class) in ["train", "test", "val"].into_iter().flat_map(|s| [(s, "a"), (s, "b")]) {
        sandbox.write(
            &format!("split/{split}/{class}/1.png"),
            fs::read(sandbox.path("images/top/1_L.png")).unwrap(),
        );
    }
    sandbox
        .try_run("split_run", spec, &["data.path=split", "stop.steps=0"])
        .expect(0, &["2 to train, 2 to validate, 2 to test"]);

    for (name, cause) in [("7_RGB.jpg", "truncated"), ("1_L.png", "damaged")] {
        let path = sandbox.path(&format!("images/top/{name}"));
        let whole = fs::read(&path).unwrap();
        fs::write(&path, &whole[..whole.len() - 40]).unwrap();
        sandbox.try_run("refused", spec, &[]).expect(2, &[name, cause]);
        fs::write(&path, whole).unwrap();
    }
    sandbox
        .try_run("refused", spec, &["data.path=images/empty"])
        .expect(2, &["empty", "no folders with"]);
    sandbox.try_run("refused", spec, &["data.path=images/top"]).expect(2, &["top", "one class"]);
}
