//! How the flat vector divides into tensors.

use tch::Tensor;

/// One tensor of the flat vector, as [`Setting::parameters`](crate::Setting::parameters) lists it.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedParameter {
    name: String,
    shape: Vec<i64>,
    role: Role,
    offset: i64,
}

/// What a network does with a tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It maps inputs to outputs, which its first axis counts: a linear layer's or a convolution's
    /// weight.
    Matrix,
    /// Its rows are looked up, by token or by position.
    Embedding,
    /// Its entries act one by one, as a bias's or a norm's do. A problem's variables are one vector.
    Vector,
}

/// For a tensor of a network that is not our own: by its shape, and by whether it is known to be a
/// table whose rows are looked up, or a norm's gain.
pub fn role_of(shape: &[i64], is_table: bool, is_gain: bool) -> Role {
    // Such as a class token, or a gain that is shaped to broadcast over an image.
    let is_padded = shape.len() > 2 && shape.iter().filter(|&&side| side > 1).count() < 2;
    if shape.len() < 2 || shape.contains(&0) || is_padded {
        Role::Vector
    } else if is_table {
        Role::Embedding
    } else if is_gain {
        Role::Vector
    } else {
        Role::Matrix
    }
}

impl NamedParameter {
    /// Tensors that lie one after another.
    pub(crate) fn list(tensors: impl IntoIterator<Item = (String, Vec<i64>, Role)>) -> Vec<Self> {
        let mut offset = 0;
        let place = |(name, shape, role)| {
            let parameter = Self { name, shape, role, offset };
            offset += parameter.numel();
            parameter
        };
        tensors.into_iter().map(place).collect()
    }

    /// All of `x`, as one vector.
    pub(crate) fn whole(x: &Tensor) -> Vec<Self> {
        Self::list([("x".into(), x.size(), Role::Vector)])
    }

    /// Each matrix of a stack, as of experts, or else the tensor itself. A convolution over one
    /// axis has three sides too, but its last is the short one.
    pub(crate) fn unstacked(&self) -> Vec<Self> {
        match self.shape[..] {
            [count, rows, columns] if self.role == Role::Matrix && count <= columns => (0..count)
                .map(|index| Self {
                    name: format!("{}.{index}", self.name),
                    shape: vec![rows, columns],
                    role: self.role,
                    offset: self.offset + index * rows * columns,
                })
                .collect(),
            _ => vec![self.clone()],
        }
    }

    /// As in a state dict. A tied tensor has its first name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// As in PyTorch.
    pub fn shape(&self) -> &[i64] {
        &self.shape
    }

    /// What the network does with it.
    pub fn role(&self) -> Role {
        self.role
    }

    /// Its entries in a point or a gradient, in its shape. They share `flat`'s memory.
    pub fn view(&self, flat: &Tensor) -> Tensor {
        self.entries(flat).view(&self.shape[..])
    }

    /// As [`Self::view`], with a row for each index of the first axis.
    pub(crate) fn as_matrix(&self, flat: &Tensor) -> Tensor {
        self.entries(flat).view(self.sides())
    }

    /// Those of [`Self::as_matrix`].
    pub(crate) fn sides(&self) -> [i64; 2] {
        [self.shape.first().copied().unwrap_or(1), self.shape.iter().skip(1).product()]
    }

    pub(crate) fn entries(&self, flat: &Tensor) -> Tensor {
        flat.narrow(0, self.offset, self.numel())
    }

    /// Where it starts in the flat vector.
    pub(crate) fn offset(&self) -> i64 {
        self.offset
    }

    pub(crate) fn numel(&self) -> i64 {
        self.shape.iter().product()
    }
}
