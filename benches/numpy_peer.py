"""`adgd_accel` on logistic regression in NumPy and SciPy.

Prints, as JSON, its seconds to a gap, and those for the same steps without watching the gap.

Usage: numpy_peer.py LIBSVM_FILE L2 F_STAR GAP
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special


def read_signed_rows(path: Path) -> Any:
    """The rows, each multiplied by its label of ±1."""
    labels, rows, columns, values = [], [], [], []
    for row, line in enumerate(path.read_text().splitlines()):
        label, *entries = line.split()
        labels.append(float(label))
        for index, value in (entry.split(":") for entry in entries):
            rows.append(row)
            columns.append(int(index) - 1)
            values.append(float(value))
    signs = np.where(np.array(labels) == max(labels), 1.0, -1.0)
    return sparse.csr_array((np.array(values) * signs[rows], (rows, columns)))


def norm(vector: Any) -> float:
    return math.sqrt(vector @ vector)


def solve(rows: Any, l2: float, target: float, known_steps: int = 0) -> int:
    columns = rows.T.tocsr()

    def gradient(x: Any) -> Any:
        return l2 * x - columns @ special.expit(-(rows @ x)) / rows.shape[0]

    def loss(x: Any) -> float:
        return float(np.logaddexp(0, -(rows @ x)).mean() + l2 / 2 * (x @ x))

    last_x = np.zeros(rows.shape[1])
    last_gradient = gradient(last_x)
    step = math.sqrt(np.finfo(float).eps) / norm(last_gradient)
    convexity, step_ratio, convexity_ratio = 1 / step, math.inf, math.inf
    x = y = last_x - step * last_gradient
    steps = 1
    while (steps < known_steps) if known_steps else (loss(y) > target):
        steps += 1
        slope = gradient(x)
        smoothness = norm(slope - last_gradient) / norm(x - last_x)
        new_step = min(math.sqrt(1 + step_ratio / 2) * step, 1 / (2 * smoothness))
        new_convexity = min(math.sqrt(1 + convexity_ratio / 2) * convexity, smoothness / 2)
        step_ratio, convexity_ratio = new_step / step, new_convexity / convexity
        step, convexity, last_x, last_gradient = new_step, new_convexity, x, slope
        q, last_y = math.sqrt(step * convexity), y
        y = x - step * slope
        x = y + (1 - q) / (1 + q) * (y - last_y)
    return steps


def main() -> None:
    rows = read_signed_rows(Path(sys.argv[1]))
    l2, f_star, gap = map(float, sys.argv[2:])
    started = time.perf_counter()
    steps = solve(rows, l2, f_star + gap)
    watched = time.perf_counter()
    solve(rows, l2, f_star + gap, steps)
    print(json.dumps([watched - started, time.perf_counter() - watched]))


if __name__ == "__main__":
    main()
