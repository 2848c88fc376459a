//! Sets of images as they come out of archives.

use std::collections::HashSet;
use std::io::Cursor;

use anyhow::Result;
use image::{DynamicImage, GrayImage, ImageBuffer, ImageFormat, Luma, Rgb, imageops};
use tch::Kind;

use super::{load_as, load_with};
use crate::data::{Data, Dataset, Images, ReaderVersion, Samples};
use crate::math::random::{Purpose, Random};
use crate::testing::{assert_refused, mutations, overwritten};

fn encoded(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
    let mut file = Cursor::new(Vec::new());
    image.into().write_to(&mut file, format).unwrap();
    file.into_inner()
}

fn grey(value: u8, format: ImageFormat) -> Vec<u8> {
    encoded(DynamicImage::from(GrayImage::from_pixel(3, 2, Luma([value]))).into_rgb8(), format)
}

/// Each word of `paths` is a file. The nth is a PNG of the grey value n.
fn load(paths: &str, others: &[(&str, &[u8])], options: &str) -> Result<Dataset> {
    let images = paths
        .split_whitespace()
        .zip(0..)
        .map(|(path, value)| (path, grey(value, ImageFormat::Png)));
    let files = images.chain(others.iter().map(|&(path, bytes)| (path, bytes.into())));
    let files = Vec::from_iter(files.map(|(path, bytes)| (format!("set/{path}"), bytes)));
    let files = Vec::from_iter(files.iter().map(|(path, bytes)| (&**path, &**bytes)));
    load_with(
        &files,
        &format!("name: image_folder, path: set, size: 1, channels: 1, test: 0, {options}"),
    )
}

fn values(images: &Images) -> Vec<f32> {
    (0..images.count()).flat_map(|row| images.values(row)).map(|value| value as f32).collect()
}

/// Each split's images, as their grey values with their classes.
fn shown(dataset: Result<Dataset>) -> String {
    let dataset = dataset.unwrap();
    let (Data::Images { splits, .. }, classes) = (&dataset.data, dataset.classes()) else {
        panic!("not images")
    };
    let split = |images: &Images| {
        let each = values(images).into_iter().zip(&images.labels);
        let mut each = Vec::from_iter(
            each.map(|(value, &label)| format!("{value}{}", classes[label as usize])),
        );
        each.sort();
        each.join(" ")
    };
    Vec::from_iter(splits.iter().map(split)).join(" | ")
}

#[test]
fn split_folders_are_known_in_their_usual_spellings() {
    for (train, test) in [
        ("Training", "Testing"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("training_set", "test_set"),
        ("train_images", "valid_images"),
        ("archive/data/TRAIN", "archive/data/TEST"),
        ("Train-Data", "ValidationData"),
        ("trainset", "val2017"),
        (".", "test"),
    ] {
        let paths = format!("{train}/a/0.png {train}/b/1.png {test}/a/2.png {test}/B/3.png");
        assert_eq!(shown(load(&paths, &[], "")), "0a 1b | 2a 3b", "{train}");
    }
    let training = "train/a/0.png train/b/1.png";
    for (others, read) in [
        ("val/a/2.png test/b/3.png", "0a 1b | 2a | 3b"),
        ("val/a/2.png test/3.png", "0a 1b | 2a"),
        ("test/unknown/2.png", "0a 1b"),
        ("test/b/2.png seg_pred/3.png samples/4.png", "0a 1b | 2b"),
    ] {
        assert_eq!(shown(load(&format!("{training} {others}"), &[], "")), read);
    }
}

#[test]
fn a_class_may_be_named_like_a_split() {
    for (one, other) in [("bus", "train"), ("invalid", "valid"), ("freight_train", "toy_train")] {
        assert_eq!(
            shown(load(&format!("{one}/0.png {other}/1.png"), &[], "")),
            format!("0{one} 1{other}")
        );
    }
}

#[test]
fn a_layout_that_leaves_the_classes_open_is_refused() {
    for (paths, parts) in [
        ("train/0.png test/1.png", &["no folders with images", "data.labels"][..]),
        ("train/a/0.png train/b/1.png other/a/2.png other/b/3.png", &["look like splits"]),
        ("val/a/0.png val/b/1.png test/a/2.png test/b/3.png", &["look like splits"]),
        ("train_images/0.png test_images/1.png masks/2.png", &["look like splits"]),
        ("train1/a/0.png train2/a/1.png test/a/2.png", &["`train1`, `train2`"]),
        (
            "train/cat/0.png train/dog/1.png val/cats/2.png val/dog/3.png",
            &["2.png", "`cats`", "`cat`"],
        ),
    ] {
        assert_refused(load(paths, &[], ""), parts);
    }
    assert_refused(
        load("a/0.png b/1.png", &[("c/2.heic", b"?")], ""),
        &["set/c", "1 .heic", "Convert"],
    );
}

#[test]
fn a_table_labels_images_by_name_path_or_stem() {
    let paths = "train/0.png train/1.png test/0.png test/1.png";
    for table in [
        "file,label\n0.png,a\n1.png,b",
        "0.png a\n1.png b",
        ",label,id,width\n0,a,0,9\n1,b,1,9",
        "kind;path\na;C:\\set\\train\\0.png\nb;./train/1.png",
    ] {
        let others = [
            ("train.csv", table.as_bytes()),
            ("test.csv", b"id\n0\n1"),
            ("sample_submission.csv", b"id,label\n0,a"),
        ];
        assert_eq!(shown(load(paths, &others, "")), "0a 1b", "{table}");
    }
    let others =
        [("train/labels.csv", &b"f,y\n0,a\n1,b"[..]), ("test/labels.csv", b"f,y\n0,B\n1,a")];
    assert_eq!(shown(load(paths, &others, "")), "0a 1b | 2b 3a");

    let parts = "part1/0.png part1/1.png part2/2.png";
    let table = [("about.csv", &b"image,age,class\n0,3.5,a\n1,4,b\n2,9,a"[..])];
    assert_refused(load(parts, &table, ""), &["about.csv", "data.labels"]);
    assert_eq!(shown(load(parts, &table, "labels: set/about.csv")), "0a 1b 2a");
    assert_eq!(load(parts, &table, "target: age").unwrap().classes(), ["3.5", "4", "9"]);
    for (table, parts) in [
        ("f,y\n0,a\n7,b", &["line 3", "`7` is no image"][..]),
        ("f,y\n0,a\n1,b\n0,b", &["line 4", "also on line 2"]),
        ("f,u,v\n0,a,a\n1,b,b", &["`u`, `v`", "data.target"]),
        ("f,y\nx,a\ny,b", &["no column names images"]),
    ] {
        assert_refused(load("0.png 1.png", &[("labels.csv", table.as_bytes())], ""), parts);
    }
}

const FORMATS: [ImageFormat; 5] =
    [ImageFormat::Bmp, ImageFormat::Gif, ImageFormat::Tiff, ImageFormat::WebP, ImageFormat::Pnm];

#[test]
fn every_format_and_depth_has_its_place_on_one_scale() {
    for format in FORMATS {
        let name = format!("b/1.{}", format.extensions_str()[0]);
        assert_eq!(shown(load("a/0.png", &[(&name, &grey(77, format))], "")), "0a 77b");
    }
    let deep = |format| encoded(ImageBuffer::from_pixel(3, 2, Luma([60u16])), format);
    let bright = encoded(ImageBuffer::from_pixel(3, 2, Rgb([4f32; 3])), ImageFormat::Tiff);
    let mut signed = Cursor::new(Vec::new());
    let mut encoder = tiff::encoder::TiffEncoder::new(&mut signed).unwrap();
    encoder.write_image::<tiff::encoder::colortype::GrayI16>(1, 1, &[-1028]).unwrap();
    for (file, value) in [
        (signed.into_inner(), -4.0),
        (deep(ImageFormat::Png), 60.0 / 257.0),
        (deep(ImageFormat::Tiff), 60.0 / 257.0),
        (bright, 1020.0),
    ] {
        let Data::Images { splits, .. } =
            load("a/0.png a/1.png", &[("b/2.tif", &file)], "").unwrap().data
        else {
            panic!("not images")
        };
        let read = values(&splits.train);
        assert!(splits.train.kind == Kind::Float && read.contains(&1.0), "{read:?}");
        assert!(read.iter().any(|read| (read / value - 1.0).abs() < 1e-5), "{read:?}");
    }
}

#[test]
fn a_flat_image_that_would_take_gigabytes_to_resize_is_refused() {
    let flat = encoded(GrayImage::new(2_000_000, 1), ImageFormat::Png);
    assert_refused(load("a/0.png", &[("b/1.png", &flat)], ""), &["1.png", "100000 a side"]);
}

#[test]
fn a_mutated_image_is_read_or_refused_by_name() {
    for file in FORMATS.map(|format| grey(77, format)) {
        for file in mutations(&file, 100).chain(overwritten(&file, 100)) {
            match load("a/0.png", &[("b/1.bmp", &file)], "") {
                Ok(Dataset { data: Data::Images { splits, .. }, .. }) => {
                    assert_eq!(splits.train.count(), 2)
                }
                refused => assert_refused(refused, &["1.bmp"]),
            }
        }
    }
}

#[test]
fn rows_of_pixels_become_images_in_either_order_of_channels() {
    let pixels = |options: &str, file: &str| {
        let Data::Images { splits, .. } =
            load_with(&[("rows", file.as_bytes())], &format!("path: rows, test: 0, {options}"))?
                .data
        else {
            panic!("not images")
        };
        anyhow::Ok((splits.train.shape, values(&splits.train)[..10].to_vec()))
    };
    let (table, rows) = (
        "name: table, header: false, target: -1",
        "0,1,2,3,4,5,6,7,8,9.5,a\n1,1,1,1,1,1,1,1,1,1,b",
    );
    let in_order = vec![0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.5];
    assert_eq!(
        pixels(&format!("{table}, shape: [2, 5]"), rows).unwrap(),
        ([1, 2, 5], in_order.clone())
    );
    assert_eq!(pixels(&format!("{table}, shape: [2, 1, 5]"), rows).unwrap(), ([2, 1, 5], in_order));
    let by_channel = vec![0.0, 2.0, 4.0, 6.0, 8.0, 1.0, 3.0, 5.0, 7.0, 9.5];
    assert_eq!(
        pixels(&format!("{table}, shape: [5, 1, 2]"), rows).unwrap(),
        ([2, 5, 1], by_channel)
    );
    assert_refused(pixels(&format!("{table}, shape: [3, 3]"), rows), &["10 features", "takes 9"]);
    let sparse = pixels("name: libsvm, shape: [2, 5]", "0 2:7\n1 9:1").unwrap();
    assert_eq!(sparse.1, [0.0, 7.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
}

/// A smooth picture, which survives being resized and saved again.
fn picture(seed: u64, side: u32) -> DynamicImage {
    let mut random = Random::new(seed, Purpose::Data);
    let coarse = GrayImage::from_fn(4, 4, |_, _| Luma([random.below(256) as u8]));
    imageops::resize(&coarse, side, side, imageops::FilterType::Triangle).into()
}

#[test]
fn copies_of_an_image_stay_on_one_side_even_if_they_were_saved_again() {
    let copies = [
        (64, ImageFormat::Png),
        (64, ImageFormat::Png),
        (64, ImageFormat::Jpeg),
        (96, ImageFormat::Png),
    ];
    let file = |(seed, copy): (u64, usize)| {
        let (side, format) = copies[copy];
        (format!("set/{}/{seed}-{copy}.png", seed % 2), encoded(picture(seed, side), format))
    };
    let files =
        Vec::from_iter((0..20).flat_map(|seed| (0..4).map(move |copy| (seed, copy))).map(file));
    let files = Vec::from_iter(files.iter().map(|(path, bytes)| (&**path, &**bytes)));
    let sides_of_each = |version| {
        let options = "name: image_folder, path: set, size: 8, channels: 1, validation: 0.25";
        let Data::Images { splits, .. } = load_as(version, &files, options).unwrap().data else {
            panic!("not images")
        };
        assert_eq!(Vec::from_iter(splits.iter().map(Images::count)), [48, 16, 16]);
        let originals = Vec::from_iter((0..20).map(|seed| {
            picture(seed, 64).resize_exact(8, 8, imageops::FilterType::Triangle).into_bytes()
        }));
        let nearest = |pixels: &[u8]| {
            let distance = |at: &usize| {
                pixels
                    .iter()
                    .zip(&originals[*at])
                    .map(|(a, b)| u32::from(a.abs_diff(*b)))
                    .sum::<u32>()
            };
            (0..20).min_by_key(distance)
        };
        splits
            .iter()
            .map(|split| {
                HashSet::<_>::from_iter(split.pixels.concat().chunks(64).map(nearest)).len()
            })
            .sum::<usize>()
    };
    assert_eq!(sides_of_each(ReaderVersion::LATEST), 20);
    assert!(sides_of_each(ReaderVersion::V2) > 30);
}

#[test]
fn masks_are_no_samples_and_their_folder_is_no_class() {
    let beside = "a/1.png a/1_mask.png b/images/1.png b/masks/1.png";
    assert_eq!(shown(load(beside, &[], "")), shown(load("a/1.png b/.hidden b/1.png", &[], "")));
    assert_refused(load("images/1.png masks/1.png", &[], ""), &["masks/1.png", "no classes"]);
}
