"""Times the loading of large tables, as whole calls of `train --dry-run`.

Usage: load_tables.py TRAIN ROUNDS
"""

import json
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from statistics import median

from contenders import execute

TRAIN, ROUNDS = sys.argv[1], int(sys.argv[2])
KINDS = {
    "short": "21 numbers of 4 decimals",
    "long": "21 numbers of 17 digits",
    "mixed": "17 numbers, an id, a time and 2 of text",
}


def row(kind: str, index: int, random: Random) -> str:
    numbers = [random.gauss(0, 1) for _ in range(21)]
    cells = [repr(number) if kind == "long" else f"{number:.4f}" for number in numbers]
    if kind == "mixed":
        time = datetime.fromisoformat("2020-01-01") + timedelta(seconds=random.randrange(10**8))
        cells[17:] = [str(index), str(time), random.choice(["Oslo", "Köln"]), random.choice("abcd")]
    return ",".join([*cells, "yes" if numbers[0] > 0 else "no"]) + "\n"


def measure(kind: str, rows: int, folder: Path) -> str:
    table, spec, random = folder / "table.csv", folder / "spec.yaml", Random(0)
    with table.open("w", encoding="utf-8") as file:
        file.write(",".join([*(f"x{column}" for column in range(21)), "y"]) + "\n")
        file.writelines(row(kind, index, random) for index in range(rows))
    data = {"name": "table", "path": str(table), "target": "y"}
    spec.write_text(json.dumps({"data": data, "model": "linear"}))
    runs = [execute([TRAIN, "--config", spec, "--dry-run", "--quiet"]) for _ in range(ROUNDS)]
    return f"{median(run.seconds for run in runs):.1f} s, {runs[0].megabytes:,.0f} MiB"


print("| 22 columns: the target, and | 1 million rows | 4 million rows |\n|---|---|---|")
with tempfile.TemporaryDirectory() as scratch:
    for name, columns in KINDS.items():
        figures = [measure(name, rows, Path(scratch)) for rows in [10**6, 4 * 10**6]]
        print(f"| {columns} | {' | '.join(figures)} |")
