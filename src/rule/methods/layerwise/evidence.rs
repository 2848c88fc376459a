//! What a matrix's values, and its gradient, tell of it.

use tch::{Device, Kind, Tensor};

use crate::math::vector::rms;

/// How much of a matrix is looked at, along its shorter and its longer side.
const SAMPLE: [i64; 2] = [256, 1024];
/// With fewer rows, chance correlations have too heavy a tail.
const MIN_ROWS: i64 = 4;
/// The standard deviations past which chance is ruled out.
const SIGNIFICANT: f64 = 6.0;
/// Rounding in bfloat16 leaves about a hundredth of this.
const MAX_RADIAL: f64 = 0.1;

#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    /// Whether its rows are more alike than independent draws would be.
    pub is_correlated: bool,
    /// Whether its entries have heavier tails than a normal draw, as no usual initialiser gives.
    pub is_heavy_tailed: bool,
    pub rms: f64,
}

impl Evidence {
    pub fn of(matrix: &Tensor) -> Self {
        let wide = if matrix.size()[0] > matrix.size()[1] { matrix.tr() } else { matrix.detach() };
        let sample = wide.slice(0, 0, SAMPLE[0], 1).slice(1, 0, SAMPLE[1], 1).contiguous();
        let sample = sample.to_device(Device::Cpu).to_kind(Kind::Double);
        let entries = sample.masked_select(&sample.ne(0.0));
        if entries.numel() == 0 {
            return Self::default();
        }
        let squares = (&entries - entries.mean(None)).square();
        let kurtosis =
            (squares.square().mean(None) / squares.mean(None).square()).double_value(&[]);
        Self {
            is_correlated: correlation(&sample) > SIGNIFICANT,
            is_heavy_tailed: kurtosis - 3.0 > SIGNIFICANT * (24.0 / entries.numel() as f64).sqrt(),
            rms: rms(&sample.view(-1)),
        }
    }
}

/// The rows' summed squared correlations, in standard deviations above what independent entries
/// give (Schott, "Testing for complete independence in high dimensions").
fn correlation(sample: &Tensor) -> f64 {
    // Pruned columns and constant rows say nothing.
    let kept = |flags: Tensor| flags.nonzero().view(-1);
    let sample = sample.index_select(1, &kept(sample.ne(0.0).any_dim(0, false)));
    let sample =
        sample.index_select(0, &kept(sample.ne_tensor(&sample.narrow(1, 0, 1)).any_dim(1, false)));
    if sample.size()[0] < MIN_ROWS {
        return 0.0;
    }
    let [m, n] = [0, 1].map(|axis| sample.size()[axis] as f64);
    let (sum, pairs) = (sample.corrcoef().square().sum(None).double_value(&[]) - m, m * (m - 1.0));
    ((n - 1.0) * sum - pairs) / (2.0 * pairs.sqrt())
}

/// Whether the loss ignores the length of each row, as it does before a BatchNorm. Each row's
/// gradient is then at right angles to it.
pub(super) fn is_scale_invariant(matrix: &Tensor, gradient: &Tensor) -> bool {
    let terms = matrix * gradient;
    let radial = terms.sum_dim_intlist(1, false, None).norm().double_value(&[]);
    radial < MAX_RADIAL * terms.norm().double_value(&[])
}
