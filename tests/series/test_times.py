import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time

from astropy_dbfdia import DIAWarning
from astropy_dbfdia.series import times

# An exposure of 120 s that began at 21:30:15 UTC on 3 August 2013.
START = 56507 + (21 * 3600 + 30 * 60 + 15) / 86400
MIDDLE = START + 60 / 86400


@pytest.mark.parametrize(
    "cards",
    [
        {"MJD-OBS": START},
        {"MJD-OBS": str(START)},
        {"JD": START + 2400000.5},
        {"JD": (MIDDLE + 2400000.5, "Julian date at mid-exposure")},
        {"MJD-AVG": MIDDLE, "MJD-OBS": START},
        {"MJD-END": START + 120 / 86400},
        {"DATE-OBS": "2013-08-03T21:30:15"},
        {"DATE-OBS": "2013-08-03 21:30:15.000Z"},
        {"DATE-OBS": "2013-08-03T23:30:15+02:00"},
        {"DATE-OBS": "2013-08-04T03:00:15+0530"},
        {"DATE-OBS": "2013-08-03T14:30:15-07"},
        {"DATE-OBS": "2013-08-03", "UT": "21:30:15"},
        {"DATE-OBS": "2013-08-03", "UT": 21 + 30.25 / 60},
        {"DATE-OBS": "2013-08-03T00:00:00", "TIME-OBS": "21:30:15"},
        {"DATE-OBS": "03/08/13", "UTSTART": "21:30:15"},
        {"DATE-OBS": "2013-08-03T21:30:15", "MJD-OBS": 56507.9},
        {"DATE-OBS": "2013-08-03T21:30:15", "MJD-OBS": 0.0},
        {"DATE-OBS": "2013-08-03T21:30:50", "TIMESYS": "TAI"},
    ],
    ids=str,
)
def test_every_form_gives_mid_exposure(cards):
    header = fits.Header({"EXPTIME": 120.0})
    header.update(cards)
    assert times.mid_exposure(header, "a") == pytest.approx(MIDDLE, abs=0.01 / 86400)


@pytest.mark.parametrize(
    ("cards", "expected", "doubt"),
    [
        ({"DATE-OBS": "2013-08-03", "EXPTIME": 120}, 56507, "no time of day"),
        ({"MJD-OBS": START}, START, "no EXPTIME"),
    ],
)
def test_a_rough_time_is_used_with_a_warning(cards, expected, doubt):
    with pytest.warns(DIAWarning, match=doubt):
        assert times.mid_exposure(fits.Header(cards), "a") == expected


def test_an_exposure_may_start_at_midnight():
    header = fits.Header(
        {"DATE-OBS": "2013-08-03T00:00:00", "MJD-OBS": 56507.0, "EXPTIME": 120}
    )
    assert times.mid_exposure(header, "a") == pytest.approx(56507 + 60 / 86400, abs=1e-8)


@pytest.mark.parametrize("cards", [{}, {"DATE-OBS": "2013-13-45"}, {"JD": "unknown"}])
def test_no_time_is_not_guessed(cards):
    assert np.isnan(times.mid_exposure(fits.Header(cards), "a"))


@pytest.mark.parametrize(
    "cards",
    [
        {"RA": "18:15:30", "DEC": "-00:30:00"},
        {"OBJCTRA": "18 15 30.0", "OBJCTDEC": "-00 30 00"},
        {"RA": 273.875, "DEC": -0.5},
        {"RA": (273.875 / 15, "[h] right ascension"), "DEC": -0.5},
    ],
)
def test_the_pointing_is_read(cards):
    header = fits.Header()
    header.update(cards)
    assert times.pointing(header, None, (9, 9)) == pytest.approx([273.875, -0.5])


def test_barycentric_times_agree_with_astropy():
    mjd, star = MIDDLE + np.arange(0, 360, 45.0), SkyCoord(273.9, -25.3, unit="deg")
    with times.offline():
        time = Time(mjd, format="mjd", location=EarthLocation(0 * u.m, 0 * u.m, 0 * u.m))
        expected = (time.tdb + time.light_travel_time(star)).jd
    found = times.barycentric(mjd, np.array([[273.9, -25.3], [np.nan, np.nan]]))
    assert found == pytest.approx(expected, abs=0.001 / 86400)
    assert np.isnan(times.barycentric(mjd, np.full((2, 2), np.nan))).all()
