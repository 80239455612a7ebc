"""Turn a frame into a layer of the stack: on its grid, with its PSF, scale and sky.

Frames that cover different parts of the grid would otherwise leave steps in the PSF,
which no smooth kernel could follow. The change of PSF is slight and smooth, so a
layer's noise stays nearly as it was.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .. import _polynomial
from .._errors import DIAError
from ..criteria import BIC
from ..images import mapping
from ..images.defects import widen
from ..images.frame import Frame
from ..images.matching import Matcher
from ..images.registration import register, unaligned
from ..images.spikes import mask_spikes
from ..images.stars import FWHM_PER_SIGMA, Stars, cutouts
from ..images.warp import onto_grid
from ..kernel.convolution import convolve
from ..subtraction.background import refit_background
from ..subtraction.covariance import convolved, spectrum
from ..subtraction.options import Options
from ..subtraction.prepared import Description
from ..subtraction.psf import resized
from .inputs import Entry
from .outcome import Outcome, attempt
from .survey import load, typical_star

# A shift stands for the mapping if it is this close to it everywhere, in pixels.
SLACK = 0.08
# Widths of the Gaussians whose derivatives change the PSF, in the PSF's σ, each with
# the highest order of derivative.
MODES = (0.6, 4), (1.5, 2), (3.0, 0)
# The kernel is fitted on this many stars, out to this many FWHM.
N_STARS, EXTENT = 40, 2.5
# No star is trusted beyond this part of its light, so that all bright ones count alike.
FLOOR = 0.02
# The correction's norm is expected to be below this, so it adds little noise.
GENTLE = 0.15
# Correlations between pixels are kept out to this lag.
LAGS = 5


@dataclass(frozen=True)
class Grid:
    """The pixels of the stack: those of the frame with this key, name, shape and stars."""

    key: str
    name: str
    shape: tuple[int, ...]
    stars: Stars
    description: Description


@dataclass(frozen=True)
class Layer:
    """A frame on the grid. ``sigma`` is its sky's noise, and ``correlation`` is by lag."""

    data: np.ndarray
    variance: np.ndarray
    mask: np.ndarray
    sigma: float
    correlation: np.ndarray
    fwhm: float


def make_layer(shared: tuple[Grid, Layer | None, Options], entry: Entry) -> Outcome:
    """Match a frame to the anchor's layer, or make that layer; this is a task."""
    return attempt(entry, lambda: _layer(entry, *shared))


def _layer(entry: Entry, grid: Grid, anchor: Layer | None, options: Options) -> Layer:
    prepared = load(entry, options)
    frame, profile = prepared.frame, typical_star(prepared)
    if options.clip:
        mask_spikes(frame, profile.flank)
    registration = unaligned(grid.shape)
    if options.align and entry.key != grid.key:
        matcher = Matcher(grid.stars, prepared.stars, grid.shape, frame.data.shape)
        wcs = grid.description.wcs, prepared.description.wcs
        registration = replace(register(matcher, (grid.name, entry.name), wcs), resampled=True)
    margin = 0 if anchor is None else _radius(anchor.fwhm)
    frame = onto_grid(frame, registration, margin, slack=SLACK)
    if anchor is not None:
        return _matched(frame, margin, anchor, grid.stars)
    area = mapping.pixel_area(registration._coefficients, grid.shape)
    correlation = resized(frame.noise.correlation, LAGS)
    variance = frame.noise.variance(frame.data)
    return Layer(
        frame.data, variance, frame.mask, frame.sigma, correlation, profile.fwhm / area**0.5
    )


def _radius(fwhm: float) -> int:
    return int(np.ceil(3 * MODES[-1][0] * fwhm / FWHM_PER_SIGMA))


def _matched(frame: Frame, margin: int, anchor: Layer, stars: Stars) -> Layer:
    # Both frames go into units of the anchor's noise, where single precision is safe.
    light = ((frame.data - frame.sky) / frame.sigma).astype(np.float32)
    kernel = _kernel(light, frame.mask, margin, anchor, stars)
    if kernel is None:
        raise DIAError(f"{frame.name} shares no good star with the rest of the stack")
    inner = np.s_[margin:-margin, margin:-margin]
    data = convolve(light, margin, kernel[None]).astype(anchor.data.dtype) * anchor.sigma

    # The correction spreads a little of each bad pixel's error to its neighbours.
    correction = np.abs(kernel)
    correction[margin, margin] = 0
    spoiled = convolve(frame.mask * np.abs(light), margin, correction[None]) * anchor.sigma
    mask = frame.mask[inner] | (spoiled > 3 * anchor.sigma + FLOOR * np.abs(data))

    sky = refit_background(anchor.data - data, mask | anchor.mask, np.zeros(1), 1, BIC())
    if len(sky) == 1:
        sky[0] = np.median((anchor.data - data)[~(mask | anchor.mask)])
    rows, columns = (np.arange(length) for length in data.shape)
    data += _polynomial.evaluate_grid(sky, columns, rows, data.shape, data.dtype)

    covariance = convolved(convolved(kernel, kernel[::-1, ::-1]), frame.noise.correlation)
    gain = float(covariance.max()) * (anchor.sigma / frame.sigma) ** 2
    variance = frame.noise.variance(frame.data)[inner].astype(data.dtype) * gain
    correlation = resized(covariance / covariance.max(), LAGS)
    return Layer(data, variance, mask, frame.sigma * gain**0.5, correlation, anchor.fwhm)


def _modes(fwhm: float, radius: int) -> np.ndarray:
    """Return the identity, and then smooth kernels that sum to zero, with unit norm."""
    identity = resized(np.ones((1, 1)), radius)
    widths = [max(width * fwhm / FWHM_PER_SIGMA, 0.7) for width, _ in MODES]
    blurs = [ndimage.gaussian_filter(identity, width, mode="constant") for width in widths]
    modes = list(np.diff([blur / blur.sum() for blur in blurs], axis=0))
    for blur, width, (_, highest) in zip(blurs, widths, MODES, strict=True):
        for order in _polynomial.powers(highest)[1:]:
            mode = ndimage.gaussian_filter(identity, width, order, mode="constant")
            modes.append(mode - blur * mode.sum() / blur.sum())
    # An orthonormal basis, so that the prior is on the norm of the whole correction.
    _, strengths, basis = np.linalg.svd(
        np.reshape(modes, (len(modes), -1)), full_matrices=False
    )
    basis = basis[strengths > 1e-6 * strengths[0]].reshape(-1, *identity.shape)
    return np.concatenate([identity[None], basis])


def _kernel(
    light: np.ndarray, mask: np.ndarray, margin: int, anchor: Layer, stars: Stars
) -> np.ndarray | None:
    """Return the kernel that turns a frame into the anchor, each in units of its noise."""
    radius, core = max(3, round(EXTENT * anchor.fwhm)), max(2, round(anchor.fwhm))
    x, y = stars.x, stars.y
    bad = widen(mask)[margin:-margin, margin:-margin] | anchor.mask
    for reach in (radius, core, 0):
        chosen = np.flatnonzero(~cutouts(bad, x, y, reach, outside=True).any(axis=(1, 2)))
        if len(chosen) >= 5:
            break
    if len(chosen) == 0:
        return None
    x, y = x[chosen[:N_STARS]], y[chosen[:N_STARS]]
    modes = _modes(anchor.fwhm, margin)
    stamps = cutouts(light, x + margin, y + margin, radius + margin)
    # Only the middle of each stamp is kept, so it does not matter that the rest wraps round.
    size = fft.next_fast_len(stamps.shape[-1], real=True)
    spectra = fft.rfft2(stamps, (size, size))[:, None] * spectrum(modes, size).astype(
        np.complex64
    )
    middle = slice(margin, margin + 2 * radius + 1)
    basis = fft.irfft2(spectra, (size, size))[..., middle, middle]
    wanted = cutouts(anchor.data, x, y, radius) / anchor.sigma
    wanted -= np.median(wanted, axis=(1, 2), keepdims=True)
    rows = np.concatenate([basis, wanted[:, None]], axis=1).reshape(len(x), len(modes) + 1, -1)
    rows = rows.astype(float)
    variance = (
        2 * cutouts(anchor.variance, x, y, radius) / anchor.sigma**2 + (FLOOR * wanted) ** 2
    )
    start = (~cutouts(bad, x, y, radius, outside=True) / variance).reshape(len(x), -1)

    weights, scale = start, float(np.abs(wanted).sum() / np.abs(basis[:, 0]).sum())
    for _ in range(5):
        # Each star has a constant of its own.
        rows -= (rows @ weights[..., None]) / weights.sum(axis=1)[:, None, None]
        gram = ((rows * weights[:, None]) @ rows.mT).sum(axis=0)
        prior = np.append(0, np.full(len(modes) - 1, (GENTLE * scale) ** -2))
        found = np.linalg.solve(gram[:-1, :-1] + np.diag(prior), gram[:-1, -1])
        squares = start * (rows[:, -1] - found @ rows[:, :-1]) ** 2
        # Variable stars lose their say as a whole, and cosmic rays pixel by pixel.
        misfits = squares.mean(axis=1, keepdims=True)
        typical = max(float(np.median(misfits)), 0.1)
        weights = start / (1 + squares / (16 * typical)) / (1 + (misfits / (3 * typical)) ** 2)
        scale = abs(found[0])
    return np.tensordot(found, modes, 1) if found[0] > 0 else None
