//! Telling segmentation masks from the images that they lie beside.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::io::console;

const MASK_WORDS: [&str; 14] = [
    "mask",
    "masks",
    "seg",
    "segmentation",
    "segmentations",
    "gt",
    "groundtruth",
    "label",
    "labels",
    "annotation",
    "annotations",
    "anno",
    "trimap",
    "trimaps",
];
const IMAGE_WORDS: [&str; 8] = ["image", "images", "img", "imgs", "photo", "photos", "raw", "sat"];

/// An image's folders below `root` and its stem, each as runs of letters or of digits.
fn parts_of(path: &Path, root: &Path) -> Vec<Vec<String>> {
    let runs = |name: &std::ffi::OsStr| {
        let letters = Vec::from_iter(name.to_string_lossy().to_lowercase().chars());
        let runs = letters.chunk_by(|a, b| {
            (a.is_alphabetic(), a.is_numeric()) == (b.is_alphabetic(), b.is_numeric())
        });
        runs.filter(|run| run[0].is_alphanumeric()).map(String::from_iter).collect()
    };
    path.strip_prefix(root).unwrap_or(path).with_extension("").iter().map(runs).collect()
}

/// Takes out those that are named after another, as `7_mask.png` is after `7.jpg`, or `masks/7.png`
/// after `images/7.jpg`.
pub(super) fn take_from(images: &mut Vec<PathBuf>, root: &Path) -> Vec<PathBuf> {
    let is_in = |words: &[&str], run: &String| words.contains(&&**run);
    // Folders such as `mask` and `no_mask` are classes, so only one beside `images` holds masks.
    let key = |parts: &[Vec<String>]| {
        let (stem, folders) = parts.split_last()?;
        let is_marked = |run: &String| is_in(&MASK_WORDS, run) || is_in(&IMAGE_WORDS, run);
        let folders = folders.iter().map(|runs| match &runs[..] {
            [only] if is_marked(only) => Vec::new(),
            _ => runs.clone(),
        });
        // A second mask of one image is `7_mask_1`.
        let end = stem
            .iter()
            .skip(1)
            .position(|run| is_in(&MASK_WORDS, run))
            .map_or(stem.len(), |at| at + 1);
        let stem = Vec::from_iter(stem[..end].iter().filter(|run| !is_marked(run)).cloned());
        Some((Vec::from_iter(folders), stem))
    };
    let is_mask = |parts: &[Vec<String>]| {
        parts.split_last().is_some_and(|(stem, folders)| {
            let lone = folders.iter().filter(|runs| runs.len() == 1).flatten();
            stem.iter().chain(lone).any(|run| is_in(&MASK_WORDS, run))
        })
    };
    let all = Vec::from_iter(images.iter().map(|path| parts_of(path, root)));
    let others =
        HashSet::<_>::from_iter(all.iter().filter(|parts| !is_mask(parts)).map(|parts| key(parts)));
    let mut are_masks = all.iter().map(|parts| is_mask(parts) && others.contains(&key(parts)));
    images.extract_if(.., |_| are_masks.next() == Some(true)).collect()
}

/// For masks that no name gives away: many of the `files` are `two_toned`, and so are not many others.
pub(crate) fn warn_of_unnamed(files: &[PathBuf], two_toned: &[usize]) {
    let first = two_toned.iter().map(|&at| &files[at]).min();
    let is_mixed = (0.2..=0.8).contains(&(two_toned.len() as f64 / files.len() as f64));
    if let Some(first) = first.filter(|_| is_mixed && two_toned.len() >= 5) {
        console::alert(format!(
            "warning: {} of {} images have two colours at most, such as {}. If they are masks, move \
             them away",
            two_toned.len(),
            files.len(),
            first.display()
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_is_known_by_the_image_that_it_is_named_after() {
        for (images, masks) in [
            (
                "a/7.jpg|a/8_mask.png|b/9.png|a/9_mask.png",
                "a/7_mask.png|a/7_mask_1.png|a/mask_7.png|a/7-GT.tif",
            ),
            (
                "benign (1).png|ISIC_01.jpg|3_sat.jpg",
                "benign (1)_mask.png|ISIC_01_Segmentation.png|3_mask.png",
            ),
            ("a/images/7.jpg|a/masks/8.png", "a/masks/7.png"),
            ("mask/1.jpg|no_mask/1.jpg|label_1.png|label_2.png", ""),
        ] {
            let paths =
                |names: &str| Vec::from_iter(names.split_terminator('|').map(PathBuf::from));
            let mut all = [paths(masks), paths(images)].concat();
            assert_eq!(take_from(&mut all, Path::new("")), paths(masks));
            assert_eq!(all, paths(images));
        }
    }
}
