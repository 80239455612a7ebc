"""Fluxes are unbiased and errors true, whatever the seeing and the reference's depth."""

import numpy as np
import pytest
from astropy.table import Table

from astropy_dbfdia import DIAError, detect_sources, psf_photometry, significance_map, subtract
from astropy_dbfdia.simulation import render_stars
from tests import scenes
from tests.photometry import fields
from tests.photometry.fields import SHIFT, fluxes, places, pulls

SHAPE = (320, 320)
# The FWHM of the target and the reference, and the reference's depth.
CASES = [(*fwhm, depth) for fwhm in [(3.0, 3.0), (3.8, 3.0), (2.6, 3.4)] for depth in (1, 10)]


@pytest.fixture(scope="module", params=CASES, ids=str)
def constant(request):
    """A field of 400 bright and 400 faint stars in which nothing changed."""
    *fwhm, depth = request.param
    rng = np.random.default_rng(CASES.index(request.param))
    grid = np.mgrid[12:310:10.5, 12:310:10.5].reshape(2, -1).T
    points = rng.permutation(grid)[:800] + rng.uniform(-2, 2, (800, 2))
    flux = np.append(rng.uniform(2e4, 6e4, 400), rng.uniform(300, 1500, 400))
    target = render_stars(SHAPE, *(points + SHIFT).T, 0.8 * flux, fwhm[0])
    reference = render_stars(SHAPE, *points.T, flux, fwhm[1])
    return subtract(*fields.observed(target, reference, depth)), points + SHIFT


def test_constant_stars_have_true_errors(constant):
    for group in pulls(psf_photometry(*constant)).reshape(2, -1):
        assert abs(group.mean()) < 0.15
        assert group.std() == pytest.approx(1, abs=0.1)


def test_false_detections_are_as_rare_as_the_threshold_implies(constant):
    diff, _ = constant
    values = significance_map(diff).data[~diff.mask]
    assert values.std() == pytest.approx(1, abs=0.05)
    # A smooth Gaussian field of this size has about 2 extremes beyond 4σ, and 0.03 beyond 5σ.
    found = np.abs(detect_sources(diff, threshold=4)["significance"])
    assert len(found) <= 9
    assert np.sum(found > 5) == 0


@pytest.mark.parametrize("change", [0.5, -0.5])
@pytest.mark.parametrize("case", [CASES[0], CASES[3], CASES[5]], ids=str)
def test_a_bright_star_that_changes_by_half(case, change):
    *fwhm, depth = case
    shape, point = (160, 160), np.array([[70.4, 90.2]])
    x, y, flux = fields.stars_avoiding(point, 3, shape, 60)
    x, y = np.append(x, point[0, 0]), np.append(y, point[0, 1])
    target = render_stars(shape, x, y, 0.8 * np.append(flux, 2e5 * (1 + change)), fwhm[0])
    reference = render_stars(shape, x, y, np.append(flux, 2e5), fwhm[1])
    table = psf_photometry(subtract(*fields.observed(target, reference, depth)), point)
    assert fluxes(table)[0] == pytest.approx(2e5 * change, rel=0.03)
    assert table["flags"][0] == 0


@pytest.mark.parametrize("case", [CASES[0], CASES[3], CASES[5]], ids=str)
def test_transients_on_galaxies(case):
    *fwhm, depth = case
    shape, centres = (200, 200), np.mgrid[40:161:60, 40:161:60].reshape(2, -1).T
    rows, columns = np.indices(shape)
    galaxies = sum(1500 * np.exp(-np.hypot(columns - x, rows - y) / 4) for x, y in centres)
    stars = fields.stars_avoiding(centres, 4, shape, 120)
    target, reference = (
        render_stars(shape, *stars, width) + scenes.blurred(galaxies, fields.gaussian(width))
        for width in fwhm
    )
    points = centres + np.random.default_rng(0).uniform(-3, 3, centres.shape)
    target += render_stars(shape, *points.T, 8e3, fwhm[0])
    table = psf_photometry(subtract(*fields.observed(0.8 * target, reference, depth)), points)
    assert fluxes(table).mean() == pytest.approx(8e3, rel=0.03)


@pytest.mark.parametrize("case", [CASES[0], CASES[3], CASES[5]], ids=str)
def test_sources_of_seven_sigma_are_found(case):
    *fwhm, depth = case
    rng = np.random.default_rng(5)
    points = np.mgrid[30:300:36, 30:300:36].reshape(2, -1).T + rng.uniform(-3, 3, (64, 2))
    stars = fields.stars_avoiding(points, 5, SHAPE, 250, distance=10)
    target, reference = (render_stars(SHAPE, *stars, width) for width in fwhm)
    empty = psf_photometry(subtract(*fields.observed(target, reference, depth)), points)
    flux = 7 * empty["flux_err"].value * rng.choice([-1, 1], len(points))
    target += render_stars(SHAPE, *points.T, flux, fwhm[0])
    found = detect_sources(subtract(*fields.observed(target, reference, depth)))
    found = found[found["flags"] == 0]
    close = np.linalg.norm(places(found) - points[:, None], axis=2) < 2
    right_sign = np.sign(found["significance"]) == np.sign(flux)[:, None]
    assert (close & right_sign).any(axis=1).mean() >= 0.95


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_star_to_every_thirty_pixels_leaves_the_psf_good_to_four_per_cent(seed):
    frames = fields.frames(n=1500, seed=seed, faintest=200, brightest=3e4, distance=5)
    ratios = fluxes(psf_photometry(subtract(*frames), fields.POINTS)) / fields.FLUXES
    assert ratios.mean() == pytest.approx(1, abs=0.04)


def test_a_small_slice_keeps_the_psf_of_the_whole_frame():
    diff = subtract(*fields.frames())
    whole = psf_photometry(diff, [(60.3, 50.6)])
    part = psf_photometry(diff[35:66, 45:76], [(15.3, 15.6)])
    assert fluxes(part) == pytest.approx(fluxes(whole), rel=1e-3)


def test_right_ascensions_in_two_forms_are_refused():
    target, reference = fields.frames()
    target.wcs = fields.wcs()
    positions = Table({"ra": ["10:00:00", "150.0"], "dec": ["-00:30:00", "-0.5"]})
    with pytest.raises(DIAError, match="in one form"):
        psf_photometry(subtract(target, reference), positions)
