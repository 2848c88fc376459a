"""Times the small CNN at batch 512 on 1 and on 2 ranks, with one thread each.

Usage: ranks.py TRAIN [ROUNDS], where TRAIN was built with the feature mpi.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from contenders import write_random_cifar

STEPS = 60


def step_seconds(train: str, spec: Path, ranks: int) -> float:
    out = Path(tempfile.mkdtemp(dir=spec.parent))
    command = ["mpirun", "-np", str(ranks), train, "-q", "--config", str(spec), "--out", str(out)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return float(json.loads((out / "summary.json").read_text())["seconds"]) / STEPS


def main() -> None:
    train, rounds = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 9
    with tempfile.TemporaryDirectory() as scratch:
        spec = Path(scratch, "spec.yaml")
        write_random_cifar(Path(scratch))
        spec.write_text(
            "data: {name: cifar10, root: ., test_limit: 2}\nmodel: small_cnn\nrule: adgd\n"
            f"batch_size: 512\nthreads: 1\ndevice: cpu\nstop: {{steps: {STEPS}}}"
        )
        times = [[step_seconds(train, spec, ranks) for ranks in (1, 2)] for _ in range(rounds)]
    one, two = (1e3 * median(column) for column in zip(*times, strict=True))
    ratios = [alone / shared for alone, shared in times]
    print(f"A step takes {one:.1f} ms on 1 rank and {two:.1f} ms on 2.")
    print(f"The speed-up is {median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f}).")


if __name__ == "__main__":
    main()
