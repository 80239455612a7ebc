"""Read the pictures of a page."""

import base64
import io

import numpy as np
from PIL import Image

# Text that would add elements to a page, or end an attribute, if it were not escaped.
MARKUP = '<i id="leak">&amp;\'{{ 7 }}'


def pixels(image):
    """Return the red, green and blue of an <img>, with the rows upwards as in a frame."""
    content = base64.b64decode(image.get_attribute("src").partition(",")[2])
    return np.array(Image.open(io.BytesIO(content)).convert("RGB"), int)[::-1]


def redness(image):
    """Return red minus blue, which has the sign of a difference."""
    colours = pixels(image)
    return colours[..., 0] - colours[..., 2]


def around(array, dx=0, dy=0):
    """Return the mean of the 3 × 3 pixels at an offset from the middle."""
    y, x = np.array(array.shape[:2]) // 2 + (dy, dx)
    return array[y - 1 : y + 2, x - 1 : x + 2].mean()
