"""Measure a frame's PSF from its stars: a Moffat profile, plus a table of the rest.

The profile carries what interpolation cannot, in undersampled frames and with few
stars. The table is a robust mean over many stars, so neighbours drop out of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial import KDTree

from .. import _polynomial
from . import mapping
from .frame import Frame
from .shifting import lanczos
from .stars import FWHM_PER_SIGMA, Stars, cutouts

# The PSF extends this many FWHM, within these limits in pixels.
EXTENT, LEAST_RADIUS, MOST_RADIUS = 4.5, 6, 40
# The most stars for the table and for the profile, and the fewest for a table.
MOST_STARS, PROFILE_STARS, FEWEST_STARS = 200, 16, 5
# The least significance of a star that is used, and the stars needed for each term.
GOOD_STAR, STARS_PER_TERM = 15.0, 8
# No star is trusted beyond this part of its light, so that none dominates.
FLOOR = 0.01
# A star may be wider by this part than the narrowest of so many near it, and by this
# part over its significance for noise.
WIDER, COMPARED, SIZE_ERROR = 0.05, 16, 1.5
# A pixel this many times the typical residual has half its weight.
OUTLYING = 2.0
# A star may also differ from the model so far by this part, as where the PSF varies.
LATITUDE = 0.1
# Errors in the wings add up in the total flux, so their variance counts this many times.
RING_CAUTION = 3.0
# Rounds of refitting the stars for each new profile or table, and rounds of those.
REFITS, ROUNDS = 2, 5


@dataclass(frozen=True)
class MeasuredPSF:
    """A PSF over a frame, not normalised.

    ``profile`` holds the logarithms of the Moffat's two widths, its shear and 1/β.
    ``table`` has an image for each polynomial term, or none for an analytic PSF.
    """

    profile: np.ndarray
    table: np.ndarray
    shape: tuple[int, ...]
    radius: int
    n_stars: int

    @property
    def degree(self) -> int:
        """The degree of the polynomial by which it varies."""
        return _polynomial.degree_of(len(self.table)) if self.table[1:].any() else 0

    def __call__(self, x: float, y: float, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the image of a star near (x, y) on the pixels at these offsets from it."""
        return self.stamps(np.array([x]), np.array([y]), dx[None], dy[None])[0]

    def stamps(
        self, x: np.ndarray, y: np.ndarray, dx: np.ndarray, dy: np.ndarray
    ) -> np.ndarray:
        """Return the same for many stars, with a row of offsets for each."""
        images = _moffat(self.profile, dx, dy)
        if len(self.table):
            nodes = np.arange(-self.radius, self.radius + 1)
            local = _polynomial.evaluate(self.table, x, y, self.shape)
            images += lanczos(dy[..., None] - nodes) @ local @ lanczos(dx[..., None] - nodes).mT
        return images * (dx[:, None] ** 2 + dy[..., None] ** 2 <= (self.radius + 0.5) ** 2)


def gaussian_psf(fwhm: float, shape: tuple[int, ...]) -> MeasuredPSF:
    """Return a round Gaussian, for a frame with no star to measure."""
    width = np.log(fwhm / FWHM_PER_SIGMA)
    radius = int(np.clip(np.ceil(EXTENT * fwhm), LEAST_RADIUS, MOST_RADIUS))
    return MeasuredPSF(
        np.array([width, width, 0.0, 1e-3]), np.empty((0, 1, 1)), shape, radius, 0
    )


def _moffat(profile: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Evaluate a Moffat profile, written so that it becomes a Gaussian as 1/β goes to 0."""
    u, v = dx[:, None] / np.exp(profile[0]), dy[..., None] / np.exp(profile[1])
    half_square = ((u + profile[2] * v) ** 2 + v**2) / 2
    return np.exp(-np.log1p(profile[3] * half_square) / profile[3])


class _Stamps:
    """The pixels round the PSF stars, and each star's current position."""

    def __init__(self, frame: Frame, x: np.ndarray, y: np.ndarray, radius: int) -> None:
        self.x, self.y, self._x0, self._y0 = x.copy(), y.copy(), np.rint(x), np.rint(y)
        self._offsets = np.arange(-radius, radius + 1)
        self.data = cutouts(frame.data, x, y, radius).astype(float)
        noise = frame.noise.remapped(lambda array: cutouts(array, x, y, radius))
        light = self.data - np.median(self.data, axis=(1, 2), keepdims=True)
        good = ~cutouts(frame.mask, x, y, radius, outside=True)
        self.weights = good / (noise.variance(self.data) + (FLOOR * light) ** 2)

    @property
    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        dx, dy = self.x - self._x0, self.y - self._y0
        return self._offsets - dx[:, None], self._offsets - dy[:, None]

    def fit(self, images: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each star's flux, constant and flux × (−shift), and its residuals."""
        down, across = np.gradient(images, axis=(1, 2))
        basis = np.stack([images, np.ones_like(images), across, down], axis=1).reshape(
            len(images), 4, -1
        )
        weighted = basis * weights.reshape(len(images), 1, -1)
        found = np.linalg.pinv(weighted @ basis.mT, hermitian=True) @ (
            weighted @ self.data.reshape(len(images), -1, 1)
        )
        return found[..., 0], self.data - (found.mT @ basis).reshape(images.shape)

    def move(self, found: np.ndarray) -> None:
        flux = np.where(found[:, 0] > 0, found[:, 0], np.inf)
        self.x -= (found[:, 2] / flux).clip(-0.5, 0.5)
        self.y -= (found[:, 3] / flux).clip(-0.5, 0.5)

    def refit(self, images: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fit and move the stars; return their fluxes, residuals and new weights."""
        found, residuals = self.fit(images, weights)
        self.move(found)
        return found[:, 0], residuals, self.trusted(residuals, found[:, :1, None] * images)

    def trusted(self, residuals: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Return weights without the pixels that stand out, among the stars, at their place.

        Neighbours only add light, so the low residuals alone tell what is typical.
        Repeated fits then settle on the pixels that no neighbour touches.
        """
        normalized = residuals * np.sqrt(self.weights)
        typical = np.maximum(np.abs(np.sort(normalized, axis=0)[len(normalized) // 6]), 1)
        squares = normalized**2 / (
            (OUTLYING * typical) ** 2 + self.weights * (LATITUDE * light) ** 2
        )
        return self.weights / (1 + squares**2)


def measure_psf(frame: Frame, stars: Stars) -> MeasuredPSF | None:
    """Return the frame's PSF, or None if it has no usable star."""
    chosen = psf_stars(frame, stars)
    if len(chosen) == 0:
        return None
    psf = replace(gaussian_psf(stars.fwhm, frame.data.shape), n_stars=len(chosen))
    best = chosen[:PROFILE_STARS]
    psf = replace(
        psf, profile=_fit_profile(_Stamps(frame, stars.x[best], stars.y[best], psf.radius), psf)
    )
    if len(chosen) < FEWEST_STARS:
        return psf

    stamps = _Stamps(frame, stars.x[chosen], stars.y[chosen], psf.radius)
    degree = max(
        d for d in range(3) if d == 0 or len(chosen) >= STARS_PER_TERM * _polynomial.n_terms(d)
    )
    weights = stamps.weights
    for step in range(ROUNDS):
        for _ in range(REFITS):
            images = psf.stamps(stamps.x, stamps.y, *stamps.offsets)
            flux, residuals, weights = stamps.refit(images, weights)
        psf = replace(
            psf,
            table=_table(psf, stamps, flux, residuals, weights, degree if step else 0),
        )
    return psf


def psf_stars(frame: Frame, stars: Stars) -> np.ndarray:
    """Return the indices of bright, whole, star-like stars, brightest first."""
    if len(stars) == 0:
        return np.empty(0, int)
    core = max(2, round(stars.fwhm))
    x, y = stars.positions.T
    usable = mapping.inside(stars.positions, frame.data.shape, core)
    chosen = np.flatnonzero(usable & ~cutouts(frame.mask, x, y, core).any(axis=(1, 2)))
    if len(chosen) == 0:
        return chosen
    significance = stars.significance[chosen]
    chosen = chosen[significance >= min(GOOD_STAR, significance[0] / 2)]
    x, y = x[chosen], y[chosen]
    sizes = _sizes(frame, x, y, stars.fwhm)
    plausible = sizes > np.median(sizes) / 2
    if not plausible.any():
        return chosen[:MOST_STARS]
    chosen, sizes, points = (
        chosen[plausible],
        sizes[plausible],
        np.column_stack([x, y])[plausible],
    )
    if len(sizes) >= COMPARED:
        sizes /= _trend(sizes, points, frame.data.shape)
    # Blends and galaxies are only ever wider than a star, so the narrowest nearby set the mark.
    nearby = KDTree(points).query(points, range(1, min(COMPARED, len(points)) + 1))[1]
    errors = 1 + SIZE_ERROR / stars.significance[chosen]
    mark = np.sort((sizes * errors)[nearby])[:, int(len(points) >= COMPARED)]
    return chosen[sizes <= mark * errors * (1 + WIDER)][:MOST_STARS]


def _trend(sizes: np.ndarray, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the plane that the sizes follow, by least absolute deviations."""
    terms = _polynomial.terms(points[:, 0], points[:, 1], shape, 1).T
    logs, roots = np.log(sizes), np.ones(len(sizes))
    for _ in range(8):
        plane = terms @ np.linalg.lstsq(terms * roots[:, None], logs * roots)[0]
        roots = np.maximum(np.abs(logs - plane), 0.01) ** -0.5
    return np.exp(plane)


def _sizes(frame: Frame, x: np.ndarray, y: np.ndarray, fwhm: float) -> np.ndarray:
    """Return each star's variance along its long axis, under a Gaussian window."""
    sigma, radius = max(fwhm, 2.5) / FWHM_PER_SIGMA, 2 * max(2, round(fwhm))
    stamps = cutouts(frame.data, x, y, radius).astype(float)
    stamps -= np.quantile(stamps, 0.15, axis=(1, 2), keepdims=True)
    dx, dy = (
        np.arange(-radius, radius + 1) - (axis - np.rint(axis))[:, None] for axis in (x, y)
    )
    dx, dy = dx[:, None], dy[..., None]
    light = stamps * np.exp(-(dx**2 + dy**2) / (2 * sigma**2))
    total, xx, yy, xy = ((light * f).sum(axis=(1, 2)) for f in (1, dx**2, dy**2, dx * dy))
    return ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)) / np.where(total > 0, total, np.inf)


def _fit_profile(stamps: _Stamps, start: MeasuredPSF) -> np.ndarray:
    profile, weights = start.profile + np.array([0, 0, 0, 0.1]), stamps.weights

    def misfit(trial: np.ndarray) -> np.ndarray:
        return (
            stamps.fit(_moffat(trial, *stamps.offsets), weights)[1] * np.sqrt(weights)
        ).ravel()

    widest = np.log(start.radius)
    bounds = [-1.5, -1.5, -5, 1e-4], [widest, widest, 5, 0.55]
    for _ in range(ROUNDS):
        for _ in range(REFITS):
            weights = stamps.refit(_moffat(profile, *stamps.offsets), weights)[2]
        profile = optimize.least_squares(
            misfit, profile.clip(*bounds), bounds=bounds, max_nfev=5, ftol=1e-3
        ).x
    return profile


def _table(
    psf: MeasuredPSF,
    stamps: _Stamps,
    flux: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    degree: int,
) -> np.ndarray:
    """Fit a polynomial, at each node, to what the stars leave of the profile."""
    nodes = np.arange(-psf.radius, psf.radius + 1)
    across, down = (lanczos(offsets[..., None] - nodes) for offsets in stamps.offsets)
    trust = weights / np.where(stamps.weights > 0, stamps.weights, np.inf)
    flux = flux.clip(0)[:, None, None]
    # Outliers are damped before the shift, which would spread them.
    values = down.mT @ (residuals * np.sqrt(trust) / np.where(flux > 0, flux, np.inf)) @ across
    if len(psf.table):
        values += _polynomial.evaluate(psf.table, stamps.x, stamps.y, psf.shape)
    weights = (down.mT**2 @ weights @ across**2) * flux**2

    terms = _polynomial.terms(stamps.x, stamps.y, psf.shape, degree)
    normal = np.einsum("as,bs,sij->ijab", terms, terms, weights, optimize=True)
    inverse = np.linalg.pinv(normal, hermitian=True)
    table = np.einsum("ijab,bij->aij", inverse, np.tensordot(terms, weights * values, 1))
    misses = weights * (values - np.tensordot(terms.T, table, 1)) ** 2
    scatter = np.maximum(misses.sum(axis=0) / max(len(flux) - len(terms), 1), 1)
    variance = np.einsum("ijaa->aij", inverse) * scatter

    rings = np.rint(np.hypot(nodes, nodes[:, None])).astype(int)
    # Neighbours and galaxies move many pixels together. So the error of a ring's mean
    # comes from how the stars disagree about it, relative to their rims.
    members = (rings.ravel()[:, None] == np.arange(rings.max() + 1)).astype(float)
    errors = (weights * (values - np.tensordot(terms.T, table, 1))).reshape(
        len(flux), -1
    ) @ members
    totals = weights.sum(axis=0).ravel() @ members
    errors = errors / totals.clip(np.finfo(float).tiny)
    errors -= errors[:, psf.radius - 1 : psf.radius + 1].mean(axis=1, keepdims=True)
    relative = variance.mean(axis=(1, 2)) / variance[0].mean()
    ring_variances = np.outer(relative, (errors**2).sum(axis=0))
    return np.array(
        [_denoised(*term, rings) for term in zip(table, variance, ring_variances, strict=True)]
    )


def _denoised(
    image: np.ndarray, variance: np.ndarray, ring_variance: np.ndarray, rings: np.ndarray
) -> np.ndarray:
    """Keep each ring's mean, and its pattern about that, as far as they exceed the noise."""
    radius = len(image) // 2

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings.ravel(), values.ravel()) / np.bincount(rings.ravel())

    def kept(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (1 - 1.5 * noise / np.maximum(power, np.finfo(float).tiny)).clip(0)

    # Each star has a constant of its own, so the table's is set by its rim.
    image = image - image[rings >= radius - 1].mean()
    level, noise = mean(image), mean(variance)
    pattern = image - level[rings]
    pattern *= kept(mean(pattern**2), noise)[rings]
    # Faint wings are lost in any one pixel, but hold several per cent of the flux.
    pooled = (ndimage.uniform_filter1d(v, 3) for v in (level**2, RING_CAUTION * ring_variance))
    return (pattern + (level * kept(*pooled))[rings]) * (rings < radius)
