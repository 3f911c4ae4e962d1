import pytest
import xarray

import distflex
from tests.towers import Towers


@pytest.fixture
def towers(tmp_path):
    return Towers(tmp_path)


@pytest.fixture
def run():
    """Runs a job file, and returns its result.nc and summary."""

    def run(job):
        overrides = ["solver.tolerance=1e-10", "output.checkpoint_every=false"]
        folder = job.parent / "out"
        summary = distflex.run_job(
            job, overrides=overrides, directory=folder, overwrite=True
        ).summary
        return xarray.load_dataset(folder / "result.nc"), summary

    return run
