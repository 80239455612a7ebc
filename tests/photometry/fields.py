"""Scenes with known changes, for photometry and detection."""

import numpy as np
from astropy.wcs import WCS

from astropy_dbfdia.simulation import render_stars
from tests import scenes

SHAPE = (200, 240)
SCALE, TARGET_FWHM, REFERENCE_FWHM = 0.8, 3.8, 3.0
SHIFT = np.array([0.3, -0.2])
# x, y and change on the reference's scale: one of each sign, then a blended pair.
CHANGES = np.array(
    [(60.3, 50.6, 2e4), (170.8, 60.2, -1.5e4), (110.2, 140.4, 2e4), (115.1, 141.7, -1.2e4)]
)
POINTS, FLUXES = CHANGES[:, :2], CHANGES[:, 2]
BLANK = np.array([(40.0, 150.0), (190.0, 150.0)])


def wcs():
    result = WCS(naxis=2)
    result.wcs.ctype, result.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, -0.5]
    result.wcs.crpix, result.wcs.cdelt = [120, 100], [-1e-4, 1e-4]
    return result


def stars_avoiding(points, seed=0, shape=SHAPE, n=130, distance=16, **settings):
    x, y, flux = scenes.catalogue(seed, shape, n, **settings)
    clear = np.hypot(x - points[:, :1], y - points[:, 1:]).min(axis=0) > distance
    return x[clear], y[clear], flux[clear]


def lights(render=render_stars, seed=0, **settings):
    """Return the starlight of the target and reference, with `CHANGES` between them."""
    x, y, flux = stars_avoiding(np.vstack([POINTS, BLANK]), seed, **settings)
    x, y = np.append(x, POINTS[:, 0] - SHIFT[0]), np.append(y, POINTS[:, 1] - SHIFT[1])
    before, after = (np.append(flux, (sign * FLUXES).clip(0)) for sign in (-1, 1))
    return (
        render(SHAPE, x + SHIFT[0], y + SHIFT[1], SCALE * after, TARGET_FWHM),
        render(SHAPE, x, y, before, REFERENCE_FWHM),
    )


def observed(target, reference, depth=10, seed=0, **header):
    return (
        scenes.observe(target, seed + 100, **header),
        scenes.observe(reference, seed + 200, depth, **header),
    )


def frames(**settings):
    return observed(*lights(**settings))


def gaussian(fwhm=REFERENCE_FWHM, side=25):
    return render_stars((side, side), side // 2, side // 2, 1.0, fwhm)


def fluxes(table):
    return table["flux_fit"].value


def pulls(table, truth=0):
    return (fluxes(table) - truth) / table["flux_err"].value


def places(table):
    return np.column_stack([table["x_fit"], table["y_fit"]])


def nearest(table, point):
    """Return the row of a detection that must lie within 3 pixels of a point."""
    distances = np.hypot(*(places(table) - point).T)
    assert distances.min(initial=np.inf) < 3
    return table[distances.argmin()]
