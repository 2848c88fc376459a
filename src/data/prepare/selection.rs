//! How a spec selects its training, validation and test samples.

use anyhow::{Result, ensure};

use crate::data::{Samples, Splits};

/// Declares the options of a user's own data, with the keys that split it added at the end.
/// serde's `flatten` would hide those from our reader, and cost them their lines and suggestions.
macro_rules! with_split_options {
    (pub(crate) struct $name:ident { $($own_fields:tt)* }) => {
        #[derive(serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        pub(crate) struct $name {
            $($own_fields)*
            /// Without test samples, the fraction of the samples to test on; if unset, 0.2
            #[serde(default, deserialize_with = "crate::yaml::number::fraction")]
            test: Option<f64>,
            /// The fraction of the training samples to hold out
            #[serde(default, deserialize_with = "crate::yaml::number::fraction")]
            validation: f64,
            /// The split's own seed, so that every run is scored on the same samples
            #[serde(default)]
            seed: u64,
            /// Use only the first so many training samples
            #[serde(default, deserialize_with = "crate::yaml::number::positive")]
            train_limit: Option<usize>,
            /// Use only the first so many test samples
            #[serde(default, deserialize_with = "crate::yaml::number::positive")]
            test_limit: Option<usize>,
            /// Which rules read the files; a run records it, and if unset takes the latest
            #[serde(default, skip_serializing_if = "Option::is_none")]
            #[schemars(with = "Option<u64>")]
            pub(super) reader_version: Option<$crate::data::ReaderVersion>,
        }

        impl $name {
            fn version(&self) -> $crate::data::ReaderVersion {
                self.reader_version.unwrap_or_default()
            }

            fn split<T>(&self, train: T, test: Option<T>) -> Result<$crate::data::Splits<T>>
            where
                T: $crate::data::Samples,
            {
                let Self { train_limit, test_limit, validation, seed, .. } = *self;
                let part = self.test.unwrap_or(if test.is_none() { 0.2 } else { 0.0 });
                let joins_copies = self.version().has($crate::data::ReaderFeature::CopiesTogether);
                let selection = Selection { train_limit, test_limit, test: part, validation, seed, joins_copies };
                selection.apply(train, test)
            }
        }
    };
}
pub(crate) use with_split_options;

#[derive(Default)]
pub(crate) struct Selection {
    pub train_limit: Option<usize>,
    pub test_limit: Option<usize>,
    /// The fractions to hold out.
    pub test: f64,
    pub validation: f64,
    pub seed: u64,
    /// Whether copies of a sample stay on one side.
    pub joins_copies: bool,
}

impl Selection {
    pub fn apply<T: Samples>(&self, train: T, test: Option<T>) -> Result<Splits<T>> {
        ensure!(
            test.is_none() || self.test == 0.0,
            "data.test: there are test samples already. Remove it"
        );
        let (train, split_off) = self.split_off(train, self.test, "data.test")?;
        let train = first(train, self.train_limit);
        let test = test.or(split_off).map(|test| first(test, self.test_limit));
        let (train, validation) = self.split_off(train, self.validation, "data.validation")?;
        Ok(Splits { train, validation, test })
    }

    /// Holds out the `fraction` that the spec's `key` gives, if it is not 0.
    fn split_off<T: Samples>(
        &self,
        samples: T,
        fraction: f64,
        key: &str,
    ) -> Result<(T, Option<T>)> {
        if fraction == 0.0 {
            return Ok((samples, None));
        }
        let count = samples.count();
        let held = (fraction * count as f64).round() as usize;
        ensure!(
            (1..count).contains(&held),
            "{key}: {fraction} of {count} samples leaves one side empty. Move it toward 0.5, or \
             make it 0"
        );
        let joined = self.joins_copies.then(|| samples.hold_out_with_copies(held, self.seed));
        let (kept, held) = joined.flatten().unwrap_or_else(|| samples.hold_out(held, self.seed));
        Ok((kept, Some(held)))
    }
}

fn first<T: Samples>(samples: T, limit: Option<usize>) -> T {
    match limit {
        Some(limit) if limit < samples.count() => samples.select(&Vec::from_iter(0..limit)),
        _ => samples,
    }
}
