//! CIFAR's Python version. The suite has Python 3 write it.

use std::fs;

use anyhow::Result;

use super::images::load;
use crate::data::named::sources::CIFAR10;
use crate::data::{Images, Samples};
use crate::testing::{Scratch, assert_refused, mutations};

/// Two images, as Python 2.7's cPickle and NumPy 1.16 wrote them.
fn from_python_2(protocol: u8) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/pickles");
    fs::read(format!("{folder}/python2-protocol{protocol}")).unwrap()
}

/// A torchvision root, and what reads its test batch once that holds some bytes.
fn with_test_batch() -> impl Fn(&[u8]) -> Result<Images> {
    let scratch = Scratch::new();
    for file in CIFAR10.alternative.unwrap().files {
        scratch.write(&format!("cifar-10-batches-py/{file}"), from_python_2(2));
    }
    move |bytes| {
        scratch.write("cifar-10-batches-py/test_batch", bytes);
        Ok(load("cifar10", scratch.0.path())?.test.unwrap())
    }
}

fn replace(bytes: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let at = memchr::memmem::find(bytes, old).unwrap();
    [&bytes[..at], new, &bytes[at + old.len()..]].concat()
}

#[test]
fn python_2s_protocols_give_the_images_and_labels() {
    let (read, rising) = (with_test_batch(), (0..3072).map(|index| index as u8));
    for protocol in 0..=2 {
        let images = read(&from_python_2(protocol)).unwrap();
        assert_eq!(images.labels, [3.0, 9.0]);
        assert_eq!(
            images.pixels.concat(),
            Vec::from_iter(rising.clone().chain(rising.clone().rev()))
        );
    }
}

#[test]
fn any_other_object_is_refused_by_name() {
    let read = with_test_batch();
    for (bytes, name) in [
        (&b"cos\ngetcwd\n(tR."[..], "`os.getcwd`"),
        (b"\x80\x04\x8c\x08builtins\x8c\x03len\x93)R.", "`builtins.len`"),
        (b"(icollections\nOrderedDict\n.", "`collections.OrderedDict`"),
        (b"\x80\x02cnumpy\nload\n.", "`numpy.load`"),
        (b"\x80\x04\x8f.", "`builtins.set`"),
    ] {
        assert_refused(read(bytes), &["test_batch, byte", name]);
    }
}

#[test]
fn a_batch_that_is_not_cifars_is_named_with_its_fault() {
    let (read, good) = (with_test_batch(), from_python_2(0));
    for (bytes, parts) in [
        (good[..5000].to_vec(), &["truncated"][..]),
        (good.repeat(2), &["the file goes on"]),
        (b"<html>404</html>".to_vec(), &["byte 0", "no pickle"]),
        (replace(&good, b"L9L", b"L10L"), &["record 2", "label 10"]),
        (replace(&good, b"L9L", b"I-1"), &["record 2", "label -1"]),
        (replace(&good, b"L9L", b"F1.5"), &["`labels`", "index 1"]),
        (replace(&good, b"L9L\na", b""), &["[2, 3072]", "1 labels"]),
        (replace(&good, b"'u1'", b"'i1'"), &["of i1"]),
        (replace(&good, b"'labels'", b"'fine_labels'"), &["`labels` is missing"]),
        (replace(&good, b"I3072", b"I9999999999999"), &["`data` is not a whole"]),
        // A length that the file doesn't hold, and nesting that would overflow a recursive reader.
        (b"\x80\x04\x8e\xff\xff\xff\xff\xff\xff\xff\x0f".to_vec(), &["truncated"]),
        ([&b"\x80\x02)"[..], &[0x85; 1_000_000], b"."].concat(), &["`data` is missing"]),
    ] {
        assert_refused(read(&bytes), &[parts, &["test_batch"]].concat());
    }
}

#[test]
fn a_corrupted_pickle_gives_sound_images_or_is_named() {
    let read = with_test_batch();
    for protocol in [0, 2] {
        // Only the ends are corrupted, since the middle is all pixels.
        let good = from_python_2(protocol);
        let ((head, rest), (most, tail)) = (good.split_at(250), good.split_at(good.len() - 150));
        let heads = mutations(head, 500).map(|head| [&head, rest].concat());
        for bytes in heads.chain(mutations(tail, 500).map(|tail| [most, &tail].concat())) {
            match read(&bytes) {
                Ok(images) => assert_eq!(images.pixels.concat().len(), 3072 * images.count()),
                Err(error) => assert!(format!("{error:#}").contains("test_batch"), "{error:#}"),
            }
        }
    }
}

#[test]
fn a_corrupted_state_dict_is_read_or_refused() {
    let zipped = include_bytes!("../../../tests/fixtures/state_dicts/zipped.pth");
    let older = include_bytes!("../../../tests/fixtures/state_dicts/older.pth");
    for good in [&zipped[..], older] {
        let read = |bytes: &[u8]| crate::data::state_dict::read(bytes)?.ok();
        assert_eq!(read(good).unwrap().tensors.len(), 7);
        let damaged = mutations(good, 2000).chain(crate::testing::overwritten(good, 2000));
        // Summing visits every entry, so a view past its storage would show.
        let sums = damaged.map(|bytes| Some(read(&bytes)?.tensors[0].1.sum(tch::Kind::Double)));
        assert!((1..3000).contains(&sums.flatten().count()));
    }
}
