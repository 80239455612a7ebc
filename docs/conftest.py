import pytest
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

from astropy_dbfdia import plugins


@pytest.fixture(autouse=True)
def fresh_session(tmp_path, monkeypatch):
    """Run each page as a reader would: in an empty folder, with nothing registered."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plugins, "_registry", plugins._Registry())
    pyplot.switch_backend("agg")
    with threadpool_limits(1):
        yield
    pyplot.close("all")
