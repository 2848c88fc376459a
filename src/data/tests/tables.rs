//! LIBSVM and ratings files as people really write them.

use std::io::Read;

use anyhow::Result;

use super::gzip;
use crate::data::formats::{libsvm, ratings};
use crate::data::{ReaderVersion, Samples, Splits, Table};
use crate::distributed::Shard;
use crate::testing::{Scratch, assert_refused, encodings};

pub const ROWS: &str = "+1 1:0.5 3:-2\n-1 2:1\n-1\n+1 1:4 2:0.25\n";
pub const RATINGS: &str = "1\t1\t5\t881250949\n1\t3\t1\t891717742\n2\t2\t4.5\t878887116\n";

pub fn dense(table: &Table) -> Vec<Vec<f64>> {
    let dense_row = |row| {
        let mut values = vec![0.0; table.width];
        table.add_row(row, 1.0, &mut values);
        values
    };
    (0..table.count()).map(dense_row).collect()
}

fn load(train: impl AsRef<[u8]>, test: Option<&str>) -> Result<Splits<Table>> {
    let scratch = Scratch::new();
    let test = test.map(|test| scratch.write("test.txt", test));
    let (train, test, _) = libsvm::load(
        (&scratch.write("train.txt", train), test.as_deref()),
        0,
        ReaderVersion::LATEST,
        Shard::WHOLE,
    )?;
    Splits { train, validation: None, test }.with_signed_labels()
}

#[track_caller]
fn assert_reads_as_rows(bytes: impl AsRef<[u8]>) {
    let table = load(bytes, None).unwrap().train;
    assert_eq!(dense(&table), [[0.5, 0.0, -2.0], [0.0, 1.0, 0.0], [0.0; 3], [4.0, 0.25, 0.0]]);
    assert_eq!(table.labels, [1.0, -1.0, -1.0, 1.0]);
}

#[test]
fn libsvm_rows_read_the_same_in_every_form() {
    for text in [
        ROWS,
        "1 1:0.5 3:-2\n0 2:1\n0\n1 1:4 2:0.25\n",
        "2 1:0.5 3:-2\n1 2:1\n1.0\n2 1:4 2:0.25\n",
        "+1 0:0.5 2:-2\n-1 1:1\n-1\n+1 0:4 1:0.25\n",
        "+1 3:-2 1:.5\n-1 2:1e0\n-1 \n+1 2:2.5E-1 1:+4\n",
        "# by dump_svmlight_file\n+1 1:0.5 3:-2 # 9:9\n-1 2:1#x\n-1 # none\n+1 1:4 2:0.25\n",
        "+1 qid:3 1:0.5 3:-2\n-1 qid:3 2:1\n-1 qid:4\n+1 qid:4 1:4 2:0.25\n",
        "\n  +1\t1:0.5 \t3:-2\t\n\n \n-1\t2:1\n-1\n+1  1:4  2:0.25\n\n",
    ] {
        assert_reads_as_rows(text);
    }
    encodings(ROWS).into_iter().for_each(assert_reads_as_rows);
}

#[test]
fn compressed_files_are_known_by_their_content() {
    let unpack = |mut encoder: Box<dyn Read + '_>| {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    };
    let bzip2 =
        |bytes: &[u8]| unpack(Box::new(bzip2::read::BzEncoder::new(bytes, Default::default())));
    let xz = |bytes: &[u8]| unpack(Box::new(liblzma::read::XzEncoder::new(bytes, 1)));
    for pack in [&gzip as &dyn Fn(&[u8]) -> Vec<u8>, &bzip2, &xz] {
        let packed = pack(ROWS.as_bytes());
        assert_reads_as_rows(&packed);
        // Parallel compressors write several streams in a row.
        assert_reads_as_rows([pack(&ROWS.as_bytes()[..9]), pack(&ROWS.as_bytes()[9..])].concat());
        assert_refused(load(&packed[..packed.len() - 5], None), &["train.txt", "truncated"]);
    }
}

#[test]
fn train_and_test_share_their_first_index_and_their_width() {
    let both = |train, test| {
        let Splits { train, test, .. } = load(train, Some(test)).unwrap();
        (dense(&train), dense(&test.unwrap()))
    };
    let (train, test) = both("1 0:1 1:2\n0 2:3", "1 1:5");
    assert_eq!([&train[0], &test[0]], [&[1.0, 2.0, 0.0], &[0.0, 5.0, 0.0]]);
    let (train, test) = both("1 1:1\n0 2:3", "1 0:7 1:5");
    assert_eq!([&train[0], &test[0]], [&[0.0, 1.0, 0.0], &[7.0, 5.0, 0.0]]);
    assert_eq!(both("1 1:1\n0 2:3", "1 2:5 9:9").1, [[0.0, 5.0]]);
    // The training labels decide, so a test file may hold one class.
    assert_eq!(load("1 1:1\n2 2:3", Some("1 1:1")).unwrap().test.unwrap().labels, [-1.0]);
}

#[test]
fn a_bad_libsvm_file_is_refused_by_line_or_by_name() {
    for (text, parts) in [
        ("1 1:1\r\n\r\n0 2:1 3:1 2:5", &["line 3", "index 2 is repeated"][..]),
        ("1 1:1\n0 2:nan", &["line 2", "`nan`", "index 2"]),
        ("1 1:1\n0 2:1e999", &["line 2", "not a finite number"]),
        ("1 1:1\nNaN 2:1", &["line 2", "label `NaN`"]),
        ("1 1:0,5\n0 2:1", &["line 1", "`0,5`", "0.5"]),
        ("1 1:1\n0 -2:1", &["line 2", "`-2:1`"]),
        ("1 1:1\n2:1 3:1", &["line 2", "label `2:1`"]),
        ("1,0.5,2\n0,1,1", &["line 1", "`label index:value ...`"]),
        ("1 1:1\n1 2:1", &["one class only"]),
        ("1 1:1\n2 2:1\n# note\n3 1:1", &["line 4", "third class"]),
        ("1\n0\n", &["no features"]),
        ("# nothing\n", &["no rows"]),
    ] {
        assert_refused(load(text, None), &[parts, &["train.txt"]].concat());
    }
    assert_refused(load("1 1:1\n2 2:1", Some("1 1:1\n-1 1:1")), &["test.txt, line 2", "label -1"]);
}

fn load_ratings(bytes: impl AsRef<[u8]>) -> Result<Table> {
    ratings::load(&Scratch::new().write("ratings.txt", bytes))
}

#[test]
fn ratings_read_the_same_in_every_form() {
    let forms = [
        RATINGS,
        "1::1::5::978300760\n1::3::1::978302109\n2::2::4.5::978301968\n",
        "userId,movieId,rating,timestamp\n1,1,5.0,964982703\n1,3,1.0,964981247\n2,2,4.5,964982224\n",
        "\"rating\",\"item_id\",\"user_id\"\n\"5\",1,1\n1, 3, 1\n,,\n4.5,2,2,\n",
        "user,item,rating,note\n1.0,1,5,\n1,3,1,good\n2,2,4.5,\n",
        "1.000e+00 1.0E+01 5.000e+00\n1.000e+00 3.0E+01 1.000e+00\n2.000e+00 2.0E+01 4.500e+00\n",
        "user;item;rating\n1;1;5\n1;3;1\n2;2;4,5\n",
        "# ids with gaps, in any order\n900 70 4.5\n\n12 193609 1\n12 8 5\n",
    ];
    for bytes in
        forms.map(Vec::from).into_iter().chain(encodings(RATINGS)).chain([gzip(RATINGS.as_bytes())])
    {
        assert_eq!(dense(&load_ratings(bytes).unwrap()), [[5.0, 0.0, 1.0], [0.0, 4.5, 0.0]]);
    }
}

#[test]
fn a_bad_ratings_file_is_refused_by_line() {
    for (text, parts) in [
        ("1,1,5\n2,2,3\n1,1,4", &["line 3", "already rated", "line 1"][..]),
        ("1,1,5\n2,2,4,5", &["line 2", "4 fields"]),
        ("1,1,5\n#N/A,2,3", &["line 2", "`#N/A`"]),
        ("1;1;5\n1.000;2;3", &["line 2", "`1.000`"]),
        ("1,1,5,99\n2,2,4", &["line 2", "3 fields"]),
        ("1,1,5\n2,2,nan", &["line 2", "`nan`"]),
        ("1,1,five\n2,2,3", &["line 1", "`five`"]),
        ("1,1,5\n-2,2,3", &["line 2", "user `-2`"]),
        ("movieId,title,genres\n1,Toy Story,Comedy", &["line 1", "no `user` column"]),
        ("user,item,rating\n", &["no ratings"]),
    ] {
        assert_refused(load_ratings(text), &[parts, &["ratings.txt"]].concat());
    }
}

#[test]
fn standardizing_uses_the_training_rows_statistics() {
    let splits = load("1 1:4 2:0.1\n0 2:0.1\n1 1:4 2:0.1\n0 2:0.1", Some("1 1:8 2:5")).unwrap();
    let scaling = crate::data::Scaling::fit(&splits.train, |_| true).unwrap();
    let Splits { train, test, .. } = splits.try_map(|table| scaling.apply(table)).unwrap();
    assert_eq!(dense(&train), [[1.0, 0.0], [-1.0, 0.0], [1.0, 0.0], [-1.0, 0.0]]);
    assert_eq!(dense(&test.unwrap()), [[3.0, 0.0]]);
}

#[test]
fn each_rank_reads_the_entries_of_its_own_rows_alone_and_all_get_one_hash() {
    let scratch = Scratch::new();
    let path = scratch.write("rows", ROWS.repeat(300) + "-1 0:1 9:1");
    let read = |share| {
        Splits::training_only(
            libsvm::load((&path, None), 0, ReaderVersion::LATEST, share).unwrap().0,
        )
    };
    let (whole, parts) =
        (read(Shard::WHOLE), [0, 1, 2].map(|index| read(Shard { index, count: 3 })));
    assert_eq!(parts.iter().map(|part| part.train.entries()).sum::<usize>(), whole.train.entries());
    for part in &parts {
        assert!(
            (400..600).contains(&part.train.entries()) && part.fingerprint() == whole.fingerprint()
        );
        for (row, (own, all)) in dense(&part.train).into_iter().zip(dense(&whole.train)).enumerate()
        {
            assert_eq!(own, if part.train.owns(row) { all } else { vec![0.0; 10] });
        }
    }
}

#[test]
fn a_first_line_of_counts_is_checked_and_passed_over_and_several_labels_are_refused() {
    let rows = "1 1:1\n0 2:1\n1 2:3\n";
    let load = |train: &str, test: &str| {
        let files = [("rows", train.as_bytes()), ("test", test.as_bytes())];
        let mut dataset = super::load_with(&files, "name: libsvm, path: rows, test_path: test")?;
        dataset.settle_goal(None).map(|()| dense(super::csv::table(&dataset)))
    };
    for counts in ["3 2 2\n", "3 2\n", "# about\n3\n", ""] {
        assert_eq!(
            load(&format!("{counts}{rows}"), rows).unwrap(),
            [[1.0, 0.0], [0.0, 1.0], [0.0, 3.0]]
        );
    }
    assert_refused(
        load(&format!("9 2 2\n{rows}"), rows),
        &["line 1", "promises 9 rows", "3 follow"],
    );
    for labels in ["0,2", "0, 2", "0 2"] {
        assert_refused(
            load(&format!("4 2 3\n{rows}{labels} 1:1"), rows),
            &["line 5", "multi-label"],
        );
    }
    assert_refused(load(rows, "1 1:1\n-1 1:2"), &["test, line 2", "`-1`", "`0`"]);
}
