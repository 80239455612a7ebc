"""Light curves against the truth."""

import numpy as np
import pytest

from astropy_dbfdia import PhotometryFlag, light_curves
from tests.series.nights import Night, all_points, index_of, transit


def pulls_of(curves, stars):
    """Return (flux − the star's mean) / error, with a row for each star."""
    points = all_points(curves.folder).reshape(len(curves), -1)[np.array(stars["id"]) - 1]
    flux = np.ma.array(points["flux"], mask=points["flags"] != 0)
    mean = np.ma.average(flux, 1, points["flux_err"] ** -2.0, keepdims=True)
    return (flux - mean) / points["flux_err"] / np.sqrt(1 - 1 / points.shape[1])


@pytest.fixture(scope="module")
def busy():
    """A field with a nova, a faint variable beside a brighter star, and a cosmic ray."""
    night = Night(n=20, seed=3, shape=(200, 200), n_stars=150, fwhm=(2.9, 4.2))
    host, night.struck = night.isolated()[[4, 8]]
    sky = np.random.default_rng(0).uniform(30, 170, (50, 2))
    gaps = np.hypot(sky[:, :1] - night.x, sky[:, 1:] - night.y).min(axis=1)
    night.nova = (*sky[gaps.argmax()], np.where(np.arange(20) >= 15, 6000.0, 0))
    night.blend = (night.x[host] + 1.2, night.y[host], 4000 + 3000 * np.sin(np.arange(20)))
    night.guests += [night.nova, night.blend]
    frames = night.frames()
    x, y = np.rint(night.on_frame(6, night.x[night.struck], night.y[night.struck])).astype(int)
    frames[6].data[y, x + 1] += 8000
    return night, light_curves(frames, jobs=1)


def test_errors_match_the_scatter_of_bright_and_faint_stars(busy):
    stars = busy[1].stars[2:]
    stars = stars[np.argsort(-stars["flux"])][:130]
    for part in (stars[:40], stars[-40:]):
        assert pulls_of(busy[1], part).std() == pytest.approx(1, abs=0.12)
    assert np.median(busy[1].frames["error_factor"]) == pytest.approx(1, abs=0.1)


def test_frames_in_the_stack_have_true_errors_too():
    night = Night(n=10, seed=4, shape=(200, 200), n_stars=200, fwhm=(3.9, 4.2))
    night.widths[:3] = 2.8
    curves = light_curves(night.frames(), jobs=1)
    stacked = curves.frames["stack_weight"] > 0
    assert list(np.flatnonzero(stacked)) == [0, 1, 2]
    pulls = pulls_of(curves, curves.stars)
    for chosen in (stacked, ~stacked):
        assert pulls[:, chosen].std() == pytest.approx(1, abs=0.15)
        assert np.median(curves.frames["error_factor"][chosen]) == pytest.approx(1, abs=0.15)


def test_the_variables_come_first(busy):
    night, curves = busy
    expected = {night.row(curves, *source[:2])["id"] for source in (night.nova, night.blend)}
    assert set(curves.stars["id"][:2]) == expected
    assert curves.stars["variability"][2] < 1.5


def test_a_source_that_the_reference_lacks_is_found_and_measured(busy):
    night, curves = busy
    row = night.row(curves, *night.nova[:2])
    curve, scale = curves[row["id"]], night.scales[index_of(curves.reference.meta["DIAFLUX"])]
    assert row["origin"] == "difference"
    assert curve["flux"].value == pytest.approx(night.nova[2] * scale, abs=550)


def test_a_blended_variable_is_measured_where_it_varies(busy):
    night, curves = busy
    row = night.row(curves, *night.blend[:2])
    there = night.on_reference(curves.reference.meta, *night.blend[:2])
    assert row["refined"]
    assert (row["x"], row["y"]) == pytest.approx(there, abs=0.15)
    slope = np.polyfit(night.blend[2], curves[row["id"]]["flux"].value, 1)[0]
    assert slope == pytest.approx(
        night.scales[index_of(curves.reference.meta["DIAFLUX"])], rel=0.05
    )


def test_a_cosmic_ray_flags_one_point(busy):
    night, curves = busy
    curve = curves[night.row(curves, night.x[night.struck], night.y[night.struck])["id"]]
    assert list(np.flatnonzero(curve["flags"])) == [6]
    assert curve["flags"][6] & PhotometryFlag.SHARP


def test_reference_fluxes_are_right_in_a_crowd():
    night = Night(n=3, n_stars=330, fluxes=(1e3, 1e5), fwhm=(3.0, 3.1), jitter=0.5)
    curves = light_curves(night.frames(), jobs=1)
    scale = night.scales[index_of(curves.reference.meta["DIAFLUX"])]
    ratios = [
        night.row(curves, night.x[n], night.y[n])["flux"].value / (night.flux[n] * scale)
        for n in night.isolated(10, 3.5)[:50]
    ]
    assert np.median(ratios) == pytest.approx(1, abs=0.03)
    assert np.percentile(np.abs(ratios / np.median(ratios) - 1), 80) < 0.03


def test_flat_field_errors_become_the_floor():
    night = Night(n=12, seed=5, shape=(200, 200), fluxes=(3e3, 3e5), jitter=6, n_stars=120)
    flat = 1 + 0.02 * np.random.default_rng(0).standard_normal(night.shape)
    frames = night.frames()
    for frame in frames:
        frame.data = (frame.data - 300) * flat + 300
    curves = light_curves(frames, jobs=1)
    assert 0.002 < np.median(curves.frames["error_floor"]) < 0.01
    brightest = curves.stars[np.argsort(-curves.stars["flux"])][:25]
    assert pulls_of(curves, brightest).std() == pytest.approx(1, abs=0.25)


def test_offset_rows_make_no_variables():
    night = Night(n=10, seed=6, jitter=0.3)
    frames, star = night.frames(), night.isolated()[-1]
    for index, frame in enumerate(frames):
        row = round(float(night.on_frame(index, night.x[star], night.y[star])[1]))
        frame.data[row - 1 : row + 2] += 35 * (index > 6)
    assert light_curves(frames, jobs=1).stars["variability"][0] < 1.5


@pytest.mark.parametrize(("seed", "rank"), [(1, 0), (2, 2)])
def test_a_small_telescope_sees_a_transit_at_its_depth(seed, rank):
    found = transit(seed, rank, n=24)
    # The depth has a standard error of about 0.001.
    assert found.depth == pytest.approx(0.02, abs=0.003)
    assert found.rank == 0
    assert found.n_points == 24
    assert 0.5 < found.scatter_over_error < 1.5
