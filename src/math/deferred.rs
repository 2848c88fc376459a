//! A number that stays on its device until it is asked for. Each read makes the host wait for the
//! device, so asking for one number fetches all that are waiting.

use std::cell::{OnceCell, RefCell};
use std::ops::{Add, Div, Mul, Sub};
use std::rc::{Rc, Weak};

use tch::{Device, Kind, Tensor};

use crate::device::slices::to_host;

// `pub` only so that a hidden method of `Objective` may name it.
#[derive(Clone)]
pub struct Deferred(Place);

#[derive(Clone)]
enum Place {
    Host(f64),
    Device(Rc<OnDevice>),
}

struct OnDevice {
    tensor: Tensor,
    values: OnceCell<Vec<f64>>,
}

thread_local! {
    static UNREAD: RefCell<Vec<Weak<OnDevice>>> = const { RefCell::new(Vec::new()) };
}

impl OnDevice {
    fn waiting(tensor: &Tensor) -> Rc<Self> {
        let widest = if tensor.device() == Device::Mps { Kind::Float } else { Kind::Double };
        let numbers =
            Rc::new(Self { tensor: tensor.detach().to_kind(widest), values: OnceCell::new() });
        match tensor.device() {
            Device::Cpu => _ = numbers.values.set(to_host(&numbers.tensor)),
            _ => UNREAD.with_borrow_mut(|unread| unread.push(Rc::downgrade(&numbers))),
        }
        numbers
    }

    fn read(&self) -> &[f64] {
        if self.values.get().is_none() {
            read_all(self.tensor.device());
        }
        self.values.get().map_or(&[], Vec::as_slice)
    }
}

/// As [`Deferred`], for all the entries of a vector.
pub(crate) struct DeferredList(Rc<OnDevice>);

impl DeferredList {
    pub fn of(vector: &Tensor) -> Self {
        Self(OnDevice::waiting(vector))
    }

    pub fn items(&self) -> &[f64] {
        self.0.read()
    }
}

impl Deferred {
    /// The value of a tensor with no dimensions.
    pub(crate) fn of(tensor: &Tensor) -> Self {
        match tensor.device() {
            Device::Cpu => tensor.double_value(&[]).into(),
            _ => Self(Place::Device(OnDevice::waiting(tensor))),
        }
    }

    pub(crate) fn item(&self) -> f64 {
        if let Place::Device(number) = &self.0 {
            number.read();
        }
        self.known().unwrap_or(f64::NAN)
    }

    /// Its value, if that takes no read.
    pub(crate) fn known(&self) -> Option<f64> {
        match &self.0 {
            Place::Host(value) => Some(*value),
            Place::Device(number) => number.values.get().map(|values| values[0]),
        }
    }

    /// A tensor with no dimensions, in the dtype and on the device of `like`.
    pub(crate) fn to_tensor(&self, like: &Tensor) -> Tensor {
        match &self.0 {
            Place::Host(value) => Tensor::scalar_tensor(*value, (like.kind(), like.device())),
            Place::Device(number) => number.tensor.to_kind(like.kind()),
        }
    }
}

fn read_all(device: Device) {
    let numbers = UNREAD.with_borrow_mut(|unread| {
        let is_here = |number: &mut Weak<OnDevice>| {
            number.upgrade().is_none_or(|number| number.tensor.device() == device)
        };
        Vec::from_iter(unread.extract_if(.., is_here).filter_map(|number| number.upgrade()))
    });
    let tensors = Vec::from_iter(numbers.iter().map(|number| number.tensor.view(-1)));
    let mut values = to_host(&Tensor::cat(&tensors, 0)).into_iter();
    for number in numbers {
        _ = number.values.set(values.by_ref().take(number.tensor.numel()).collect());
    }
}

impl From<f64> for Deferred {
    fn from(value: f64) -> Self {
        Self(Place::Host(value))
    }
}

/// Arithmetic stays on the device even after a read, so that its rounding doesn't depend on one.
macro_rules! arithmetic {
    ($($name:ident $method:ident),+) => {$(
        impl<Other: Into<Self>> $name<Other> for Deferred {
            type Output = Self;

            fn $method(self, other: Other) -> Self {
                match (self.0, other.into().0) {
                    (Place::Host(a), Place::Host(b)) => a.$method(b).into(),
                    (Place::Host(a), Place::Device(b)) => Self::of(&a.$method(&b.tensor)),
                    (Place::Device(a), Place::Host(b)) => Self::of(&(&a.tensor).$method(b)),
                    (Place::Device(a), Place::Device(b)) => Self::of(&(&a.tensor).$method(&b.tensor)),
                }
            }
        }
    )+};
}
arithmetic!(Add add, Sub sub, Mul mul, Div div);
