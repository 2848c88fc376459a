import re
from pathlib import Path

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """With the pure wheel, a test that asks for another rule than `auto` is skipped."""
    try:
        return (yield)
    except ImportError as error:
        if re.match(r"this autostep has only .* For (?!the rule `(auto|layerwise)`)", str(error)):
            pytest.skip("the pure wheel has only `auto`")
        raise


pytest_runtest_setup = pytest_runtest_call


def pytest_addoption(parser):
    parser.addoption("--note-skipped", type=Path, help="writes the skipped tests to this file")
    parser.addoption("--only-noted", type=Path, help="runs only the tests in such a file")


def pytest_terminal_summary(terminalreporter, config):
    if file := config.getoption("--note-skipped"):
        file.write_text("\n".join(one.nodeid for one in terminalreporter.stats.get("skipped", ())))


def pytest_collection_modifyitems(config, items):
    if file := config.getoption("--only-noted"):
        noted = set(file.read_text().splitlines())
        items[:] = [item for item in items if item.nodeid in noted]
