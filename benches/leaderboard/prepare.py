"""Puts the tasks' specs in a folder, with the files that they name."""

import os
import shutil
import sys
from pathlib import Path

from fine_tune import write_halves
from runs import call, has_ended

HOUSING = "https://github.com/ageron/handson-ml2/raw/master/datasets/housing/housing.csv"


def find(name: str, advice: str) -> Path:
    cache = Path(os.environ.get("AUTOSTEP_DATA") or Path.home() / ".cache/autostep/data")
    for root in (cache, "/usr/share/datasets"):
        for folder, folders, files in os.walk(root, followlinks=True):
            if name in files + folders:
                return Path(folder, name)
    sys.exit(f"leaderboard: there is no {name} under {cache}. {advice}")


def write_ratings(source: Path, table: Path) -> None:
    """Users and then films count from 0, so that one embedding table holds both."""
    rows = [list(map(int, line.split()[:3])) for line in source.read_text().splitlines()]
    users = max(user for user, _, _ in rows)
    lines = [f"{user - 1},{users + film - 1},{rating}\n" for user, film, rating in rows]
    table.write_text("user,item,rating\n" + "".join(lines))


def prepare(train: str, folder: Path) -> None:
    shutil.copytree(Path(__file__).with_name("tasks"), folder, dirs_exist_ok=True)
    if has_ended(folder / "pretrain"):
        return
    housing = find("housing.csv", f"Download {HOUSING} into it")
    ratings = find("u.data", "`train --config adgd_factorization_rank10` downloads it")
    cifar = find("test_batch.bin", "`train --config ogaltsov_cnn` downloads it")
    shutil.copyfile(housing, folder / "housing.csv")
    write_ratings(ratings, folder / "ratings.csv")
    write_halves(cifar.parent, folder)
    shutil.rmtree(folder / "pretrain", ignore_errors=True)
    call(train, "--config", folder / "pretrain.yaml", "--out", folder / "pretrain")
