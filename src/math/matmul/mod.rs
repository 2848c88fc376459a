//! Dense matrix products. libtorch's sgemm keeps to AVX2 on AMD's processors, so on those that have
//! AVX-512 they are our own, which doubles a Zen 5's rate. With AVX2 alone the two are level.

mod blocks;
mod finish;
mod pieces;
mod strided;

use tch::{Device, Tensor};

pub(crate) use self::finish::Finish;
use self::strided::Strided;
use crate::device::{features, threads};

/// Whether float32 products on the CPU are our own.
pub(crate) fn is_ours() -> bool {
    features::has_wide_loops() && !features::is_intel() && threads::has_openmp()
}

/// Of two matrices, or of two stacks of them.
pub(crate) fn product(left: &Tensor, right: &Tensor) -> Tensor {
    let mut shape = left.size();
    shape.pop();
    shape.extend(right.size().last());
    let mut result = Tensor::empty(shape, (left.kind(), left.device()));
    multiply(&mut result, [left, right], Finish::SET);
    result
}

/// As [`product`], into a `result` that shares no memory with its factors, or within itself.
pub(crate) fn multiply(result: &mut Tensor, [left, right]: [&Tensor; 2], finish: Finish) {
    if is_ours() && by_our_own(result, [left, right], finish).is_some() {
        return;
    }
    if result.dim() == 3 && result.device() == Device::Cpu {
        // `bmm` would copy matrices that lie between each other.
        let each =
            (0..result.size()[0]).map(|at| [&*result, left, right].map(|stack| stack.get(at)));
        return threads::for_each(each, |[mut result, left, right]| {
            by_libtorch(&mut result, [&left, &right], finish)
        });
    }
    by_libtorch(result, [left, right], finish);
}

/// `None` for tensors that our loops can't read.
fn by_our_own(result: &mut Tensor, [left, right]: [&Tensor; 2], finish: Finish) -> Option<()> {
    let (results, lefts, rights) =
        (Strided::all_of(result)?, Strided::all_of(left)?, Strided::all_of(right)?);
    assert!(results.len() == lefts.len() && results.len() == rights.len());
    let jobs = Vec::from_iter(results.zip(lefts.zip(rights)));
    (!jobs[0].0.is_transposed).then(|| {
        // SAFETY: the results are borrowed mutably, and share no memory.
        threads::for_each(jobs, |(result, (left, right))| unsafe {
            pieces::multiply(result, left, right, finish)
        })
    })
}

fn by_libtorch(result: &mut Tensor, [left, right]: [&Tensor; 2], finish: Finish) {
    let Finish { adds, bias, relu } = finish;
    if let Some(bias) = bias.map(Tensor::from_slice) {
        if adds { *result += bias } else { result.copy_(&bias) }
    }
    _ = match (result.dim(), adds || bias.is_some()) {
        (2, true) => result.addmm_(left, right),
        (2, false) => left.mm_out(result, right),
        (_, true) => result.baddbmm_(left, right),
        (_, false) => left.bmm_out(result, right),
    };
    if relu {
        _ = result.relu_();
    }
}

#[cfg(test)]
mod tests {
    use tch::Kind;
    use tch::kind::FLOAT_CPU;

    use super::*;
    use crate::device::slices::values;
    use crate::math::random::{Purpose, Random};

    /// A view into a larger tensor, in which all else is NaN.
    fn padded(shape: [i64; 3], is_transposed: bool, random: &mut Random) -> [Tensor; 2] {
        let [count, rows, columns] = shape;
        let [rows, columns] = if is_transposed { [columns, rows] } else { [rows, columns] };
        let all =
            Tensor::full([rows + 1, count, columns + random.below(3) as i64], f64::NAN, FLOAT_CPU);
        let mut view = all.transpose(0, 1).narrow(1, 0, rows).narrow(2, 0, columns);
        let ramp = Tensor::arange(count * rows * columns, tch::kind::DOUBLE_CPU) + random.uniform();
        view.copy_(&ramp.square().sin().view_as(&view));
        [if is_transposed { view.mt() } else { view }, all]
    }

    #[test]
    fn both_ways_give_the_float64_product_for_any_shape_layout_and_finish() {
        let mut random = Random::new(0, Purpose::Start);
        // Several blocks each way, and each way of sharing the work.
        let large = [[1, 400, 390, 270], [1, 20, 130, 900], [1, 30, 3000, 50], [1, 50, 400, 1]];
        for case in 0..160 {
            let mut side = || {
                let most = [3, 20, 100][random.below(3)];
                1 + random.below(most) as i64
            };
            let small = [1 + side() % 2, side(), side(), side()];
            let [count, rows, depth, columns] = large.get(case / 16).copied().unwrap_or(small);
            let [left, _] = padded([count, rows, depth], case & 1 != 0, &mut random);
            let [right, _] = padded([count, depth, columns], case & 2 != 0, &mut random);
            let (bias, is_finished) = (Tensor::arange(columns, FLOAT_CPU).cos(), case & 8 != 0);
            let finish = Finish {
                adds: case & 4 != 0,
                bias: is_finished.then(|| values(&bias)),
                relu: is_finished,
            };
            for is_ours in [true, false] {
                let [mut result, all] = padded([count, rows, columns], false, &mut random);
                let mut exact = left.to_kind(Kind::Double).bmm(&right.to_kind(Kind::Double));
                if finish.adds {
                    exact += &result;
                } else {
                    _ = result.fill_(f64::NAN);
                }
                let exact = if is_finished { (exact + &bias).relu() } else { exact };
                if is_ours {
                    by_our_own(&mut result, [&left, &right], finish).unwrap();
                } else {
                    by_libtorch(&mut result, [&left, &right], finish);
                }
                let tolerance = 2e-6 * (depth as f64).sqrt();
                assert!(
                    result.to_kind(Kind::Double).allclose(&exact, 1e-5, tolerance, false),
                    "{case} {is_ours}"
                );
                assert_eq!(all.isfinite().sum(None).int64_value(&[]), result.numel() as i64);
            }
        }
    }
}
