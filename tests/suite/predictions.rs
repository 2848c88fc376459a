//! Where `train predict` reads from, and what it writes.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use parquet::file::reader::SerializedFileReader;
use serde_json::Value as Json;

use crate::sandbox::{Exit, Sandbox, TRAIN};

fn trained(case: &str, spec: &str) -> Sandbox {
    let sandbox = Sandbox::with_copy_of(&format!("tests/fixtures/cases/{case}"));
    sandbox.run("run", &format!("{spec}\nmodel: linear\nstop: {{steps: 5}}"), &[]);
    sandbox
}

fn on_a_table() -> Sandbox {
    trained("predictions_over_a_table", "data: {name: table, path: data.csv, target: label}")
}

fn predict_to(sandbox: &Sandbox, out: &str) -> Exit {
    sandbox.train(&["predict", "run", "--input", "new.csv", "--out", out])
}

#[test]
fn only_our_own_unchanged_output_is_replaced() {
    let sandbox = on_a_table();
    for _ in 0..2 {
        predict_to(&sandbox, "p.csv").expect(0, &["5 predictions"]);
    }
    let ours = fs::read_to_string(sandbox.path("p.csv")).unwrap();
    sandbox.write("copy.csv", &ours);
    sandbox.write("p.csv", ours + "9,checked,,\n");
    for name in ["data.csv", "copy.csv", "p.csv"] {
        let before = fs::read(sandbox.path(name)).unwrap();
        predict_to(&sandbox, name).expect(2, &[name, "not known to be our own"]);
        assert_eq!(fs::read(sandbox.path(name)).unwrap(), before);
    }
    sandbox.write("index.html", "<!doctype html><p>Mine");
    sandbox.train(&["report", "run", "--out", "index.html"]).expect(2, &["no report of ours"]);
}

#[test]
fn a_file_holds_the_format_that_its_name_says() {
    let sandbox = on_a_table();
    let rows = sandbox.predict("run", "new.csv");
    let written = |name| {
        predict_to(&sandbox, name).expect(0, &[]);
        fs::read(sandbox.path(name))
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .unwrap()
    };
    assert_eq!(written("p.tsv"), String::from_iter(rows.iter().map(|row| row.join("\t") + "\n")));
    let records: Vec<Json> = serde_json::from_str(&written("p.json")).unwrap();
    assert_eq!(
        Vec::from_iter(written("p.jsonl").lines().map(|line| line.parse::<Json>().unwrap())),
        records
    );
    written("p.parquet");
    let stored = SerializedFileReader::new(File::open(sandbox.path("p.parquet")).unwrap()).unwrap();
    let stored = Vec::from_iter(stored.into_iter().map(|row| row.unwrap().into_columns()));
    assert_eq!((records.len(), stored.len()), (5, 5));
    for ((row, record), stored) in rows[1..].iter().zip(records).zip(stored) {
        for ((name, cell), (stored_name, value)) in rows[0].iter().zip(row).zip(stored) {
            assert_eq!(*name, stored_name);
            for other in [record[name].to_string(), value.to_string()] {
                let numbers = cell.parse::<f64>().ok().zip(other.parse::<f64>().ok());
                assert!(
                    numbers.map_or(other == format!("\"{cell}\""), |(a, b)| (a - b).abs() < 1e-8),
                    "{other}"
                );
            }
        }
    }
    for name in ["p.xlsx", "p.csv.gz"] {
        predict_to(&sandbox, name).expect(2, &[name, ".parquet"]);
        assert!(!sandbox.path(name).exists());
    }
}

#[test]
fn a_pipe_is_read_from_its_first_byte() {
    let sandbox = on_a_table();
    sandbox.write("new.csv", "x,index\n1.5,0\n-2,1\n");
    let mut command = sandbox.command(TRAIN);
    command.args(["predict", "run", "--input", "/dev/stdin"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(&fs::read(sandbox.path("new.csv")).unwrap()).unwrap();
    let piped = Exit::from(child.wait_with_output().unwrap()).expect(0, &[]).stdout;
    assert_eq!(piped, sandbox.train(&["predict", "run", "--input", "new.csv"]).stdout);
}

#[test]
fn a_damaged_image_is_left_out_by_name_and_the_others_are_answered() {
    let sandbox =
        trained("images_bmp_webp_tiff", "data: {name: image_folder, path: photos, size: 4}");
    let (whole, scores) =
        (sandbox.predict("run", "photos"), sandbox.eval(&["run", "--input", "photos"]));
    sandbox.write("photos/b/0 cut.jpg", b"\xff\xd8\xff\xe0\0\x10JFIF\0");
    sandbox
        .train(&["predict", "run", "--input", "photos", "--quiet"])
        .expect(0, &["left out", "0 cut.jpg", "truncated"]);
    assert_eq!(sandbox.predict("run", "photos"), whole);
    assert_eq!(sandbox.eval(&["run", "--input", "photos"]), scores);
    sandbox.train(&["predict", "run", "--input", "photos/b/0 cut.jpg"]).expect(2, &["truncated"]);
}
