use std::path::Path;

use anyhow::Result;

use super::gzip;
use crate::data::named::sources::{CIFAR10, MNIST};
use crate::data::{Data, DataSpec, Fetch, Images, Samples, Scaling, Splits};
use crate::distributed::Shard;
use crate::testing::{Scratch, assert_refused};
use crate::yaml::node::{Origin, Source};
use crate::yaml::{self, de};

fn load_section(section: &str) -> Result<Splits<Images>> {
    let node = yaml::parse(section, &Origin::new(Source::BuiltIn("test".into())))?;
    match de::read::<DataSpec>(&node, "data")?.load(Fetch::Never, Shard::WHOLE)?.data {
        Data::Images { splits, .. } => Ok(splits),
        _ => panic!("not images"),
    }
}

pub fn load(name: &str, root: &Path) -> Result<Splits<Images>> {
    load_section(&format!("{{name: {name}, root: '{}'}}", root.display()))
}

pub fn idx(sides: &[u32], data: &[u8]) -> Vec<u8> {
    let header = sides.iter().flat_map(|side| side.to_be_bytes());
    [0, 0, 8, sides.len() as u8].into_iter().chain(header).chain(data.iter().copied()).collect()
}

/// Two training images of 1×2 pixels and one test image, in the order of `MNIST.files`.
pub fn idx_files() -> [Vec<u8>; 4] {
    [idx(&[2, 1, 2], &[1, 2, 3, 4]), idx(&[2], &[7, 9]), idx(&[1, 1, 2], &[5, 6]), idx(&[1], &[0])]
}

pub fn cifar_record(labels: &[u8], colour: [u8; 3]) -> Vec<u8> {
    [labels.to_vec(), colour.map(|value| vec![value; 1024]).concat()].concat()
}

/// File i holds i records, each labelled i.
pub fn write_cifar10(scratch: &Scratch, folder: &str) {
    for (label, file) in (1..).zip(CIFAR10.files) {
        scratch.write(
            &format!("{folder}/{file}"),
            cifar_record(&[label], [label, 0, 9]).repeat(label.into()),
        );
    }
}

#[test]
fn idx_files_load_plain_or_gzipped_wherever_tools_put_them() {
    for (name, folder, suffix) in [
        ("mnist", ".", ""),
        ("mnist", "MNIST/raw", ".gz"),
        ("fashion_mnist", "FashionMNIST/raw", ""),
        ("fashion_mnist", "fashion-mnist", ".gz"),
    ] {
        let scratch = Scratch::new();
        for (file, bytes) in MNIST.files.iter().zip(idx_files()) {
            let bytes = if suffix.is_empty() { bytes } else { gzip(&bytes) };
            scratch.write(&format!("{folder}/{file}{suffix}"), bytes);
        }
        let Splits { train, test, .. } = load(name, scratch.0.path()).unwrap();
        let expected = Images::new([1, 1, 2], tch::Kind::Uint8, vec![1, 2, 3, 4], vec![7.0, 9.0]);
        assert_eq!(train, expected);
        assert_eq!(test.unwrap().pixels.concat(), [5, 6]);
    }
}

#[test]
fn cifar_files_hold_any_number_of_records_under_the_folder_or_its_parent() {
    let scratch = Scratch::new();
    write_cifar10(&scratch, "cifar-10-batches-bin");
    for root in ["", "cifar-10-batches-bin"] {
        let Splits { train, test, .. } = load("cifar10", &scratch.0.path().join(root)).unwrap();
        assert_eq!(train.labels, [1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 5].map(f64::from));
        assert_eq!(test.unwrap().labels, [6.0; 6]);
        let Scaling { mean: means, factor } = Scaling::fit_channels(&train);
        assert_eq!(means, [55.0 / 15.0, 0.0, 9.0]);
        assert!((1.0 / factor[0] - 14f64.sqrt() / 3.0).abs() < 1e-12);
        assert_eq!(factor[1..], [1.0, 1.0]);
    }
}

#[test]
fn cifar100_takes_the_fine_label() {
    let scratch = Scratch::new();
    scratch.write("train.bin", cifar_record(&[19, 99], [1, 2, 3]));
    scratch.write("test.bin", cifar_record(&[0, 42], [1, 2, 3]));
    let Splits { train, test, .. } = load("cifar100", scratch.0.path()).unwrap();
    assert_eq!((train.labels, test.unwrap().labels), (vec![99.0], vec![42.0]));
    let names = Vec::from_iter(crate::data::named::class_names::CIFAR100.split(' '));
    assert!(names.len() == 100 && names.is_sorted());
}

#[test]
fn a_missing_set_says_which_files_go_where() {
    let scratch = Scratch::new();
    let target = scratch.0.path().join("cifar10");
    let parts =
        ["AUTOSTEP_OFFLINE", "cifar-10-binary.tar.gz", "test_batch.bin", target.to_str().unwrap()];
    assert_refused(load("cifar10", scratch.0.path()), &parts);
    assert_refused(load("cifar10", &target), &["no folder", "data_batch_1.bin"]);
    scratch.write("data_batch_1.bin", cifar_record(&[0], [0; 3]));
    assert_refused(load("cifar10", scratch.0.path()), &["lacks data_batch_2.bin"]);
}

#[test]
fn limits_and_validation_select_the_digits() {
    let counts = |section| {
        let Splits { train, validation, test } = load_section(section).unwrap();
        [Some(train), validation, test].map(|images| images.map_or(0, |images| images.count()))
    };
    assert_eq!(counts("digits"), [1437, 0, 360]);
    assert_eq!(
        counts("{name: digits, train_limit: 200, test_limit: 7, validation: 0.25}"),
        [150, 50, 7]
    );
    assert_refused(load_section("{name: digits, validation: 1e-9}"), &["data.validation"]);
}

#[test]
fn a_damaged_idx_file_is_named_with_its_fault() {
    let images = &idx_files()[0];
    let packed = gzip(images);
    for (index, bytes, parts) in [
        (0, images[..images.len() - 1].to_vec(), &["train-images", "truncated", "4 bytes"][..]),
        (0, images[..9].to_vec(), &["train-images", "within its header"]),
        (0, packed[..packed.len() - 12].to_vec(), &["train-images", "truncated or damaged"]),
        (0, [images, &[0][..]].concat(), &["longer than its header"]),
        (0, b"<html>404 Not Found</html>".to_vec(), &["does not start like an IDX file"]),
        (0, idx(&[0, 1, 2], &[]), &["holds no images"]),
        (1, idx(&[2], &[3, 10]), &["train-labels", "record 2", "label 10", "0 to 9"]),
        (1, idx(&[3], &[3, 1, 2]), &["2 images", "3 labels"]),
        (2, idx(&[1, 2, 1], &[5, 6]), &["t10k-images", "[2, 1]", "[1, 2]"]),
    ] {
        let scratch = Scratch::new();
        for (file, bytes) in MNIST.files.iter().zip(idx_files()) {
            scratch.write(file, bytes);
        }
        scratch.write(MNIST.files[index], bytes);
        assert_refused(load("mnist", scratch.0.path()), parts);
    }
}

#[test]
fn a_damaged_cifar_file_is_named_with_its_fault() {
    let record = cifar_record(&[3], [0; 3]);
    for (bytes, parts) in [
        ([&record, &record[..100]].concat(), &["truncated", "record 2", "100 of its 3073"][..]),
        ([record.clone(), cifar_record(&[10], [0; 3])].concat(), &["record 2", "label 10"]),
        (Vec::new(), &["is empty"]),
        (b"\x80\x02}q\x01(U\x0bbatch_label".to_vec(), &["byte 19", "truncated"]),
    ] {
        let scratch = Scratch::new();
        write_cifar10(&scratch, ".");
        scratch.write("data_batch_3.bin", bytes);
        assert_refused(load("cifar10", scratch.0.path()), &[parts, &["data_batch_3.bin"]].concat());
    }
}
