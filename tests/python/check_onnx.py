"""Exports runs, and holds ONNX Runtime to `train predict` on samples that it makes up.

Usage: check_onnx.py TRAIN RUN...

For each run it prints the largest gap in a probability, or in a value over the target's deviation,
and how many classes differ. It fails if ONNX's checker or the printed Python does.
"""

import contextlib
import csv
import io
import json
import re
import runpy
import subprocess
import sys
import tempfile
import unicodedata
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import yaml
from PIL import Image

ROWS = 40
# A file for `train predict`, and the same samples as one or more batches.
Samples = tuple[Path, list[dict[str, Any]]]
random = np.random.default_rng(0)

RESPELLINGS: list[Callable[[str], str]] = [
    lambda name: name,
    str.upper,
    str.lower,
    lambda name: f" {name}\u00a0",
    lambda name: f"'{name.upper()}.'",
    lambda name: name.replace(" ", "_").replace("-", " ").replace("'", "’"),
    lambda name: unicodedata.normalize("NFD", name),
    lambda name: unicodedata.normalize("NFKC", name).title(),
    lambda name: "".join(chr(ord(c) + 0xFEE0) if c.isascii() and c.isalpha() else c for c in name),
    lambda name: f"{name}.0",
    lambda name: f"{name}0",
    lambda name: f"0{name}",
    lambda name: name.replace(".", ","),
    lambda name: f"{name},000",
]


def train(*arguments: str | Path) -> str:
    done = subprocess.run([sys.argv[1], *arguments], check=False, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def column_values(column: dict[str, Any], respell: Callable[[str], str]) -> tuple[Any, list[str]]:
    """As an array, and as a file's cells."""
    if "categories" in column:
        names = [*column["categories"], "never seen", "", "nan", "None"]
        picks = random.permutation(max(len(names), ROWS))[:ROWS] % len(names)
        cells = [names[pick] and respell(names[pick]) for pick in picks]
        return np.array(cells), cells
    if column["tokens"]:
        tokens = random.integers(0, column["tokens"], ROWS)
        return tokens.astype(float), list(tokens.astype(str))
    is_empty = random.random(ROWS) < 0.2
    if "parts" in column:
        # Before 1970 too, and at midnight, where one weekday ends.
        seconds = np.round(column["origin"] + random.normal(0, 2e7, ROWS))
        seconds[:8] -= seconds[:8] % 86400
        seconds[0] = -4 * 86400
        form = "%Y-%m-%d %H:%M:%S" if "time" in column["parts"] else "%H:%M:%S"
        values = seconds if "time" in column["parts"] else seconds % 86400
        cells = [datetime.fromtimestamp(time, UTC).strftime(form) for time in seconds]
    elif column.get("unit", {}).get("measure") in ("duration", "h:mm", "m:ss"):
        values = np.round(column["fill"] * random.uniform(0.5, 2, ROWS))
        cells = [f"{time // 60:.0f}m {time % 60:.0f}s" for time in values]
    else:
        values = np.round(column["fill"] + (1 + abs(column["fill"])) * random.normal(size=ROWS), 4)
        cells = [f"{value:.4f}" for value in values]
    return np.where(is_empty, np.nan, values), list(np.where(is_empty, "", cells))


def tables(folder: Path, given: dict[str, Any], data: dict[str, Any]) -> Iterator[Samples]:
    columns = [column | {"tokens": given.get("tokens")} for column in given["columns"]]
    # Only one target asks for them all, since each takes a call of `train`.
    for respell in RESPELLINGS if given["target"] == "respelled" else RESPELLINGS[:1]:
        values, cells = zip(*(column_values(column, respell) for column in columns), strict=True)
        names = [column["name"] for column in columns]
        rows = [names, *zip(*cells, strict=True)]
        if "width" in given:
            by_name = dict(zip(names, cells, strict=True))
            every = (by_name.get(str(at), ["1"] * ROWS) for at in range(given["width"]))
            rows = list(zip(*every, strict=True))
        with (folder / "new.csv").open("w", newline="") as file:
            # A further column keeps a row of empty cells from being a blank line.
            padded = rows if "width" in given else [[*row, "further"] for row in rows]
            csv.writer(file, delimiter=data.get("separator") or ",").writerows(padded)
        inputs = [name or "unnamed" for name in names]
        yield folder / "new.csv", [dict(zip(inputs, values, strict=True))]


def pictures(folder: Path, given: dict[str, Any]) -> Iterator[Samples]:
    """First in the model's own size, and then in others."""
    own, deep = tuple(given["shape"][1:]), given.get("deep")
    others = [(97, 131), (200, 61), (5, 7), (9, 300), (1, 1), (333, 251), (own[0], 45), (64, 64)]
    for kind, sizes in [("own", [own] * 4), ("resized", others)]:
        (folder / kind).mkdir()
        batches = []
        for index, size in enumerate(sizes):
            channels = 1 if deep else [3, 1, 4, 2][index % 4]
            coarse = random.random((size[0] // 8 + 1, size[1] // 8 + 1, channels))
            blocks = coarse.repeat(8, 0).repeat(8, 1)[: size[0], : size[1]]
            shares = 0.8 * blocks + 0.2 * random.random(blocks.shape)
            pixels = (shares * 4095).astype("u2") if deep else (shares * 255).astype("u1")
            image = Image.fromarray(pixels[:, :, 0] if channels == 1 else pixels)
            image.save(folder / kind / f"{index}.png")
            batches.append({"image": (pixels.astype("f4") / 65535 if deep else pixels)[None]})
        yield folder / kind, batches


def arrays(folder: Path, given: dict[str, Any], port: dict[str, Any]) -> Iterator[Samples]:
    shape = [ROWS, *port["shape"][1:]]
    if "tokens" in given:
        x = random.integers(0, given["tokens"], shape)
    else:
        spread = 1 / max(given["factor"])
        x = (np.mean(given["mean"]) + spread * random.normal(size=shape)).astype(port["dtype"])
    np.save(folder / "new.npy", x)
    yield folder / "new.npy", [{"x": x}]


def compare(run: str, session: Any, samples: Samples, target: dict[str, Any]) -> tuple[float, int]:
    file, batches = samples
    options = ["--set", "data.decimal=point"] if file.suffix == ".csv" else []
    rows = list(csv.reader(io.StringIO(train("predict", run, "--input", file, *options))))[1:]
    answers = [session.run(None, batch) for batch in batches]
    first, *rest = (np.concatenate(output) for output in zip(*answers, strict=True))
    assert len(first) == len(rows)
    # The batch may have any size.
    for count in 0, 1:
        some = session.run(None, {name: values[:count] for name, values in batches[0].items()})
        np.testing.assert_allclose(some[-1], answers[0][-1][:count], rtol=1e-4, atol=1e-4)
    if not rest:
        wanted = np.array([row[1] for row in rows], float)
        # A `problem` takes its targets as they are, and so records no deviation.
        deviation = wanted.std() if target["deviation"] == 1 else target["deviation"]
        return float(abs(first - wanted).max() / deviation), 0
    wanted = np.array([row[2:] for row in rows], float)
    labels = [row[1].removeprefix("'") for row in rows]
    return float(abs(rest[0] - wanted).max()), int((first != np.array(labels)).sum())


def compare_text(run: str, session: Any, folder: Path, context: int) -> tuple[float, int]:
    """By the loss on a text, and by the bytes that continue a prompt."""
    text = np.frombuffer(Path(__file__).read_bytes()[: 2 * context + 1], np.uint8)
    (folder / "new.txt").write_bytes(text.tobytes())
    loss = json.loads(train("eval", run, "--input", folder / "new.txt", "--json"))["loss"]
    probabilities = session.run(None, {"bytes": text[:-1].reshape(2, context)})[1]
    own_loss = -np.log(probabilities.reshape(-1, 256)[np.arange(2 * context), text[1:]]).mean()
    written = [ord("T")]
    for _ in range(context + 3):
        next_byte = session.run(None, {"bytes": np.uint8([written[-context:]])})[0]
        written.append(next_byte[0, -1])
    wanted = train(
        "predict", run, "--prompt", "T", "--temperature", "0", "--length", f"{context + 3}"
    )
    shown = bytes(written).decode(errors="replace")
    shown = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", "\ufffd", shown)
    return float(abs(own_loss - loss)), int(shown + "\n" != wanted)


def check_bad_samples(session: Any, port: dict[str, Any]) -> None:
    """What `train predict` refuses must get no answer."""
    x = np.zeros([2, *port["shape"][1:]], port["dtype"])
    x.flat[0] = -1 if port["dtype"] == "int64" else np.nan
    try:
        bad, good = session.run(None, {"x": x})[0]
        assert (bad == "" and good != "") or (np.isnan(bad) and np.isfinite(good))
    except onnxruntime.capi.onnxruntime_pybind11_state.InvalidArgument:
        assert port["dtype"] == "int64"


def check(run: str, folder: Path) -> dict[str, Any]:
    onnxruntime.set_default_logger_severity(4)
    lines = train("export", run, "--out", folder / "model.onnx")
    onnx.checker.check_model(folder / "model.onnx", full_check=True)
    (folder / "use.py").write_text(lines)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        session = runpy.run_path(str(folder / "use.py"))["session"]
    assert "nan" not in printed.getvalue() and len(lines.splitlines()) < 30, lines
    metadata = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert [port["name"] for port in metadata["inputs"]] == [i.name for i in session.get_inputs()]

    kept = json.loads(Path(run, "preprocessing.json").read_text())
    given, target = kept["input"], kept["target"]
    assert metadata.get("classes") == target.get("classes")
    if given["form"] in ("arrays", "libsvm"):
        check_bad_samples(session, metadata["inputs"][0])
    if given["form"] == "text":
        found = [compare_text(run, session, folder, given["shape"][0])]
    else:
        data = yaml.safe_load(Path(run, "config.yaml").read_text())["data"]
        all_samples = {
            "csv": tables(folder, given, data),
            "images": pictures(folder, given),
        }.get(given["form"], arrays(folder, given, metadata["inputs"][0]))
        found = [compare(run, session, samples, target) for samples in all_samples]
    gaps, differing = zip(*found, strict=True)
    if given["form"] == "images":
        return {"gap": gaps[0], "resized_gap": gaps[1], "differing": sum(differing)} | metadata
    return {"gap": float(np.max(gaps)), "differing": sum(differing)} | metadata


def main() -> None:
    findings = {}
    for run in sys.argv[2:]:
        print(run, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            findings[run] = check(run, Path(folder))
    print(json.dumps(findings))


main()
