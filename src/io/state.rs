//! Named values on their way into or out of a checkpoint.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use tch::{Device, Kind, Tensor};

/// Saves fields, or restores them. One listing of the fields serves both directions, so the two
/// can't drift apart.
pub struct State {
    tensors: BTreeMap<String, Tensor>,
    /// Set when restoring: where the vectors go.
    restore_to: Option<Device>,
    prefix: String,
    fault: Option<String>,
}

impl State {
    /// Saves `value` under `name`, or overwrites it with what was saved under that name.
    pub fn field<T: StateField>(&mut self, name: &str, value: &mut T) {
        let name = format!("{}{name}", self.prefix);
        let Some(device) = self.restore_to else {
            self.tensors.extend(value.to_tensor().map(|tensor| (name, tensor)));
            return;
        };
        match T::from_tensor(self.tensors.remove(&name), device) {
            Some(restored) if value.fits(&restored) => *value = restored,
            _ => {
                _ = self.fault.get_or_insert(format!("`{name}` is missing or has the wrong shape"))
            }
        }
    }

    /// As [`Self::field`], for a tensor that others share.
    pub(crate) fn in_place(&mut self, name: &str, tensor: &Tensor) {
        let mut stored = tensor.contiguous();
        self.field(name, &mut stored);
        tensor.shallow_clone().copy_(&stored);
    }

    /// As [`Self::field`], for a small value that is seldom there, and is kept as JSON's bytes.
    #[cfg(feature = "harness")]
    pub(crate) fn json<T>(&mut self, name: &str, value: &mut Option<T>)
    where
        T: serde::Serialize + serde::de::DeserializeOwned,
    {
        let text = value.as_ref().and_then(|value| serde_json::to_vec(value).ok());
        let mut bytes = text.map(|text| Tensor::from_slice(&text));
        self.field(name, &mut bytes);
        if let (Some(bytes), Some(_)) = (bytes, self.restore_to) {
            let text = Vec::<u8>::try_from(bytes.to(Device::Cpu)).unwrap_or_default();
            *value = serde_json::from_slice(&text).ok();
            if value.is_none() {
                self.fault.get_or_insert(format!("`{}{name}` can't be read", self.prefix));
            }
        }
    }

    /// Runs `fields` with every name prefixed by `name`.
    pub(crate) fn group(&mut self, name: &str, fields: impl FnOnce(&mut Self)) {
        let outer = self.prefix.len();
        self.prefix += &format!("{name}.");
        fields(self);
        self.prefix.truncate(outer);
    }

    fn new(tensors: BTreeMap<String, Tensor>, restore_to: Option<Device>) -> Self {
        Self { tensors, restore_to, prefix: String::new(), fault: None }
    }

    pub(crate) fn save(fields: impl FnOnce(&mut Self)) -> BTreeMap<String, Tensor> {
        let mut state = Self::new(BTreeMap::new(), None);
        fields(&mut state);
        state.tensors
    }

    pub(crate) fn restore(
        tensors: BTreeMap<String, Tensor>,
        device: Device,
        fields: impl FnOnce(&mut Self),
    ) -> Result<()> {
        let mut state = Self::new(tensors, Some(device));
        fields(&mut state);
        match (state.fault, state.tensors.keys().next()) {
            (Some(fault), _) => bail!(fault),
            (None, Some(name)) => bail!("`{name}` belongs to no part of this run"),
            (None, None) => Ok(()),
        }
    }
}

/// A value that [`State`] can hold: a tensor, an `f64`, a `u64`, a `bool`, or an `Option` of one.
///
/// ```
/// use autostep::{State, StateField};
///
/// /// Saves or restores a list whose length never changes.
/// fn fields<T: StateField>(state: &mut State, name: &str, values: &mut [T]) {
///     for (index, value) in values.iter_mut().enumerate() {
///         state.field(&format!("{name}.{index}"), value);
///     }
/// }
/// ```
pub trait StateField: Sized + sealed::Stored {}

impl<T: sealed::Stored> StateField for T {}

mod sealed {
    use super::{Device, Kind, Tensor};

    pub trait Stored: Sized {
        fn to_tensor(&self) -> Option<Tensor>;
        fn from_tensor(stored: Option<Tensor>, device: Device) -> Option<Self>;
        fn fits(&self, _restored: &Self) -> bool {
            true
        }
    }

    fn scalar(stored: Option<Tensor>, kind: Kind) -> Option<Tensor> {
        stored.filter(|tensor| tensor.dim() == 0 && tensor.kind() == kind)
    }

    impl Stored for Tensor {
        fn to_tensor(&self) -> Option<Tensor> {
            Some(self.shallow_clone())
        }
        fn from_tensor(stored: Option<Tensor>, device: Device) -> Option<Self> {
            stored.map(|tensor| tensor.to_device(device))
        }
        fn fits(&self, restored: &Self) -> bool {
            self.size() == restored.size() && self.kind() == restored.kind()
        }
    }

    impl Stored for f64 {
        fn to_tensor(&self) -> Option<Tensor> {
            Some(Tensor::from(*self))
        }
        fn from_tensor(stored: Option<Tensor>, _: Device) -> Option<Self> {
            scalar(stored, Kind::Double).map(|tensor| tensor.double_value(&[]))
        }
    }

    impl Stored for u64 {
        fn to_tensor(&self) -> Option<Tensor> {
            Some(Tensor::from(self.cast_signed()))
        }
        fn from_tensor(stored: Option<Tensor>, _: Device) -> Option<Self> {
            scalar(stored, Kind::Int64).map(|tensor| tensor.int64_value(&[]).cast_unsigned())
        }
    }

    impl Stored for bool {
        fn to_tensor(&self) -> Option<Tensor> {
            u64::from(*self).to_tensor()
        }
        fn from_tensor(stored: Option<Tensor>, device: Device) -> Option<Self> {
            u64::from_tensor(stored, device).map(|value| value != 0)
        }
    }

    impl<T: Stored> Stored for Option<T> {
        fn to_tensor(&self) -> Option<Tensor> {
            self.as_ref().and_then(T::to_tensor)
        }
        fn from_tensor(stored: Option<Tensor>, device: Device) -> Option<Self> {
            match stored {
                None => Some(None),
                stored => T::from_tensor(stored, device).map(Some),
            }
        }
    }
}
