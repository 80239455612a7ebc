"""Find a frame's stars, and the shape that they share."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .frame import Frame
from .sky import CELL

FWHM_PER_SIGMA = 2.3548
# Peaks are found at this many σ in the smoothed frame.
THRESHOLD = 5.0
# Only the brightest are kept, and fewer still have their positions refined.
MOST_STARS = 3000
MOST_CENTROIDS = 300
# A peak whose two neighbours along an axis sum to less than this part of it is
# sharper than a star of FWHM 1 pixel, for which the part is 0.31.
SHARPEST = 0.2
# A satellite's trail is still bright at these distances along it.
TRAIL_STEPS = (-22, -13, 13, 22)
# The stars' mean profile is stacked from this many of them, out to this radius.
N_STACKED = 31
STACK_RADIUS = 24


@dataclass(frozen=True)
class Stars:
    """Stars, brightest first. ``clean`` ones have no masked pixel at their peak."""

    x: np.ndarray
    y: np.ndarray
    significance: np.ndarray
    clean: np.ndarray
    fwhm: float

    def __len__(self) -> int:
        return len(self.x)

    @property
    def positions(self) -> np.ndarray:
        """The (x, y) of those with refined positions, one to a row."""
        return np.column_stack([self.x, self.y])[:MOST_CENTROIDS]


def cutouts(
    data: np.ndarray, x: np.ndarray, y: np.ndarray, radius: int, *, outside: bool = False
) -> np.ndarray:
    """Return the squares round the nearest pixels.

    Beyond the frame its edge repeats; with ``outside``, a mask is true there instead.
    """
    offsets = np.arange(-radius, radius + 1)
    wanted = [np.rint(axis).astype(int)[:, None] + offsets for axis in (y, x)]
    rows, columns = (axis.clip(0, n - 1) for axis, n in zip(wanted, data.shape, strict=True))
    if data.flags.c_contiguous:
        squares = data.take(rows[:, :, None] * data.shape[1] + columns[:, None, :])
    else:
        squares = data[rows[:, :, None], columns[:, None, :]]
    if outside:
        squares |= (rows != wanted[0])[:, :, None] | (columns != wanted[1])[:, None, :]
    return squares


def _local_sky(frame: Frame, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return cutouts(frame.mesh, x // CELL, y // CELL, 0)


def find_stars(frame: Frame) -> Stars:
    """Find the stars, whatever their shape, leaving out cosmic rays and trails."""
    x, y, height = _peaks(frame)
    box = cutouts(frame.data, x, y, 2).reshape(len(x), 25)
    dy, dx = np.divmod(box.argmax(axis=1), 5)
    x, y = (
        (x + dx - 2).clip(0, frame.data.shape[1] - 1),
        (y + dy - 2).clip(0, len(frame.data) - 1),
    )
    core = cutouts(frame.data, x, y, 1) - _local_sky(frame, x, y)
    flanks = np.minimum(core[:, 1, 0] + core[:, 1, 2], core[:, 0, 1] + core[:, 2, 1])
    sharp = flanks + 3 * frame.sigma < SHARPEST * core[:, 1, 1]
    spurious = sharp | _on_trails(frame, x, y, core[:, 1, 1])
    if not spurious.all():
        x, y, height = x[~spurious], y[~spurious], height[~spurious]
    clean = cutouts(frame.mask, x, y, 1).sum(axis=(1, 2)) == 0
    if len(x) == 0:
        return Stars(x, y, height, clean, np.nan)

    best = _brightest(clean, height)
    fwhm = _half_maximum_width(frame, x[best], y[best])
    x, y = x.astype(float), y.astype(float)
    top = slice(MOST_CENTROIDS)
    x[top], y[top] = _centroids(frame, x[top], y[top], fwhm)
    # A broad or ring-shaped star has several peaks, which converge on one centre.
    pairs = KDTree(np.column_stack([x, y])).query_pairs(
        max(2, 0.7 * fwhm), output_type="ndarray"
    )
    single = np.ones(len(x), bool)
    single[pairs.max(axis=1)] = False
    return Stars(x[single], y[single], height[single], clean[single], fwhm)


def _on_trails(frame: Frame, x: np.ndarray, y: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Flag the brighter peaks that lie on a long straight line of similar brightness."""
    flags, top = np.zeros(len(x), bool), slice(2 * MOST_CENTROIDS)
    height, width = frame.data.shape
    angles = np.linspace(0, np.pi, 72, endpoint=False)
    dx, dy = (np.rint(np.outer(TRAIL_STEPS, f(angles))).astype(int) for f in (np.cos, np.sin))
    columns, rows = x[top, None, None] + dx, y[top, None, None] + dy
    along = frame.data.take(rows.clip(0, height - 1) * width + columns.clip(0, width - 1))
    flags[top] = (
        along.min(axis=1).max(axis=1) - _local_sky(frame, x, y)[top, 0, 0] > peak[top] / 2
    )
    return flags


def _brightest(clean: np.ndarray, height: np.ndarray) -> np.ndarray:
    chosen = np.flatnonzero(clean) if clean.any() else np.arange(len(clean))
    chosen = chosen[:N_STACKED]
    return chosen[height[chosen] >= min(3 * THRESHOLD, height[chosen[0]] / 2)]


def _peaks(frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the significant maxima of the frame binned 2 × 2 and smoothed."""
    height, width = (n // 2 * 2 for n in frame.data.shape)
    data = frame.data[:height, :width]
    smooth = data[::2] + data[1::2]
    smooth = smooth[:, ::2] + smooth[:, 1::2]
    for _ in range(2):
        smooth = smooth[1:] + smooth[:-1]
        smooth = smooth[:, 1:] + smooth[:, :-1]
    # The filter's weights sum to 64, and their squares to 144.
    noise = 12 * frame.sigma * np.sqrt(max(1.0, frame.noise.correlation.sum() * 0.8))
    cells = [(2 * np.arange(1, n + 1)) // CELL for n in smooth.shape]
    limit = (64 * frame.mesh + THRESHOLD * noise).astype(smooth.dtype)
    above = smooth > limit.take(cells[1], axis=1).take(cells[0], axis=0)
    above[:1] = above[-1:] = above[:, :1] = above[:, -1:] = False
    index, flat, stride = np.flatnonzero(above), smooth.ravel(), smooth.shape[1]
    for offset in (1, stride, stride - 1, stride + 1):
        value = flat[index]
        index = index[(value >= flat[index + offset]) & (value > flat[index - offset])]
    y, x = np.divmod(index, max(stride, 1))
    significance = (flat[index] - 64 * frame.mesh[cells[0][y], cells[1][x]]) / noise
    order = np.argsort(-significance)[:MOST_STARS]
    return 2 * x[order] + 2, 2 * y[order] + 2, significance[order]


def _half_maximum_width(frame: Frame, x: np.ndarray, y: np.ndarray) -> float:
    """Return the typical diameter of the patch above half of a star's peak."""
    stamps = cutouts(frame.data, x, y, STACK_RADIUS) - _local_sky(frame, x, y)
    peak = stamps[:, STACK_RADIUS, STACK_RADIUS, None, None]
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1] = True
    labels, _ = ndimage.label(stamps >= np.minimum(peak / 2, peak), in_plane)
    patch = labels == labels[:, STACK_RADIUS, STACK_RADIUS, None, None]
    # The longer side too, so that a ring or a trail counts at its full size.
    extent = np.maximum(patch.any(axis=1).sum(axis=1), patch.any(axis=2).sum(axis=1))
    diameter = 2 * np.sqrt(patch.sum(axis=(1, 2)) / np.pi)
    return float(np.median(np.maximum(diameter, 0.85 * extent)))


def _centroids(
    frame: Frame, x: np.ndarray, y: np.ndarray, fwhm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move to the centre of light under a Gaussian window."""
    sigma = max(1.0, 0.5 * fwhm)
    radius = int(np.ceil(3 * sigma)) + 1
    offsets = np.arange(-radius, radius + 1)
    for _ in range(2):
        x0, y0 = np.rint(x), np.rint(y)
        stamps = cutouts(frame.data, x0, y0, radius) - _local_sky(frame, x0, y0)
        for _ in range(6):
            dx, dy = offsets - (x - x0)[:, None], offsets - (y - y0)[:, None]
            wx, wy = np.exp(-0.5 * (dx / sigma) ** 2), np.exp(-0.5 * (dy / sigma) ** 2)
            moments = np.stack([wy, wy * dy], axis=1) @ stamps @ np.stack([wx, wx * dx], axis=2)
            total = np.where(moments[:, 0, 0] > 0, moments[:, 0, 0], np.inf)
            # The window holds the centroid back by about this factor.
            x = x + (1.5 * moments[:, 0, 1] / total).clip(-sigma, sigma)
            y = y + (1.5 * moments[:, 1, 0] / total).clip(-sigma, sigma)
    return x, y


@dataclass(frozen=True)
class Profile:
    """The stars' typical image.

    ``fwhm`` is that of the Gaussian that fits it best, ``reach`` the distance from
    the given positions to its last 3%, and ``flux`` the light of each star used.
    ``flank`` is the height next to the peak, along the narrower axis, as a part of it.
    ``elongation`` is the FWHM along the longer axis as a multiple of ``fwhm``.
    """

    fwhm: float
    reach: float
    flux: np.ndarray
    flank: float
    elongation: float = 1.0


def profile_stars(stars: Stars, usable: np.ndarray) -> np.ndarray:
    """Return the indices of the best stars from which to stack a profile."""
    indices = np.flatnonzero(usable)
    return indices[_brightest(stars.clean[indices], stars.significance[indices])]


def stack_profile(frame: Frame, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Profile:
    """Stack the stars at given positions, each divided by its brightness in ``weights``."""
    stamps = cutouts(frame.data, x, y, STACK_RADIUS) - _local_sky(frame, x, y)
    ordered = np.sort((stamps / weights[:, None, None]).transpose(1, 2, 0))
    stack = ordered[..., (len(x) - 1) // 2 : len(x) // 2 + 1].mean(axis=2)
    stack -= np.median(stack)
    dy, dx = np.mgrid[-STACK_RADIUS : STACK_RADIUS + 1, -STACK_RADIUS : STACK_RADIUS + 1]
    distance = np.hypot(dx, dy)

    # Neighbours only add light, so a low rank shows best how far a star's own extends.
    smooth = ndimage.uniform_filter(ordered[..., len(x) // 3], 3)
    smooth -= np.median(smooth)
    # With few stars their neighbours survive the median, so only the middle counts.
    trusted = distance <= (STACK_RADIUS if len(x) >= 7 else 4)
    peak = smooth[trusted].max()
    lit = smooth > max(0.03 * peak, 6 * float(np.median(np.abs(smooth))))
    labels, _ = ndimage.label(lit)
    lit &= np.isin(labels, labels[trusted & (smooth > 0.15 * peak)])
    reach = float(distance[lit].max(initial=2.0))

    upper = lit & (smooth > peak / 2)
    light = np.where(upper, smooth, 0) if upper.any() else (distance < 2) * 1.0
    x0, y0 = (np.average(axis, weights=light + 1e-300) for axis in (dx, dy))
    squared = (dx - x0) ** 2 + (dy - y0) ** 2
    # Starting from the size of the bright part keeps the window off the neighbours.
    variance = max(float(np.average(squared, weights=light + 1e-300)), 1.0)
    for _ in range(15):
        weighted = np.exp(-squared / (2 * variance)) * stack * (distance <= reach + 2)
        total = weighted.sum()
        if total <= 0:
            break
        variance = float(np.clip((weighted * squared).sum() / total, 0.15, reach**2))
    flux = np.tensordot(stamps, lit if lit.any() else distance < 2, 2)
    fwhm, elongation = (
        FWHM_PER_SIGMA * np.sqrt(variance),
        _elongation(weighted, dx - x0, dy - y0),
    )
    return Profile(float(fwhm), reach, flux, _flank(stack, trusted), elongation)


def _elongation(weighted: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> float:
    """Return `Profile.elongation` of a Gaussian, seen through the round one that fits it."""
    offsets = np.array([dx.ravel(), dy.ravel()])
    least, most = np.linalg.eigvalsh((offsets * weighted.ravel()) @ offsets.T)
    return float(np.sqrt(most / max(least, most / 9))) if most > 0 else 1.0


def _flank(stack: np.ndarray, trusted: np.ndarray) -> float:
    row, column = np.unravel_index(np.argmax(np.where(trusted, stack, -np.inf)), stack.shape)
    core = cutouts(stack, np.array([column]), np.array([row]), 1)[0]
    lower = min(core[1, 0] + core[1, 2], core[0, 1] + core[2, 1])
    return float(lower / (2 * core[1, 1])) if core[1, 1] > 0 else 0.0
