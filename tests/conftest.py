import os
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from astropy_dbfdia.cli import main

matplotlib.use("agg")

DATA_VARIABLE = "DBFDIA_DATA"


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Test processes run side by side, and would fight over the cores."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real frames, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get(DATA_VARIABLE, default))
    if not (folder / "bulge").is_dir():
        pytest.skip(f"no real frames: set {DATA_VARIABLE} to the folder that holds them")
    return folder


@pytest.fixture
def fails(capsys):
    """Run a command that must fail in one line, and return the line."""

    def run(arguments, status=1):
        assert main(arguments) == status
        out, err = capsys.readouterr()
        assert out == ""
        assert err.startswith("dbfdia: error: ")
        assert err.count("\n") == 1
        return err

    return run
