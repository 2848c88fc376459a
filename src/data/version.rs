//! The spec's `data.reader_version`: which rules read a user's files. A run keeps the version that
//! it began with, since a resume compares the samples' hash.

use serde::{Deserialize, Serialize};

/// The default is for the sets that have no such key, and so must always be read alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Deserialize, Serialize)]
#[serde(try_from = "u64", into = "u64")]
pub(crate) enum ReaderVersion {
    #[default]
    V1 = 1,
    V2,
    V3,
}

/// What only some versions do.
#[derive(Clone, Copy)]
pub(crate) enum ReaderFeature {
    Arff,
    /// Refuses a header that may be data, or that has data above it.
    HeaderChecks,
    /// A header whose first name is blank, as pandas writes a series.
    SeriesHeaders,
    /// Where spaces separate the cells.
    TabsAsSpaces,
    /// Dates, ids and codes are told from text and numbers.
    ColumnRoles,
    /// A new file's category is found though it is spelled another way.
    RespelledCategories,
    /// Refuses a numeric target with a stray word in it, rather than make classes.
    GarbledTargetCheck,
    /// The classes are the training files', and held-out labels are checked against them.
    ClassesFromTraining,
    /// A LIBSVM file's first line may count its rows.
    RowCountLine,
    /// A network may take an array's samples in the shape that they were saved in.
    SavedArrayShape,
    /// Images besides PNG and JPEG, and an error for a class that has none.
    MoreImageFormats,
    /// Pixels of over 8 bits keep them.
    DeepPixels,
    /// Tables of labels, wrapping folders, and more names for splits.
    ImageLayouts,
    /// `1.1` and `1.10`, or `010` and `10`, are different classes and categories.
    CodesAsSpelt,
    /// Addresses, versions and `V10.1` among numbers are codes, and no mistakes.
    DottedCodes,
    /// Numbers with a unit or any currency, durations, and times of day with a day after some.
    Quantities,
    /// Parquet's categories and durations.
    StatedTypes,
    /// `NA` and its kin are no class.
    MissingTextTargets,
    /// A row with no target has no say in what a column is.
    UnlabelledRowsDropped,
    /// A workbook's blank cells and rows take no part, nor much memory.
    SparseSheets,
    /// Copies of an image stay on one side of a split.
    CopiesTogether,
    /// A segmentation mask beside its image is no sample.
    MasksSkipped,
    /// A large folder's hash is made of its images' hashes, which a cache keeps.
    HashesOfImages,
    /// A column of free text becomes its words and their parts.
    Sentences,
    /// `preprocessing.json` says how an array's samples were laid out, and how deep pixels were.
    RecordedLayout,
    /// `NA` and its kin are the empty category, unless they are one themselves.
    MarksAsEmpty,
}

impl ReaderVersion {
    pub const LATEST: Self = Self::V3;

    pub fn has(self, feature: ReaderFeature) -> bool {
        use ReaderFeature::*;
        let since = match feature {
            Arff | HeaderChecks | SeriesHeaders | TabsAsSpaces | ColumnRoles
            | RespelledCategories | GarbledTargetCheck | ClassesFromTraining | RowCountLine
            | SavedArrayShape | MoreImageFormats | DeepPixels | ImageLayouts => Self::V2,
            CodesAsSpelt
            | DottedCodes
            | Quantities
            | StatedTypes
            | MissingTextTargets
            | UnlabelledRowsDropped
            | SparseSheets
            | CopiesTogether
            | MasksSkipped
            | HashesOfImages
            | Sentences
            | RecordedLayout
            | MarksAsEmpty => Self::V3,
        };
        self >= since
    }
}

impl TryFrom<u64> for ReaderVersion {
    type Error = String;

    fn try_from(number: u64) -> Result<Self, String> {
        match number {
            1 => Ok(Self::V1),
            2 => Ok(Self::V2),
            3 => Ok(Self::V3),
            _ => {
                Err(format!("must be 1, 2 or 3, not {number}. Remove it, or use a newer autostep"))
            }
        }
    }
}

impl From<ReaderVersion> for u64 {
    fn from(version: ReaderVersion) -> Self {
        version as Self
    }
}
