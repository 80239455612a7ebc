"""What every input form is reduced to before it is checked."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

from ..._errors import DIAWarning

# The power of the standard deviation that each kind of uncertainty holds.
DEVIATION, VARIANCE, INVERSE_VARIANCE = 1, 2, -2


@dataclass(frozen=True)
class Uncertainty:
    """Values that are the standard deviation raised to ``power``."""

    values: np.ndarray
    power: int
    unit: u.UnitBase | None


@dataclass(frozen=True)
class Source:
    """An image as it was given. ``data``, ``mask`` and ``header`` are private copies."""

    name: str
    data: np.ndarray
    mask: np.ndarray
    header: fits.Header = field(default_factory=fits.Header)
    unit: u.UnitBase | None = None
    uncertainty: Uncertainty | None = None
    wcs: WCS | None = None
    psf: np.ndarray | None = None


def warn(message: str) -> None:
    """Report a doubt about an input."""
    warnings.warn(message, DIAWarning, stacklevel=2)


@contextmanager
def quiet_astropy() -> Iterator[None]:
    """Hide Astropy's remarks on flaws that are repaired or reported here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"astropy\.")
        yield
