import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropy_dbfdia import DIAError
from astropy_dbfdia.simulation import render_stars


def oversampled_star(shape, x, y, fwhm):
    rows, columns = (np.indices((7 * shape[0], 7 * shape[1])) - 3) / 7
    fine = 0.5 ** (((columns - x) ** 2 + (rows - y) ** 2) / (fwhm / 2) ** 2)
    binned = fine.reshape(shape[0], 7, shape[1], 7).mean(axis=(1, 3))
    return binned / binned.sum()


@pytest.mark.parametrize("fwhm", [0.3, 1.0, 2.35, 7.8])
def test_bright_star_matches_an_untruncated_oversampled_gaussian(fwhm):
    image = render_stars((61, 71), 33.49, 29.8, 1e6, fwhm)
    assert_allclose(image, 1e6 * oversampled_star((61, 71), 33.49, 29.8, fwhm), atol=1e-3)


@pytest.mark.parametrize(
    ("x", "y", "kept"), [(-0.5, 20, 0.5), (20, 39.5, 0.5), (49.5, -0.5, 0.25), (-500, 20, 0)]
)
def test_light_beyond_the_edge_is_lost(x, y, kept):
    assert render_stars((40, 50), x, y, 1.0, 3.0).sum() == pytest.approx(kept, abs=1e-9)


def test_overlapping_stars_of_different_widths_add_up():
    stars = [(10.2, 11.0, 5.0, 1.5), (10.4, 11.3, -2.0, 4.0), (10.2, 11.1, 3.0, 1.5)]
    expected = sum(render_stars((25, 25), *star) for star in stars)
    assert_allclose(render_stars((25, 25), *np.transpose(stars)), expected, atol=1e-12)


def test_crowded_field_keeps_every_star():
    x, y = np.random.default_rng(0).uniform(15, 85, (2, 8000))
    assert render_stars((100, 100), x, y, 2.0, 3.0).sum() == pytest.approx(16000)


def test_star_far_narrower_than_the_sampling_lands_in_one_pixel():
    assert render_stars((5, 5), 3.07, 1.2, 9.0, 1e-4)[1, 3] == pytest.approx(9.0)


def test_no_stars_give_a_blank_image():
    assert_allclose(render_stars((3, 4), [], [], [], 2.0), np.zeros((3, 4)))


@pytest.mark.parametrize(
    ("star", "message"),
    [
        ((1, 1, 1, 0), "FWHM of 0"),
        ((np.nan, 1, 1, 2), "x is not finite"),
        (([1, 2], [1, 2, 3], 1, 2), "x has 2, y has 3"),
    ],
)
def test_bad_stars_are_refused(star, message):
    with pytest.raises(DIAError, match=message):
        render_stars((9, 9), *star)
