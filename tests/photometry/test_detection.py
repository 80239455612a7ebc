"""Detections, their flags, and the decorrelated difference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from astropy_dbfdia import (
    DIAError,
    DifferenceImage,
    PhotometryFlag,
    detect_sources,
    psf_photometry,
    significance_map,
    subtract,
)
from astropy_dbfdia.simulation import render_stars
from tests import scenes
from tests.photometry import fields
from tests.photometry.fields import BLANK, FLUXES, POINTS, SHAPE, fluxes, nearest, places

MOVED, HOT, TRACK, EDGE, SATURATED = (40, 150), (190, 150), (120, 90), (235.5, 100), (120, 30)


@pytest.fixture(scope="module")
def artefacts():
    avoided = np.array([MOVED, HOT, TRACK, EDGE, SATURATED, POINTS[0]])
    stars = np.transpose(fields.stars_avoiding(avoided))
    before = [*stars, (*MOVED, 3e4), (*SATURATED, 1e6)]
    after = [*stars, (MOVED[0] + 1, MOVED[1], 3e4), (*SATURATED, 1e6), (*EDGE, 1e4)]
    after += [(SATURATED[0] + 11, SATURATED[1], 1e4), (*POINTS[0], 1e4)]
    target, reference = fields.observed(
        render_stars(SHAPE, *np.transpose(after), 3.8),
        render_stars(SHAPE, *np.transpose(before), 3.0),
        SATURATE=2e4,
    )
    target.data[HOT[::-1]] += 1500
    target.data[TRACK[1], TRACK[0] - 1 : TRACK[0] + 2] += 2000
    target.data, reference.data = target.data.clip(max=2e4), reference.data.clip(max=2e4)
    return detect_sources(subtract(target, reference))


def test_brightenings_and_fadings_are_found_strongest_first(diff, measured):
    found = detect_sources(diff)
    assert len(found) == len(POINTS)
    assert found.colnames == [*measured.colnames, "significance"]
    assert np.all(np.diff(np.abs(found["significance"])) <= 0)
    for point, flux in zip(POINTS[:2], FLUXES, strict=False):
        row = nearest(found, point)
        assert (row["x_fit"], row["y_fit"]) == pytest.approx(point, abs=0.15)
        assert row["flux_fit"].value == pytest.approx(flux, rel=0.04)
        assert (row["flags"], np.sign(row["significance"])) == (0, np.sign(flux))


def test_nothing_found_is_an_empty_table(diff):
    found = detect_sources(diff, threshold=1e4)
    assert (len(found), found.colnames) == (0, detect_sources(diff).colnames)


@pytest.mark.parametrize("threshold", [0, -5, np.nan, "5", None])
def test_an_unusable_threshold(diff, threshold):
    with pytest.raises(DIAError, match="threshold"):
        detect_sources(diff, threshold=threshold)


@pytest.mark.parametrize(
    ("point", "flag"),
    [
        (np.add(MOVED, (2, 0)), "DIPOLE"),
        (np.add(MOVED, (-2, 0)), "DIPOLE"),
        (HOT, "SHARP"),
        (TRACK, "SHARP"),
        (EDGE, "NEAR_EDGE"),
        (np.add(SATURATED, (11, 0)), "SATURATED"),
    ],
)
def test_artefacts_are_flagged(artefacts, point, flag):
    assert nearest(artefacts, point)["flags"] & PhotometryFlag[flag]


def test_only_the_transient_among_artefacts_is_unflagged(artefacts):
    assert_allclose(places(artefacts[artefacts["flags"] == 0]), POINTS[:1], atol=0.3)


@pytest.mark.parametrize("slope", [0, 0.37])
def test_a_trail_is_flagged_and_a_source_beside_it_is_not(slope):
    target, reference, _ = scenes.simple_pair(n=80)
    y, x = np.indices(target.shape)
    target.data += 25 * np.exp(-((y - 60 - slope * x) ** 2) / 5)
    target.data += render_stars(target.shape, [200], [75 + 200 * slope], [3000], 3.8)
    found = detect_sources(subtract(target, reference))
    assert len(found) > 10
    assert_allclose(places(found[found["flags"] == 0]), [(200, 75 + 200 * slope)], atol=0.5)


def test_a_saturated_cosmic_ray_is_not_a_saturated_star():
    target, reference, _ = scenes.simple_pair(n=80)
    target.data += render_stars(target.shape, [200], [75], [5000], 3.8)
    target.data[75, 209] = 70000
    found = detect_sources(subtract(target, reference, saturation=60000))
    assert nearest(found, (200, 75))["flags"] == 0


def test_the_map_is_on_the_grid_of_the_difference(diff):
    image = significance_map(diff)
    assert_array_equal(image.mask, diff.mask)
    assert image.wcs.wcs.compare(diff.wcs.wcs)
    x, y = np.rint([*POINTS[:2], BLANK[0]]).astype(int).T
    bright, faded, blank = image.data[y, x]
    assert bright > 50 and faded < -50 and abs(blank) < 4


@pytest.fixture(scope="module")
def correlated():
    """A difference whose noise is mostly that of the convolved reference."""
    return subtract(*fields.observed(*fields.lights(), depth=0.3))


def neighbour_correlation(image):
    values = np.ma.array(image.normalized.clip(-4, 4), mask=image.mask)[70:125]
    return np.ma.mean(values[:, 1:] * values[:, :-1]) / np.ma.mean(values**2)


def test_the_decorrelated_difference_is_white(correlated):
    white = correlated.decorrelated()
    assert neighbour_correlation(correlated) > 0.1
    assert abs(neighbour_correlation(white)) < 0.03
    assert scenes.robust_rms(white) == pytest.approx(1, abs=0.05)


def test_the_decorrelated_difference_keeps_fluxes_and_has_their_psf(correlated):
    white = correlated.decorrelated()
    before, after = (psf_photometry(image, POINTS) for image in (correlated, white))
    assert_allclose(fluxes(after), fluxes(before), rtol=0.02)
    assert white.psf.sum() == pytest.approx(1, abs=0.01)
    centre = len(white.psf) // 2
    psf = white.psf[centre - 6 : centre + 7, centre - 6 : centre + 7]
    # The source is half a pixel from the centre, which lowers this by about 3%.
    flux = np.sum(psf * white.data[45:58, 54:67]) / np.sum(psf**2)
    assert flux == pytest.approx(0.97 * fields.SCALE * FLUXES[0], rel=0.05)


def test_the_decorrelated_difference_survives_a_file(correlated, tmp_path):
    white = correlated.decorrelated()
    white.write(tmp_path / "white.fits")
    restored = DifferenceImage.read(tmp_path / "white.fits")
    assert_allclose(restored.psf, white.psf, atol=1e-6)
    assert_array_equal(restored.decorrelated().data, restored.data)
    before, after = (psf_photometry(image, POINTS) for image in (white, restored))
    for name in ("flux_fit", "flux_err"):
        assert_allclose(after[name], before[name], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_decam_transient_is_the_strongest_unflagged_detection(real_data):
    files = (real_data / "decam" / f"DEC-OBS{visit}.mini.fits" for visit in ("04a", "18a"))
    found = detect_sources(subtract(*files))
    best = found[found["flags"] == 0][0]
    assert (best["x_fit"], best["y_fit"]) == pytest.approx((128.7, 127.6), abs=1)
    assert best["flux_fit"] > 0
