import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from astropy_dbfdia import DIAError
from astropy_dbfdia.simulation import field_pair, render_stars


def test_target_is_the_reference_shifted_scaled_and_blurred():
    pair = field_pair(0, shape=(90, 120), shift=(2.5, -1.0), scale=0.8)
    stars = render_stars((90, 120), pair.x + 2.5, pair.y - 1.0, 0.8 * pair.flux, 3.9)
    assert_allclose(pair.true_target, 300 + stars)
    stars = render_stars((90, 120), pair.x, pair.y, pair.flux, 3.0)
    assert_allclose(pair.true_reference, 300 + stars)
    assert_allclose(pair.reference_variance, (25 + pair.true_reference) / 10)
    assert not pair.mask.any()


def test_stars_follow_the_power_law_and_pass_every_edge():
    pair = field_pair(1, shape=(100, 200), n_stars=3000)
    assert np.all(np.diff(pair.flux) <= 0)
    assert stats.kstest(pair.flux, stats.truncpareto(0.7, 1000, scale=300).cdf).pvalue > 0.01
    assert -10 < pair.x.min() < -3 and 202 < pair.x.max() < 210
    assert -10 < pair.y.min() < -3 and 102 < pair.y.max() < 110


def test_transient_is_in_the_target_alone_and_in_its_units():
    options = {"shape": (60, 80), "n_stars": 20, "scale": 0.5, "shift": (3.0, 3.0)}
    plain = field_pair(2, **options)
    changed = field_pair(2, transients=[(50.0, 20.0, 4000.0)], **options)
    assert_array_equal(changed.reference, plain.reference)
    source = render_stars((60, 80), 50, 20, 4000, 3.9)
    assert_allclose(changed.true_target - plain.true_target, source, atol=1e-8)


def test_seeing_varies_by_the_fraction_asked_for():
    grid = [(x, y, 1.0) for x in range(12, 1000, 122) for y in range(12, 1000, 122)]
    pair = field_pair(
        3, shape=(1001, 1001), n_stars=0, sky=0.0, seeing_variation=0.15, transients=grid
    )
    widths = []
    for x, y, _ in grid:
        profile = pair.true_target[y - 12 : y + 13, x - 12 : x + 13].sum(axis=0)
        variance = profile @ np.arange(-12, 13) ** 2 - 1 / 12
        widths.append(np.sqrt(8 * np.log(2) * variance))
    assert np.ptp(widths) / 3.9 == pytest.approx(0.15, abs=0.01)
    assert widths[len(grid) // 2] == pytest.approx(3.9, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (0, 10)}, "shape is"),
        ({"shift": (np.nan, 0)}, "shift is"),
        ({"target_fwhm": -1}, "target_fwhm is -1"),
        ({"seeing_variation": 15}, "give a fraction"),
        ({"flux_range": (0, 10)}, "low end of flux_range"),
        ({"transients": (10, 10, 500)}, "three numbers"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(DIAError, match=message):
        field_pair(0, **options)
