"""Choose the pixels that tell most about the kernel: those round many stars."""

from dataclasses import dataclass

import numpy as np

from ..images import mapping
from ..images.stars import Stars
from .pair import Pair

# More pixels than this, taken by brightness, no longer lower the model's error.
BUDGET = 60_000
# Broad stars get a larger budget, so that there are still this many.
FEWEST_STARS = 100
# Before the rest, each cell of a grid this fine gives its brightest stars.
SPREAD, PER_CELL = 8, 2
# Pixels of plain sky, spread over the frame, that tie the background down.
SKY_PIXELS = 3000


@dataclass(frozen=True)
class Sample:
    """Pixels, each with the index of the nearest star in ``stars``, or -1 for sky."""

    x: np.ndarray
    y: np.ndarray
    owner: np.ndarray
    stars: Stars

    def per_star(self, values: np.ndarray) -> np.ndarray:
        """Sum values over each star's pixels."""
        return np.bincount(self.owner + 1, values, len(self.stars) + 1)[1:]

    def of_stars(self, flags: np.ndarray) -> np.ndarray:
        """Tell which pixels belong to the flagged stars."""
        return np.append(flags, False)[self.owner]


def choose_sample(pair: Pair) -> Sample:
    """Return discs round the brightest stars of every part of the frame."""
    stars, shape = pair.stars, pair.fixed.data.shape
    chosen = np.flatnonzero(mapping.inside(np.column_stack([stars.x, stars.y]), shape))
    # A brighter star's wings stay above the noise for longer.
    growth = 0.25 * np.log10(stars.significance[chosen].clip(10) / 10)
    radii = (pair.reach + 1) * (1 + growth)

    cell = (stars.y[chosen] * SPREAD // shape[0]) * SPREAD + stars.x[chosen] * SPREAD // shape[
        1
    ]
    by_cell = np.argsort(cell, kind="stable")
    rank = np.empty(len(cell), int)
    rank[by_cell] = np.arange(len(cell)) - np.searchsorted(cell[by_cell], cell[by_cell])
    order = np.argsort(rank >= PER_CELL, kind="stable")
    # A saturated star has lost its core, and counts for half.
    cost = np.cumsum(np.pi * radii[order] ** 2 * np.where(stars.clean[chosen][order], 1, 0.5))
    order = np.sort(order[: max(np.searchsorted(cost, BUDGET), FEWEST_STARS)])
    chosen, radii = chosen[order], radii[order]
    stars = Stars(
        stars.x[chosen],
        stars.y[chosen],
        stars.significance[chosen],
        stars.clean[chosen],
        stars.fwhm,
    )

    offsets = np.arange(-int(radii.max(initial=0)) - 1, int(radii.max(initial=0)) + 2)
    x = np.rint(stars.x).astype(int)[:, None] + offsets
    y = np.rint(stars.y).astype(int)[:, None] + offsets
    across = np.where((x >= 0) & (x < shape[1]), (x - stars.x[:, None]) ** 2, np.inf)
    down = np.where((y >= 0) & (y < shape[0]), (y - stars.y[:, None]) ** 2, np.inf)
    distance = (down[:, :, None] + across[:, None, :]) / radii[:, None, None] ** 2
    owner, row, column = np.nonzero(distance <= 1)
    index = y[owner, row] * shape[1] + x[owner, column]

    sky = _sky_pixels(shape)
    # Sorted by pixel and then by distance, the first of each pixel has its owner.
    key = np.append(index + distance[owner, row, column] / 2, sky + 0.75)
    order = np.argsort(key)
    index, owner = np.append(index, sky)[order], np.append(owner, np.full(len(sky), -1))[order]
    keep = (np.diff(index, prepend=-1) > 0) & ~pair.fixed.mask.ravel()[index]
    rows, columns = np.divmod(index[keep], shape[1])
    return Sample(columns, rows, owner[keep], stars)


def _sky_pixels(shape: tuple[int, ...]) -> np.ndarray:
    step = max(2.0, np.sqrt(shape[0] * shape[1] / SKY_PIXELS))
    rows, columns = (
        np.rint(np.linspace(0, n - 1, int(n / step) + 1)).astype(int) for n in shape
    )
    return np.add.outer(rows * shape[1], columns).ravel()
