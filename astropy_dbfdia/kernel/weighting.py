"""The normal equations of all trial designs under one set of pixel variances."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._errors import DIAError
from .gram import Gram
from .grid import laplacian
from .pixels import FitPixels


class Weighting:
    """Pixel variances held fixed, and the Gram matrices that follow from them.

    Parameters
    ----------
    pixels : FitPixels
        The fit.
    variance : ndarray
        σ² at each pixel.
    model : ndarray, optional
        An earlier model, whose residuals stand for those of every trial design in
        the trace of TIC and GIC_P. Without it they are taken to be 1σ.
    initial : Gram, optional
        The Gram matrix of the first iteration, if its variances were different.
    """

    def __init__(
        self,
        pixels: FitPixels,
        variance: np.ndarray,
        model: np.ndarray | None = None,
        initial: Gram | None = None,
    ) -> None:
        self.pixels = pixels
        self.variance = variance
        self.gram = Gram(pixels, 1 / variance)
        self.initial = initial or self.gram
        self._model = model
        self._residual_gram: Gram | None = None

    @cached_property
    def log_variance(self) -> float:
        """Σ ln σ²."""
        return float(np.log(self.variance).sum())

    @property
    def residual_gram(self) -> Gram:
        """The Gram matrix weighted by ε²/σ², which is the paper's N_dat I."""
        if self._model is None:
            return self.gram
        if self._residual_gram is None:
            residuals = self.pixels.values - self._model
            self._residual_gram = Gram(self.pixels, (residuals / self.variance) ** 2)
        return self._residual_gram

    @property
    def residuals_used(self) -> bool:
        """Whether a criterion has asked for a statistic that needs the residuals."""
        return self._residual_gram is not None


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor, adding a ridge if rounding requires it."""
    for ridge in (0.0, 1e-11, 1e-9, 1e-7):
        steadied = matrix + np.diag(ridge * matrix.diagonal()) if ridge else matrix
        factor, failed = lapack.dpotrf(steadied, lower=True)
        if not failed:
            return factor
    raise DIAError(
        "the kernel cannot be solved, because the reference is blank over the fitted "
        "pixels; check that both frames show stars where neither is masked"
    )


def forward(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``factor @ x = right``."""
    return lapack.dtrtrs(factor, right, lower=True)[0]


def backward(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``factor.T @ x = right``."""
    return lapack.dtrtrs(factor, right, lower=True, trans=1)[0]


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``factor @ factor.T @ x = right``."""
    return lapack.dpotrs(factor, right, lower=True)[0]


def penalty_matrix(design: np.ndarray, regularization: float, n_pixels: int) -> np.ndarray:
    """Return λ N_dat LL, which added to H gives the paper's H_P."""
    if regularization == 0:
        return np.zeros((np.count_nonzero(design) + 1,) * 2)
    matrix = laplacian(design)
    return regularization * n_pixels * matrix @ matrix
