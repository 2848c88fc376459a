"""Races Newton-type steps against L-BFGS, to a gap of 1e-8 on linear problems.

FOLDER has LIBSVM's mushrooms and w8a. The other data is generated.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from contenders import execute
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

GAP = 1e-8
ROUNDS = 5
MOST_GRADIENTS = 20_000
L2 = {"mushrooms": 3.2e-5, "w8a": 1.3e-5}
RULES = [
    "lbfgs",
    "tensor",
    "{name: tensor, growth: 100}",
    "{name: tensor, tolerance: 1e-10}",
    "{name: tensor, accelerated: true}",
    "{name: natural_gradient, geometry: objective}",
    "{name: proximal_point, order: 3, eta: 1e4}",
    "{name: proximal_point, order: 3, eta: 1e4, accelerated: true}",
    "{name: bregman_proximal, geometry: hyperbolic, lr: 1e4}",
    "{name: mirror_descent, geometry: hyperbolic}",
]


class Race:
    def __init__(self, train: str, path: Path, problem: str, l2: float) -> None:
        self.train = train
        self.spec: dict[str, Any] = {
            "data": {"name": "libsvm", "path": str(path)},
            "problem": {"name": problem, "l2": l2},
            "log": {"every": 1_000_000},
        }
        self.f_star: float = self.run("tensor")["train_loss"]
        self.spec |= {"f_star": self.f_star, "stop": {"gap": GAP, "grad_evals": MOST_GRADIENTS}}

    def run(self, rule: str) -> Any:
        with tempfile.TemporaryDirectory() as scratch:
            spec, out = Path(scratch, "spec.yaml"), Path(scratch, "run")
            spec.write_text(json.dumps(self.spec))
            execute([self.train, "--config", spec, "--set", f"rule={rule}", "--out", out, "-q"])
            return json.loads((out / "summary.json").read_text())

    def time(self, rule: str) -> tuple[Any, float]:
        """A summary, and the median milliseconds in steps, which are infinite short of the gap."""
        first = self.run(rule)
        if first["gap"] > GAP:
            return first, float("inf")
        runs = [first, *(self.run(rule) for _ in range(ROUNDS - 1))]
        return first, 1e3 * median(run["seconds"] for run in runs)


def compare_rules(train: str, folder: Path) -> None:
    races = [Race(train, folder / name, "logistic", l2) for name, l2 in L2.items()]
    print("| Rule | mushrooms: steps | gradients | ms | w8a: steps | gradients | ms |")
    print("|---|---|---|---|---|---|---|")
    for rule in RULES:
        cells = []
        for summary, milliseconds in (race.time(rule) for race in races):
            if np.isfinite(milliseconds):
                cells += [
                    f"{n:,.0f}" for n in (summary["steps"], summary["grad_evals"], milliseconds)
                ]
            else:
                cells += ["", f"a gap of {summary['gap']:.0e}", ""]
        print(f"| `{rule}` | {' | '.join(cells)} |", flush=True)
    for solver in ("newton-cg", "lbfgs"):
        cells = []
        for race, (name, l2) in zip(races, L2.items(), strict=True):
            peer = [sys.executable, Path(__file__).with_name("sklearn_peer.py"), folder / name]
            seconds = json.loads(execute([*peer, l2, race.f_star, GAP, solver]).output)
            cells += ["", "", f"{1e3 * seconds:,.0f}"]
        print(f"| scikit-learn's `{solver}` | {' | '.join(cells)} |", flush=True)


def words(rows: int, columns: int, length: int) -> Any:
    """Rows of unit length, whose columns follow Zipf's law."""
    drawn = (columns ** np.random.default_rng(0).random(rows * length)).astype(np.int32)
    places: Any = (np.repeat(np.arange(rows, dtype=np.int32), length), drawn)
    return (sparse.csr_array((np.ones(rows * length), places)) > 0) / length**0.5


def gaussian(rows: int, columns: int, spread: float) -> Any:
    """Correlated columns, whose scales differ by up to `spread`."""
    random = np.random.default_rng(0)
    mixing = np.eye(columns) + 0.7 * random.normal(size=(columns, columns)) / columns**0.5
    return random.normal(size=(rows, columns)) @ mixing * spread ** random.random(columns)


def compare_shapes(train: str, folder: Path, scratch: Path) -> None:
    sets = {name: (folder / name, l2) for name, l2 in L2.items()}
    for name, matrix in {
        "20,000 × 1,000,000, sparse": words(20_000, 1_000_000, 50),
        "20,000 × 50,000, sparse": words(20_000, 50_000, 60),
        "10,000 × 100, dense": gaussian(10_000, 100, 1),
        "10,000 × 50, dense and unscaled": gaussian(10_000, 50, 100),
        "200 × 4,000, dense": gaussian(200, 4000, 1),
    }.items():
        random, path = np.random.default_rng(1), scratch / str(len(sets))
        margins = matrix @ random.normal(size=matrix.shape[1])
        labels = np.sign(3 * margins / margins.std() + random.logistic(size=len(margins)))
        dump_svmlight_file(matrix, labels, str(path), zero_based=False)
        sets[name] = (path, 1 / len(labels))
    print("| Data | `logistic`: `lbfgs` | `tensor` | `least_squares`: `lbfgs` | `tensor` |")
    print("|---|---|---|---|---|")
    for name, (path, l2) in sets.items():
        cells = []
        for problem in ("logistic", "least_squares"):
            race = Race(train, path, problem, l2)
            chosen = "tensor" if race.run("auto")["hvp_evals"] else "lbfgs"
            for method in ("lbfgs", "tensor"):
                cell = f"{race.time(f'{{method: {method}}}')[1]:,.0f}"
                cells.append(f"**{cell}**" if method == chosen else cell)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="the train binary")
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    compare_rules(options.train, options.folder.resolve())
    print()
    with tempfile.TemporaryDirectory() as scratch:
        compare_shapes(options.train, options.folder.resolve(), Path(scratch))


if __name__ == "__main__":
    main()
