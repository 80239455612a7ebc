"""The cards with which a stacked reference records its frames and its noise."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np
from astropy.io import fits

from .._errors import DIAError
from .._version import __version__
from .reading.headers import clean_header, number

FORMAT = 1
FORMAT_KEY = "DIARFORM"
# Cards that were true of one frame, and are false of a stack.
_STALE = re.compile(
    r".*(GAIN|NOISE|NOIS|SATUR|SATLEV).*|MAXLIN|RON|EPE?R?ADU|CONAD"
    r"|DIA(RFORM|VERS|GRID|FLUX|CORR|(STK|KEY|WGT)\d+)|NCOMBINE"
)


@dataclass(frozen=True)
class Member:
    """A frame of a stack: ``key`` identifies its content, and ``share`` is its weight."""

    name: str
    key: str
    share: float


def stack_header(
    header: fits.Header,
    members: Sequence[Member],
    grid: str,
    anchor: str,
    correlation: np.ndarray,
) -> fits.Header:
    """Return the header of a stack, from that of the frame whose grid it has."""
    cards: dict[str, object] = {
        FORMAT_KEY: (FORMAT, "format of this astropy-dbfdia reference"),
        "DIAVERS": (__version__, "astropy-dbfdia version"),
        "NCOMBINE": (len(members), "number of frames in the stack"),
        "DIAGRID": grid,
        "DIAFLUX": anchor,
        "DIACORR": " ".join(f"{value:.4f}" for value in correlation.ravel()),
    }
    for index, member in enumerate(members, 1):
        cards[f"DIASTK{index}"] = member.name
        cards[f"DIAKEY{index}"] = member.key, "checksum of that frame"
        cards[f"DIAWGT{index}"] = round(member.share, 4), "its share of the weight"
    kept = [card for card in header.cards if not _STALE.fullmatch(card.keyword)]
    return fits.Header([*kept, *clean_header(cards).cards])


def stacked_members(header: fits.Header) -> list[Member]:
    """Return the frames of one of our stacks, and none for any other image."""
    members: list[Member] = []
    while _is_stack(header) and f"DIAKEY{(index := len(members) + 1)}" in header:
        name, key = (str(header.get(f"DIA{card}{index}")) for card in ("STK", "KEY"))
        members.append(Member(name, key, number(header, f"DIAWGT{index}") or 0.0))
    return members


def stacked_correlation(header: fits.Header) -> np.ndarray | None:
    """Return the correlation between the pixels of one of our stacks, by lag."""
    if not _is_stack(header):
        return None
    try:
        values = np.array(str(header.get("DIACORR")).split(), float)
    except ValueError:
        return None
    side = isqrt(len(values))
    usable = side % 2 and side**2 == len(values) and np.abs(values).max() == 1
    return values.reshape(side, side) if usable else None


def _is_stack(header: fits.Header) -> bool:
    found = number(header, FORMAT_KEY)
    if found is not None and found > FORMAT:
        raise DIAError(
            f"the reference has format {found:g}, and this version reads up to format "
            f"{FORMAT}; upgrade astropy-dbfdia"
        )
    return found is not None
