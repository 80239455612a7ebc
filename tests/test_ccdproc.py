"""Frames that ccdproc has reduced subtract as they are, with true errors."""

import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData

from astropy_dbfdia import DIAWarning, subtract
from astropy_dbfdia.simulation import render_stars
from tests import scenes
from tests.images import night

SHAPE = 200, 200
GAIN, READ_NOISE = 2.5 * u.electron / u.adu, scenes.READ_NOISE * u.electron
SCALE, N_STACKED = 0.8, 8
FLAT = np.linspace(0.7, 1.3, SHAPE[1]) * np.ones(SHAPE)
STARS = scenes.catalogue(0, SHAPE, n=150)


def raw(light, seed, flat):
    rng = np.random.default_rng(seed)
    electrons = rng.normal(rng.poisson((light + scenes.SKY) * flat), READ_NOISE.value)
    return CCDData(electrons / GAIN.value, unit="adu")


def with_deviation(light, seed):
    return ccdproc.create_deviation(raw(light, seed, 1), gain=GAIN, readnoise=READ_NOISE)


def gain_corrected(light, seed):
    return ccdproc.gain_correct(with_deviation(light, seed), GAIN)


def processed(light, seed):
    return ccdproc.ccd_process(
        raw(light, seed, FLAT),
        error=True,
        gain=GAIN,
        readnoise=READ_NOISE,
        master_flat=CCDData(FLAT, unit="electron"),
    )


@pytest.mark.parametrize("reduce", [with_deviation, gain_corrected, processed])
@pytest.mark.parametrize("stacked", [False, True])
def test_reduced_frames_subtract_with_true_errors(reduce, stacked):
    x, y, flux = STARS
    light, sharp = render_stars(SHAPE, x, y, flux * SCALE, 4), render_stars(SHAPE, *STARS, 3)
    target, reference = reduce(light, 0), reduce(sharp, 1)
    if stacked:
        reference = ccdproc.combine([reduce(sharp, 1 + n) for n in range(N_STACKED)])
    diff = subtract(target, reference)

    assert diff.unit == target.unit
    assert diff.quality.noise_source == diff.quality.reference_noise_source == "uncertainty"
    assert diff.quality.ok
    assert diff.solution.scale == pytest.approx(SCALE, rel=0.005)
    assert scenes.star_rms(diff, light) == pytest.approx(1, abs=0.06)
    for side in (diff[:, :50], diff[:, -50:]):
        assert scenes.robust_rms(side) == pytest.approx(1, abs=0.04)


DETECTOR = {"gain": night.GAIN * u.electron / u.adu, "readnoise": READ_NOISE}
RESPONSE = np.linspace(0.7, 1.3, night.SHAPE[1]) * np.ones(night.SHAPE)


def observed(data, shift=0.0):
    """Return a raw frame with the cards that no step brings up to date."""
    cards = {**night.CARDS, "SATURATE": 60000}
    return CCDData(np.array(data), unit="adu", meta=cards, wcs=night.sky_wcs(shift))


def assert_true(diff, unit=1.0):
    """Check the errors on the sky and on stars, and the transient, against the truth."""
    assert scenes.robust_rms(diff) == pytest.approx(1, abs=0.05)
    stars = (night.starlight("target") > 1000) & ~diff.mask
    assert np.sqrt(np.mean(diff.normalized[stars] ** 2)) == pytest.approx(1, abs=0.12)
    assert np.mean(diff.mask & ~night.clean().mask) < 0.03
    flux, error = night.transient(diff) / unit
    assert flux == pytest.approx(night.TRANSIENT_FLUX, abs=3 * error)


def test_gain_correct_leaves_a_stale_gain():
    frames = [
        ccdproc.gain_correct(observed(d), DETECTOR["gain"]) for d in night.FRAMES.values()
    ]
    diff = subtract(*frames)
    night.assert_alike(diff, (night.GAIN, night.GAIN))
    assert not diff.quality.findings


@pytest.mark.parametrize("disregard_nan", [False, True])
def test_create_deviation_after_the_sky_is_subtracted(disregard_nan):
    target = observed(night.TARGET - night.SKY)
    target = ccdproc.create_deviation(target, **DETECTOR, disregard_nan=disregard_nan)
    with pytest.warns(DIAWarning, match="uncertainty"):
        night.assert_alike(night.subtract_with("target", target))


def test_flat_correct():
    target = observed(night.expose(night.LIGHT["target"], 7, RESPONSE))
    target = ccdproc.flat_correct(target, CCDData(RESPONSE * 2e4, unit="adu"))
    diff = night.subtract_with("target", target, flat=RESPONSE)
    assert_true(diff)
    for side in (diff[:, :40], diff[:, -40:]):
        assert scenes.robust_rms(side) == pytest.approx(1, abs=0.05)


def test_ccd_process_counts_the_bias_as_photons():
    bias = CCDData(np.full(night.SHAPE, 1000 * night.GAIN), unit="electron")
    target = ccdproc.ccd_process(
        observed(night.TARGET + 1000), error=True, master_bias=bias, **DETECTOR
    )
    with pytest.warns(DIAWarning, match="noise model of the target"):
        night.assert_alike(night.subtract_with("target", target), (night.GAIN, 1))


@pytest.mark.parametrize("deviation", [False, True])
def test_cosmicray_lacosmic(deviation):
    hits = np.zeros(night.SHAPE, bool)
    hits[10::25, 10::25] = night.LIGHT["target"][10::25, 10::25] < 20
    target = observed(night.TARGET + 3000 * hits)
    if deviation:
        target = ccdproc.create_deviation(target, **DETECTOR)
    diff = night.subtract_with("target", ccdproc.cosmicray_lacosmic(target, **DETECTOR))
    assert diff.mask[hits].all()
    night.assert_alike(diff, (night.GAIN, 1))


@pytest.mark.parametrize("order", ["bilinear", "bicubic"])
@pytest.mark.parametrize("role", night.FRAMES)
def test_wcs_project_correlates_the_noise(role, order):
    frame = ccdproc.wcs_project(observed(night.FRAMES[role], 0.4), night.sky_wcs(), order=order)
    diff = night.subtract_with(role, frame)
    assert scenes.robust_rms(diff) == pytest.approx(1, abs=0.05)
    assert diff.solution.scale == pytest.approx(night.SCALE, rel=0.005)
    # Resampling smooths the pixels, but makes no flux more certain.
    assert night.transient(diff)[1] == pytest.approx(night.clean_transient()[1], rel=0.12)


@pytest.mark.parametrize(
    ("role", "count", "method"),
    [
        ("reference", 1, "average"),
        ("reference", 3, "median"),
        ("reference", 3, "sum"),
        ("target", 2, "average"),
    ],
)
def test_combine_of_few_frames(role, count, method):
    frames = [observed(night.expose(night.LIGHT[role], 10 + n)) for n in range(count)]
    diff = night.subtract_with(role, ccdproc.combine(frames, method=method))
    assert diff.quality.ok
    assert_true(diff, count if method == "sum" else 1)
