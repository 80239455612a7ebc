"""Simulated scenes, and measures of how well they were subtracted."""

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import signal

from astropy_dbfdia.simulation import render_stars

SKY, READ_NOISE = 300.0, 5.0


def catalogue(seed, shape=(256, 256), n=250, faintest=1e3, brightest=1e5, border=0):
    """Return x, y and flux, brightest first."""
    rng = np.random.default_rng(seed)
    x, y = (rng.uniform(-border, length + border, n) for length in shape[::-1])
    flux = np.exp(rng.uniform(np.log(faintest), np.log(brightest), n))
    return x, y, np.sort(flux)[::-1]


def observe(light, seed, depth=1, sky=SKY, **header):
    """Return starlight as a CCDData with noise, and a header that is true of it."""
    truth = light + sky
    sigma = np.sqrt((truth.clip(0) + READ_NOISE**2) / depth)
    data = truth + sigma * np.random.default_rng(seed).standard_normal(light.shape)
    meta = fits.Header({"GAIN": float(depth), "RDNOISE": READ_NOISE * depth**0.5, **header})
    return CCDData(data, unit="adu", meta=meta)


def blurred(light, kernel):
    return signal.fftconvolve(light, kernel / kernel.sum(), "same")


def simple_pair(seed=0, shape=(256, 256), fwhm=(3.8, 3.0), scale=1.0, depth=10, **stars):
    """Return a target, a reference and the noiseless target."""
    x, y, flux = catalogue(seed, shape, **stars)
    light = render_stars(shape, x + 0.3, y - 0.2, flux * scale, fwhm[0])
    reference = observe(render_stars(shape, x, y, flux, fwhm[1]), seed + 1000, depth)
    return observe(light, seed + 2000), reference, light + SKY


def model_error(diff, truth, where=True):
    """Return the mean of (model − truth)²/σ² over the unmasked star pixels."""
    stars = (truth > np.median(truth) + 100) & ~diff.mask & where
    return np.mean(((diff.model - truth) ** 2 / (truth + READ_NOISE**2))[stars])


def star_rms(diff, truth):
    """Return the rms of the normalised difference over the unmasked star pixels."""
    return np.sqrt(np.mean(diff.normalized[(truth > np.median(truth) + 100) & ~diff.mask] ** 2))


def robust_rms(diff):
    values = diff.normalized[~diff.mask]
    return 1.4826 * np.median(np.abs(values - np.median(values)))


def aperture(image, x, y, radius):
    rows, columns = np.indices(image.shape)
    return image[np.hypot(columns - x, rows - y) <= radius].sum()


def codes(diff):
    return {finding.code for finding in diff.quality.findings}
