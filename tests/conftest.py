import os

import pytest
from hypothesis import settings

import gas.examples

# Numba may compile inside an example, so no deadline can hold.
settings.register_profile("gas", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("gas")


@pytest.fixture(scope="session")
def ebola():
    return gas.examples.ebola()


@pytest.fixture(scope="session")
def heston():
    return gas.examples.heston()


@pytest.fixture
def require():
    """A function that skips the test if a prerequisite is missing. In CI the test fails instead."""

    def check(available, reason):
        if not available:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check
