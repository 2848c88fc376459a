"""maturin's build backend, after telling cargo where libtorch is."""

import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

import maturin

HERE = Path(__file__).resolve().parent
(VERSION,) = re.findall(r'"torch==(.*?)"', (HERE / "pyproject.toml").read_text())


def lines_of(pattern: str, file: Path) -> list[str]:
    return re.findall(pattern, file.read_text(), re.MULTILINE) if file.is_file() else []


def has_our_version(folder: Path) -> bool:
    of_archive = lines_of(r"\A[^+\s]+", folder / "build-version")
    return VERSION in of_archive + lines_of(r"^__version__ = .([^+'\"]+)", folder / "version.py")


def find_libtorch() -> Path | None:
    """The checkout's, whose build of tch then serves, or LIBTORCH, or an installed torch."""
    named = lines_of(r"^# libtorch: (.*)", HERE.parent / ".cargo" / "config.toml")
    named += filter(None, [os.environ.get("LIBTORCH")])
    # pip hides the environment that it installs into from sys.path, but not from sysconfig.
    installed = [Path(place, "torch") for place in [sysconfig.get_path("platlib"), *sys.path]]
    return next(filter(has_our_version, [*map(Path, named), *installed]), None)


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    torch = [] if find_libtorch() else [f"torch=={VERSION}"]
    return [*maturin.get_requires_for_build_wheel(config_settings), *torch]


get_requires_for_build_editable = get_requires_for_build_wheel


def __getattr__(hook: str) -> Any:
    if libtorch := find_libtorch():
        os.environ["LIBTORCH"] = str(libtorch)
    os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"
    return getattr(maturin, hook)
