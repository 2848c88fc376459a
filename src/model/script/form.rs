//! Between our samples and logits, and the tensors that a user's network takes and gives.

use anyhow::{Context, Result, bail, ensure};
use tch::{IValue, Tensor};

use crate::data::Input;
use crate::io::message::{quote, some_of};

/// How a sample is given to the network.
#[derive(Clone, Default)]
pub(super) struct Layout {
    pub shape: Vec<usize>,
    /// Channels go last, or a sequence's steps do.
    moves_first_axis_last: bool,
}

fn long_sides(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&side| side > 1).collect()
}

impl Layout {
    /// For samples of the shape `own`. Axes are joined or split, but never silently mixed up.
    pub fn new(own: &[usize], shape: Vec<usize>) -> Result<Self> {
        let size =
            |shape: &[usize]| shape.iter().fold(1usize, |size, &side| size.saturating_mul(side));
        ensure!(
            size(own) == size(&shape),
            "input_shape {shape:?} has {} values, and the data's samples of {own:?} have {}. Give \
             one sample's shape, without the batch's axis",
            size(&shape),
            size(own)
        );
        let (mut from, mut to) = (long_sides(own), long_sides(&shape));
        let is_same = from == to;
        from.rotate_left(usize::from(!own.iter().all(|&side| side == 1)));
        let moves_first_axis_last = !is_same && from == to;
        [&mut from, &mut to].into_iter().for_each(|sides| sides.sort_unstable());
        ensure!(
            is_same || moves_first_axis_last || from != to,
            "input_shape {shape:?} has the axes of the data's {own:?} in another order, and only the \
             first can be moved, to the end. Permute them in the network"
        );
        Ok(Self { shape, moves_first_axis_last })
    }

    /// The shapes in which a network may take these samples, the likeliest first.
    pub fn usual_shapes(input: &Input) -> Vec<Vec<usize>> {
        let (shape, in_file) = (&input.shape[..], input.file_shape.as_deref());
        let without_channel = shape.strip_prefix(&[1]).filter(|rest| !rest.is_empty());
        // Images have their channels first, wherever the file had them.
        let first = in_file.filter(|shape| shape.len() == 2);
        let flat = [shape.iter().product()];
        let mut shapes = Vec::new();
        for shape in
            [first, Some(shape), without_channel, Some(&flat), in_file].into_iter().flatten()
        {
            if !shapes.iter().any(|known| known == shape) {
                shapes.push(shape.to_vec());
            }
        }
        shapes
    }

    /// A copy, since the network may work in place.
    pub fn apply(&self, inputs: &Tensor) -> Tensor {
        let samples = inputs.size()[0];
        let first = inputs.size()[1..].iter().copied().find(|&side| side > 1).unwrap_or(1);
        let inputs = match self.moves_first_axis_last {
            true => inputs.reshape([samples, first, -1]).transpose(1, 2).contiguous(),
            false => inputs.shallow_clone(),
        };
        let sides = self.shape.iter().map(|&side| side as i64);
        inputs.reshape(Vec::from_iter([samples].into_iter().chain(sides))).copy()
    }
}

/// The first of a tuple or a list, or the `logits` of a dict.
fn main_tensor(output: IValue) -> Result<Tensor> {
    const FIX: &str = "Return the logits, alone, first in a tuple, or as `logits` in a dict";
    let first = match output {
        IValue::Tensor(tensor) => return Ok(tensor),
        IValue::Tuple(items) | IValue::GenericList(items) => items.into_iter().next(),
        IValue::TensorList(tensors) => tensors.into_iter().next().map(IValue::Tensor),
        IValue::GenericDict(entries) => {
            let key =
                |key: &IValue| if let IValue::String(key) = key { Some(quote(key)) } else { None };
            let keys = Vec::from_iter(entries.iter().filter_map(|(name, _)| key(name)));
            let is_logits =
                |name: &IValue| matches!(name, IValue::String(name) if name == "logits");
            let Some((_, logits)) = entries.into_iter().find(|(name, _)| is_logits(name)) else {
                bail!("it gives a dict of {}. {FIX}", some_of(&keys, 8))
            };
            Some(logits)
        }
        _ => None,
    };
    main_tensor(first.with_context(|| format!("it gives no tensor. {FIX}"))?)
}

/// The `output` in the shape that is `wanted`, whose first side is the samples.
pub(super) fn logits(output: IValue, wanted: &[i64]) -> Result<Tensor> {
    let outputs = main_tensor(output)?;
    let (found, samples) = (outputs.size(), wanted[0]);
    let fits = match *wanted {
        [_, 1] => outputs.numel() as i64 == samples,
        [_, steps, classes] => found == wanted || found == [samples * steps, classes],
        _ => found == wanted,
    };
    ensure!(
        fits,
        "it gives {found:?} for {samples} samples, and the data needs {wanted:?}: a logit for each \
         class, or one value to regress"
    );
    Ok(outputs.reshape(wanted))
}
