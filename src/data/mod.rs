//! Data sets: from the spec's `data:` section to samples that are ready to train on.

mod formats;
mod loader;
mod named;
mod names;
mod options;
mod prepare;
mod samples;
#[cfg(test)]
mod tests;
mod training;
mod unseen;
mod version;

pub(crate) use self::formats::pickle::state_dict;
pub(crate) use self::formats::pictures::resize::{GREY_THOUSANDTHS, Interpolation, Resizing};
pub(crate) use self::formats::plain_text;
pub(crate) use self::formats::tabular::numbers::MISSING;
pub(crate) use self::loader::{Loader, on_all_ranks};
pub(crate) use self::named::hub;
pub(crate) use self::named::install::{Fetch, Missing};
pub(crate) use self::named::locate::{cache, sets_at_hand};
pub(crate) use self::options::arrays::has_channels_last;
pub(crate) use self::options::image_folder::pixels::Survey;
pub(crate) use self::options::{Augment, DataSpec};
pub(crate) use self::prepare::bins::Bins;
pub(crate) use self::prepare::columns::Column;
pub(crate) use self::prepare::dataset::{Data, Dataset};
pub(crate) use self::prepare::labels::{Classes, Goal, Labels};
pub(crate) use self::prepare::preprocessing::{Form, Input, Preprocessing, Target};
pub(crate) use self::prepare::scaling::Scaling;
pub(crate) use self::prepare::{calendar, spelling};
pub(crate) use self::samples::images::Images;
pub(crate) use self::samples::splits::{Samples, Split, Splits};
pub(crate) use self::samples::table::Table;
pub(crate) use self::samples::text::{BYTE_VALUES, Text};
pub(crate) use self::training::Training;
pub(crate) use self::unseen::Unseen;
pub(crate) use self::version::{ReaderFeature, ReaderVersion};
