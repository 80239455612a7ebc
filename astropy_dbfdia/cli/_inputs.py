"""Read the small images that flags name."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from .. import DIAError


def first_image(name: str, role: str, wanted: str) -> np.ndarray:
    """Return the first image in a FITS file; ``role`` and ``wanted`` word the errors."""
    try:
        # Astropy would download a name that looks like a URL; an open file is safe.
        with Path(name).expanduser().open("rb") as stream, fits.open(stream) as hdus:
            images = (np.array(hdu.data) for hdu in hdus if hdu.is_image and hdu.size)
            image = next(images, None)
    except MemoryError:
        raise
    except Exception as error:  # Astropy reports damage with many kinds of exception
        cause = getattr(error, "strerror", None) or "it is damaged or not FITS"
        raise DIAError(f"the {role} {name} cannot be read ({cause}); give {wanted}") from error
    if image is None:
        raise DIAError(f"the {role} {name} holds no image; give {wanted}")
    return image


def read_psf(name: str | None) -> np.ndarray | None:
    """Return the image that ``--psf`` names, if it was given."""
    if name is None:
        return None
    return np.squeeze(first_image(name, "PSF", "a FITS image of one centred star"))
