"""Times whole calls on generated tables of very many categories or classes.

Usage: odd_shapes.py TRAIN [SCALE]. A SCALE over 1 multiplies the rows, and trains for 50 steps.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random

from contenders import execute

TRAIN, SCALE = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1
FEATURES = 10
random = Random(0)


def categories(count: int) -> Callable[[], list[object]]:
    """Two classes, which a category and a number decide together, with noise."""
    effects = [random.gauss(0, 2) for _ in range(count)]

    def row() -> list[object]:
        shop, numbers = random.randrange(count), [random.gauss(0, 1) for _ in range(FEATURES - 1)]
        is_high = effects[shop] + numbers[0] + random.gauss(0, 0.5) > 0
        return [f"shop {shop}", *(f"{x:.3f}" for x in numbers), "high" if is_high else "low"]

    return row


def classes(count: int) -> Callable[[], list[object]]:
    """Each class is a cloud around a point of its own."""
    centres = [[random.gauss(0, 1) for _ in range(FEATURES)] for _ in range(count)]

    def row() -> list[object]:
        label = random.randrange(count)
        return [*(f"{random.gauss(x, 0.3):.3f}" for x in centres[label]), f"class {label}"]

    return row


def trained(row: Callable[[], list[object]], rows: int, run: Path) -> str:
    table, spec = run.with_suffix(".csv"), run.with_suffix(".yaml")
    with table.open("w") as file:
        file.write(",".join([*(f"x{column}" for column in range(FEATURES)), "y"]) + "\n")
        file.writelines(",".join(map(str, row())) + "\n" for _ in range(rows * SCALE))
    stop = {"stop": {"steps": 50}} if SCALE > 1 else {}
    data = {"name": "table", "path": str(table), "target": "y"}
    spec.write_text(json.dumps({"data": data} | stop))
    call = execute([TRAIN, "--config", spec, "--out", run, "--device", "cpu", "--quiet"])
    accuracy = json.loads((run / "summary.json").read_text())["test_accuracy"]
    return f"{call.seconds:.0f} s | {call.megabytes:,.0f} MiB | {100 * accuracy:.1f}%"


print("| Call | Time | Peak memory | Test accuracy |\n|---|---|---|---|")
with tempfile.TemporaryDirectory() as scratch:
    for name, row in [
        ("35,000 categories", categories(35_000)),
        ("10,000 classes", classes(10_000)),
    ]:
        figures = trained(row, 120_000, Path(scratch, name))
        print(f"| training on {120_000 * SCALE:,} rows, {name} | {figures} |", flush=True)
    run = Path(scratch, "run")
    trained(classes(1000), 50_000, run)
    call = execute([TRAIN, "predict", run, "--input", f"{run}.csv", "--out", f"{run}.answers.csv"])
    figures = f"{call.seconds:.0f} s | {call.megabytes:,.0f} MiB"
    print(f"| predicting {50_000 * SCALE:,} rows, 1,000 classes | {figures} | |")
