"""The basis images of one design, grouped by the cells of a coarse grid."""

import numpy as np

from .. import _polynomial
from .._threads import parallel_map
from .pixels import FitPixels


class Cells:
    """A design's basis images at the fitted pixels, kept for repeated fits.

    Parameters
    ----------
    pixels : FitPixels
        The fit.
    design : ndarray of bool
        The design.
    per_side : int
        The number of cells along each axis of the frame.
    """

    def __init__(self, pixels: FitPixels, design: np.ndarray, per_side: int) -> None:
        self.pixels = pixels
        self.design = design
        height, width = pixels.shape
        cell = pixels.y * per_side // height * per_side + pixels.x * per_side // width
        order = np.argsort(cell.astype(np.int16), kind="stable")
        self.members = np.split(order, np.flatnonzero(np.diff(cell[order])) + 1)
        columns = np.flatnonzero(design)
        self._rows = list(parallel_map(lambda m: pixels.gather(columns, m), self.members))
        self._terms = np.empty((0, len(pixels)))

    def terms(self, degree: int) -> np.ndarray:
        """Return the polynomial terms at every pixel."""
        count = _polynomial.n_terms(degree)
        if len(self._terms) < count:
            pixels = self.pixels
            self._terms = _polynomial.terms(pixels.x, pixels.y, pixels.shape, degree)
        return self._terms[:count]

    def grams(self, weights: np.ndarray, background_degree: int) -> np.ndarray:
        """Return each cell's Gram matrix: basis images, background terms, data."""
        rest = np.vstack([self.terms(background_degree), self.pixels.values])
        roots, size = np.sqrt(weights), len(self._rows[0])

        def gram(cell: int) -> np.ndarray:
            members = self.members[cell]
            rows = np.empty((size + len(rest), len(members)))
            np.multiply(self._rows[cell], roots[members], out=rows[:size])
            np.multiply(rest[:, members], roots[members], out=rows[size:])
            return rows @ rows.T

        return np.array(list(parallel_map(gram, range(len(self.members)))))

    def centres(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean x and y of each cell."""
        weights = weights + np.finfo(float).tiny
        x, y = (
            np.array([np.average(axis[m], weights=weights[m]) for m in self.members])
            for axis in (self.pixels.x, self.pixels.y)
        )
        return x, y

    def convolved(self, kernel: np.ndarray) -> np.ndarray:
        """Return the convolved source, for design pixels given for each term."""
        terms = self.terms(_polynomial.degree_of(len(kernel)))
        result = np.empty(len(self.pixels))
        for members, rows in zip(self.members, self._rows, strict=True):
            result[members] = np.einsum("tp,tp->p", kernel @ rows, terms[:, members])
        return result

    def correlated(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Return the transpose of `convolved` applied to a value at each pixel."""
        weighted = self.terms(degree) * values
        pairs = zip(self.members, self._rows, strict=True)
        return np.sum([weighted[:, members] @ rows.T for members, rows in pairs], axis=0)
