"""Photometry at given positions, in every form."""

import gc
import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.modeling.fitting import LMLSQFitter
from astropy.nddata import CCDData
from astropy.table import MaskedColumn, QTable, Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import PSFPhotometry, SourceGrouper

from astropy_dbfdia import (
    DIAError,
    DifferenceImage,
    PhotometryFlag,
    difference_psf,
    psf_photometry,
    subtract,
)
from astropy_dbfdia.simulation import render_stars
from tests.photometry import fields
from tests.photometry.fields import BLANK, FLUXES, POINTS, fluxes, places, pulls

X, Y = POINTS.T
SKY = fields.wcs().pixel_to_world(X, Y)
FORMS = {
    "list": POINTS.tolist(),
    "pixels": POINTS * u.pix,
    "sky": SKY,
    "galactic": SKY.galactic,
    "x y": Table({"X": X, "Y": Y}),
    "centroids": QTable({"x_centroid": X * u.pix, "y_centroid": Y * u.pix}),
    "records": np.rec.fromarrays([X, Y], names="x,y"),
    "sky column": QTable({"where": SKY}),
    "degrees": Table({"RA": SKY.ra.deg, "Dec": SKY.dec.deg}),
    "radians": QTable({"ra": SKY.ra.rad * u.rad, "dec": SKY.dec.rad * u.rad}),
    "angles": QTable({"ra": SKY.ra, "dec": SKY.dec}),
    "sexagesimal": Table(
        {"ra": SKY.ra.to_string(u.hour, sep=":"), "dec": SKY.dec.to_string(sep=":")}
    ),
}


def test_changes_of_both_signs_are_on_the_scale_of_the_reference(measured):
    assert np.abs(pulls(measured, FLUXES)).max() < 3.5
    assert_allclose(fluxes(measured), FLUXES, rtol=0.04)
    assert measured["flux_fit"].unit == measured["flux_err"].unit == u.adu
    assert_array_equal(measured["flags"], 0)
    assert_array_equal(measured["id"], [1, 2, 3, 4])
    assert_allclose(measured["reduced_chi2"], 1, atol=0.4)
    assert SkyCoord(measured["ra"], measured["dec"]).separation(SKY).arcsec.max() < 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_positions(diff, measured, form):
    table = psf_photometry(diff, FORMS[form])
    assert_allclose(places(table), POINTS, atol=1e-3)
    assert_allclose(fluxes(table), fluxes(measured), rtol=1e-3)


def test_one_position_or_none(diff, measured):
    for one in (POINTS[0], SKY[0], measured[0]):
        assert_allclose(fluxes(psf_photometry(diff, one)), fluxes(measured)[:1], rtol=1e-5)
    for none in ([], SKY[:0], measured[:0]):
        table = psf_photometry(diff, none)
        assert (len(table), table.colnames) == (0, measured.colnames)


def test_rows_keep_their_order_and_names(diff, measured):
    order = [3, 0, 2, 1]
    table = psf_photometry(diff, Table({"id": list("dacb"), "x": X[order], "y": Y[order]}))
    assert list(table["id"]) == list("dacb")
    assert_allclose(fluxes(table), fluxes(measured)[order])


@pytest.mark.parametrize("fit_position", [False, True])
def test_impossible_positions_do_not_stop_the_rest(diff, fit_position):
    points = [(-5, 20), (np.nan, 9), POINTS[0], (20, np.inf), (240, 20), (1e30, 0)]
    table = psf_photometry(diff, points, fit_position=fit_position)
    assert_array_equal(table["flags"], np.array([1, 1, 0, 1, 1, 1]) * PhotometryFlag.OFF_IMAGE)
    assert_array_equal(np.isfinite(fluxes(table)), table["flags"] == 0)
    assert fluxes(table)[2] == pytest.approx(FLUXES[0], rel=0.04)


def test_missing_and_distant_positions_are_off_the_image(diff):
    gap = [False, True, False, False]
    for positions in (
        Table({"x": MaskedColumn(X, mask=gap), "y": Y}),
        Table({"ra": MaskedColumn(SKY.ra.deg, mask=gap), "dec": SKY.dec.deg}),
        SkyCoord(SKY.ra + np.multiply(gap, 180) * u.deg, SKY.dec),
    ):
        assert_array_equal(psf_photometry(diff, positions)["flags"], gap)


@pytest.mark.parametrize("fit_position", [False, True])
def test_a_repeated_position_is_flagged_and_keeps_its_flux(diff, fit_position):
    rows = [0, 0, 2, 3, 3]
    table = psf_photometry(diff, POINTS[rows], fit_position=fit_position)
    assert_allclose(fluxes(table), FLUXES[rows], rtol=0.05)
    assert_array_equal(table["flags"] & PhotometryFlag.UNRESOLVED > 0, [1, 1, 0, 1, 1])


def test_masked_and_saturated_positions():
    target, reference = fields.lights()
    target += render_stars(fields.SHAPE, *BLANK[0] + fields.SHIFT, 8e5, fields.TARGET_FWHM)
    reference += render_stars(fields.SHAPE, *BLANK[0], 1e6, fields.REFERENCE_FWHM)
    target, reference = fields.observed(target, reference, SATURATE=2e4)
    target.data, reference.data = target.data.clip(max=2e4), reference.data.clip(max=2e4)
    target.data[51, 61] = target.data[140:161, 180:201] = np.nan
    table = psf_photometry(subtract(target, reference), [*POINTS[:2], *BLANK])
    holed, good, saturated, covered = table["flags"]
    assert (holed, good, covered) == (PhotometryFlag.MASKED, 0, PhotometryFlag.MASKED)
    assert saturated & PhotometryFlag.SATURATED
    assert_allclose(fluxes(table)[:2], FLUXES[:2], rtol=0.04)
    assert np.isnan(fluxes(table)[3])


def test_fluxes_take_the_unit_of_the_reference(measured):
    target, reference = fields.frames()
    reference = CCDData(reference.data / 500, unit="electron/s")
    table = psf_photometry(subtract(target, reference), POINTS)
    assert table["flux_fit"].unit == table["flux_err"].unit == u.electron / u.s
    assert table["local_bkg"].unit == u.adu
    assert_allclose(fluxes(table) * 500, fluxes(measured), rtol=0.02)
    assert_allclose(table["flux_err"].value * 500, measured["flux_err"].value, rtol=0.15)
    assert "ra" not in table.colnames


@pytest.mark.parametrize("rows", [[0], [1], [2, 3]])
def test_fixed_positions_agree_with_photutils(diff, rows):
    ours, model = psf_photometry(diff, POINTS[rows]), difference_psf(diff)
    model.x_0.fixed = model.y_0.fixed = True
    start = QTable({"x": X[rows], "y": Y[rows], "local_bkg": ours["local_bkg"].value})
    photometry = PSFPhotometry(
        model, 17, fitter=LMLSQFitter(), grouper=SourceGrouper(8), aperture_radius=3
    )
    theirs = photometry(diff.data, error=diff.uncertainty.array, init_params=start)
    scale = diff.solution.scale_at(X[rows], Y[rows])
    assert_allclose(fluxes(ours), theirs["flux_fit"] / scale, rtol=0.005)


@pytest.mark.parametrize("offset", [(0.9, -0.6), (-0.8, 0.7)])
def test_fitted_positions_find_the_sources(diff, offset):
    table = psf_photometry(diff, POINTS + offset, fit_position=True)
    assert_allclose(places(table), POINTS, atol=0.12)
    assert_allclose(fluxes(table), FLUXES, rtol=0.04)
    assert_array_equal(table["flags"], 0)
    assert np.all((table["x_err"] > 0.005) & (table["x_err"] < 0.1))


@pytest.mark.parametrize("route", ["file", "pickle", "copy"])
def test_a_restored_difference_measures_the_same(diff, measured, route, tmp_path):
    if route == "file":
        diff.write(tmp_path / "diff.fits")
        restored = DifferenceImage.read(tmp_path / "diff.fits")
    else:
        restored = diff.copy() if route == "copy" else pickle.loads(pickle.dumps(diff))
    table = psf_photometry(restored, SKY)
    for name in ("flux_fit", "flux_err", "reduced_chi2", "flags"):
        assert_allclose(table[name], measured[name], rtol=1e-3)


@pytest.mark.parametrize(("window", "rows"), [((20, 190, 30, 220), 4), ((30, 70, 40, 80), 1)])
def test_a_slice_measures_the_same(diff, measured, window, rows):
    bottom, top, left, right = window
    table = psf_photometry(diff[bottom:top, left:right], SKY[:rows])
    assert_allclose(places(table), POINTS[:rows] - (left, bottom), atol=1e-6)
    assert_allclose(fluxes(table), fluxes(measured)[:rows], rtol=0.01)
    assert_allclose(table["flux_err"], measured["flux_err"][:rows], rtol=0.03)
    assert_array_equal(table["flags"], 0)


@pytest.mark.parametrize(
    ("positions", "words"),
    [
        (np.ones((2, 3)), "shape"),
        ("12 30", "pixels"),
        (POINTS * u.deg, "deg"),
        (Table({"a": [1], "b": [2]}), "needs x and y"),
        (Table({"ra": ["here"], "dec": ["there"]}), "sky coordinates"),
    ],
)
def test_unusable_positions_are_explained(diff, positions, words):
    with pytest.raises(DIAError, match=words):
        psf_photometry(diff, positions)


def test_a_plain_image_is_refused(diff):
    with pytest.raises(DIAError, match="no kernel"):
        psf_photometry(CCDData(diff.data, unit="adu"), POINTS)


def test_fitted_blends_do_not_depend_on_an_earlier_psf(diff):
    broad = render_stars((41, 41), 20, 20, 1, 7.0)
    gc.disable()  # photutils' cache of group models lasts until a collection
    try:
        psf_photometry(diff, POINTS[2:], psf=broad, fit_position=True)
        table = psf_photometry(diff, POINTS[2:] + 0.5, fit_position=True)
    finally:
        gc.enable()
    assert_allclose(places(table), POINTS[2:], atol=0.12)
