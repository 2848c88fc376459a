"""Scores specs that name only their photos or sentences, beside the scripts that one would write.

sentences FOLDER   it has NAME_train.csv and NAME_test.csv, with the columns `text` and `label`
photos FOLDER...   each has `train`, and `test` or `val`, with a folder for each class
large FOLDER       makes 50,000 photos from those in it, and trains from the cache and from memory
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path
from random import Random
from statistics import mean
from typing import Any

import numpy as np
import pandas as pd
import timm
import torch
from contenders import execute
from PIL import Image
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler
from torchvision.datasets import ImageFolder
from transformers import AutoImageProcessor, AutoModel

RESNET, DINO = "timm/resnet18.a1_in1k", "facebook/dinov2-small"


def ours(options: argparse.Namespace, spec: dict[str, Any], seeds: int) -> str:
    """The mean accuracy, its range, and the longest call."""
    scores, seconds = [], []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as scratch:
            file, out = Path(scratch, "spec.yaml"), Path(scratch, "run")
            file.write_text(json.dumps(spec | {"seed": seed}, default=str))
            command = [options.train, "-q", "--config", file, "--out", out]
            seconds.append(execute(command, {"AUTOSTEP_OFFLINE": "0"}).seconds)
            scores.append(100 * json.loads((out / "summary.json").read_text())["test_accuracy"])
    spread = f" ({min(scores):.1f} to {max(scores):.1f})" if seeds > 1 else ""
    return f"{mean(scores):.1f}{spread}, {max(seconds):.0f} s"


def timed_score(model: Any, train: tuple[Any, Any], test: tuple[Any, Any], started: float) -> str:
    return f"{100 * model.fit(*train).score(*test):.1f}, {time.perf_counter() - started:.0f} s"


def sentences(options: argparse.Namespace) -> None:
    print("| Set | Words | Words, pairs and n-grams | `auto` |\n|---|---|---|---|")
    for file in sorted(options.folders[0].glob("*_train.csv*")):
        files = [file, file.with_name(file.name.replace("_train", "_test"))]
        train, test = ((rows.text.fillna(""), rows.label) for rows in map(pd.read_csv, files))
        shared = {"min_df": 2, "sublinear_tf": True}
        rich = make_union(
            TfidfVectorizer(ngram_range=(1, 2), **shared),
            TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 5), **shared),
        )
        peers = [
            make_pipeline(TfidfVectorizer(), LogisticRegression(max_iter=1000)),
            make_pipeline(rich, LogisticRegression(C=10, max_iter=1000)),
        ]
        cells = [timed_score(peer, train, test, time.perf_counter()) for peer in peers]
        data = {"name": "table", "path": files[0], "test_path": files[1], "target": "label"}
        cells.append(ours(options, {"data": data}, options.seeds))
        print(f"| {file.name.split('_train')[0]} | {' | '.join(cells)} |", flush=True)


def head_on_features(folder: Path, name: str) -> str:
    """A logistic regression on a published network's features, at its own size."""
    started = time.perf_counter()
    if name == RESNET:
        net = timm.create_model(f"hf-hub:{name}", pretrained=True, num_classes=0).eval()
        prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(net))
    else:
        net, processor = AutoModel.from_pretrained(name), AutoImageProcessor.from_pretrained(name)

        def prepare(image: Image.Image) -> torch.Tensor:
            return processor(image, return_tensors="pt").pixel_values[0]

    def features(split: Path) -> tuple[Any, Any]:
        images = ImageFolder(split, prepare)
        outputs = (net(batch) for batch, _ in torch.utils.data.DataLoader(images, 16))
        parts = [getattr(output, "pooler_output", output).numpy().copy() for output in outputs]
        return np.concatenate(parts), images.targets

    held_out = next(path for path in (folder / "test", folder / "val") if path.exists())
    head = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    return timed_score(head, features(folder / "train"), features(held_out), started)


def photos(options: argparse.Namespace) -> None:
    torch.set_grad_enabled(False)
    print("| Set | A head on ResNet-18 | A head on DINOv2 | `auto` |\n|---|---|---|---|")
    for folder in options.folders:
        cells = [head_on_features(folder, name) for name in (RESNET, DINO)]
        spec = {"data": {"name": "image_folder", "path": folder}}
        cells.append(ours(options, spec, options.seeds))
        print(f"| {folder.name} | {' | '.join(cells)} |", flush=True)


def write_crops(source: Path, target: Path, count: int) -> None:
    files, random = sorted(source.glob("**/*.jpg")), Random(0)
    for index, file in enumerate(files):
        image = Image.open(file).convert("RGB")
        (target / file.parent.name).mkdir(parents=True, exist_ok=True)
        for number in range(index, count, len(files)):
            left, top, right, bottom = (random.uniform(0, 0.2) for _ in range(4))
            box = np.multiply([left, top, 1 - right, 1 - bottom], image.size * 2)
            crop = image.resize((320, 240), Image.Resampling.BILINEAR, tuple(box))
            crop.save(target / file.parent.name / f"{number}.jpg")


def watch(command: list[Any], variables: dict[str, str], out: Path) -> tuple[float, float]:
    """The seconds until the run began, and the most GB that the system could not have reclaimed."""
    started, began, most = time.perf_counter(), 0.0, 0
    with subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            lines = Path(f"/proc/{run.pid}/status").read_text().splitlines()
            held = [line.split()[1] for line in lines if line.startswith(("RssAnon", "RssShmem"))]
            most = max(most, sum(map(int, held)))
            began = began or (time.perf_counter() - started) * (out / "config.yaml").exists()
            time.sleep(0.05)
    assert run.returncode == 0
    return began, most * 1024 / 1e9


def large(options: argparse.Namespace) -> None:
    print("| Network | Images | Until the first step | Memory | A step |\n|---|---|---|---|---|")
    # The second does so little that fetching the images shows. It takes each of them once.
    networks: list[Any] = [("ResNet-18", {"pretrained": RESNET}, 40)] * options.seeds
    networks.append(("a pool and a linear layer", [{"avg_pool": 32}, "linear"], 1562))
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        data: dict[str, Any] = {"name": "image_folder", "path": "photos", "size": 224}
        write_crops(options.folders[0], scratch / "photos", 50_000)
        cases = [("decoded into the cache", True), ("in memory", False), ("from the cache", True)]
        for (name, model, steps), (title, is_cached) in product(networks, cases):
            spec: dict[str, Any] = {"data": data | {"test": 0, "cache": is_cached}, "model": model}
            spec |= {"rule": {"name": "adamw", "lr": 1e-4}, "batch_size": 32}
            spec |= {"stop": {"steps": steps}, "log": {"every": 1}}
            (scratch / "spec.yaml").write_text(json.dumps(spec))
            out, cache = scratch / "run", scratch / "cache"
            if title.startswith("decoded"):
                shutil.rmtree(cache, ignore_errors=True)
            command = [options.train, "-q", "--config", scratch / "spec.yaml", "--out", out]
            began, memory = watch(command, {"AUTOSTEP_DATA": str(cache)}, out)
            rows = map(json.loads, (out / "metrics.jsonl").read_text().splitlines())
            step = 1000 * np.median(np.diff([row["seconds"] for row in rows]))
            figures = f"{began:.1f} s | {memory:.2f} GB | {step:.1f} ms"
            print(f"| {name} | {title} | {figures} |", flush=True)
            shutil.rmtree(out)


def main() -> None:
    parts = {part.__name__: part for part in (sentences, photos, large)}
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("train", help="the train binary")
    parser.add_argument("part", choices=parts)
    parser.add_argument("folders", type=lambda path: Path(path).resolve(), nargs="+")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
