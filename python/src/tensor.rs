//! Tensors between Python and tch, sharing their memory. pyo3-tch does this with a second build of
//! tch, and has no release for ours.

use autostep::tch::Tensor;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyType;

pub struct PyTensor(pub Tensor);

fn tensor_class(py: Python<'_>) -> PyResult<&Bound<'_, PyType>> {
    static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();
    CLASS.import(py, "torch", "Tensor")
}

/// Another handle on the very tensor that `object` is.
fn handle(object: &Bound<PyAny>) -> PyResult<Tensor> {
    // A subclass may have no memory of its own, or another `_cdata`.
    if !object.is_exact_instance(tensor_class(object.py())?) {
        let class = object.get_type().name()?;
        return Err(PyTypeError::new_err(format!("expected a plain torch.Tensor, not {class}")));
    }
    let mut address: usize = object.getattr(intern!(object.py(), "_cdata"))?.extract()?;
    // SAFETY: `_cdata` is the address of a `TensorImpl`, which `object` keeps alive. A C++ tensor
    // is that one pointer, and this copies it, which counts a reference. The package has checked
    // that torch is the version that tch was built for.
    Ok(unsafe { Tensor::clone_from_ptr((&raw mut address).cast()) })
}

fn failed(error: autostep::tch::TchError) -> PyErr {
    PyRuntimeError::new_err(error.to_string())
}

impl From<&Tensor> for PyTensor {
    fn from(tensor: &Tensor) -> Self {
        Self(tensor.shallow_clone())
    }
}

impl FromPyObject<'_, '_> for PyTensor {
    type Error = PyErr;

    fn extract(object: Borrowed<PyAny>) -> PyResult<Self> {
        // Detached, so that the rule holds no Python object and no graph.
        handle(&object)?.f_detach().map(Self).map_err(failed)
    }
}

impl<'py> IntoPyObject<'py> for PyTensor {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let object = tensor_class(py)?.call0()?;
        handle(&object)?.f_set_data(&self.0).map_err(failed)?;
        Ok(object)
    }
}
