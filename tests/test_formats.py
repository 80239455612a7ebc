"""Files that a release wrote must open whole in every later one; never regenerate them."""

import shutil
from pathlib import Path

import pytest

from astropy_dbfdia import DifferenceImage, LightCurves, psf_photometry
from astropy_dbfdia.images.stack_header import stacked_correlation, stacked_members
from astropy_dbfdia.study import Study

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


def test_light_curves_and_a_reference_of_format_1(tmp_path):
    """Four simulated frames in which a star has 1, 1.5, 1 and 0.5 of its flux, and a blank."""
    shutil.unpack_archive(DATA / "lightcurves-format-1.zip", tmp_path)
    curves = LightCurves.read(tmp_path)
    assert (len(curves.stars), curves.nearest((58, 19))) == (14, 5)
    assert curves.stars["ra"][0].value == pytest.approx(150.000092, abs=1e-6)
    assert list(curves.frames["verdict"]) == ["ok", "ok", "doubtful", "doubtful", "rejected"]
    curve = curves.star(5)
    assert curve["flux"].to_value("adu") == pytest.approx(
        [27058.66, 40170.95, 26719.35, 13670.25]
    )
    assert curve.time[0].isot == "2023-02-25T02:25:00.000"
    assert curve["bjd_tdb"][0] == pytest.approx(2460000.6064709, abs=1e-6)
    assert curves.reference.data[20, 30] == pytest.approx(293.59937)
    assert len(stacked_members(curves.reference.meta)) == 3
    assert stacked_correlation(curves.reference.meta).shape == (11, 11)


def test_a_study_of_format_1(tmp_path):
    """Two pairs of S10 from seed 3, under one method."""
    shutil.unpack_archive(DATA / "study-format-1.zip", tmp_path)
    study = Study.read(tmp_path)
    assert list(study.results["method"]) == ["ckda-bic"] * 2
    assert list(study.results["mse"]) == pytest.approx([1.3803, 3.1655], abs=1e-4)
    assert len(study.summary) == 6
