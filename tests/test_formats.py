"""Files that a release wrote must open whole in every later one; never regenerate them."""

from pathlib import Path

import pytest

from astropy_dbfdia import DifferenceImage, psf_photometry

DATA = Path(__file__).parent / "data"


def test_a_difference_of_format_1():
    """A simulated pair at a scale of 0.8, with 8,000 ADU added to the target at (30, 20)."""
    diff = DifferenceImage.read(DATA / "difference-format-1.fits.gz")
    assert diff.shape == diff.model.shape == (64, 72)
    assert diff.data[20, 30] == pytest.approx(446.996, rel=1e-5)
    assert diff.solution.scale == pytest.approx(0.80468358)
    assert diff.solution.scale_error == pytest.approx(0.0072671142)
    assert diff.solution.kernel_at(3, 4).max() == pytest.approx(0.2190424)
    assert diff.registration.to_reference(0, 0) == pytest.approx((-0.3, 0.2), abs=0.1)
    assert diff.quality.noise_source == "uncertainty"
    assert [finding.code for finding in diff.quality.findings] == ["dominant-star"]
    assert diff.wcs.world_to_pixel_values(150, -0.5) == pytest.approx((119, 99))
    row = psf_photometry(diff, [(30, 20)])[0]
    assert row["flux_fit"].value == pytest.approx(8000 / 0.8, abs=3 * row["flux_err"].value)
