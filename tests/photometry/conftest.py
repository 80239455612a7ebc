import pytest

from astropy_dbfdia import psf_photometry, subtract
from tests.photometry import fields


@pytest.fixture(scope="session")
def diff():
    """The difference that holds `fields.CHANGES`, with a WCS."""
    target, reference = fields.frames()
    target.wcs = fields.wcs()
    return subtract(target, reference)


@pytest.fixture(scope="session")
def measured(diff):
    return psf_photometry(diff, fields.POINTS)
