"""Checks of the transcription against the paper's numbers and against known truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from tests import literal

RADIUS = 2
BACKGROUND = 40.0
KERNEL = np.zeros((5, 5))
# One pixel in each ring, since the CKDA stops at the first ring that adds nothing.
KERNEL[2, 2], KERNEL[2, 3], KERNEL[1, 3], KERNEL[2, 4] = 0.4, 0.25, 0.15, 0.1
SQUARE = np.ones((5, 5), dtype=bool)
SELECTING = [name for name in literal.CRITERIA if name != "none"]


def convolved_pair(kernel):
    rng = np.random.default_rng(0)
    reference = 200 + rng.exponential(1000, (40, 46))
    truth = ndimage.convolve(reference, kernel) + BACKGROUND
    target = rng.normal(truth, np.sqrt(25 + truth))
    return target, reference, np.zeros(target.shape, dtype=bool)


@pytest.fixture(scope="module")
def images():
    return convolved_pair(KERNEL)


def test_circles_have_the_sizes_of_table_1():
    sizes = [len(circle) for circle in literal.circles(9)]
    assert sizes[:12] == [1, 5, 9, 13, 21, 25, 29, 37, 45, 49, 57, 61]
    assert sizes[12:23] == [69, 81, 89, 97, 101, 109, 113, 121, 129, 137, 145]


def test_last_circle_is_the_largest_that_fits_the_square():
    assert [len(circle) for circle in literal.circles(3)][-2:] == [37, 45]


def test_laplacian_of_the_square_in_appendix_a():
    matrix = literal.laplacian(literal.square(1))
    expected = [
        [2, -1, 0, -1, 0, 0, 0, 0, 0, 0],
        [-1, 3, -1, 0, -1, 0, 0, 0, 0, 0],
        [0, -1, 2, 0, 0, -1, 0, 0, 0, 0],
        [-1, 0, 0, 3, -1, 0, -1, 0, 0, 0],
        [0, -1, 0, -1, 4, -1, 0, -1, 0, 0],
        [0, 0, -1, 0, -1, 3, 0, 0, -1, 0],
        [0, 0, 0, -1, 0, 0, 2, -1, 0, 0],
        [0, 0, 0, 0, -1, 0, -1, 3, -1, 0],
        [0, 0, 0, 0, 0, -1, 0, -1, 2, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
    assert_array_equal(matrix, expected)
    assert np.linalg.matrix_rank(matrix) == 8


def test_laplacian_of_the_two_groups_in_appendix_a():
    # A layout with the matrix's adjacencies; the sixth pixel stands alone.
    matrix = literal.laplacian([(0, 0), (1, 0), (0, 1), (1, 1), (2, 1), (-1, 2), (1, 2)])
    expected = [
        [2, -1, -1, 0, 0, 0, 0, 0],
        [-1, 2, 0, -1, 0, 0, 0, 0],
        [-1, 0, 2, -1, 0, 0, 0, 0],
        [0, -1, -1, 4, -1, 0, -1, 0],
        [0, 0, 0, -1, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, -1, 0, 0, 1, 0],
        [0, 0, 0, 0, 0, 0, 0, 0],
    ]
    assert_array_equal(matrix, expected)
    assert np.linalg.matrix_rank(matrix) == 5


def test_thresholds_are_those_of_section_3_1():
    assert literal.dchi2_threshold(1) == pytest.approx(6.63, abs=0.005)
    assert literal.f_threshold(2, 1000) == pytest.approx(4.63, abs=0.005)


def test_gicp_tends_to_tic(images):
    options = {"design": SQUARE, "radius": RADIUS}
    tic = literal.score(*images, criterion="tic", **options)
    gaps = [
        abs(literal.score(*images, criterion="gicp", regularization=lam, **options) - tic)
        for lam in (1e-2, 1e-4, 1e-6, 0.0)
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 1e-3 > gaps[2]
    assert gaps[3] == pytest.approx(0, abs=1e-9)


def test_bicp_varies_with_lambda_as_the_marginal_likelihood(images):
    # For fixed sigma, the data are Gaussian once the prior is integrated out. The prior's
    # flat directions are made merely wide, which adds a constant.
    wide_prior = np.diag([1e-4] * 5 + [1e-10])
    target, reference, mask = (image[:16, :16] for image in images)
    data = literal.prepare(target, reference, mask, RADIUS, 1e12, 500.0)
    gaps = []
    for lam in (0.01, 1.0, 100.0):
        fit = literal.fit_design(data, [(0, 0), (1, 0), (1, 1), (-2, 0), (-2, 1)], lam)
        precision = lam * fit.M.size * fit.L @ fit.L + wide_prior
        covariance = np.diag(fit.sigma**2) + fit.psi.T @ np.linalg.solve(precision, fit.psi)
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        evidence = stats.multivariate_normal(cov=factor).logpdf(data.target)
        gaps.append(literal.criterion_value(fit, "bicp") + 2 * evidence)
    assert np.ptp(gaps) < 0.001


@pytest.mark.parametrize(
    ("designer", "criterion"),
    [(designer, criterion) for designer in ("ckda", "ikda") for criterion in SELECTING]
    + [("fixed", criterion) for criterion in ("none", "gicp", "bicp")],
)
def test_every_method_recovers_an_asymmetric_kernel(images, designer, criterion):
    result = literal.solve(*images, designer=designer, criterion=criterion, radius=RADIUS)
    assert_allclose(result.kernel, KERNEL, atol=0.006)
    assert result.background == pytest.approx(BACKGROUND, abs=15)
    assert result.design[KERNEL > 0].all()

    model = ndimage.convolve(images[1], result.kernel) + result.background
    assert_allclose(result.model[2:-2, 2:-2], model[2:-2, 2:-2])
    options = {"criterion": criterion, "regularization": result.regularization}
    again = literal.score(*images, result.design, radius=RADIUS, **options)
    assert result.score == pytest.approx(again, abs=1e-6)


@pytest.mark.parametrize("designer", ["ckda", "ikda"])
def test_unrelated_reference_leaves_the_background_alone(designer):
    images = convolved_pair(np.zeros((1, 1)))
    result = literal.solve(*images, designer=designer, criterion="bici", radius=RADIUS)
    assert not result.design.any()
    assert result.background == pytest.approx(images[0][2:-2, 2:-2].mean())


@pytest.mark.parametrize("criterion", ["gicp", "bicp"])
def test_search_finds_the_best_lambda_of_the_lattice(images, criterion):
    options = {"criterion": criterion, "radius": RADIUS}
    result = literal.solve(*images, designer="fixed", **options)
    lattice = [0.0, *literal.LAMBDAS]
    scores = [literal.score(*images, SQUARE, regularization=lam, **options) for lam in lattice]
    assert result.regularization == lattice[np.argmin(scores)]


def test_masked_and_edge_pixels_are_not_fitted(images):
    target, reference, mask = (image.copy() for image in images)
    target[10, 20], mask[10, 20] = 1e9, True
    result = literal.solve(
        target, reference, mask, designer="fixed", criterion="none", radius=RADIUS
    )
    assert_allclose(result.kernel, KERNEL, atol=0.006)
    assert_array_equal(
        np.isnan(result.model), np.pad(mask[2:-2, 2:-2], 2, constant_values=True)
    )
    assert_array_equal(np.isnan(result.sigma), np.isnan(result.model))
