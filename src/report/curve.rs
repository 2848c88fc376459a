//! From the curves of several seeds to one line and a band, thin enough to draw.

/// About one for each pixel of a figure's width on screen.
const BUCKETS: f64 = 400.0;

pub(super) type Point = (f64, f64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sample {
    pub x: f64,
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

/// The mean and the range of the curves, each of which counts wherever it reaches. Their x must
/// not fall, and `span` is the width of the figure in x.
pub(super) fn combine(curves: &[Vec<Point>], span: f64) -> Vec<Sample> {
    let outline = |curve: &Vec<Point>| thin(curve, span, |point| (point.0, [point.1; 2]));
    let sample = |x: f64| {
        let values = Vec::from_iter(curves.iter().filter_map(|curve| value_at(curve, x)));
        let [low, high] =
            [f64::min, f64::max].map(|pick| values.iter().copied().fold(f64::NAN, pick));
        Sample { x, mean: values.iter().sum::<f64>() / values.len() as f64, low, high }
    };
    let mut places = Vec::from_iter(curves.iter().flat_map(outline).map(|point| point.0));
    places.sort_by(f64::total_cmp);
    places.dedup();
    thin(&Vec::from_iter(places.into_iter().map(sample)), span, |s| (s.x, [s.low, s.high]))
}

/// A curve whose x may go back and forth, thinned along its length.
pub(super) fn path(curve: &[Point]) -> Vec<Sample> {
    let numbered = Vec::from_iter(curve.iter().copied().enumerate());
    let kept = thin(&numbered, curve.len() as f64, |&(index, (_, y))| (index as f64, [y; 2]));
    kept.into_iter().map(|(_, (x, y))| Sample { x, mean: y, low: y, high: y }).collect()
}

/// Keeps the two ends, and the lowest and highest item of each bucket, so that no spike is lost.
fn thin<T: Copy>(items: &[T], span: f64, extent: impl Fn(&T) -> (f64, [f64; 2])) -> Vec<T> {
    let bucket = |index: &usize| (extent(&items[*index]).0 / span * BUCKETS) as i64;
    let side = |side: usize| {
        let extent = &extent;
        move |a: &&usize, b: &&usize| {
            extent(&items[**a]).1[side].total_cmp(&extent(&items[**b]).1[side])
        }
    };
    let indices = Vec::from_iter(0..items.len());
    let buckets = indices.chunk_by(|a, b| bucket(a) == bucket(b));
    let extremes =
        buckets.flat_map(|within| [within.iter().min_by(side(0)), within.iter().max_by(side(1))]);
    let mut kept = Vec::from_iter(extremes.chain([indices.first(), indices.last()]).flatten());
    kept.sort_unstable();
    kept.dedup();
    kept.into_iter().map(|&index| items[index]).collect()
}

fn value_at(curve: &[Point], x: f64) -> Option<f64> {
    let next = curve.partition_point(|point| point.0 < x);
    let &(right, after) = curve.get(next)?;
    if right == x {
        return Some(after);
    }
    let (left, before) = curve[next.checked_sub(1)?];
    Some(before + (after - before) * (x - left) / (right - left))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_on_different_grids_give_their_mean_and_range_as_far_as_each_goes() {
        let curves =
            [vec![(0.0, 0.0), (4.0, 8.0)], vec![(0.0, 2.0), (1.0, 6.0), (2.0, 2.0)], vec![]];
        let found =
            Vec::from_iter(combine(&curves, 4.0).iter().map(|s| [s.x, s.mean, s.low, s.high]));
        let expected = [
            [0.0, 1.0, 0.0, 2.0],
            [1.0, 4.0, 2.0, 6.0],
            [2.0, 3.0, 2.0, 4.0],
            [4.0, 8.0, 8.0, 8.0],
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn thinning_keeps_a_spike_and_a_dip_of_one_step() {
        let wavy = |phase: f64| {
            Vec::from_iter((0..200_000).map(f64::from).map(|x| (x, (x + phase).sin())))
        };
        let mut curves = [wavy(0.0), wavy(1.0)];
        curves[0][123_457].1 = 50.0;
        curves[1][123_458].1 = -50.0;
        let thinned = combine(&curves, 2e5);
        assert!(thinned.len() <= 810, "{}", thinned.len());
        assert!(thinned.iter().any(|sample| (sample.x, sample.high) == (123_457.0, 50.0)));
        assert!(thinned.iter().any(|sample| (sample.x, sample.low) == (123_458.0, -50.0)));
        assert_eq!((thinned[0].x, thinned[thinned.len() - 1].x), (0.0, 199_999.0));
    }
}
