//! The flat parameter vector, how it divides into tensors, and what rules compute with.

pub(crate) mod deferred;
pub(crate) mod eigenvalue;
pub(crate) mod flat;
pub(crate) mod fused;
pub(crate) mod host;
pub(crate) mod hvp;
pub(crate) mod lanes;
pub(crate) mod layout;
pub(crate) mod matmul;
pub(crate) mod packing;
pub(crate) mod patterns;
pub(crate) mod random;
pub(crate) mod vector;
pub(crate) mod vector_loops;
