//! `autostep._native`: a rule on one flat tensor. The Python half knows of models and gradients.

mod tensor;

use std::collections::BTreeMap;

use autostep::__private::{
    FlatOptimizer, Group, Network, NotFinite, OUT_OF_MEMORY, Queries, Wanted, catch_panics, role_of,
};
use autostep::Method;
use pyo3::exceptions::{PyFloatingPointError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use crate::tensor::PyTensor;

/// Runs `work`. An exception that passes through it comes back as itself, and a panic as an error.
fn guarded<T>(py: Python, work: impl FnOnce() -> anyhow::Result<T>) -> PyResult<T> {
    match catch_panics(|| Ok(work())) {
        Ok(outcome) => outcome.map_err(|error| match error.downcast::<PyErr>() {
            Ok(exception) => exception,
            Err(error) if error.is::<NotFinite>() => {
                PyFloatingPointError::new_err(error.to_string())
            }
            Err(error) => PyValueError::new_err(format!("{error:#}")),
        }),
        Err(panic) if panic.to_string() == OUT_OF_MEMORY => {
            let class = py.import("torch")?.getattr("OutOfMemoryError")?;
            Err(PyErr::from_value(class.call1(("no memory is left for the rule's vectors",))?))
        }
        Err(panic) => Err(PyRuntimeError::new_err(panic.to_string())),
    }
}

/// What `Method` takes.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    full_batch: bool,
    batch_size: Option<usize>,
    steps: Option<u64>,
    f_star: Option<f64>,
    weight_decay: f64,
}

impl Settings {
    fn method(&self, rule: &str) -> Method {
        let method = Method::new(rule).weight_decay(self.weight_decay);
        let method = self.batch_size.into_iter().fold(method, Method::batch_size);
        let method = self.steps.into_iter().fold(method, Method::steps);
        let method = self.f_star.into_iter().fold(method, Method::f_star);
        if self.full_batch { method.full_batch() } else { method }
    }
}

/// `_native.pyi` describes it.
#[pyclass(module = "autostep._native")]
struct Rule(FlatOptimizer);

// SAFETY: the built-in rules, which are all that this crate can name, keep nothing between steps but
// numbers and tensors. Every `Rc` of a learning rate lies inside this value, so they move together.
unsafe impl Send for Rule {}
// SAFETY: every method takes `&mut self`, which PyO3 grants to one caller at a time.
unsafe impl Sync for Rule {}

#[pymethods]
impl Rule {
    #[new]
    #[expect(clippy::too_many_arguments, reason = "they are Python's")]
    fn new(
        py: Python,
        section: &str,
        settings: Settings,
        start: PyTensor,
        tensors: Vec<(String, Vec<i64>, String)>,
        frozen: Vec<(String, PyTensor)>,
        groups: &str,
        is_low_precision: bool,
    ) -> PyResult<Self> {
        let describe = |(name, shape, used_as): (String, Vec<i64>, String)| {
            let role = role_of(&shape, used_as == "table", used_as == "gain");
            (name, shape, role)
        };
        guarded(py, || {
            let network = Network {
                tensors: tensors.into_iter().map(describe).collect(),
                frozen: frozen.into_iter().map(|(name, matrix)| (name, matrix.0)).collect(),
                groups: Group::list_from_json(groups)?,
                is_low_precision,
            };
            FlatOptimizer::new(&settings.method(section), start.0, network).map(Self)
        })
    }

    fn step(&mut self, evaluate: &Bound<PyAny>) -> PyResult<()> {
        guarded(evaluate.py(), || {
            self.0.step(&mut |x, wanted| {
                let direction = match wanted {
                    Wanted::Hvp(direction) => Some(PyTensor::from(direction)),
                    Wanted::Nothing | Wanted::Gradient => None,
                };
                let arguments = (PyTensor::from(x), matches!(wanted, Wanted::Gradient), direction);
                let (loss, vector): (f64, Option<PyTensor>) =
                    evaluate.call1(arguments)?.extract()?;
                Ok((loss, vector.map(|vector| vector.0)))
            })?;
            Ok(())
        })
    }

    fn set_learning_rates(&mut self, rates: Vec<f64>) -> bool {
        self.0.set_learning_rates(&rates)
    }

    fn section(&mut self) -> String {
        self.0.section().to_string()
    }

    fn needs_closure(&mut self) -> bool {
        self.0.rule().queries() == Queries::Any
    }

    fn needs_loss(&mut self) -> bool {
        matches!(self.0.rule().queries(), Queries::GradientAndLoss | Queries::Any)
    }

    fn output(&mut self) -> PyTensor {
        self.0.rule().output().into()
    }

    fn iterates(&mut self, py: Python) -> PyResult<Vec<PyTensor>> {
        guarded(py, || Ok(self.0.rule().iterates().into_iter().map(PyTensor).collect()))
    }

    fn scalars(&mut self) -> BTreeMap<&'static str, f64> {
        self.0.scalars().iter().copied().collect()
    }

    fn note(&mut self) -> Option<&str> {
        self.0.note()
    }

    fn finding(&mut self) -> Option<&str> {
        self.0.finding()
    }

    fn take_in(&mut self, py: Python, weights: PyTensor, edited: PyTensor) -> PyResult<()> {
        guarded(py, || {
            self.0.take_in(&weights.0, &edited.0);
            Ok(())
        })
    }

    fn save(&mut self, py: Python) -> PyResult<BTreeMap<String, PyTensor>> {
        guarded(py, || Ok(self.0.save().into_iter().map(|(k, v)| (k, PyTensor(v))).collect()))
    }

    fn restore(&mut self, py: Python, tensors: BTreeMap<String, PyTensor>) -> PyResult<()> {
        guarded(py, || self.0.restore(tensors.into_iter().map(|(k, v)| (k, v.0)).collect()))
    }
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    // Each panic becomes an exception. The hook is this library's own, and not the process's.
    std::panic::set_hook(Box::new(|_| {}));
    module.add_class::<Rule>()
}
