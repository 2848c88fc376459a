//! A file's labels, with where each stands.

/// The labels of one file.
pub(crate) struct Located<'a> {
    pub labels: &'a [f64],
    /// Where each is, for a message.
    pub place: Box<dyn Fn(usize) -> String + 'a>,
}
