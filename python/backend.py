"""maturin's build backend, after telling cargo where libtorch is."""

import importlib.metadata
import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

import maturin

HERE = Path(__file__).resolve().parent
(VERSION,) = re.findall(r'"torch==(.*?)"', (HERE / "pyproject.toml").read_text())


def find_libtorch() -> str | None:
    """The checkout's choice, or LIBTORCH, or an installed torch of the right version."""
    config = HERE.parent / ".cargo" / "config.toml"
    chosen = (
        re.findall(r"^# libtorch: (.*)", config.read_text(), re.MULTILINE)
        if config.exists()
        else []
    )
    # pip hides the environment that it installs into from sys.path, but not from sysconfig.
    installed = importlib.metadata.distributions(
        name="torch", path=[*sys.path, sysconfig.get_path("platlib")]
    )
    matching = [
        one.locate_file("torch") for one in installed if one.version.split("+")[0] == VERSION
    ]
    candidates = [*chosen, os.environ.get("LIBTORCH"), *matching]
    return next((str(folder) for folder in candidates if folder), None)


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    torch = [] if find_libtorch() else [f"torch=={VERSION}"]
    return [*maturin.get_requires_for_build_wheel(config_settings), *torch]


get_requires_for_build_editable = get_requires_for_build_wheel


def __getattr__(hook: str) -> Any:
    if libtorch := find_libtorch():
        os.environ["LIBTORCH"] = libtorch
    os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"
    return getattr(maturin, hook)
