"""Scores a spec that names only its table, against scikit-learn's boosted trees and linear model.

FOLDER has NAME_train.csv and NAME_test.csv for each table, plain or compressed, and a SOURCES.tsv
with the columns `table`, `target` and `metric`, which is accuracy or rmse.
"""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import pandas as pd
from contenders import execute
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

# The most that the trees take. They go without other text, such as a date.
MOST_CATEGORIES = 255


def peers(files: list[Path], target: str, has_classes: bool) -> list[float]:
    """The linear model's test score, and the trees'."""
    train, test = map(pd.read_csv, files)
    inputs = pd.concat([train, test]).drop(columns=target)
    numbers = list(inputs.select_dtypes("number"))
    texts = [column for column in inputs if column not in numbers]
    inputs = inputs.astype(dict.fromkeys(texts, "category"))
    too_varied = [column for column in texts if inputs[column].nunique() > MOST_CATEGORIES]
    encoder = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore"), texts),
    )
    linear = make_pipeline(encoder, LogisticRegression(max_iter=1000) if has_classes else Ridge())
    trees = HistGradientBoostingClassifier if has_classes else HistGradientBoostingRegressor

    def score(model: Any, rows: Any) -> float:
        answers = model.fit(rows[: len(train)], train[target]).predict(rows[len(train) :])
        if has_classes:
            return float(np.mean(answers == test[target]))
        return float(np.mean((answers - test[target]) ** 2) ** 0.5)

    return [score(linear, inputs), score(trees(random_state=0), inputs.drop(columns=too_varied))]


def ours(train: str, files: list[Path], target: str, metric: str, seed: int) -> tuple[float, float]:
    """The test score, and the seconds of the whole call."""
    data = {"name": "csv", "path": str(files[0]), "target": target, "test_path": str(files[1])}
    with tempfile.TemporaryDirectory() as scratch:
        spec, out = Path(scratch, "spec.yaml"), Path(scratch, "run")
        spec.write_text(json.dumps({"data": data, "seed": seed}))
        seconds = execute([train, "--config", spec, "--out", out, "--quiet"]).seconds
        return json.loads((out / "summary.json").read_text())[f"test_{metric}"], seconds


def show(score: float, metric: str) -> str:
    if metric == "accuracy":
        return f"{100 * score:.1f}"
    return f"{score:,.0f}" if score >= 100 else f"{score:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="the train binary")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("| Table | Score | Linear | Trees | `auto` | Its seeds | Its longest run |")
    print("|---|---|---|---|---|---|---|")
    sources = pd.read_csv(options.folder / "SOURCES.tsv", sep="\t", dtype=str)
    for name, target, metric in sources[["table", "target", "metric"]].itertuples(index=False):
        folder = options.folder.resolve()
        files = [next(folder.glob(f"{name}_{split}.csv*")) for split in ("train", "test")]
        runs = [ours(options.train, files, target, metric, seed) for seed in range(options.seeds)]
        scores, seconds = zip(*runs, strict=True)
        three = [*peers(files, target, metric == "accuracy"), mean(scores)]
        best = max(three) if metric == "accuracy" else min(three)
        cells = [f"**{show(s, metric)}**" if s == best else show(s, metric) for s in three]
        cells += [f"{show(min(scores), metric)} to {show(max(scores), metric)}"]
        print(f"| {name} | {metric} | {' | '.join(cells)} | {max(seconds):.0f} s |", flush=True)


if __name__ == "__main__":
    main()
