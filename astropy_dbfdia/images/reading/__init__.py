"""Read an image in any form into finite pixels, a mask and checked metadata."""

from .image import Image, read_image
from .pixels import MAX_SIDE

__all__ = ["MAX_SIDE", "Image", "read_image"]
