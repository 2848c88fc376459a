//! A guard against a race in the MKL that libtorch is built with.

use std::sync::Once;

use tch::{Device, Kind, Tensor};

/// MKL picks the code for each of these functions at its first call. If two threads make that call
/// together, one may get a less exact version, and the run is no longer repeatable. So the first
/// calls are made here, on one thread.
pub(crate) fn warm_up() {
    type T = Tensor;
    #[rustfmt::skip]
    const FUNCTIONS: [fn(&Tensor) -> Tensor; 16] = [
        T::acos, T::asin, T::atan, T::cos, T::erf, T::erfc, T::erfinv, T::exp,
        T::log, T::log10, T::log2, T::sin, T::sqrt, T::tan, T::tanh, T::trunc,
    ];
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        for kind in [Kind::Float, Kind::Double] {
            let half = Tensor::full([2], 0.5, (kind, Device::Cpu));
            FUNCTIONS.iter().for_each(|function| _ = function(&half));
        }
    });
}
