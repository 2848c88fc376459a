//! Which folders of an image set are its splits and which its classes, or which tables say so.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::walk::{Walk, ending_of, entries, name_of, subfolders};
use crate::data::names::words;
use crate::data::{ReaderFeature, Splits};
use crate::io::console;
use crate::io::message::{quote, some_of};

const TABLE_ENDINGS: [&str; 7] = ["csv", "tsv", "parquet", "xlsx", "xls", "ods", "arff"];

/// What the name of a folder or a table says it is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Train,
    Validation,
    Test,
    Unlabelled,
}

/// By a word of its name, as in `Training`, `seg_train`, `trainset` or `val2017`.
pub(super) fn purpose_of(path: &Path) -> Option<Purpose> {
    let of_word = |word: &String| {
        let stem = ["dataset", "set", "data", "images", "imgs"]
            .iter()
            .find_map(|end| word.strip_suffix(end));
        Some(match stem.unwrap_or(word) {
            "train" | "training" | "trainval" | "trn" => Purpose::Train,
            "val" | "valid" | "validation" | "validate" | "dev" | "eval" | "evaluation" => {
                Purpose::Validation
            }
            "test" | "testing" | "tst" | "holdout" => Purpose::Test,
            "pred" | "predict" | "prediction" | "unlabeled" | "unlabelled" | "submission" => {
                Purpose::Unlabelled
            }
            _ => return None,
        })
    };
    words(&name_of(path)).iter().rev().find_map(of_word)
}

pub(crate) struct Layout {
    /// Without the folders that only wrap it, as archives have them.
    pub root: PathBuf,
    /// Each has a folder for each class, unless the tables label the images.
    pub folders: Splits<PathBuf>,
    /// Those that lie with the images.
    pub tables: Vec<PathBuf>,
}

fn names(paths: &[&PathBuf]) -> String {
    some_of(&Vec::from_iter(paths.iter().map(|path| quote(&name_of(path)))), 6)
}

fn inner_names(folder: &Path) -> Vec<String> {
    subfolders(folder).iter().map(|inner| name_of(inner).to_lowercase()).collect()
}

fn tables_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let is_table = |path: &PathBuf| TABLE_ENDINGS.contains(&&*ending_of(path)) && path.is_file();
    entries(folder).filter(is_table).filter(|path| purpose_of(path) != Some(Purpose::Unlabelled))
}

/// `folder`, or the one that it only wraps. It adds the tables that it passes.
fn unwrapped(folder: &Path, walk: &Walk, tables: &mut Vec<PathBuf>) -> PathBuf {
    let mut folder = folder.to_path_buf();
    // Bounded, since links may form a circle.
    for _ in 0..8 {
        tables.extend(tables_in(&folder));
        let [only] = &subfolders(&folder)[..] else { break };
        let is_wrapper = purpose_of(only).is_some() || !subfolders(only).is_empty();
        if !is_wrapper
            || entries(only).any(|path| walk.is_image(&path)) && purpose_of(only).is_none()
        {
            break;
        }
        folder = only.clone();
    }
    folder
}

impl Layout {
    pub fn find(path: &Path, test_path: Option<&Path>, walk: &Walk) -> Result<Self> {
        if !walk.version.has(ReaderFeature::ImageLayouts) {
            return Ok(Self::by_exact_names(path, test_path));
        }
        let mut tables = Vec::new();
        let root = unwrapped(path, walk, &mut tables);
        let inner = Vec::from_iter(
            subfolders(&root).into_iter().filter(|folder| Some(&**folder) != test_path),
        );
        let with =
            |purpose| Vec::from_iter(inner.iter().filter(|folder| purpose_of(folder) == purpose));
        let [trains, validations, tests] =
            [Purpose::Train, Purpose::Validation, Purpose::Test].map(|purpose| with(Some(purpose)));
        let has_classes = |folder: &&PathBuf| !subfolders(folder).is_empty();
        // `train` may also be a class, beside `bus` and `car`, and `valid` beside `invalid`.
        let has_held_out = !tests.is_empty() || !validations.is_empty() || test_path.is_some();
        let is_split = match with(None).is_empty() {
            true => (has_held_out && !trains.is_empty()) || trains.iter().any(has_classes),
            false => {
                has_held_out
                    && !trains.is_empty()
                    && (trains.iter().any(has_classes) || !tables.is_empty())
            }
        };
        let train = match trains[..] {
            _ if !is_split => root.clone(),
            [train] => unwrapped(train, walk, &mut tables),
            _ if !tables.is_empty() => root.clone(),
            _ => bail!(
                "{}: any of {} could hold the training images. Give one of them as data.path, and \
                 the test images as data.test_path",
                root.display(),
                names(&trains)
            ),
        };
        let classes = inner_names(&train);
        let mut labelled = |folders: Vec<&PathBuf>| {
            let each = folders.into_iter().map(|folder| unwrapped(folder, walk, &mut tables));
            let is_labelled = |folder: &PathBuf| match &inner_names(folder)[..] {
                // Some loaders need unlabelled images in a folder of their own.
                own if own.len() < 2 || !is_split => own.iter().any(|name| classes.contains(name)),
                _ => true,
            };
            Vec::from_iter(each).into_iter().find(is_labelled)
        };
        let (validation, test) = (labelled(validations), labelled(tests));
        let test = test_path.map(|path| unwrapped(path, walk, &mut tables)).or(test);
        tables.sort();
        tables.dedup();
        Ok(Self { root, folders: with_a_test(Splits { train, validation, test }), tables })
    }

    fn by_exact_names(root: &Path, test_path: Option<&Path>) -> Self {
        let inner = subfolders(root);
        let find = |name: &str| {
            inner.iter().find(|folder| name_of(folder).eq_ignore_ascii_case(name)).cloned()
        };
        let known = ["train", "test", "val", "valid", "validation"];
        let is_split =
            inner.iter().all(|folder| known.contains(&&*name_of(folder).to_ascii_lowercase()));
        let train = find("train").filter(|_| is_split);
        let test = train.as_ref().and_then(|_| known[1..].iter().find_map(|name| find(name)));
        let folders = Splits {
            train: train.unwrap_or(root.into()),
            validation: None,
            test: test_path.map(Into::into).or(test),
        };
        Self { root: root.into(), folders, tables: Vec::new() }
    }

    /// Whether the training folder has none for classes.
    pub fn lacks_classes(&self) -> bool {
        let inner = subfolders(&self.folders.train);
        inner.len() < 2
            || (!self.tables.is_empty()
                && inner.iter().any(|folder| purpose_of(folder) == Some(Purpose::Train)))
    }

    /// The folders beside the splits, which are not read.
    pub fn unused(&self) -> Vec<PathBuf> {
        let is_used = |folder: &PathBuf| self.folders.iter().any(|split| split.starts_with(folder));
        let beside =
            if self.folders.train == self.root { Vec::new() } else { subfolders(&self.root) };
        beside.into_iter().filter(|folder| !is_used(folder)).collect()
    }

    /// The folders in the training folder that hold other splits, and so are no classes.
    pub fn held_out_within(&self) -> Vec<PathBuf> {
        let holds_split =
            |folder: &PathBuf| self.folders.iter().skip(1).any(|split| split.starts_with(folder));
        subfolders(&self.folders.train).into_iter().filter(holds_split).collect()
    }

    /// Folders that are divided alike may be splits under names that we don't know.
    pub fn check_classes(&self) -> Result<()> {
        let (train, held_out) = (self.folders.train.display(), self.held_out_within());
        let classes = subfolders(&self.folders.train);
        let classes = Vec::from_iter(classes.iter().filter(|class| !held_out.contains(class)));
        let inner = Vec::from_iter(classes.iter().map(|class| inner_names(class)));
        let is_alike =
            inner.len() > 1 && inner[0].len() > 1 && inner.iter().all(|names| *names == inner[0]);
        if is_alike && inner[0].iter().all(|name| purpose_of(Path::new(name)).is_some()) {
            console::alert(format!(
                "warning: {train}: each class has its own folders for splits, which are pooled. To \
                 keep them apart, put the classes' folders inside the splits'"
            ));
            return Ok(());
        }
        let is_named_so = |class: &&&PathBuf| purpose_of(class).is_some();
        let complaint = format!(
            "{train}: {} look like splits or parts, and not like classes. If they are, give one as \
             data.path and another as data.test_path",
            names(&classes)
        );
        let named = classes.iter().filter(is_named_so).count();
        let has = |purpose| classes.iter().any(|class| purpose_of(class) == Some(purpose));
        // Among many classes, there may well be a `train` and a `test_tube`.
        let has_both = has(Purpose::Train) && has(Purpose::Test) && classes.len() <= 5;
        ensure!(
            !(has_both || (is_alike && named > 0)),
            "{complaint}. If they are classes, rename them"
        );
        let has_test_folder = classes
            .iter()
            .any(|class| name_of(class).to_lowercase().starts_with("test") && is_named_so(&class));
        if is_alike || has_test_folder || (named > 1 && named == classes.len()) {
            console::alert(format!("warning: {complaint}"));
        }
        Ok(())
    }

    /// The tables that label each split, by their names or else by their folders'.
    pub fn label_tables(&self) -> Result<Option<Splits<PathBuf>>> {
        let with = |purpose| {
            Vec::from_iter(
                self.tables.iter().filter(|table| purpose_within(table, &self.root) == purpose),
            )
        };
        let candidates = Some(with(Some(Purpose::Train)))
            .filter(|tables| !tables.is_empty())
            .unwrap_or_else(|| with(None));
        let train = match candidates[..] {
            [] => return Ok(None),
            [table] => table.clone(),
            _ => bail!(
                "{}: any of {} could hold the labels. Name one in data.labels",
                self.root.display(),
                names(&candidates)
            ),
        };
        let [validation, test] = [Purpose::Validation, Purpose::Test]
            .map(|purpose| with(Some(purpose)).first().map(|&table| table.clone()));
        Ok(Some(Splits { train, validation, test }))
    }
}

/// By the nearest name below `root` that tells.
pub(super) fn purpose_within(path: &Path, root: &Path) -> Option<Purpose> {
    path.strip_prefix(root).unwrap_or(Path::new(path.file_name()?)).ancestors().find_map(purpose_of)
}

/// A set with validation samples alone is tested on those.
pub(crate) fn with_a_test<T>(splits: Splits<T>) -> Splits<T> {
    match splits {
        Splits { train, validation, test: None } => {
            Splits { train, validation: None, test: validation }
        }
        whole => whole,
    }
}
