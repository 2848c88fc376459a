//! From a picture of any size to the pixels of a sample, as `Resizing` makes them.

use tch::Tensor;

use super::onnx::Attribute::{Float, Int, Text};
use super::onnx::Side::Named;
use super::onnx::{Dtype, Port, Value, Writer};
use crate::data::{GREY_THOUSANDTHS, Interpolation, Resizing};

/// To a `size` of [height, width], with the antialiasing of Pillow and PyTorch.
pub(super) fn resize<'w>(images: Value<'w>, size: Value<'w>, filter: Interpolation) -> Value<'w> {
    let attributes = [
        ("mode", Text(if filter == Interpolation::Bicubic { "cubic" } else { "linear" })),
        ("cubic_coeff_a", Float(-0.5)),
        ("antialias", Int(1)),
        ("exclude_outside", Int(1)),
    ];
    let (absent, shape) = (images.writer.absent(), Value::cat(&[images.sizes(0..2), size], 0));
    images.op("Resize", &[absent, absent, shape], &attributes)
}

/// Declares the input, and gives [batch, channels, height, width] with values from 0 to `white`.
pub(super) fn of_pictures(writer: &Writer, resizing: Resizing, white: u8, deep: bool) -> Value<'_> {
    let (dtype, full) = if deep { (Dtype::Float32, 1.0) } else { (Dtype::Uint8, 255.0) };
    let holds = format!("pixels from 0 to {full}, upright: grey or RGB, and any alpha after that");
    let sides = ["height", "width", "channels"].map(Named);
    let given = writer.input(Port::new("image", dtype, &sides, holds));
    let round = |pixels| if deep { pixels } else { Value::unary(pixels + 0.5, "Floor") };

    // By the number of channels, the places of red, green, blue and alpha once one is appended.
    let places = Tensor::from_slice2(&[[0i64, 0, 0, 1], [0, 0, 0, 1], [0, 1, 2, 3], [0, 1, 2, 3]]);
    let places = writer.constant(&places, Dtype::Int64).index_select(0, given.size(3) - 1.0);
    let planes = given.permute(&[0, 3, 1, 2]).pad(1, [0, 1], full);
    let [colour, alpha] =
        [0..3, 3..4].map(|some| planes.index_select(1, places.slice(0, some)).to(Dtype::Float32));
    let on_white = round((colour - full) * (alpha / full) + full);

    let resized = resize_and_crop(on_white, resizing);
    let mut pixels = if deep {
        let bound = |op, reduction, usual: f64| {
            on_white.reduce(reduction, &[1, 2, 3], true).binary(op, usual)
        };
        resized.clamp(bound("Min", "ReduceMin", 0.0), bound("Max", "ReduceMax", full))
    } else {
        round(resized.clamp(0.0, full))
    };
    if resizing.shape[0] == 1 {
        let shares = Tensor::from_slice(&GREY_THOUSANDTHS.map(f64::from)).view([3, 1, 1]);
        pixels = round((pixels * shares).reduce("ReduceSum", &[1], true) / 1000.0);
    }
    if f64::from(white) == full { pixels } else { round(pixels * f64::from(white) / full) }
}

fn resize_and_crop(images: Value<'_>, resizing: Resizing) -> Value<'_> {
    let (writer, [_, height, width]) = (images.writer, resizing.shape);
    let size = writer.ints(&[height as i64, width as i64]);
    let Some((least, max_aspect)) = resizing.before_crop() else {
        return resize(images, size, resizing.interpolation);
    };
    let own = images.sizes(2..4);
    let longest = own.reduce("ReduceMin", &[0], true) * f64::from(max_aspect);
    let own = own.binary("Min", longest);
    let least = writer.ints(&least.map(i64::from));
    let swapped = |sides| Value::index_select(sides, 0, writer.ints(&[1, 0]));
    let covering = least.binary("Max", swapped(least) * own / swapped(own));
    centre(resize(centre(images, own), covering, resizing.interpolation), size)
}

fn centre<'w>(images: Value<'w>, size: Value<'w>) -> Value<'w> {
    let start = (images.sizes(2..4) - size) / 2.0;
    images.op("Slice", &[start, start + size, images.writer.ints(&[2, 3])], &[])
}
