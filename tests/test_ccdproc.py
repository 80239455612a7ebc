"""Frames that ccdproc has reduced subtract as they are, with true errors."""

import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData

from astropy_dbfdia import subtract
from astropy_dbfdia.simulation import render_stars
from tests import scenes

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
