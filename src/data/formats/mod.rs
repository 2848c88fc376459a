//! File formats. Each reader knows its bytes, and nothing of specs, splits or scaling.

pub(crate) mod cifar;
pub(crate) mod idx;
pub(crate) mod input;
pub(crate) mod libsvm;
pub(crate) mod npy;
pub(crate) mod pickle;
pub(crate) mod pictures;
pub(crate) mod plain_text;
pub(crate) mod ratings;
pub(crate) mod tabular;
