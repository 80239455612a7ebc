"""Bramich et al. (2016), sections 2 to 4, transcribed formula by formula.

This is the yardstick for the package, so it shares no code with it and takes no short
cuts: every design, at every lambda, is fitted afresh from the pixels. Names are the
paper's symbols. There is no flat field and no clipping, as in its simulations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats
from scipy.sparse.csgraph import connected_components

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Offset = tuple[int, int]  # (mu, nu): the column and row of a delta basis function

ITERATIONS = 3  # section 5.3
SIGNIFICANCE = 0.01  # section 3.1
LAMBDAS = np.logspace(-3, 3, 101)  # section 5.3: neighbours differ by just under 15%
LN_2PI = np.log(2 * np.pi)

DESIGNERS = ("ckda", "ikda", "fixed")
HYPOTHESIS_TESTS = ("dchi2", "f")
CRITERIA = (*HYPOTHESIS_TESTS, "aicc", "tic", "bic", "bici", "gicp", "bicp", "none")


@dataclass(frozen=True)
class Result:
    """The selected model.

    Attributes
    ----------
    design, kernel : numpy.ndarray
        Squares for a true convolution: the paper's, turned by 180 degrees.
    background : float
        To be added to the convolved reference, whose sky is still in it.
    model, sigma : numpy.ndarray
        The last iteration's model and the uncertainties that weighted it; NaN outside
        the fitted pixels.
    regularization : float
        The chosen lambda; 0 if the design has no adjacent pixels for it to act on.
    score : float
        As from `score`.
    """

    design: Flags
    kernel: Array
    background: float
    model: Array
    sigma: Array
    regularization: float
    score: float


@dataclass(frozen=True)
class Data:
    """The two images and the detector."""

    target: Array  # I, at the fitted pixels only
    R: Array  # the reference less its sky
    sky: float
    fitted: Flags
    radius: int
    G: float
    sigma_0: float


@dataclass(frozen=True)
class Fit:
    """One design fitted at one lambda; all but `first_chi2` are of the last iteration."""

    offsets: Sequence[Offset]
    lam: float
    L: Array
    psi: Array
    cholesky: Array  # lower factor of H_P, which is H when lambda is 0
    alpha: Array
    M: Array
    sigma: Array
    epsilon: Array
    first_chi2: float


def prepare(
    target: Array, reference: Array, mask: Flags, radius: int, gain: float, read_noise: float
) -> Data:
    """Choose the pixels to fit and take the sky off the reference."""
    target, reference = np.asarray(target, dtype=float), np.asarray(reference, dtype=float)
    n_rows, n_columns = target.shape
    fitted = np.zeros(target.shape, dtype=bool)
    fitted[radius : n_rows - radius, radius : n_columns - radius] = True
    fitted &= ~np.asarray(mask, dtype=bool)
    sky = float(np.median(reference))
    return Data(target[fitted], reference - sky, sky, fitted, radius, gain, read_noise)


# Section 2: the model and its solution


def basis_images(data: Data, offsets: Sequence[Offset]) -> Array:
    """Return psi: a row R[i + mu, j + nu] for each offset, then a row of ones for B."""
    j, i = np.nonzero(data.fitted)
    return np.array([data.R[j + nu, i + mu] for mu, nu in offsets] + [np.ones(i.size)])


def noise_model(data: Data, M: Array) -> Array:
    """Return sigma for the model M; a negative value stands for no photons."""
    return np.sqrt(data.sigma_0**2 + np.maximum(M, 0) / data.G)


def laplacian(offsets: Sequence[Offset]) -> Array:
    """Return L in the order of `offsets`, with a last row and column of zeros for B."""
    points = np.reshape(offsets, (-1, 2))
    adjacent = np.abs(points[:, None] - points[None, :]).sum(axis=2) == 1
    L = np.zeros((len(points) + 1, len(points) + 1))
    L[:-1, :-1] = np.diag(adjacent.sum(axis=1)) - adjacent
    return L


def fit_design(data: Data, offsets: Sequence[Offset], lam: float) -> Fit:
    """Solve the regularised normal equations, updating sigma between iterations."""
    N_dat = data.target.size
    psi = basis_images(data, offsets)
    L = laplacian(offsets)
    penalty = lam * N_dat * L @ L

    M = data.target
    chi2 = []
    for _ in range(ITERATIONS):
        sigma = noise_model(data, M)
        weighted = psi / sigma
        H = weighted @ weighted.T
        beta = weighted @ (data.target / sigma)
        cholesky = linalg.cholesky(H + penalty, lower=True)
        alpha = linalg.cho_solve((cholesky, True), beta)
        M = alpha @ psi
        epsilon = (data.target - M) / sigma
        chi2.append(float(np.sum(epsilon**2)))
    return Fit(offsets, lam, L, psi, cholesky, alpha, M, sigma, epsilon, chi2[0])


# Section 3: the criteria


def dchi2_threshold(dof: int) -> float:
    """Return the fall in chi-squared that `dof` more parameters must exceed."""
    return float(stats.chi2.isf(SIGNIFICANCE, dof))


def f_threshold(dof_numerator: int, dof_denominator: int) -> float:
    """Return the value that the F statistic must exceed."""
    return float(stats.f.isf(SIGNIFICANCE, dof_numerator, dof_denominator))


def information_matrix(fit: Fit) -> Array:
    """Return the matrix I: the mean outer product of each pixel's likelihood gradient."""
    gradients = fit.epsilon * fit.psi / fit.sigma
    return gradients @ gradients.T / fit.M.size


def inverse_normal_matrix(fit: Fit) -> Array:
    """Return the inverse of H_P."""
    return linalg.cho_solve((fit.cholesky, True), np.eye(fit.alpha.size))


def criterion_value(fit: Fit, criterion: str) -> float:
    """Return the number that ranks fits, lower being better (section 3.4)."""
    N_dat, N_kappa = fit.M.size, len(fit.offsets)
    deviance = np.sum(fit.epsilon**2) + np.sum(np.log(fit.sigma**2))
    ln_det_H = 2 * np.sum(np.log(np.diag(fit.cholesky)))

    match criterion:
        case "dchi2" | "f":
            return fit.first_chi2
        case "none":
            return deviance
        case "aicc":
            return deviance + 2 * (N_kappa + 1) * N_dat / (N_dat - N_kappa - 2)
        case "tic":
            trace = N_dat * np.sum(information_matrix(fit) * inverse_normal_matrix(fit))
            return deviance + 2 * trace
        case "bic":
            return deviance + (N_kappa + 1) * (np.log(N_dat) - LN_2PI)
        case "bici":
            return deviance + ln_det_H - (N_kappa + 1) * LN_2PI
        case "gicp":
            Omega = fit.L @ (fit.L @ fit.alpha)
            I_P = information_matrix(fit) - fit.lam**2 * np.outer(Omega, Omega)
            return deviance + 2 * N_dat * np.sum(I_P * inverse_normal_matrix(fit))
        case "bicp":
            Omega = fit.L @ (fit.L @ fit.alpha)
            # B is adjacent to nothing, so it is one more component of the graph.
            N_grp = connected_components(fit.L < 0, directed=False)[0] - 1
            rank = N_kappa - N_grp
            if rank > 0 and fit.lam == 0:
                return np.inf
            # The eigenvalues of LL are the squares of those of L, which are more accurate.
            ln_Lambda_plus = np.sum(np.log(linalg.eigvalsh(fit.L)[N_grp + 1 :] ** 2))
            return (
                deviance
                + ln_det_H
                - (rank * np.log(fit.lam * N_dat) if rank > 0 else 0.0)
                - (N_grp + 1) * LN_2PI
                + fit.lam * N_dat * fit.alpha @ Omega
                - ln_Lambda_plus
            )
    raise ValueError(f"criterion {criterion!r} is not one of {CRITERIA}")


@dataclass(frozen=True)
class Trial:
    """What is kept of a fit for comparing it with others."""

    offsets: Sequence[Offset]
    lam: float
    value: float


def try_design(data: Data, offsets: Sequence[Offset], criterion: str) -> Trial:
    """Evaluate a design, at its best lambda if the criterion has one (section 5.3)."""

    @cache
    def value_at(lam: float) -> float:
        return float(criterion_value(fit_design(data, offsets, lam), criterion))

    if criterion not in ("gicp", "bicp") or not laplacian(offsets).any():
        return Trial(offsets, 0.0, value_at(0.0))

    low, high = 0, LAMBDAS.size - 1
    while low < high:
        middle = (low + high) // 2
        if value_at(LAMBDAS[middle + 1]) < value_at(LAMBDAS[middle]):
            low = middle + 1
        else:
            high = middle
    finalists = [LAMBDAS[low], LAMBDAS[0], LAMBDAS[-1]]
    if criterion == "gicp":
        finalists.append(0.0)
    lam = min(finalists, key=value_at)
    return Trial(offsets, float(lam), value_at(lam))


def prefers_larger(data: Data, A: Trial, B: Trial, criterion: str) -> bool:
    """Say whether the criterion selects model B over the model A nested in it."""
    if criterion not in HYPOTHESIS_TESTS:
        return B.value < A.value
    N_dat, N_par_A, N_par_B = data.target.size, len(A.offsets) + 1, len(B.offsets) + 1
    delta_chi2 = A.value - B.value
    if criterion == "dchi2":
        return delta_chi2 > dchi2_threshold(N_par_B - N_par_A)
    F_statistic = (delta_chi2 / (N_par_B - N_par_A)) / (B.value / (N_dat - N_par_B))
    return F_statistic > f_threshold(N_par_B - N_par_A, N_dat - N_par_B)


# Section 4: the designers


def square(radius: int) -> list[Offset]:
    """Return the master set, row by row."""
    steps = range(-radius, radius + 1)
    return [(mu, nu) for nu in steps for mu in steps]


def circles(radius: int) -> list[list[Offset]]:
    """Return the circular designs of Table 1 that fit in the square, smallest first."""
    master = square(radius)
    # The first circle to spill over is the one that reaches (radius + 1, 0).
    limits = sorted({mu**2 + nu**2 for mu, nu in master if mu**2 + nu**2 < (radius + 1) ** 2})
    return [[(mu, nu) for mu, nu in master if mu**2 + nu**2 <= limit] for limit in limits]


def ckda(data: Data, criterion: str) -> Trial:
    """Widen a circle until the criterion declines the next one (section 4.1)."""
    selected = try_design(data, [], criterion)
    for circle in circles(data.radius):
        trial = try_design(data, circle, criterion)
        if not prefers_larger(data, selected, trial, criterion):
            break
        selected = trial
    return selected


def ikda(data: Data, criterion: str) -> Trial:
    """Add the best adjacent pixel until the criterion declines it (section 4.2)."""
    selected = try_design(data, [], criterion)
    master = square(data.radius)
    candidates = list(master)
    while candidates:
        trials = [try_design(data, [*selected.offsets, new], criterion) for new in candidates]
        best = min(trials, key=lambda trial: trial.value)
        if not prefers_larger(data, selected, best, criterion):
            break
        selected = best
        master.remove(best.offsets[-1])
        candidates = [
            (mu, nu)
            for mu, nu in master
            if any(abs(mu - r) + abs(nu - s) == 1 for r, s in selected.offsets)
        ]
    return selected


def solve(
    target: Array,
    reference: Array,
    mask: Flags,
    *,
    designer: str,
    criterion: str,
    radius: int = 9,
    gain: float = 1.0,
    read_noise: float = 5.0,
) -> Result:
    """Design and fit a kernel by one of the paper's methods.

    Parameters
    ----------
    target, reference : numpy.ndarray
        Registered images of one shape, in ADU.
    mask : numpy.ndarray
        True on target pixels to leave out. So are those within `radius` of an edge.
    designer : str
        One of `DESIGNERS`; "fixed" takes the whole square.
    criterion : str
        One of `CRITERIA`; "none" goes only with "fixed".
    radius : int
        Half-width of the square of candidate pixels.
    gain, read_noise : float
        In electrons per ADU and in ADU.

    Returns
    -------
    Result
    """
    data = prepare(target, reference, mask, radius, gain, read_noise)
    if designer not in DESIGNERS:
        raise ValueError(f"designer {designer!r} is not one of {DESIGNERS}")
    if designer == "fixed":
        selected = try_design(data, square(radius), criterion)
    elif criterion == "none":
        raise ValueError(f"{designer} needs a criterion to tell it when to stop")
    else:
        selected = (ckda if designer == "ckda" else ikda)(data, criterion)
    fit = fit_design(data, selected.offsets, selected.lam)

    kernel = np.zeros((2 * radius + 1, 2 * radius + 1))
    design = np.zeros(kernel.shape, dtype=bool)
    for (mu, nu), a in zip(fit.offsets, fit.alpha[:-1], strict=True):
        kernel[radius - nu, radius - mu] = a
        design[radius - nu, radius - mu] = True
    model, sigma = np.full(data.R.shape, np.nan), np.full(data.R.shape, np.nan)
    model[data.fitted], sigma[data.fitted] = fit.M, fit.sigma
    background = float(fit.alpha[-1] - kernel.sum() * data.sky)
    return Result(design, kernel, background, model, sigma, selected.lam, selected.value)


def score(
    target: Array,
    reference: Array,
    mask: Flags,
    design: Flags,
    *,
    criterion: str,
    regularization: float = 0.0,
    radius: int = 9,
    gain: float = 1.0,
    read_noise: float = 5.0,
) -> float:
    """Evaluate a criterion for one design at one lambda.

    Parameters
    ----------
    target, reference, mask, criterion, radius, gain, read_noise
        As for `solve`.
    design : numpy.ndarray
        Boolean square of side ``2 * radius + 1``, oriented as `Result.design`.
    regularization : float
        The paper's lambda.

    Returns
    -------
    float
        The criterion without the constant N ln(2 pi). For "dchi2" and "f" it is the first
        iteration's chi-squared, and for "none" chi-squared plus the sum of ln(sigma**2).
    """
    if np.shape(design) != (2 * radius + 1, 2 * radius + 1):
        raise ValueError(f"a design of shape {np.shape(design)} does not have radius {radius}")
    data = prepare(target, reference, mask, radius, gain, read_noise)
    offsets = [(mu, nu) for mu, nu in square(radius) if design[radius - nu, radius - mu]]
    return float(criterion_value(fit_design(data, offsets, regularization), criterion))
