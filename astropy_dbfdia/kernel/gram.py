"""One Gram matrix, of which every trial design's normal equations are a part."""

import numpy as np

from .._threads import parallel_map
from .grid import grow
from .pixels import SMALL_FIT, FitPixels

# Added to the diagonal, relative to it, so that the basis images of a noise-free
# reference, which are dependent to rounding error, can still be factorised.
JITTER = 1e-13
# Rows gathered at once when many columns are needed only in passing.
BATCH = 64


class Gram:
    """Weighted inner products between columns, computed when first needed.

    A search visits a small part of the grid, so the matrix starts empty and gains
    the neighbourhood of whatever is asked for.
    """

    def __init__(self, pixels: FitPixels, weights: np.ndarray) -> None:
        self.pixels = pixels
        self._roots = np.sqrt(weights)
        self._known = np.empty(0, int)
        self._slots = np.full(pixels.data + 1, -1)
        self._matrix = np.empty((0, 0))
        # A small fit keeps its weighted columns, and so can grow one at a time.
        self._kept: list[np.ndarray] | None = [] if len(pixels) <= SMALL_FIT else None

    def block(self, columns: np.ndarray) -> np.ndarray:
        """Return the square sub-matrix of some columns."""
        self.require(columns)
        slots = self._slots[columns]
        return self._matrix.take(slots, axis=0).take(slots, axis=1)

    def border(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the products of ``inside`` with ``outside``, and the latter's diagonal."""
        n_missing = np.count_nonzero(self._slots[outside] < 0)
        # More than any frontier of the design: a sweep of the grid for a seed.
        if n_missing > 2 * len(inside) + 8:
            return self._sweep(inside, outside)
        self.require(np.concatenate([inside, outside]))
        rows, slots = self._slots[inside], self._slots[outside]
        return self._matrix.take(rows, axis=0).take(slots, axis=1), self._matrix[slots, slots]

    def require(self, columns: np.ndarray) -> None:
        """Make sure that the matrix covers these columns."""
        if (self._slots[columns] >= 0).all():
            return
        wanted = np.zeros(len(self._slots), bool)
        wanted[columns] = wanted[-2:] = True
        if self._kept is None:
            # Each extension is a pass over the pixels, so take a ring in advance.
            side = self.pixels.side
            wanted[:-2] = grow(wanted[:-2].reshape(side, side)).ravel()
        new = np.flatnonzero(wanted & (self._slots < 0))
        n_old = len(self._known)
        strip = sum(parallel_map(lambda b: self._products(new, b), self.pixels.blocks))
        matrix = np.empty((n_old + len(new),) * 2)
        matrix[:n_old, :n_old] = self._matrix
        matrix[n_old:] = strip
        matrix[:, n_old:] = np.transpose(strip)
        added = np.arange(n_old, len(matrix))
        matrix[added, added] *= 1 + JITTER
        self._slots[new] = added
        self._known, self._matrix = np.append(self._known, new), matrix

    def _products(self, new: np.ndarray, block: slice) -> np.ndarray:
        rows = self.pixels.gather(new, block, self._roots)
        if self._kept is None:
            old = [self.pixels.gather(self._known, block, self._roots)]
        else:
            old = self._kept.copy()
            self._kept.append(rows)
        # numpy sends an array times its own transpose to syrk.
        return np.hstack([rows @ other.T for other in [*old, rows]])

    def _sweep(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def products(block: slice) -> np.ndarray:
            fixed = self.pixels.gather(inside, block, self._roots)
            result = np.empty((len(inside) + 1, len(outside)))
            for start in range(0, len(outside), BATCH):
                batch = slice(start, start + BATCH)
                rows = self.pixels.gather(outside[batch], block, self._roots)
                result[:-1, batch] = fixed @ rows.T
                result[-1, batch] = np.vecdot(rows, rows)
            return result

        total = np.asarray(sum(parallel_map(products, self.pixels.blocks)))
        return total[:-1], total[-1] * (1 + JITTER)
