//! What is done to a product on its way out.

#[derive(Clone, Copy)]
pub(crate) struct Finish<'a> {
    /// Whether it is added to the result, and doesn't replace it.
    pub adds: bool,
    /// For each column.
    pub bias: Option<&'a [f32]>,
    pub relu: bool,
}

impl Finish<'_> {
    pub const SET: Self = Self { adds: false, bias: None, relu: false };
    pub const ADD: Self = Self { adds: true, ..Self::SET };
}
