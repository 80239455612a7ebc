"""Read the small images that flags name."""

import numpy as np

from ..images.reading import read_stamp


def first_image(name: str, role: str, wanted: str) -> np.ndarray:
    """Return the first image in a FITS file; ``role`` and ``wanted`` word the errors."""
    return read_stamp(name, f"the {role}", wanted)


def read_psf(name: str | None) -> np.ndarray | None:
    """Return the image that ``--psf`` names, if it was given."""
    if name is None:
        return None
    return first_image(name, "PSF", "a FITS image of one centred star")
