"""Section 5.2's measures, against known truth and direct calculations."""

import numpy as np
import pytest
from scipy import ndimage

from astropy_dbfdia import DIAError
from astropy_dbfdia.simulation import (
    model_metrics,
    paper_pair,
    photometric_metrics,
    render_stars,
)

NARROW = {"fwhm_range": (3, 3), "kernel_fwhm_range": (3, 3), "log_density_range": (1, 1)}


def true_kernel(pair, radius=7):
    """Return the Gaussian, sampled at points, that turns one PSF into the other."""
    sigma = np.sqrt((pair.target_fwhm**2 - pair.reference_fwhm**2) / (8 * np.log(2)))
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    kernel = np.exp(-((x - pair.shift[0]) ** 2 + (y - pair.shift[1]) ** 2) / (2 * sigma**2))
    return kernel / kernel.sum()


@pytest.fixture(scope="module")
def pair():
    return paper_pair(4, **NARROW)


def test_the_truth_has_no_error_and_unit_variance(pair):
    metrics = model_metrics(pair, pair.true_target, true_kernel(pair))
    assert metrics.mse == 0
    assert metrics.scale == pytest.approx(1)
    assert metrics.centroid_error == pytest.approx((0, 0), abs=1e-5)
    assert metrics.mfb == pytest.approx(0, abs=0.04)
    assert metrics.mfv == pytest.approx(1, abs=0.06)


def test_the_measures_follow_their_equations(pair):
    kernel = 0.9 * np.roll(true_kernel(pair), 1, axis=1)
    model = ndimage.convolve(pair.reference, kernel) + 12
    metrics = model_metrics(pair, np.where(pair.mask, np.nan, model), kernel)
    inner = np.s_[20:121, 20:121]
    pulls = ((pair.target - model) / np.sqrt(25 + pair.true_target))[inner]
    assert metrics.mse == pytest.approx(((model - pair.true_target)[inner] ** 2).sum() / 10201)
    assert metrics.mfb == pytest.approx(pulls.sum() / 10201)
    assert metrics.mfv == pytest.approx(((pulls - pulls.mean()) ** 2).sum() / 10200)
    assert (metrics.scale, metrics.background) == pytest.approx((0.9, 12))
    assert metrics.centroid_error == pytest.approx((1, 0), abs=1e-4)


@pytest.mark.parametrize(("centred", "star"), [("brightest", 0), ("faintest", -1)])
def test_a_known_flux_is_found_over_a_constant_on_the_scale_of_the_reference(centred, star):
    pair = paper_pair(5, centred=centred, **NARROW)
    x, y = pair.x[star] + pair.shift[0], pair.y[star] + pair.shift[1]
    psf = render_stars(pair.target.shape, x, y, 1, pair.target_fwhm)
    least_error = np.sum(psf**2 / pair.target_variance) ** -0.5
    model = pair.target - 600 * psf - 40
    metrics = model_metrics(pair, model, 0.5 * true_kernel(pair), star=star)
    assert metrics.flux_residual == pytest.approx(1200 / least_error, rel=1e-3)


def test_the_targets_own_noise_gives_an_mpv_near_1():
    pairs = (paper_pair(seed, **NARROW) for seed in range(200))
    fluxes = [model_metrics(p, p.true_target, true_kernel(p)).flux_residual for p in pairs]
    mpb, mpv = photometric_metrics(fluxes)
    assert abs(mpb) < 0.25
    # Fitting a constant as well costs a little.
    assert 0.8 < mpv < 1.45


def test_an_empty_kernel_has_no_flux_or_centroid(pair):
    metrics = model_metrics(pair, np.full(pair.target.shape, pair.sky), np.zeros((3, 3)))
    assert np.isnan([metrics.flux_residual, *metrics.centroid_error]).all()
    assert (metrics.scale, metrics.background) == pytest.approx((0, pair.sky))


def test_mpb_and_mpv_leave_out_nan():
    assert photometric_metrics([1, np.nan, 2, 6]) == (3, 7)
    with pytest.raises(DIAError, match="two finite"):
        photometric_metrics([1, np.nan])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": np.zeros((101, 101))}, "model has shape"),
        ({"model": np.full((141, 141), np.nan)}, "not finite"),
        ({"kernel": np.ones((4, 4))}, "odd side"),
        ({"star": 5000}, "index into"),
    ],
)
def test_unusable_arguments_are_explained(pair, change, message):
    with pytest.raises(DIAError, match=message):
        model_metrics(pair, **{"model": pair.target, "kernel": np.ones((1, 1))} | change)
