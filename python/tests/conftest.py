import re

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
