"""Read an image in any form into finite pixels, a mask and checked metadata."""

from .coordinates import split_header
from .image import Image, read_flat, read_image
from .pixels import MAX_SIDE

__all__ = ["MAX_SIDE", "Image", "read_flat", "read_image", "split_header"]
