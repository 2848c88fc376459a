"""What a matrix's values, and its gradient, tell of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

SAMPLE = (256, 1024)
MIN_ROWS = 4
SIGNIFICANT = 6.0
MAX_RADIAL = 0.1


def squared_norm(tensor: Tensor) -> float:
    # Row by row, since one long sum in float32 loses digits and a copy in float64 is large.
    rows = tensor.reshape(len(tensor) if tensor.dim() > 1 else 1, -1)
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return float(torch.linalg.vector_norm(rows, dim=1, dtype=dtype).cpu().double().square().sum())


class Evidence(NamedTuple):
    is_correlated: bool = False
    is_heavy_tailed: bool = False
    rms: float = 0.0

    @staticmethod
    def of(matrix: Tensor) -> "Evidence":
        wide = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
        sample = wide[: SAMPLE[0], : SAMPLE[1]].contiguous().cpu().double()
        entries = sample[sample != 0]
        if not len(entries):
            return Evidence()
        squares = (entries - entries.mean()).square()
        kurtosis = float(squares.square().mean() / squares.mean().square())
        return Evidence(
            is_correlated=_correlation(sample) > SIGNIFICANT,
            is_heavy_tailed=kurtosis - 3 > SIGNIFICANT * math.sqrt(24 / len(entries)),
            rms=float(sample.square().mean().sqrt()),
        )


def _correlation(sample: Tensor) -> float:
    """In standard deviations above what independent entries give."""
    sample = sample[:, (sample != 0).any(0)]
    sample = sample[(sample != sample[:, :1]).any(1)]
    rows, columns = sample.shape
    if rows < MIN_ROWS:
        return 0.0
    total, pairs = float(sample.corrcoef().square().sum()) - rows, rows * (rows - 1)
    return ((columns - 1) * total - pairs) / (2 * math.sqrt(pairs))


def is_scale_invariant(matrix: Tensor, gradient: Tensor) -> bool:
    """Whether each row's gradient is at right angles to it, as before a BatchNorm."""
    terms = matrix.to(torch.promote_types(matrix.dtype, torch.float32)) * gradient
    return squared_norm(terms.sum(1)) < MAX_RADIAL**2 * squared_norm(terms)
