"""When a frame was taken, and where the telescope pointed, according to its header."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import NamedTuple

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.coordinates import get_body_barycentric
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

from .._errors import warn
from ..images.reading.detector import exposure_time
from ..images.reading.headers import number, value_of

DAY = 86400.0
JD_OF_MJD_ZERO, MJD_ZERO = 2400000.5, date(1858, 11, 17)
# Keywords in order of trust, with the part of the exposure that has passed at each.
_KEYWORDS = {
    **dict.fromkeys(("MJD-AVG", "MJD-MID", "MJDMID", "DATE-AVG", "DATE-MID", "JD-MID"), 0.5),
    **dict.fromkeys(("MJD-BEG", "DATE-BEG", "MJD-OBS", "MJD_OBS", "MJDOBS"), 0.0),
    **dict.fromkeys(("DATE-OBS", "DATE_OBS", "DATEOBS", "UTDATE", "UT-DATE"), 0.0),
    **dict.fromkeys(("JD", "JD-OBS", "JD_UTC", "JULDATE", "MJD", "EXPSTART"), 0.0),
    **dict.fromkeys(("MJD-END", "DATE-END"), 1.0),
}
_CLOCKS = (
    *("TIME-OBS", "TIME_OBS", "UT", "UTC", "UTSTART", "UT-START", "UT_START"),
    *("UTC-OBS", "UT-OBS", "UTIME", "UT-TIME"),
)
_POINTINGS = (
    *(("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("RA_OBS", "DEC_OBS"), ("RA_DEG", "DEC_DEG")),
    *(("TELRA", "TELDEC"), ("RA-MNT", "DEC-MNT"), ("RA_TARG", "DEC_TARG"), ("RA1", "DEC1")),
)
_DATE = re.compile(r"\s*(\d{1,4})[-/.](\d{1,2})[-/.](\d{2,4}|\d)(?:[T _]+(\S.*?))?\s*", re.I)
_CLOCK = re.compile(
    r"\s*(\d{1,2})[: ](\d\d?)(?:[: ](\d\d?(?:[.,]\d*)?))?"
    r"\s*(?:Z|UTC?|GMT)?(?:([+-])(\d\d):?(\d\d)?)?\s*",
    re.I,
)
_SEXAGESIMAL = re.compile(
    r"\s*([+-]?)\s*(\d+)[:hd ]\s*(\d+\.?\d*)(?:[:m ]\s*(\d+\.?\d*))?s?\s*"
)


class _Reading(NamedTuple):
    """What one keyword says: an MJD, and the step in days to which it is rounded."""

    mjd: float
    step: float
    passed: float


@contextmanager
def offline() -> Iterator[None]:
    """Use the leap seconds that Astropy ships with, and never download newer ones."""
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        yield


def mid_exposure(header: fits.Header, name: str) -> float:
    """Return the MJD in UTC of the middle of the exposure, or NaN if nothing gives it."""
    readings = [r for key in _KEYWORDS if key in header and (r := _reading(header, key))]
    if not readings:
        return math.nan
    # The most trusted, unless it is rounded to more than a second and another is finer.
    best = min(readings, key=lambda reading: max(reading.step, 1 / DAY))
    exposure = exposure_time(header)
    # Midnight is no placeholder if a date with that time and a Julian date agree on it.
    dated = "00:00:00" in str(value_of(header, "DATE-OBS"))
    if best.step >= 1 and not (dated and number(header, "MJD-OBS") == best.mjd):
        warn(f"the header of {name} gives a date but no time of day, so 00:00 UTC is used")
        return best.mjd
    if exposure is None and best.passed != 0.5:
        warn(f"the header of {name} has no EXPTIME, so its time is not that of mid-exposure")
    mjd = best.mjd + (0.5 - best.passed) * (exposure or 0.0) / DAY
    scale = str(value_of(header, "TIMESYS")).strip().lower()
    if scale in ("tai", "tt", "tdb"):
        with offline():
            return float(Time(mjd, format="mjd", scale=scale).utc.mjd)
    return mjd


def _reading(header: fits.Header, key: str) -> _Reading | None:
    if "JD" in key or key == "EXPSTART":
        found = _julian(number(header, key))
    else:
        found, clock = _calendar(str(value_of(header, key)))
        clocks = ((name, _time_of_day(value_of(header, name))) for name in _CLOCKS)
        other = next(((name, time) for name, time in clocks if time), None)
        if found and not clock and other and _KEYWORDS[key] == 0:
            key, clock = other
        if found and clock:
            found = found[0] + clock[0], clock[1]
    if found is None:
        return None
    words = header.comments[key].lower()
    middle = re.search(r"\bmid|\bcent(er|re)", words) and not re.search("start|begin", words)
    return _Reading(*found, 0.5 if middle else _KEYWORDS.get(key, 0.0))


def _julian(value: float | None) -> tuple[float, float] | None:
    """Return an MJD and its step, from a JD or an MJD."""
    if value is None:
        return None
    mjd = value - JD_OF_MJD_ZERO if value > JD_OF_MJD_ZERO else value
    # Outside the years from 1886 to 2132, it is a placeholder or something else.
    if not 10_000 < mjd < 100_000:
        return None
    decimals = next((n for n in range(5) if abs(round(value, n) - value) < 1e-8), 9)
    return mjd, 1.0 if mjd.is_integer() else 10.0**-decimals


def _calendar(text: str) -> tuple[tuple[float, float] | None, tuple[float, float] | None]:
    """Return a date's MJD and step, and the same for any time of day that follows it."""
    match = _DATE.fullmatch(text)
    if match is None:
        return None, None
    year, month, day = map(int, match.groups()[:3])
    if len(match[1]) <= 2:
        # FITS wrote DD/MM/YY until 1999, and some programs never stopped.
        year, day = day + (0 if day > 99 else 1900 if day >= 50 else 2000), year
    try:
        mjd = float((date(year, month, day) - MJD_ZERO).days)
    except ValueError:
        return None, None
    clock = _time_of_day(match[4])
    if match[4] and not clock:
        return None, None
    # Midnight exactly is how some programs write a date alone.
    return (mjd, 1.0), clock if clock and clock[0] else None


def _time_of_day(value: object) -> tuple[float, float] | None:
    """Return the part of the day in UTC and its step, from text or from decimal hours."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        # Beyond 24 it counts seconds.
        return (value / 24 if value <= 24 else value / DAY, 0.0) if 0 <= value <= DAY else None
    match = _CLOCK.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return None
    hours, minutes, seconds, _, zone_hours, zone_minutes = (
        float(part.replace(",", ".")) if part and part not in "+-" else 0.0
        for part in match.groups()
    )
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None
    zone = (zone_hours * 60 + zone_minutes) * (-1 if match[4] == "-" else 1)
    return ((hours * 60 + minutes - zone) * 60 + seconds) / DAY, (1 if match[3] else 60) / DAY


def pointing(header: fits.Header, wcs: WCS | None, shape: tuple[int, ...]) -> list[float]:
    """Return the right ascension and declination in degrees, or NaN."""
    if wcs is not None and wcs.has_celestial:
        centre = wcs.pixel_to_world((shape[1] - 1) / 2, (shape[0] - 1) / 2).icrs
        return [float(centre.ra.deg), float(centre.dec.deg)]
    for of_ra, of_dec in _POINTINGS:
        ra, dec = _angle(header, of_ra, 15.0), _angle(header, of_dec, 1.0)
        # A telescope that does not know where it points writes zeros.
        if 0 <= ra <= 360 and abs(dec) <= 90 and (ra or dec):
            return [ra, dec]
    return [math.nan, math.nan]


def _angle(header: fits.Header, key: str, hour: float) -> float:
    """Return degrees; ``hour`` is the size of the first sexagesimal field."""
    if match := _SEXAGESIMAL.fullmatch(str(value_of(header, key))):
        size = float(match[2]) + float(match[3]) / 60 + float(match[4] or 0) / 3600
        return size * (-1 if match[1] == "-" else 1) * (hour if size <= 24 else 1)
    value = number(header, key)
    if value is None:
        return math.nan
    return (
        value * hour if re.search(r"hour|\[h\]|\bhrs?\b", header.comments[key], re.I) else value
    )


def barycentric(mjd: np.ndarray, pointings: np.ndarray) -> np.ndarray:
    """Return BJD_TDB for times in UTC, towards the median of some (RA, Dec); NaN if none.

    The observer is put at the Earth's centre, which is right to 0.02 s.
    """
    ra, dec = np.radians(pointings[np.isfinite(pointings).all(axis=1)]).T
    result, known = np.full(len(mjd), np.nan), np.isfinite(mjd)
    if len(ra) and known.any():
        vectors = np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)
        direction = np.median(vectors, axis=1)
        with offline():
            time = Time(mjd[known], format="mjd", scale="utc").tdb
            earth = get_body_barycentric("earth", time, ephemeris="builtin").xyz
        delay = direction @ (earth / constants.c).to_value(u.day) / np.linalg.norm(direction)
        result[known] = time.jd1 + (time.jd2 + delay)
    return result
