import os
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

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
