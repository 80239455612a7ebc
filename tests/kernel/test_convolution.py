import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from astropy_dbfdia.kernel.convolution import convolve, variance_kernel

POWERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3)]


def directly(source, margin, terms):
    height, width = np.subtract(source.shape, 2 * margin)
    u, v = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in (width, height)))
    inside = np.s_[margin : margin + height, margin : margin + width]
    return sum(
        u**i * v**j * signal.convolve2d(source, term, "same")[inside]
        for (i, j), term in zip(POWERS, terms, strict=False)
    )


@pytest.mark.parametrize("shape", [(1, 1), (1, 97), (53, 2), (31, 67), (101, 59)])
@pytest.mark.parametrize(("radius", "margin"), [(0, 0), (1, 4), (3, 3), (7, 9)])
@pytest.mark.parametrize("n_terms", [1, 3, 10])
def test_tiles_add_up_to_a_direct_convolution(shape, radius, margin, n_terms):
    rng = np.random.default_rng(0)
    source = rng.normal(size=np.add(shape, 2 * margin))
    terms = rng.normal(size=(n_terms, 2 * radius + 1, 2 * radius + 1))
    found = convolve(source, margin, terms, tile=16)
    assert_allclose(found, directly(source, margin, terms), atol=1e-11)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_the_default_tiles_keep_the_precision_of_the_source(dtype, tolerance):
    rng = np.random.default_rng(0)
    source, terms = rng.normal(size=(263, 521)).astype(dtype), rng.normal(size=(6, 5, 5))
    found = convolve(source, 2, terms)
    assert found.dtype == dtype
    assert_allclose(found, directly(source, 2, terms), atol=tolerance)


def test_lone_pixels_reach_across_tiles_that_are_otherwise_blank():
    terms = np.random.default_rng(0).normal(size=(3, 5, 5))
    for position in range(44):
        source = np.zeros((44, 44))
        source[position, 43 - position] = 1
        assert_allclose(convolve(source, 2, terms, 16), directly(source, 2, terms), atol=1e-13)


def test_a_pixel_that_only_a_varying_term_uses_is_not_trimmed_away():
    source, terms = np.random.default_rng(0).normal(size=(40, 45)), np.zeros((3, 11, 11))
    terms[0, 5, 5] = terms[2, 2, 6] = 1
    assert_allclose(convolve(source, 5, terms), directly(source, 5, terms), atol=1e-12)


def test_the_variance_kernel_sums_to_the_variance_of_convolved_correlated_noise():
    rng = np.random.default_rng(0)
    kernel, smoothing = rng.normal(size=(5, 5)), rng.random((2, 2))
    smoothing /= np.linalg.norm(smoothing)
    correlation = signal.correlate2d(smoothing, smoothing)
    expected = np.sum(signal.convolve2d(kernel, smoothing) ** 2)
    assert variance_kernel(kernel, correlation).sum() == pytest.approx(expected)
