"""Calibrate each frame's fluxes and errors on the stars that are constant.

Two things are learnt for a frame. One is the small error of its photometric scale,
which moves every star by the same part of its flux, or by a part that varies smoothly.
The other is how much its stars scatter: σ² = (factor × σ_photon)² + (floor × light)².
The stars' mean levels depend on both, so the two steps alternate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _polynomial
from .matrix import Matrix
from .star_list import StarList
from .statistics import masked_median
from .subtracting import Measured

ROUNDS = 2
# The values that are tried for the factor and the floor, and the floor to start with.
FACTORS, FLOORS = np.geomspace(0.3, 10, 48), np.geomspace(5e-5, 0.05, 20)
FIRST_FLOOR = 0.003
# A guessed gain can overstate the stars' noise. The firm part of an error, such as the
# sky's, is never multiplied by less than this.
FIRMEST = 0.9
# A frame's factor and floor are expected within these logarithms of the whole run's,
# which settles them in a field of few stars.
FACTOR_SPREAD, FLOOR_SPREAD = 0.12, 0.4
# This part of the points may be outliers, with this many times the scatter.
OUTLIERS, OUTLIER_WIDTH = 0.02, 5.0
# The scatter is measured on this many of the brightest stars, and as many of the rest.
N_BRIGHT = 200
# A star whose reduced χ² exceeds this, beyond chance, is not constant.
VARIABLE = 2.5
# The scale is expected to be right to this part, and to vary by less than the second.
SCALE_PRIOR, VARIATION_PRIOR = 0.02, 0.005
# The scale may vary to this degree, given this many good stars for each term.
HIGHEST_DEGREE, STARS_PER_TERM, GOOD_STAR = 3, 12, 50.0


@dataclass(frozen=True)
class Calibration:
    """Each frame's ``factor`` and ``floor``, and its scale's ``offset`` at the centre."""

    factor: np.ndarray
    floor: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class _Levels:
    """Each star's mean, the total weight in that, and its reduced χ² about it."""

    mean: np.ndarray
    weight: np.ndarray
    chi2: np.ndarray
    constant: np.ndarray


@dataclass(frozen=True)
class _Corrected:
    """A frame's fluxes without its error of scale, and the variance that this adds."""

    flux: np.ndarray
    added: np.ndarray
    offset: float


def calibrate(
    load: Callable[[int], Measured], stars: StarList, shape: tuple[int, ...], matrix: Matrix
) -> Calibration:
    """Fill the matrix with calibrated points; ``load`` gives a frame's measurements."""
    frames = range(matrix.n_frames)
    factor, floor = np.ones(len(frames)), np.full(len(frames), FIRST_FLOOR)
    offset = np.zeros(len(frames))
    terms = _polynomial.terms(stars.points[:, 0], stars.points[:, 1], shape, HIGHEST_DEGREE).T

    def errors(frame: int, measured: Measured) -> np.ndarray:
        flux, error, _, light, firm = measured.values.astype(float)
        scaled = error * np.sqrt(_scaled(factor[frame], firm / error))
        return np.hypot(scaled, floor[frame] * _lit(light, flux))

    for frame in frames:
        measured = load(frame)
        matrix.write(frame, measured.values[0], errors(frame, measured), measured.flags)
    for round_ in range(ROUNDS if len(frames) > 1 else 0):
        levels = _levels(matrix, stars, first=round_ == 0)
        surfaces = []
        for frame in frames:
            measured = load(frame)
            error = errors(frame, measured)
            corrected = _corrected(measured, error, levels, terms)
            surfaces.append(_likelihood(measured, corrected, error, levels))
        factor[:], floor[:] = _most_likely(np.array(surfaces))
        for frame in frames:
            measured = load(frame)
            error = errors(frame, measured)
            corrected = _corrected(measured, error, levels, terms)
            matrix.write(
                frame, corrected.flux, np.sqrt(error**2 + corrected.added), measured.flags
            )
            offset[frame] = corrected.offset
    return Calibration(factor, floor, offset)


def _scaled(factor: float | np.ndarray, firm: np.ndarray) -> np.ndarray:
    """Return what a factor makes of a unit variance, whose firm part has a given error."""
    return factor**2 * (1 - firm**2) + (np.maximum(factor, FIRMEST) * firm) ** 2


def _lit(light: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the light on which flat-field errors act, the change included."""
    return np.abs(light + change)


def _levels(matrix: Matrix, stars: StarList, *, first: bool) -> _Levels:
    mean, weight, chi2, count = np.zeros((4, matrix.n_stars))
    for block in matrix.blocks():
        flux, error, flags = matrix.read(block)
        good = flags == 0
        flux, error = np.where(good, flux, 0), np.where(good, error, np.inf)
        centre = np.nan_to_num(masked_median(flux, good))
        for _ in range(3):
            weights = error**-2.0 / (1 + ((flux - centre[:, None]) / (4 * error)) ** 4)
            weight[block] = weights.sum(axis=1).clip(np.finfo(float).tiny)
            centre = (weights * flux).sum(axis=1) / weight[block]
        squares = np.minimum(((flux - centre[:, None]) / error) ** 2, 100)
        mean[block], count[block] = centre, good.sum(axis=1)
        chi2[block] = squares.sum(axis=1) / np.maximum(count[block] - 1, 1)
    constant = (stars.origin == "reference") & (count > 1)
    if not first:
        constant &= chi2 < VARIABLE + 4 * np.sqrt(2 / np.maximum(count - 1, 1))
    return _Levels(mean, weight, chi2, constant)


def _corrected(
    measured: Measured, error: np.ndarray, levels: _Levels, terms: np.ndarray
) -> _Corrected:
    """Fit the error of scale. Each star is corrected by the fit to the others alone."""
    flux, _, steady, *_ = measured.values.astype(float)
    used = levels.constant & (measured.flags == 0)
    basis = terms * np.nan_to_num((steady + levels.mean) / error)[:, None]
    misses = np.where(used, (flux - levels.mean) / error, 0)
    start = used / np.maximum(levels.chi2, 1)
    n_good = np.count_nonzero(basis[used, 0] > GOOD_STAR)

    best = None
    for degree in range(HIGHEST_DEGREE + 1):
        size = _polynomial.n_terms(degree)
        if degree and n_good < STARS_PER_TERM * size:
            break
        rows, weights = basis[:, :size], start
        prior = np.diag(np.append(SCALE_PRIOR, np.full(size - 1, VARIATION_PRIOR)) ** -2.0)
        for _ in range(4):
            fitted = weights
            covariance = np.linalg.inv((rows.T * fitted) @ rows + prior)
            found = covariance @ (rows.T @ (fitted * misses))
            squares = start * (misses - rows @ found) ** 2
            weights = start / (1 + (squares / 12) ** 2)
        cost = np.minimum(squares, 16).sum() + size * np.log(n_good + 2)
        if best is None or cost < best[0]:
            best = cost, rows, fitted, covariance, found
    assert best is not None
    _, rows, weights, covariance, found = best
    variance = np.vecdot(rows @ covariance, rows)
    leverage = np.minimum(weights * variance, 1 - 1e-9)
    shift = (rows @ found - leverage * misses) / (1 - leverage)
    return _Corrected(
        flux - shift * error, variance / (1 - leverage) * error**2, float(found[0])
    )


def _likelihood(
    measured: Measured, corrected: _Corrected, error: np.ndarray, levels: _Levels
) -> np.ndarray:
    """Return the log-likelihood of a frame's residuals at each factor and floor."""
    used = np.flatnonzero(levels.constant & (measured.flags == 0))
    used = np.append(used[:N_BRIGHT], used[N_BRIGHT :: max(1, len(used) // N_BRIGHT)])
    flux, photons, _, light, firm = measured.values[:, used].astype(float)
    # A point is part of its star's mean, so it lies nearer to that than to the truth.
    freedom = (1 - 1 / (error[used] ** 2 * levels.weight[used])).clip(0.2)
    squares = ((corrected.flux - levels.mean)[used] / photons) ** 2 / freedom
    variance = FLOORS[:, None] ** 2 * (_lit(light, flux) / photons) ** 2
    variance += corrected.added[used] / photons**2
    scaled = _scaled(FACTORS[:, None, None], firm / photons)
    variance = variance.astype(np.float32) + scaled.astype(np.float32)
    half = np.minimum(squares.astype(np.float32) / (2 * variance), 1000)
    density = (1 - OUTLIERS) * np.exp(-np.minimum(half, 60))
    density += OUTLIERS / OUTLIER_WIDTH * np.exp(-half / OUTLIER_WIDTH**2)
    return np.log(density / np.sqrt(variance)).sum(axis=2, dtype=float)


def _most_likely(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's factor and floor, drawn towards those of the typical frame."""
    logs = np.log(FACTORS)[:, None], np.log(FLOORS)

    def means(surface: np.ndarray, centres: list[float], spreads: tuple[float, float]) -> list:
        for log, centre, spread in zip(logs, centres, spreads, strict=True):
            # The prior has wide tails, so that a frame that is plainly worse can be.
            surface = surface - 2.5 * np.log1p(((log - centre) / spread) ** 2 / 4)
        weights = np.exp(surface - surface.max(axis=(-2, -1), keepdims=True))
        return [(weights * log).sum(axis=(-2, -1)) / weights.sum(axis=(-2, -1)) for log in logs]

    centres = means(surfaces.sum(axis=0), [0.0, np.log(FIRST_FLOOR / 3)], (0.3, 1.5))
    factor, floor = means(surfaces, centres, (FACTOR_SPREAD, FLOOR_SPREAD))
    return np.exp(factor), np.exp(floor)
