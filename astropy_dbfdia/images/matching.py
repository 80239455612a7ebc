"""Test a guessed mapping against the stars of two frames, and refine it."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .. import _polynomial
from . import mapping
from .stars import MOST_CENTROIDS, Stars

# A match is accepted if this part of the bright stars in the overlap agree, and if
# unrelated fields would agree so well less often than this.
LEAST_MATCHED = 0.4
FALSE_ALARM = 1e-4
# What each further pair of coefficients must gain in χ².
COST_PER_TERM = 16.0
# The stars needed for each pair of coefficients.
STARS_PER_TERM = 1.5


@dataclass(frozen=True)
class Match:
    """A mapping that the stars bear out; ``rms`` is in reference pixels."""

    coefficients: np.ndarray
    n_stars: int
    rms: float


class Matcher:
    """The stars of a target and a reference, and the shapes of the two frames."""

    def __init__(
        self,
        target: Stars,
        reference: Stars,
        target_shape: tuple[int, ...],
        reference_shape: tuple[int, ...],
    ) -> None:
        self.target, self.reference = target, reference
        self.shape, self.reference_shape = target_shape, reference_shape
        # A frame much larger than the other has few of its brightest stars in the overlap.
        ratio = np.prod(reference_shape) / np.prod(target_shape)
        self._breadths = max(1.0, 1 / ratio), max(1.0, ratio)
        self._from, self._to = (
            np.column_stack([stars.x, stars.y])[: int(MOST_CENTROIDS * breadth)]
            for stars, breadth in zip((target, reference), self._breadths, strict=True)
        )
        self._tree = KDTree(self._to)

    def _tolerance(self, coefficients: np.ndarray) -> float:
        zoom = np.sqrt(mapping.pixel_area(coefficients, self.shape))
        return float(
            max(1.5, 1.5 * zoom, 0.4 * self.target.fwhm * zoom, 0.4 * self.reference.fwhm)
        )

    def shifted(self, guess: np.ndarray, n_stars: int) -> np.ndarray:
        """Return the guess moved by the offset that most pairs of bright stars share."""
        ours, theirs = (
            int(n_stars * b / np.sqrt(min(max(self._breadths), 9))) for b in self._breadths
        )
        mapped = mapping.apply(guess, self._from[:ours], self.shape)
        offsets = (self._to[:theirs, None] - mapped).reshape(-1, 2)
        pairs = KDTree(offsets).query_pairs(self._tolerance(guess), output_type="ndarray")
        votes = np.bincount(pairs.ravel(), minlength=len(offsets))
        return np.vstack([guess[0] + offsets[votes.argmax()], guess[1:]])

    def confirm(self, guess: np.ndarray, n_free: int) -> Match | None:
        """Refine a guess, or return None if the stars do not bear it out.

        ``n_free`` is the number of stars that were used to make the guess, and so
        match whether it is right or not.
        """
        tolerance, coefficients, count = self._tolerance(guess), guess, 0
        for _ in range(8):
            ours, theirs = self._pairs(coefficients, tolerance)
            if len(ours) <= n_free:
                return None
            if len(ours) <= count:
                break
            count = len(ours)
            coefficients, rms = self._fit(guess, ours, theirs)
        if not self._convincing(coefficients, tolerance, n_free):
            return None
        return Match(coefficients, count, rms)

    def _pairs(
        self, coefficients: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        mapped = mapping.apply(coefficients, self._from, self.shape)
        distance, nearest = self._tree.query(mapped, distance_upper_bound=tolerance)
        ours = np.flatnonzero(np.isfinite(distance))
        theirs, first = np.unique(nearest[ours], return_index=True)
        return ours[first], theirs

    def _convincing(self, coefficients: np.ndarray, tolerance: float, n_free: int) -> bool:
        mapped = mapping.apply(coefficients, self._from, self.shape)
        back = mapping.invert(coefficients, self._to, self.shape)
        ours = mapped[mapping.inside(mapped, self.reference_shape)]
        theirs = self._to[mapping.inside(back, self.shape)]
        few, many = sorted([ours, theirs], key=len)
        if len(few) == 0:
            return False
        # The faintest of the shorter list may be noise, and the order of brightness
        # may differ, so its brighter stars are sought among more of the other's.
        few = few[: max(5, min(60, len(few) // 2))]
        many = many[: 3 * len(few) + 10]
        matched = int(
            np.isfinite(KDTree(many).query(few, distance_upper_bound=tolerance)[0]).sum()
        )
        if matched <= n_free or matched < LEAST_MATCHED * len(few):
            return False
        grid = mapping.lattice(self.reference_shape, 24)
        shared = mapping.inside(
            mapping.invert(coefficients, grid, self.shape), self.shape
        ).mean()
        area = max(shared, 1 / len(grid)) * np.prod(self.reference_shape)
        chance = -np.expm1(-len(many) * np.pi * tolerance**2 / area)
        n_guesses = min(len(self._from) * len(self._to), area / tolerance**2) ** min(n_free, 2)
        by_chance = special.bdtrc(matched - n_free - 1, len(few) - n_free, chance)
        return bool(n_guesses * by_chance < FALSE_ALARM * (1 if n_free else 100))

    def _fit(
        self, guess: np.ndarray, ours: np.ndarray, theirs: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Add to the guess the simplest polynomial that the matched stars call for."""
        points = self._from[ours]
        offsets = self._to[theirs] - mapping.apply(guess, points, self.shape)
        clean = self.target.clean[ours] & self.reference.clean[theirs]
        errors = np.hypot(
            0.6 * self.target.fwhm / self.target.significance[ours],
            0.6 * self.reference.fwhm / self.reference.significance[theirs],
        )
        # Blends and the pixel grid limit even the brightest star's centroid.
        errors = np.hypot(
            errors, np.where(clean & (np.maximum(ours, theirs) < MOST_CENTROIDS), 0.03, 0.4)
        )

        fits = []
        for degree in range(4):
            count = _polynomial.n_terms(degree)
            if degree and len(points) < STARS_PER_TERM * count * degree**2:
                break
            terms = _polynomial.terms(points[:, 0], points[:, 1], self.shape, degree).T
            fits.append(_robust_fit(terms, offsets, errors))
        # Judge by the scatter about the richest fit, and cap each outlier's say.
        scale = max(1.0, float(np.median(fits[-1][1] / errors)) / 1.177)
        costs = [
            np.minimum((misses / (scale * errors)) ** 2, 25).sum() + COST_PER_TERM * len(found)
            for found, misses in fits
        ]
        found, misses = fits[int(np.argmin(costs))]
        coefficients = np.zeros((max(len(guess), len(found)), 2))
        coefficients[: len(guess)] += guess
        coefficients[: len(found)] += found
        # The median length of a two-dimensional normal error is 1.177σ.
        return coefficients, float(np.median(misses[errors <= np.median(errors)])) / 1.177


def _robust_fit(
    terms: np.ndarray, offsets: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, and the distance by which each star misses."""
    weights = 1 / errors
    for _ in range(4):
        found = np.linalg.lstsq(terms * weights[:, None], offsets * weights[:, None])[0]
        misses = np.hypot(*(offsets - terms @ found).T)
        scale = max(1.0, float(np.median(misses / errors)) / 1.177)
        weights = 1 / np.hypot(errors, misses**2 / (9 * scale**2 * errors))
    return found, misses
