import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")

DATA_VARIABLE = "DBFDIA_DATA"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real frames, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get(DATA_VARIABLE, default))
    if not (folder / "bulge").is_dir():
        pytest.skip(f"no real frames: set {DATA_VARIABLE} to the folder that holds them")
    return folder
