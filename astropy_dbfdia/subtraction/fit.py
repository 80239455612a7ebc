"""What either protocol makes of a pair."""

from dataclasses import dataclass

import numpy as np

from ..kernel.pixels import FitPixels


@dataclass(frozen=True, kw_only=True)
class PairFit:
    """fixed − sky = terms ⊗ source + background, in the terms of `Pair`.

    Attributes
    ----------
    terms : ndarray
        A square kernel for each polynomial term.
    covariance : ndarray
        Of the design's pixels and the background at the centre.
    selection_factor : float
        By how much the choice of design widens the error of the scale.
    pixels : FitPixels
        The pixels that were fitted, without the rejected ones.
    n_clipped, n_rejected : int
        The outlying pixels, and the whole sources, left out.
    """

    design: np.ndarray
    terms: np.ndarray
    background: np.ndarray
    covariance: np.ndarray
    selection_factor: float = 1.0
    regularization: float
    trace: np.ndarray
    kernel_degree: int = 0
    scale_degree: int = 0
    pixels: FitPixels
    n_clipped: int = 0
    n_rejected: int = 0


def spread_out(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return square kernels from rows of values on the design's pixels."""
    terms = np.zeros((len(values), *design.shape))
    terms[:, design] = values
    return terms
