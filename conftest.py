import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of the real data sets."""
    if not os.environ.get("DISTFLEX_DATA"):
        pytest.skip("DISTFLEX_DATA is not set")
    return Path(os.environ["DISTFLEX_DATA"]).absolute()
