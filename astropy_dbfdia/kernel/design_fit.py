"""One design, fitted at every strength of regularisation at once."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .grid import count_groups, laplacian, penalty_matrix
from .linear import cholesky, forward, inverse_factor, solve
from .weighting import Weighting

# The paper's number of iterations of the noise model (section 5.3).
ITERATIONS = 3

NoiseFunction = Callable[[np.ndarray], np.ndarray]


class DesignFit:
    """The statistics of `TrialFits` for one design, with an element for each λ.

    In the basis that turns H into the identity and LL into a diagonal matrix, the
    penalty only shrinks each coefficient, so a further λ costs a few vector sums.
    """

    def __init__(
        self, weighting: Weighting, design: np.ndarray, regularization: np.ndarray
    ) -> None:
        self.weighting = weighting
        self.design = design
        self.regularization = regularization
        self._columns = np.append(weighting.pixels.parameters(design), weighting.pixels.data)
        self.n_parameters = np.full(len(regularization), len(self._columns) - 1)
        self._n_pixels = len(weighting.pixels)

    @cached_property
    def gram(self) -> np.ndarray:
        """H, bordered by β and the weighted sum of the squared data."""
        return self.weighting.gram.block(self._columns)

    @cached_property
    def _factor(self) -> np.ndarray:
        return cholesky(self.gram[:-1, :-1])

    @cached_property
    def _rank(self) -> int:
        return int(np.count_nonzero(self.design)) - count_groups(self.design)

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The basis as rows, and the roughness (diagonal of LL) of each."""
        whitening = inverse_factor(self._factor)
        if not self.regularization.any():
            return whitening, np.zeros(len(whitening))
        half = whitening @ laplacian(self.design)
        roughness, rotation = np.linalg.eigh(half @ half.T)
        roughness[: len(roughness) - self._rank] = 0
        return rotation.T @ whitening, np.maximum(roughness, 0)

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        return 1 / (1 + self._n_pixels * np.outer(self.regularization, self._modes[1]))

    @cached_property
    def _unshrunk(self) -> np.ndarray:
        return self._modes[0] @ self.gram[:-1, -1]

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        return self._shrinkage * self._unshrunk

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution α for each λ: the kernel pixels, then the background."""
        return self._amplitudes @ self._modes[0]

    def model(self, index: int) -> np.ndarray:
        """Return the model at the fitted pixels for one λ."""
        return self.weighting.pixels.combine(self._columns[:-1], self.coefficients[index])

    @cached_property
    def chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        lost = ((self._unshrunk - self._amplitudes) ** 2).sum(axis=1)
        return _least_chi2(self.gram, self._factor) + lost

    @property
    def deviance(self) -> np.ndarray:
        """See `TrialFits`."""
        return self.chi2 + self.weighting.log_variance

    @cached_property
    def initial_chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        gram = self.weighting.initial.block(self._columns)
        return np.full(len(self.regularization), _least_chi2(gram, cholesky(gram[:-1, :-1])))

    @cached_property
    def log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        unpenalised = 2 * np.log(self._factor.diagonal()).sum()
        return unpenalised - np.log(self._shrinkage).sum(axis=1)

    def _weighted_leverage(self) -> np.ndarray:
        """Σ ε² × leverage for each λ."""
        residual = self.weighting.residual_gram.block(self._columns[:-1])
        return self._shrinkage @ np.vecdot(self._modes[0] @ residual, self._modes[0])

    @cached_property
    def effective_parameters(self) -> np.ndarray:
        """See `TrialFits`."""
        omega = self._amplitudes * self._modes[1]
        pull = np.vecdot(self._shrinkage, omega**2)
        return self._weighted_leverage() - self._n_pixels * self.regularization**2 * pull

    @property
    def penalty(self) -> np.ndarray:
        """See `TrialFits`."""
        return self._n_pixels * self.regularization * (self._amplitudes**2 @ self._modes[1])

    @property
    def penalty_rank(self) -> np.ndarray:
        """See `TrialFits`."""
        return np.where(self.regularization > 0, self._rank, 0)

    @cached_property
    def penalty_log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        result = np.zeros(len(self.regularization))
        active = self.regularization > 0
        if self._rank and active.any():
            eigenvalues = np.linalg.eigvalsh(laplacian(self.design))[-self._rank :]
            strength = self._n_pixels * self.regularization[active]
            result[active] = self._rank * np.log(strength) + 2 * np.log(eigenvalues).sum()
        return result


class IteratedFit(DesignFit):
    """A design refitted from the pixels with its own noise model, as the paper does.

    The noise model is iterated at the single λ ``pivot``. The statistics are exact
    there, and very nearly so for the λ near it. With ``warm``, the weights of
    ``weighting`` stand for those of every iteration but the last.
    """

    def __init__(
        self,
        weighting: Weighting,
        design: np.ndarray,
        regularization: np.ndarray,
        noise: NoiseFunction,
        pivot: float,
        *,
        warm: bool = False,
    ) -> None:
        super().__init__(weighting, design, regularization)
        self._noise = noise
        self._pivot = int(np.searchsorted(regularization, pivot))
        rows = weighting.pixels.gather(self._columns)
        self._basis = rows[:-1]
        penalty = penalty_matrix(design, pivot, self._n_pixels)
        gram = (weighting.gram if warm else weighting.initial).block(self._columns)
        weighted = np.empty_like(rows)
        for _ in range(1 if warm else ITERATIONS - 1):
            coefficients = solve(cholesky(gram[:-1, :-1] + penalty), gram[:-1, -1])
            self._weighing_model = coefficients @ self._basis
            np.multiply(rows, 1 / np.sqrt(noise(self._weighing_model)), out=weighted)
            gram = weighted @ weighted.T
        self.gram, self._weighted = gram, weighted[:-1]

    @cached_property
    def _models(self) -> np.ndarray:
        return self.coefficients @ self._basis

    def model(self, index: int) -> np.ndarray:
        """Return the model at the fitted pixels for one λ."""
        return self._models[index]

    @cached_property
    def _variances(self) -> np.ndarray:
        """Those that weighted the last iteration, following the model as λ changes."""
        return self._noise(self._weighing_model + (self._models - self._models[self._pivot]))

    @cached_property
    def _squared_residuals(self) -> np.ndarray:
        return (self.weighting.pixels.values - self._models) ** 2 / self._variances

    @cached_property
    def chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        return self._squared_residuals.sum(axis=1)

    @cached_property
    def deviance(self) -> np.ndarray:
        """See `TrialFits`."""
        return self.chi2 + np.log(self._variances).sum(axis=-1)

    @property
    def last_change(self) -> float:
        """How far the last iteration moved the model, as a χ²."""
        change = self._models[self._pivot] - self._weighing_model
        return float(change**2 @ (1 / self._variances[self._pivot]))

    def _weighted_leverage(self) -> np.ndarray:
        if len(self.regularization) == 1:
            rows = self._weighted * np.sqrt(self._squared_residuals)
            return self._shrinkage @ np.vecdot(self._modes[0] @ (rows @ rows.T), self._modes[0])
        # Single precision leaves the sum good to 1e-4, at twice the speed.
        leverages = self._modes[0].astype(np.float32) @ self._weighted.astype(np.float32)
        leverages *= leverages
        return np.vecdot(
            self._squared_residuals.astype(np.float32) @ leverages.T, self._shrinkage
        )


def _least_chi2(gram: np.ndarray, factor: np.ndarray) -> float:
    explained = forward(factor, gram[:-1, -1])
    return float(gram[-1, -1] - explained @ explained)
