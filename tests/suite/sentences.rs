//! Columns of free text.

use crate::sandbox::{Run, Sandbox, noise};

const DATA: &str = "data: {name: table, path: rows.csv, target: mood}";
const BRIEFLY: &[&str] = &["ensemble=2", "stop.steps=120"];
const ENGLISH: [&str; 10] =
    ["Awful", "great", "the ", "a ", "parcel ", "Door, ", "went ", "late! ", "café ", "shop's "];

/// One of the first two `words` tells each row's mood. `columns` gives a row's others.
fn write_rows(
    sandbox: &Sandbox,
    words: [&str; 10],
    header: &str,
    columns: impl Fn(usize) -> String,
) {
    let mut noise = noise(1).map(usize::from);
    let row = |row: usize| {
        let mut filler = || String::from_iter(noise.by_ref().take(5).map(|at| words[2 + at % 8]));
        let space = if words[2].ends_with(' ') { " " } else { "" };
        format!(
            "{}\"{}{}{space}{}\",{}\n",
            columns(row),
            filler(),
            words[row % 2],
            filler(),
            ["bad", "good"][row % 2]
        )
    };
    sandbox.write(
        "rows.csv",
        format!("{header}message,mood\n{}", String::from_iter((0..600).map(row))),
    );
}

#[test]
fn the_features_are_scikit_learns() {
    let sandbox = Sandbox::new();
    write_rows(&sandbox, ENGLISH, "", |_| String::new());
    let spec = format!("{DATA}\nmodel: linear\nrule: {{name: sgd, lr: 5}}\nstop: {{steps: 5}}");
    sandbox.run("run", &spec, &["data.test=0"]);
    sandbox
        .train(&["predict", "run", "--input", "rows.csv", "--out", "answers.csv"])
        .expect(0, &[]);
    assert!(sandbox.python("tfidf.py", &[]).as_f64().unwrap() < 1e-5);
}

#[test]
fn model_auto_learns_from_them_in_any_script_and_beside_other_columns() {
    let sandbox = Sandbox::new();
    let chinese = ["难吃", "好吃", "今天", "送餐", "米饭", "这家", "我们", "，", "晚上", "觉得"];
    write_rows(&sandbox, chinese, "", |_| String::new());
    sandbox.try_run("alone", DATA, BRIEFLY).expect(0, &["free text: `message`"]);
    assert_eq!(Run(sandbox.path("alone")).result("test_accuracy"), 1.0);
    sandbox.write("new.csv", "message\n这个真难吃\nhello\n");
    let said = sandbox
        .train(&["predict", "alone", "--input", "new.csv"])
        .expect(0, &["line 3", "no term"]);
    assert!(said.stdout.contains("2,bad"), "{}", said.stdout);

    write_rows(&sandbox, ENGLISH, "weight,name,", |row| {
        format!("{}.5,Mr Ann Other{row},", row * 7 % 31)
    });
    let said = [
        "free text: `message`",
        "numbers: `weight`",
        "(data.text keeps its words): `name`",
        "bins: 24",
    ];
    sandbox.try_run("beside", DATA, BRIEFLY).expect(0, &said);
    let run = Run(sandbox.path("beside"));
    let input = &run.json("preprocessing.json")["input"];
    let inputs = input["bins"]["feature"].as_array().unwrap().len() as u64;
    assert!(
        run.result("test_accuracy") == 1.0 && inputs == input["shape"][0].as_u64().unwrap() + 24
    );
    // The words say nothing of the weight.
    sandbox
        .try_run("useless", DATA, &["stop.steps=1", "data.target=weight"])
        .expect(0, &["data.ignore: [message]", "tells little"]);
    sandbox
        .try_run("listed", DATA, &["stop.steps=1", "data.text=name"])
        .expect(0, &["free text: `name`"]);
    sandbox
        .try_run("earlier", DATA, &["stop.steps=1", "data.reader_version=2"])
        .expect(0, &["`name`, `message`"]);
}
