//! 3×3 convolutions with a quarter of the multiplications: F(4×4, 3×3) of Lavin and Gray, "Fast
//! Algorithms for Convolutional Neural Networks". For a 6×6 tile d of the input and a filter w,
//!
//! ```text
//! V = Bᵀ d B     U = G w Gᵀ     M = Σ over input channels of U ⊙ V     4×4 outputs = Aᵀ M A
//! ```
//!
//! The sum is 36 matrix products. The backward pass transposes each stage.

use fearless_simd::prelude::*;
use fearless_simd::{f32x8, f32x16};
use tch::Tensor;

use super::layer::{Affine, Output, channels_first, channels_last};
use crate::device::simd::vectorised;
use crate::device::slices::{dims, empty, values, values_mut};
use crate::device::threads;
use crate::math::matmul::{Finish, multiply};
use crate::nn::graph::Window;

/// The interpolation points are 0, ±P, ±Q and ∞. These round better than the paper's ±1 and ±2.
const P: f32 = 0.625;
const Q: f32 = 1.5;
const PP: f32 = P * P;
const QQ: f32 = Q * Q;

/// Bᵀ
const INPUT: [[f32; 6]; 6] = [
    [PP * QQ, 0.0, -PP - QQ, 0.0, 1.0, 0.0],
    [0.0, -P * QQ, -QQ, P, 1.0, 0.0],
    [0.0, P * QQ, -QQ, -P, 1.0, 0.0],
    [0.0, -Q * PP, -PP, Q, 1.0, 0.0],
    [0.0, Q * PP, -PP, -Q, 1.0, 0.0],
    [0.0, PP * QQ, 0.0, -PP - QQ, 0.0, 1.0],
];
/// G
const FILTER: [[f32; 3]; 6] = [
    powers(0.0, PP * QQ),
    powers(P, 2.0 * PP * (PP - QQ)),
    powers(-P, 2.0 * PP * (PP - QQ)),
    powers(Q, 2.0 * QQ * (QQ - PP)),
    powers(-Q, 2.0 * QQ * (QQ - PP)),
    [0.0, 0.0, 1.0],
];
/// Aᵀ
const OUTPUT: [[f32; 6]; 4] = [
    [1.0, 1.0, 1.0, 1.0, 1.0, 0.0],
    [0.0, P, -P, Q, -Q, 0.0],
    [0.0, PP, PP, QQ, QQ, 0.0],
    [0.0, P * PP, -P * PP, Q * QQ, -Q * QQ, 1.0],
];

const fn powers(point: f32, divisor: f32) -> [f32; 3] {
    [1.0 / divisor, point / divisor, point * point / divisor]
}

/// About the floats of V and M that are made at once for each thread, to stay in the last cache.
const FLOATS_A_THREAD: usize = 1 << 19;
/// With fewer tiles than this in a product, reading U costs more than multiplying by it.
const MIN_TILES: usize = 256;

pub(super) fn suits(x: &Tensor, weight: &Tensor, window: Window) -> bool {
    let ([samples, inputs, height, width], [outputs, ..]) = (dims(x), dims::<4>(weight));
    (window.kernel, window.stride, window.padding) == ([3; 2], [1; 2], [1; 2])
        && [inputs, outputs].iter().all(|channels| channels.is_multiple_of(8) && *channels >= 16)
        && height.min(width) >= 3
        && samples * height * width >= 2 * inputs.min(outputs)
}

pub(super) fn forward<'a>(x: &Tensor, layer: Affine<'a>) -> Output<'a> {
    let x = channels_last(x);
    let ([samples, height, width, inputs], [outputs, ..]) = (dims(&x), dims::<4>(layer.weight));
    let tiles = height.div_ceil(4) * width.div_ceil(4);
    let fitting = (FLOATS_A_THREAD / (36 * tiles * (inputs + outputs))).max(1) * threads::count();
    let chunk = fitting.max(MIN_TILES.div_ceil(tiles)).min(samples) as i64;

    let u = Spectra::of::<Filters, 3>(&channels_last(layer.weight)).matrices();
    let mut output = empty(&[samples, height, width, outputs]);
    for (x, mut output) in x.split(chunk, 0).iter().zip(output.split(chunk, 0)) {
        let v = Spectra::of::<Inputs, 6>(x);
        let m = Spectra::empty(v.tiles, outputs);
        multiply(&mut m.matrices(), [&v.matrices(), &u.mt()], Finish::SET);
        m.restore::<Outputs, 4>(&mut output);
    }
    layer.bias.inspect(|&bias| output += bias);
    let Some(grads) = layer.grads else { return (channels_first(&output), None) };

    let backward = move |grad_output: Tensor| {
        let grad_output = channels_last(&grad_output);
        let grad_filters = Spectra::empty(outputs, inputs);
        let result = x.empty_like();
        let chunks = x.split(chunk, 0).into_iter().zip(grad_output.split(chunk, 0));
        for (index, ((x, grad_output), mut result)) in
            chunks.zip(result.split(chunk, 0)).enumerate()
        {
            let (v, m) = (Spectra::of::<Inputs, 6>(&x), Spectra::of::<Outputs, 4>(&grad_output));
            let finish = Finish { adds: index > 0, ..Finish::SET };
            multiply(&mut grad_filters.matrices(), [&m.matrices().mt(), &v.matrices()], finish);
            if grads.needs_input_grad {
                multiply(&mut v.matrices(), [&m.matrices(), &u], Finish::SET);
                v.restore::<Inputs, 6>(&mut result);
            }
        }
        let mut grad_weight = empty(&[outputs, 3, 3, inputs]);
        grad_filters.restore::<Filters, 3>(&mut grad_weight);
        grads.weight.shallow_clone().copy_(&channels_first(&grad_weight));
        if let Some(grad_bias) = grads.bias {
            _ = grad_output.sum_intlist_out(grad_bias, [0, 1, 2].as_slice(), false, None);
        }
        grads.needs_input_grad.then(|| channels_first(&result))
    };
    (channels_first(&output), Some(Box::new(backward)))
}

/// How tiles of side `N` are laid on an image, and taken to the 6×6 points.
trait Tiling<const N: usize> {
    const TO_POINTS: [[f32; N]; 6];
    /// How far a tile starts before its multiple of 4.
    const MARGIN: usize = 0;
}

struct Inputs;
struct Filters;
struct Outputs;

impl Tiling<6> for Inputs {
    const TO_POINTS: [[f32; 6]; 6] = INPUT;
    const MARGIN: usize = 1;
}

impl Tiling<3> for Filters {
    const TO_POINTS: [[f32; 3]; 6] = FILTER;
}

impl Tiling<4> for Outputs {
    const TO_POINTS: [[f32; 4]; 6] = transposed(OUTPUT);
}

const fn transposed<const R: usize, const C: usize>(matrix: [[f32; C]; R]) -> [[f32; R]; C] {
    let (mut result, mut entry) = ([[0.0; R]; C], 0);
    while entry < R * C {
        result[entry % C][entry / C] = matrix[entry / C][entry % C];
        entry += 1;
    }
    result
}

/// Tiles at the 36 points, as `[tiles, 36, pitch]`.
struct Spectra {
    stored: Tensor,
    tiles: usize,
    channels: usize,
    pitch: usize,
}

impl Spectra {
    fn empty(tiles: usize, channels: usize) -> Self {
        // Points a large power of two apart would evict each other from the cache.
        let pitch = channels + if channels.is_multiple_of(128) { 16 } else { 0 };
        Self { stored: empty(&[tiles, 36, pitch]), tiles, channels, pitch }
    }

    /// For each point, tiles by channels.
    fn matrices(&self) -> Tensor {
        self.stored.transpose(0, 1).narrow(2, 0, self.channels as i64)
    }

    fn of<T: Tiling<N>, const N: usize>(images: &Tensor) -> Self {
        let [count, height, width, channels] = dims(images);
        let (image, each) = ([height, width, channels], height.div_ceil(4) * width.div_ceil(4));
        let mut spectra = Self::empty(count * each, channels);
        let pitch = spectra.pitch;
        let jobs = values_mut::<f32>(&mut spectra.stored).chunks_mut(each * 36 * pitch);
        let jobs = jobs.zip(values::<f32>(images).chunks(height * width * channels));
        threads::for_each(jobs, |(tiles, pixels)| {
            vectorised!(simd => for (index, tile) in tiles.chunks_mut(36 * pitch).enumerate() {
                let places = &places(index, T::MARGIN, image);
                match is_wide(simd, channels) {
                    true => to_points::<_, f32x16<_>, T, N>(simd, pixels, places, channels, tile),
                    false => to_points::<_, f32x8<_>, T, N>(simd, pixels, places, channels, tile),
                }
            })
        });
        spectra
    }

    /// The transpose of [`Self::of`]: where tiles overlap, they add.
    fn restore<T: Tiling<N>, const N: usize>(&self, images: &mut Tensor) {
        let [count, height, width, channels] = dims(images);
        let (image, pitch) = ([height, width, channels], self.pitch);
        let jobs = values::<f32>(&self.stored).chunks(self.tiles / count * 36 * pitch);
        let jobs = jobs.zip(values_mut::<f32>(images).chunks_mut(height * width * channels));
        threads::for_each(jobs, |(tiles, pixels)| {
            if T::MARGIN > 0 {
                pixels.fill(0.0);
            }
            vectorised!(simd => for (index, tile) in tiles.chunks(36 * pitch).enumerate() {
                let places = &places(index, T::MARGIN, image);
                match is_wide(simd, channels) {
                    true => from_points::<_, f32x16<_>, T, N>(simd, tile, places, channels, pixels),
                    false => from_points::<_, f32x8<_>, T, N>(simd, tile, places, channels, pixels),
                }
            })
        });
    }
}

/// Where each pixel of a tile starts in its image, if it lies inside.
type Places<const N: usize> = [[Option<usize>; N]; N];

#[inline(always)]
fn places<const N: usize>(tile: usize, margin: usize, image: [usize; 3]) -> Places<N> {
    let [height, width, channels] = image;
    let (top, left) = (tile / width.div_ceil(4) * 4, tile % width.div_ceil(4) * 4);
    let mut places = [[None; N]; N];
    for (y, row) in (top..).zip(&mut places) {
        for (x, place) in (left..).zip(row) {
            let (y, x) = (y.wrapping_sub(margin), x.wrapping_sub(margin));
            *place = (y < height && x < width).then(|| (y * width + x) * channels);
        }
    }
    places
}

/// Whether to take 16 channels at a time, and not 8.
#[inline(always)]
fn is_wide<S: Simd>(_: S, channels: usize) -> bool {
    S::f32s::LEN == 16 && channels.is_multiple_of(16)
}

/// matrix·column. The matrix is a constant, so its zeros and ones cost nothing.
#[inline(always)]
fn times<S: Simd, V: SimdFloat<S, Element = f32>, const R: usize, const C: usize>(
    matrix: &[[f32; C]; R],
    column: [V; C],
) -> [V; R] {
    let mut result = [column[0]; R];
    for (result, factors) in result.iter_mut().zip(matrix) {
        let mut is_first = true;
        for (&factor, value) in factors.iter().zip(column) {
            if factor != 0.0 {
                *result = if is_first { value * factor } else { value.mul_add(factor, *result) };
                is_first = false;
            }
        }
    }
    result
}

#[inline(always)]
fn to_points<S: Simd, V: SimdFloat<S, Element = f32>, T: Tiling<N>, const N: usize>(
    simd: S,
    pixels: &[f32],
    places: &Places<N>,
    channels: usize,
    tile: &mut [f32],
) {
    let (pitch, zero) = (tile.len() / 36, V::splat(simd, 0.0));
    let mut halfway = [[zero; N]; 6];
    for channel in (0..channels).step_by(V::LEN) {
        for (y, places) in places.iter().enumerate() {
            let mut row = [zero; N];
            for (value, place) in row.iter_mut().zip(places) {
                if let Some(place) = place {
                    *value = V::from_slice(simd, &pixels[place + channel..][..V::LEN]);
                }
            }
            for (column, value) in halfway.iter_mut().zip(times(&T::TO_POINTS, row)) {
                column[y] = value;
            }
        }
        for (x, &column) in halfway.iter().enumerate() {
            for (y, value) in times(&T::TO_POINTS, column).into_iter().enumerate() {
                value.store_slice(&mut tile[(6 * x + y) * pitch + channel..][..V::LEN]);
            }
        }
    }
}

#[inline(always)]
fn from_points<S: Simd, V: SimdFloat<S, Element = f32>, T: Tiling<N>, const N: usize>(
    simd: S,
    tile: &[f32],
    places: &Places<N>,
    channels: usize,
    pixels: &mut [f32],
) {
    let matrix = &const { transposed(T::TO_POINTS) };
    let (pitch, zero) = (tile.len() / 36, V::splat(simd, 0.0));
    let mut halfway = [[zero; 6]; N];
    for channel in (0..channels).step_by(V::LEN) {
        for x in 0..6 {
            let mut column = [zero; 6];
            for (y, value) in column.iter_mut().enumerate() {
                *value = V::from_slice(simd, &tile[(6 * x + y) * pitch + channel..][..V::LEN]);
            }
            for (row, value) in halfway.iter_mut().zip(times(matrix, column)) {
                row[x] = value;
            }
        }
        for (&row, places) in halfway.iter().zip(places) {
            for (value, place) in times(matrix, row).into_iter().zip(places) {
                if let Some(place) = place {
                    let pixel = &mut pixels[place + channel..][..V::LEN];
                    let value =
                        if T::MARGIN > 0 { value + V::from_slice(simd, pixel) } else { value };
                    value.store_slice(pixel);
                }
            }
        }
    }
}
