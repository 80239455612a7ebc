"""Find and open a local FITS file."""

import os
import re
from pathlib import Path

from astropy.io import fits

from ..._errors import DIAError
from .extensions import Choice, from_hdus, image_shape
from .pixels import MAX_SIDE, plane_shape
from .source import Source, quiet_astropy

_SUFFIX = re.compile(r"(.+)\[\s*([^\[\],]+?)\s*(?:,\s*([0-9]{1,9})\s*)?\]", re.DOTALL)
# Bytes in a FITS block (FITS standard 4.0, section 3.1).
_BLOCK = 2880
# How plain, gzip, bzip2, zip, xz and compress files begin.
_SIGNATURES = (b"SIMPLE", b"\x1f\x8b", b"BZh", b"PK\x03\x04", b"\xfd7zXZ", b"\x1f\x9d")


def from_path(text: str, role: str) -> Source:
    """Read the image that a path, with or without an ``[extension]``, points to."""
    if not text:
        raise DIAError(f"the path of {role} is empty; give the path of a FITS file")
    path, choice, suffix = _split(text)
    name = _one_line(path.name + suffix)
    try:
        _require_file(path, _one_line(text))
        # Astropy would download a name that looks like a URL; an open file is safe.
        with path.open("rb") as stream:
            start = stream.read(8)
            stream.seek(0)
            if not start:
                raise DIAError(f"{name} is empty (0 bytes); copy or download it again")
            if not start.startswith(_SIGNATURES):
                raise DIAError(f"{name} is not a FITS file; convert it to FITS first")
            with quiet_astropy(), fits.open(stream, do_not_scale_image_data=True) as hdus:
                _require_complete(hdus, name)
                return from_hdus(hdus, name, choice)
    except (DIAError, Warning, MemoryError):
        raise
    except ImportError as error:
        raise DIAError(
            f"{name} needs a decompressor that is not installed; decompress it first"
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise DIAError(
                f"{name} cannot be read ({error.strerror}); check the path and its permissions"
            ) from error
        # Astropy and the decompressors report damage with a dozen kinds of exception.
        raise _damaged(name) from error


def _split(text: str) -> tuple[Path, Choice, str]:
    """Return the file, the HDU asked for, and the text that asked for it."""
    # Unlike Path's methods, these two accept unknown users and over-long names.
    text = os.path.expanduser(text)  # noqa: PTH111
    match = _SUFFIX.fullmatch(text)
    if match is None or os.path.lexists(text):
        return Path(text), None, ""
    file, key, version = match.groups()
    choice: Choice = (key.upper(), None if version is None else int(version))
    if version is None and re.fullmatch("[0-9]{1,9}", key):
        choice = int(key)
    return Path(file), choice, text[len(file) :]


def _require_file(path: Path, text: str) -> None:
    if path.is_file():
        return
    if path.is_dir():
        raise DIAError(f"{text} is a directory; give the path of a FITS file in it")
    if path.exists():
        raise DIAError(f"{text} is not a regular file; save the image as a FITS file")
    remedy = "URLs are not opened, so download it first" if "://" in text else "check the path"
    raise DIAError(f"{text} does not exist; {remedy}")


def _require_complete(hdus: fits.HDUList, name: str) -> None:
    """Refuse a file that was cut short, whose last extensions Astropy would just omit."""
    last = hdus[len(hdus) - 1]
    place = last.fileinfo()
    stream, end = place["file"], place["datLoc"] + place["datSpan"]
    stream.seek(end - _BLOCK)
    tail = stream.read(_BLOCK + 8)
    if len(tail) < _BLOCK:
        # Some writers leave out the padding, and then the file ends with its last pixel.
        complete = len(tail) == (last.size % _BLOCK or _BLOCK)
    else:
        complete = len(tail) == _BLOCK or not b"XTENSION".startswith(tail[_BLOCK:])
    if not complete:
        # A second download is no remedy for an image that is too large.
        if max(shape := image_shape(last), default=0) > MAX_SIDE:
            plane_shape(shape, name)
        raise _damaged(name)


def _damaged(name: str) -> DIAError:
    return DIAError(
        f"{name} is truncated, damaged or not a FITS file; copy or download it again"
    )


def _one_line(text: str) -> str:
    return text if text.isprintable() else repr(text)
