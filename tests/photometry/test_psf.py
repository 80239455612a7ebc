"""The PSF, given or measured."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, ImagePSF, make_psf_model

from astropy_dbfdia import (
    DIAError,
    DIAWarning,
    DifferenceImage,
    difference_psf,
    psf_photometry,
    reference_psf,
    subtract,
)
from astropy_dbfdia.simulation import render_stars
from tests import scenes
from tests.photometry import fields
from tests.photometry.fields import FLUXES, POINTS, fluxes, gaussian

CORNERS = [(0, 0), (239, 0), (0, 199), (239, 199)]
FORMS = {
    "array": gaussian(),
    "unnormalised": 40 * gaussian(),
    "even": render_stars((24, 24), 11.5, 11.5, 1.0, 3.0),
    "oblong": gaussian()[3:-3],
    "analytic": CircularGaussianPRF(fwhm=3.0, flux=7, x_0=4),
    "image": ImagePSF(gaussian()),
    "gridded": GriddedPSFModel(
        NDData(np.array([gaussian()] * 4), meta={"grid_xypos": CORNERS, "oversampling": 1})
    ),
}


def moffats(shape, x, y, flux, fwhm, beta=3.0):
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / beta) - 1))
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    profiles = (
        f * (1 + ((columns - a) ** 2 + (rows - b) ** 2) / alpha**2) ** -beta
        for a, b, f in zip(x, y, flux, strict=True)
    )
    return sum(profiles) * (beta - 1) / (np.pi * alpha**2)


def widening(shape, x, y, flux, fwhm):
    return render_stars(shape, x, y, flux, fwhm * (0.85 + 0.3 * x / shape[1]))


@pytest.fixture(scope="module")
def expected(diff):
    return fluxes(psf_photometry(diff, POINTS, psf=gaussian()))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_psf(diff, expected, form):
    found = fluxes(psf_photometry(diff, POINTS, psf=FORMS[form]))
    assert_allclose(found, FLUXES, rtol=0.04)
    assert_allclose(found, expected, rtol=0.003)


def test_a_wrapped_astropy_model(diff, expected):
    sigma = np.hypot(3.0 / 2.3548, 12**-0.5)
    model = Gaussian2D(x_stddev=sigma, y_stddev=sigma)
    psf = make_psf_model(model, x_name="x_mean", y_name="y_mean", normalize=False)
    assert_allclose(fluxes(psf_photometry(diff, POINTS, psf=psf)), expected, rtol=0.005)


def test_the_measured_psf_gives_what_the_true_one_gives(measured, expected):
    assert_allclose(fluxes(measured), expected, rtol=0.01)


@pytest.mark.parametrize("psf", ["wide", np.ones(5), np.zeros((5, 5)), Gaussian2D()])
def test_an_unusable_psf_is_explained(diff, psf):
    with pytest.raises(DIAError, match="psf"):
        psf_photometry(diff, POINTS, psf=psf)


def test_the_psf_of_the_reference_is_used_and_stored(diff, tmp_path):
    # Only a wrong PSF shows that it was preferred to the stars.
    target, reference = fields.frames()
    reference.psf = gaussian(4.0)
    result = subtract(target, reference)
    result.write(tmp_path / "diff.fits")
    wide = fluxes(psf_photometry(diff, POINTS[:2], psf=reference.psf))
    assert np.all(wide / FLUXES[:2] > 1.1)
    for image in (result, DifferenceImage.read(tmp_path / "diff.fits")):
        assert_allclose(fluxes(psf_photometry(image, POINTS[:2])), wide, rtol=0.005)


def test_the_psf_of_a_rotated_reference_turns_with_it():
    smear = np.eye(5)
    target, reference = (scenes.blurred(light, smear) for light in fields.lights())
    target, reference = fields.observed(target, np.rot90(reference))
    psf = scenes.blurred(gaussian(), smear)
    reference.psf = np.rot90(psf)
    result = subtract(target, reference)
    assert_allclose(fluxes(psf_photometry(result, POINTS)), FLUXES, rtol=0.05)
    y, x = np.mgrid[-12:13, -12:13]
    found = reference_psf(result).evaluate(x + 100.0, y + 100.0, 1, 100, 100)
    assert_allclose(found, psf, atol=0.02 * psf.max())


@pytest.mark.parametrize(("model_of", "fwhm"), [(reference_psf, 3.0), (difference_psf, 3.8)])
def test_the_models_match_the_true_stars(diff, model_of, fwhm):
    y, x = np.mgrid[:41, :41] + 80.0
    truth = render_stars((41, 41), 20.3, 19.6, 1.0, fwhm)
    found = model_of(diff).evaluate(x, y, 1, 100.3, 99.6)
    assert found.sum() == pytest.approx(1, abs=0.005)
    assert_allclose(found, truth, atol=0.02 * truth.max())


@pytest.mark.parametrize(
    "scene",
    [
        {"render": moffats},
        {"render": widening, "n": 250},
        {"n": 800, "faintest": 200, "brightest": 3e4, "distance": 5},
    ],
    ids=["moffat", "varying", "crowded"],
)
def test_harder_fields_are_measured_well(scene):
    table = psf_photometry(subtract(*fields.frames(**scene)), POINTS)
    assert_allclose(fluxes(table), FLUXES, rtol=0.06)
    assert np.mean(fluxes(table) / FLUXES) == pytest.approx(1, abs=0.03)


def test_few_stars_fall_back_to_an_analytic_fit():
    x, y = np.array([(20, 25.2), (75.4, 20), (22.7, 80), (80, 70.5)]).T
    flux = np.array([8e4, 6e4, 7e4, 5e4])
    target = render_stars((100, 100), [*x, 50], [*y, 50], [*flux, 1e4], 3.8)
    result = subtract(*fields.observed(target, render_stars((100, 100), x, y, flux, 3.0)))
    with pytest.warns(DIAWarning, match="analytic"):
        table = psf_photometry(result, [(50, 50)])
    assert fluxes(table)[0] == pytest.approx(1e4, rel=0.05)
