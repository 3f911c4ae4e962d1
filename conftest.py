import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of the real data sets."""
    if not os.environ.get("DISTFLEX_DATA"):
        pytest.skip("DISTFLEX_DATA is not set")
    return Path(os.environ["DISTFLEX_DATA"]).absolute()


def pytest_collection_modifyitems(items):
    """Tests that start several ranks or read real data are slow, whether or not they say so."""
    for item in items:
        if item.nodeid.startswith("mpi_tests/") or "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
