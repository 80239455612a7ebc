"""Every design that adds one pixel to the current one, from a single factorisation."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from .bordering import Bordering, border
from .gram import BATCH
from .grid import adjacency, count_groups, laplacian, penalty_matrix
from .linear import backward, cholesky, forward, inverse_factor, solve
from .weighting import Weighting

# Makes L invertible. Far below its least non-zero eigenvalue, about 10 / N_κ².
NULL_SHIFT = 1e-8


class Extensions:
    """The statistics of `TrialFits` for a design, then for each extension, at λ = 0."""

    def __init__(
        self, weighting: Weighting, design: np.ndarray, candidates: np.ndarray
    ) -> None:
        self._weighting = weighting
        self._design = design
        self._inside = weighting.pixels.parameters(design)
        self._candidates = candidates
        self.n_parameters = len(self._inside) + np.append(0, np.ones(len(candidates), int))
        self.regularization = np.zeros(len(candidates) + 1)

    @cached_property
    def _bordering(self) -> Bordering:
        return self._weighting.growing.border(self._inside, self._candidates)

    @property
    def chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        return self._bordering.objective

    @property
    def deviance(self) -> np.ndarray:
        """See `TrialFits`."""
        return self.chi2 + self._weighting.log_variance

    @property
    def initial_chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        weighting = self._weighting
        if weighting.initial is weighting.gram:
            return weighting.growing.border(self._inside, self._candidates).objective
        return border(weighting.initial, self._inside, self._candidates).objective

    @property
    def log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        current = 2 * np.log(self._bordering.factor.diagonal()).sum()
        return current + np.append(0, np.log(self._bordering.schur))

    @cached_property
    def _regressions(self) -> np.ndarray:
        """Coefficients of each candidate column on the design's columns."""
        return backward(self._bordering.factor, self._bordering.overlap)

    @cached_property
    def _residual_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gram, inside = self._weighting.residual_gram, self._bordering.inside
        cross, diagonal = gram.border(inside, self._candidates)
        return gram.block(inside), cross, diagonal

    @property
    def effective_parameters(self) -> np.ndarray:
        """See `TrialFits`."""
        block, cross, diagonal = self._residual_products
        slopes = self._regressions
        added = diagonal + (slopes * (block @ slopes - 2 * cross)).sum(axis=0)
        current = np.trace(solve(self._bordering.factor, block))
        return current + np.append(0, added / self._bordering.schur)

    @property
    def penalty(self) -> np.ndarray:
        """See `TrialFits`."""
        return np.zeros(len(self.n_parameters))

    @property
    def penalty_rank(self) -> np.ndarray:
        """See `TrialFits`."""
        return np.zeros(len(self.n_parameters), int)

    @property
    def penalty_log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        return np.zeros(len(self.n_parameters))


class RefittedExtensions(Extensions):
    """The same, with each extension's own residuals in the trace; for small fits.

    A new basis function lowers the residuals just where its leverage is high, so
    the current ones would overstate its cost.
    """

    @property
    def effective_parameters(self) -> np.ndarray:
        """See `TrialFits`."""
        gram, bordering = self._weighting.gram, self._bordering
        self._weighting.residuals_used = True
        basis = inverse_factor(np.tril(bordering.factor)) @ gram.rows(bordering.inside)
        residuals = gram.rows(np.array([gram.pixels.data]))[0] - bordering.explained @ basis
        leverage = np.einsum("ip,ip->p", basis, basis)
        traces = [np.array([residuals**2 @ leverage])]
        residuals, leverage = residuals.astype(np.float32), leverage.astype(np.float32)
        for start in range(0, len(self._candidates), BATCH):
            batch = slice(start, start + BATCH)
            novel = gram.rows(self._candidates[batch])
            novel -= bordering.overlap[:, batch].T @ basis
            novel, schur = novel.astype(np.float32), bordering.schur[batch, None]
            left = residuals - novel * (bordering.gradient[batch, None] / schur).astype(
                np.float32
            )
            left *= left
            novel *= novel
            traces.append(left @ leverage + np.vecdot(left, novel) / schur[:, 0])
        return np.concatenate(traces)


class PenalisedExtensions(Extensions):
    """The same at one λ > 0, where a new pixel also changes the Laplacian.

    Its links to at most four neighbours add BBᵀ to L, and so UCUᵀ to LL, with
    U = [B, LB] and C = [[BᵀB, I], [I, 0]]. The Woodbury identity then corrects each
    statistic with 8 × 8 matrices. Vectors here have an element for each current
    parameter and a last one for the candidate, and are stacked as rows.
    """

    def __init__(
        self,
        weighting: Weighting,
        design: np.ndarray,
        candidates: np.ndarray,
        regularization: float,
    ) -> None:
        super().__init__(weighting, design, candidates)
        self.regularization = self.regularization + regularization
        self._strength = regularization * len(weighting.pixels)
        penalty = penalty_matrix(design, regularization, len(weighting.pixels))
        self._laplacian = np.pad(laplacian(design), (0, 1))

        adjacent = adjacency(candidates, self._inside[:-1], len(design))
        self._linked, self._neighbours = np.nonzero(adjacent)
        order = adjacent.cumsum(axis=1)[adjacent] - 1
        self._links = np.zeros((len(candidates), 4, len(self._laplacian)))
        self._links[self._linked, order, self._neighbours] = 1
        self._links[self._linked, order, -1] = -1

        self._bordering = bordering = border(weighting.gram, self._inside, candidates, penalty)
        update = np.concatenate([self._links, _times(self._links, self._laplacian)], axis=1)
        core = np.zeros((len(candidates), 8, 8))
        core[:, :4, :4] = self._links @ self._links.mT
        core[:, :4, 4:] = core[:, 4:, :4] = np.eye(4)
        core *= self._strength
        inverse = np.pad(solve(bordering.factor, np.eye(len(self._inside))), (0, 1))
        novel = np.column_stack([-self._regressions.T, np.ones(len(candidates))])
        along = update @ (novel / bordering.schur[:, None])[..., None]
        self._response = _times(update, inverse) + along * novel[:, None]
        self._capacitance = np.eye(8) + core @ (update @ self._response.mT)
        self._middle = np.linalg.solve(self._capacitance, core)

        self._current = np.append(backward(bordering.factor, bordering.explained), 0)
        unlinked = self._current + novel * (bordering.gradient / bordering.schur)[:, None]
        strain = update @ unlinked[..., None]
        relief = self._middle @ strain
        self._solutions = unlinked - (relief.mT @ self._response)[:, 0]
        self._objective = bordering.objective + np.append(0, (strain.mT @ relief).ravel())

    @cached_property
    def penalty(self) -> np.ndarray:
        """See `TrialFits`."""
        steps = self._links @ self._solutions[..., None]
        curvature = self._solutions @ self._laplacian + (steps.mT @ self._links)[:, 0]
        curvature = np.vstack([self._laplacian @ self._current, curvature])
        return self._strength * np.vecdot(curvature, curvature)

    @property
    def chi2(self) -> np.ndarray:
        """See `TrialFits`."""
        return self._objective - self.penalty

    @property
    def log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        return super().log_determinant + np.append(0, np.linalg.slogdet(self._capacitance)[1])

    @property
    def effective_parameters(self) -> np.ndarray:
        """See `TrialFits`. The term in Ω, below N_par / N_dat, is left out here."""
        block, cross, diagonal = self._residual_products
        old, new = self._response[..., :-1], self._response[..., -1:]
        mixed = old @ cross.T[..., None] @ new.mT
        products = _times(old, block) @ old.mT + mixed + mixed.mT
        products += diagonal[:, None, None] * new * new.mT
        lost = (self._middle * products).sum(axis=(1, 2))
        return super().effective_parameters - np.append(0, lost)

    @cached_property
    def penalty_rank(self) -> np.ndarray:
        """See `TrialFits`."""
        labels, n_groups = ndimage.label(self._design)
        joined = np.zeros((len(self._candidates), n_groups + 1), bool)
        joined[self._linked, labels[self._design][self._neighbours]] = True
        rank = len(self._inside) - 1 - count_groups(self._design)
        return rank + np.append(0, joined.sum(axis=1))

    @property
    def penalty_log_determinant(self) -> np.ndarray:
        """See `TrialFits`."""
        size = len(self._laplacian)
        factor = cholesky(self._laplacian + NULL_SHIFT * np.eye(size))
        links = forward(factor, self._links.reshape(-1, size).T).T.reshape(self._links.shape)
        added = np.linalg.slogdet(np.eye(4) + links @ links.mT)[1]
        shifted = 2 * np.log(factor.diagonal()).sum() + np.append(0, added)
        of_laplacian = shifted - (size - self.penalty_rank) * np.log(NULL_SHIFT)
        return self.penalty_rank * np.log(self._strength) + 2 * of_laplacian


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``stack @ matrix`` as one BLAS call rather than one for each layer."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(stack.shape)
