"""Filter a difference, and carry its noise through the filter."""

from dataclasses import replace

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .. import _polynomial
from ..kernel.convolution import convolve, variance_gain, variance_kernel
from .covariance import HIGHEST_DEGREE, Covariance
from .extras import Extras
from .psf import psf_field

# A pixel is masked when masked ones carry this part of the whitening filter's power.
NOTICEABLE_POWER = 0.01


def filtered(image: np.ndarray, terms: np.ndarray, mode: str = "constant") -> np.ndarray:
    """Convolve an image; beyond its edge it is 0, or as ``mode`` of `numpy.pad` says."""
    margin = terms.shape[-1] // 2
    return convolve(np.pad(image, margin, mode), margin, terms)  # type: ignore[call-overload]


def filtered_variance(extras: Extras, terms: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the variance of an unchanged difference, filtered with masked pixels at 0."""
    covariance, solution = Covariance(extras), extras.solution
    rows, columns = (np.arange(length) for length in mask.shape)

    def surface(coefficients: np.ndarray) -> np.ndarray:
        return _polynomial.evaluate_grid(coefficients, columns, rows, mask.shape)

    scale = surface(_polynomial.fit_field(solution.scale_at, mask.shape, HIGHEST_DEGREE))
    background = surface(
        _polynomial.fit_field(solution.background_at, mask.shape, HIGHEST_DEGREE)
    )
    total = np.zeros(mask.shape)
    variances = covariance.variances(lambda image: image, scale, background)
    for part, variance in zip(covariance.parts, variances, strict=True):
        both = covariance.chained(terms, part.terms)
        central = variance_kernel(both[0], part.correlation)
        gain = surface(variance_gain(both, part.correlation) / central.sum())
        total += filtered(np.where(mask, 0.0, variance), central[None]) * gain
    # Deep in a masked area the sum is 0, but for rounding.
    return np.maximum(total, 1e-6 * np.median(total[~mask]) if not mask.all() else 1.0)


def decorrelate(image: CCDData, extras: Extras) -> tuple[CCDData, Extras]:
    """Return the difference with white noise, and what describes it."""
    terms, mask = Covariance(extras).whitening(), image.mask
    data = filtered(np.where(mask, 0, image.data), terms)
    sigma = np.sqrt(filtered_variance(extras, terms, mask)).astype(data.dtype)
    power = terms[:1] ** 2 / (terms[0] ** 2).sum()
    spoiled = mask | (filtered(mask.astype(np.float32), power, "edge") > NOTICEABLE_POWER)
    sigma[spoiled] = np.maximum(sigma, image.uncertainty.array)[spoiled]

    white = replace(extras, decorrelated=True)
    white.cache.update(
        {
            key: extras.cache[key]
            for key in ("stars", "measured", "whole")
            if key in extras.cache
        }
    )
    meta = image.meta.copy()
    meta["DIAWHITE"] = True, "the noise was decorrelated"
    psf = psf_field(white).central
    uncertainty = StdDevUncertainty(sigma, copy=False)
    return CCDData(
        data,
        uncertainty=uncertainty,
        mask=spoiled,
        wcs=image.wcs,
        meta=meta,
        unit=image.unit,
        psf=psf,
    ), white
