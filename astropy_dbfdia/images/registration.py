"""Find the mapping between two frames: by WCS, by a shift, or by star patterns."""

import warnings
from collections.abc import Iterator

import numpy as np
from astropy.wcs import WCS

from .. import _polynomial
from .._errors import DIAError
from . import mapping
from .mapping import Registration
from .matching import Matcher
from .patterns import similarities

# The least part of the smaller frame that the two must share.
LEAST_OVERLAP = 0.05
# A frame with fewer stars than this cannot prove that it shows another field.
FEWEST_STARS = 4
# The kernel takes up what whole-pixel moves leave, if that varies by less than this.
KERNEL_SLACK = 0.5
# A polynomial stands for the WCS when it is this close to it, in pixels.
WCS_ACCURACY = 0.01
# How many of the brightest stars are compared: first a few, then more.
SHORT_LIST, LONG_LIST = 50, 200


def unaligned(shape: tuple[int, ...]) -> Registration:
    """Return the registration of frames that are taken to share a grid."""
    identity = mapping.affine(np.eye(2), (0, 0), shape)
    return Registration(
        method="none", _coefficients=identity, _shape=shape, _reference_shape=shape
    )


def register(
    matcher: Matcher, names: tuple[str, str], wcs: tuple[WCS | None, WCS | None]
) -> Registration:
    """Return the first mapping that the stars confirm.

    ``names`` and ``wcs`` are of the target and the reference.
    """
    shape = matcher.shape
    from_wcs = _wcs_mapping(*wcs, shape)
    found = next(
        (
            (method, match.coefficients, match.n_stars, match.rms)
            for method, guess, n_free in _guesses(matcher, from_wcs)
            if (match := matcher.confirm(guess, n_free))
        ),
        None,
    )
    if found is None:
        if from_wcs is not None:
            _check_overlap(from_wcs, matcher, names, " according to their WCS")
        if min(len(matcher.target), len(matcher.reference)) >= FEWEST_STARS:
            raise DIAError(
                f"no pattern of stars is shared by {names[0]} ({len(matcher.target)} stars) "
                f"and {names[1]} ({len(matcher.reference)} stars); check that both show the "
                "same field, with some overlap"
            )
        found = "unchecked", _best_guess(matcher, from_wcs), 0, 0.0
    method, coefficients, n_stars, rms = found
    _check_overlap(coefficients, matcher, names, "")
    zoom = np.sqrt(mapping.pixel_area(coefficients, shape))
    return Registration(
        method=method,
        n_stars=n_stars,
        rms=float(rms / zoom),
        resampled=whole_pixel_move(coefficients, shape) is None,
        _coefficients=coefficients,
        _shape=shape,
        _reference_shape=matcher.reference_shape,
    )


def leftover_shift(matcher: Matcher, names: tuple[str, str], limit: float) -> float:
    """Return the shift between frames that are not to be aligned, if a kernel can span it."""
    lists = matcher.target, matcher.reference
    if min(len(stars) for stars in lists) == 0:
        return 0.0
    identity = mapping.affine(np.eye(2), (0, 0), matcher.shape)
    match = matcher.confirm(identity, 0)
    for n_stars in (SHORT_LIST, LONG_LIST):
        match = match or matcher.confirm(matcher.shifted(identity, n_stars), 1)
    remedy = "or let protocol 'robust' align them"
    if match is None:
        if min(np.count_nonzero(stars.significance > 10) for stars in lists) < 2 * FEWEST_STARS:
            return 0.0
        raise DIAError(
            f"the stars of {names[0]} and {names[1]} do not line up; "
            f"check that both show the same field, {remedy}"
        )
    shift = float(np.abs(match.coefficients[0] - identity[0]).max())
    if shift > limit + 0.5:
        raise DIAError(
            f"{names[0]} and {names[1]} are offset by {shift:.1f} pixels, more than the "
            f"kernel's radius of {limit:g}; shift one of them, raise kernel_radius, {remedy}"
        )
    return shift


def whole_pixel_move(
    coefficients: np.ndarray, shape: tuple[int, ...], slack: float = KERNEL_SLACK
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the integer matrix and offset that come near enough to a mapping, if any."""
    matrix = np.rint(mapping.jacobian(coefficients, shape)).astype(int)
    if not np.array_equal(matrix @ matrix.T, np.eye(2)):
        return None
    points = mapping.lattice(shape, 7)
    offsets = mapping.apply(coefficients, points, shape) - points @ matrix.T
    offset = offsets.mean(axis=0)
    if np.hypot(*(offsets - offset).T).max() > slack:
        return None
    return matrix, np.rint(offset).astype(int)


def _guesses(
    matcher: Matcher, from_wcs: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Yield a method, a mapping and the number of stars used up, cheapest first."""
    identity = mapping.affine(np.eye(2), (0, 0), matcher.shape)
    turned = mapping.affine(-np.eye(2), (0, 0), matcher.shape)
    starts = [("shift", identity), ("flip", turned)]
    if from_wcs is not None:
        starts.insert(0, ("wcs", from_wcs))
    for method, start in starts[:-1]:
        yield method, start, 0
    for n_stars in (SHORT_LIST, LONG_LIST):
        for method, start in starts:
            yield method, matcher.shifted(start, n_stars), 1
        if n_stars == SHORT_LIST:
            lists = matcher.target.positions, matcher.reference.positions
            for matrix, offset in similarities(*lists, max(2.0, matcher.reference.fwhm / 2)):
                yield "pattern", mapping.affine(matrix, offset, matcher.shape), 2


def _best_guess(matcher: Matcher, from_wcs: np.ndarray | None) -> np.ndarray:
    """With too few stars to check: the WCS, or else brightest star on brightest star."""
    if from_wcs is not None:
        return from_wcs
    identity = mapping.affine(np.eye(2), (0, 0), matcher.shape)
    return matcher.shifted(identity, FEWEST_STARS)


def _wcs_mapping(
    target: WCS | None, reference: WCS | None, shape: tuple[int, ...]
) -> np.ndarray | None:
    """Return the polynomial that follows the two WCS, or None if they are of no use."""
    if not all(isinstance(wcs, WCS) and wcs.has_celestial for wcs in (target, reference)):
        return None
    assert target is not None and reference is not None
    points = mapping.lattice(shape, 12)
    try:
        with warnings.catch_warnings(action="ignore"):
            sky = target.celestial.pixel_to_world(points[:, 0], points[:, 1])
            mapped = np.column_stack(reference.celestial.world_to_pixel(sky))
    except (ValueError, TypeError):
        return None
    if not np.isfinite(mapped).all():
        return None
    for degree in range(1, 6):
        terms = _polynomial.terms(points[:, 0], points[:, 1], shape, degree).T
        coefficients = np.linalg.lstsq(terms, mapped)[0]
        if np.abs(terms @ coefficients - mapped).max() < WCS_ACCURACY:
            break
    area = mapping.pixel_area(coefficients, shape)
    return coefficients if 0.05**2 < area < 20**2 else None


def _check_overlap(
    coefficients: np.ndarray, matcher: Matcher, names: tuple[str, str], basis: str
) -> None:
    shape, other = matcher.shape, matcher.reference_shape
    forward = mapping.apply(coefficients, mapping.lattice(shape, 40), shape)
    backward = mapping.invert(coefficients, mapping.lattice(other, 40), shape)
    overlap = max(mapping.inside(forward, other).mean(), mapping.inside(backward, shape).mean())
    if overlap < LEAST_OVERLAP:
        raise DIAError(
            f"{names[0]} overlaps {names[1]} by {overlap:.0%}{basis} (at least "
            f"{LEAST_OVERLAP:.0%} is needed); check that both show the same field"
        )
