"""Writes a table with every kind of column, arrays in each layout, and 16-bit images."""

import csv
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from PIL import Image

random = np.random.default_rng(0)
ROWS = 400
WORDS = ["Bern", "Köln", "Iris-setosa", "New York", "shop's", "<=50K", "a.b*(c)", "m²", "İzmir"]
WORDS += ["ΟΔΟΣ", "バス", "true", "Mr", "MR", "mr.", "NA", "", "two\nlines", "-", "A", "A-"]
# Together, these are too long for one regular expression.
WORDS += [f"{letter} " * 300 + "end" for letter in "uvwxyz"]
CODES = ["7", "70", "7000", "-7", "0", "0.5", "1.234", "12.25", "1234.5", "1.1", "1.10", "x"]


def write_table() -> None:
    seconds = random.integers(1.6e9, 1.7e9, ROWS)
    times = [datetime.fromtimestamp(time, UTC) for time in seconds]
    area = np.round(random.normal(80, 20, ROWS), 2)
    columns = {
        # pandas writes an index of dates so.
        "": [time.strftime("%Y-%m-%d %H:%M:%S") for time in times],
        "opens": [time.strftime("%H:%M") for time in reversed(times)],
        'area "m²"': area,
        "label": random.integers(0, 2, ROWS),
        "prediction": np.round(1e9 + random.normal(size=ROWS), 3),
        "weighs": [f"{grams} g" for grams in random.integers(100, 900, ROWS)],
        "word": random.choice(WORDS, ROWS),
        "code": random.choice(CODES, ROWS),
        "shop": [f"Shop {number}" for number in random.integers(0, 70, ROWS)],
    }
    cells = {name: np.array(values, str) for name, values in columns.items()}
    for name in "", "opens", 'area "m²"':
        cells[name][random.random(ROWS) < 0.1] = ""
    cells |= {"price": area * 1e4, "respelled": np.where(area > 80, "dear", "très bon")}
    with Path("table.csv").open("w", newline="") as file:
        csv.writer(file).writerows([list(cells), *zip(*cells.values(), strict=True)])


def write_arrays() -> None:
    shapes = {"single": (), "rows": (48,), "grey": (6, 8), "first": (3, 6, 8), "last": (6, 8, 3)}
    for name, shape in (shapes | {"cube": (3, 3, 3)}).items():
        np.savez(name, x=random.normal(5, 2, (30, *shape)), y=np.arange(30) % 3)
    np.savez("tokens", x=random.integers(0, 9, (30, 5)), y=random.normal(size=30))
    pixels = np.column_stack([random.integers(0, 256, (30, 48)), np.arange(30) % 3])
    header = ",".join([*(f"p{at}" for at in range(48)), "y"])
    np.savetxt("pixels.csv", pixels, "%d", ",", header=header, comments="")


def write_scans() -> None:
    for index in range(12):
        folder = Path("scans", f"class {index % 2}")
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.integers(0, 4096, (20, 30), "u2")).save(folder / f"{index}.png")


write_table()
write_arrays()
write_scans()
print("null")
