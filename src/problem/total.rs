//! A sum that keeps what rounding drops: line searches and gaps live on the loss's last digits.

#[derive(Clone, Copy, Default)]
pub(super) struct Total {
    sum: f64,
    rounded_off: f64,
}

impl Total {
    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        let sum = self.sum + term;
        let taken = sum - self.sum;
        self.rounded_off += (self.sum - (sum - taken)) + (term - taken);
        self.sum = sum;
    }

    pub fn of(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut total = Self::default();
        parts.into_iter().flat_map(|part| [part.sum, part.rounded_off]).for_each(|x| total.add(x));
        total
    }

    pub fn value(self) -> f64 {
        self.sum + self.rounded_off
    }
}
