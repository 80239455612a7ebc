"""Turn fits at positions into a table, with systematic errors and flags."""

from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy.spatial import KDTree

from .._errors import DIAError
from .._version import __version__
from ..images import mapping
from ..images.psf import psf_stars
from ..images.stars import cutouts
from ..subtraction.covariance import HIGHEST_DEGREE
from ..subtraction.difference import DifferenceImage
from ..subtraction.psf import psf_field, reference_stars
from .flags import PhotometryFlag
from .linear import MOST_LEVERAGE, Fits, LinearFitter

FORMAT = 1
# MASKED is set when masked pixels hold more than this part of the PSF's weight.
MASKED_WEIGHT = 0.005
# NEAR_EDGE and SATURATED are set within this many FWHM.
EDGE_DISTANCE, SATURATED_DISTANCE = 1.5, 3.0
# A masked pixel is taken for saturated if the model there is this many σ above the
# sky, and this part of the way to its highest value; and its neighbours have this part
# of that height.
SATURATED_SIGMAS, SATURATED_HEIGHT, SATURATED_FLANK = 50.0, 0.4, 0.25
# The systematic error is measured on this many bright stars, if there are this few.
MOST_CALIBRATORS, FEWEST_CALIBRATORS = 60, 12


class Measurer:
    """Measures one difference with one PSF; see `LinearFitter` and `psf_field`."""

    def __init__(
        self, diff: Any, psf: Any, *, relative: bool = False, degree: int = HIGHEST_DEGREE
    ) -> None:
        self.diff, self.extras = checked(diff), diff._extras
        self.psf = psf_field(self.extras, psf, highest=degree)
        self.fitter = LinearFitter(diff, self.extras, self.psf, relative=relative)

    @cached_property
    def bright_stars(self) -> tuple[np.ndarray, Fits]:
        """Where the reference's best stars lie on the difference, and the fits there."""
        frame, stars = reference_stars(self.extras)
        points = stars.positions[psf_stars(frame, stars)]
        points = points + self._shift(points)
        return points, self.fitter.fit(points, jointly=False)

    @cached_property
    def systematic(self) -> float:
        """The part of a star's flux by which bright stars scatter beyond their noise."""
        fits = self.bright_stars[1]
        good = np.isfinite(fits.flux) & (fits.covered > 1 - MASKED_WEIGHT) & (fits.steady > 0)
        good[MOST_CALIBRATORS:] = False
        if good.sum() < FEWEST_CALIBRATORS:
            return 0.0
        floors = np.append(0, np.geomspace(1e-4, 0.1, 60))[:, None]
        pulls = np.abs(fits.flux[good]) / np.hypot(fits.error[good], floors * fits.steady[good])
        widths = np.median(pulls, axis=1) / 0.6745
        # The median's relative error is 1.17/√n.
        if widths[0] < 1 + 3 * 1.17 / np.sqrt(good.sum()):
            return 0.0
        return float(floors[np.abs(widths - 1).argmin(), 0])

    def _shift(self, points: np.ndarray) -> np.ndarray:
        """Return how far the target's stars lie from the registered reference's."""
        registration = self.extras.registration
        if registration.resampled:
            return np.zeros(2)
        there = np.column_stack(registration.to_reference(*np.rint(points).T))
        return np.column_stack(registration.to_target(*np.rint(there).T)) - np.rint(points)

    def measure(self, points: np.ndarray, *, jointly: bool = True) -> tuple[QTable, Fits]:
        """Return the table, and the fits of those rows that are on the image."""
        on_image = mapping.inside(points, self.diff.shape)
        here = points[on_image]
        fits = self.fitter.fit(here, jointly=jointly)
        solution = self.extras.solution
        scale = solution.scale_at(*here.T)
        variance = fits.error**2 + (self.systematic * fits.steady) ** 2
        variance += (fits.flux * solution.scale_error / solution.scale) ** 2

        def column(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
            full = np.full(len(points), missing)
            full[on_image] = values
            return full

        unit, measured = self.extras.reference_unit, np.where(np.isnan(fits.flux), np.nan, 1.0)
        table = QTable(meta={"format": FORMAT, "version": __version__, "pixorig": 0})
        table.meta.update(fwhm=self.psf.fwhm, floor=self.systematic)
        table["id"] = np.arange(1, len(points) + 1)
        table["x_fit"], table["y_fit"] = points.T
        table["flux_fit"] = u.Quantity(column(fits.flux / scale), unit)
        table["flux_err"] = u.Quantity(column(np.sqrt(variance) / scale), unit)
        table["local_bkg"] = u.Quantity(column(fits.constant * measured), self.diff.unit)
        table["reduced_chi2"] = column(fits.chi2 / np.maximum(fits.freedom, 1) * measured)
        table["flags"] = column(self.flags(here, fits), int(PhotometryFlag.OFF_IMAGE))
        wcs = self.diff.wcs
        if wcs is not None and wcs.has_celestial:
            sky = wcs.pixel_to_world(*points.T).icrs
            table["ra"], table["dec"] = sky.ra.deg * u.deg, sky.dec.deg * u.deg
        return table, fits

    def flags(self, points: np.ndarray, fits: Fits) -> np.ndarray:
        """Return the flags of fits at positions that are on the image."""
        registration, fwhm = self.extras.registration, self.psf.fwhm
        inset = EDGE_DISTANCE * fwhm
        corners = points[:, None] + inset * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        there = np.stack(registration.to_reference(corners[..., 0], corners[..., 1]), axis=-1)
        within = mapping.inside(corners, self.diff.shape) & mapping.inside(
            there, registration._reference_shape
        )
        conditions = {
            PhotometryFlag.MASKED: (fits.covered < 1 - MASKED_WEIGHT) | np.isnan(fits.flux),
            PhotometryFlag.NEAR_EDGE: ~np.all(within, axis=1),
            PhotometryFlag.SATURATED: self.saturated.query(points)[0]
            < SATURATED_DISTANCE * fwhm,
            PhotometryFlag.UNRESOLVED: fits.unresolved > 0,
            PhotometryFlag.DOMINANT: fits.leverage >= MOST_LEVERAGE,
        }
        return np.sum([int(flag) * held for flag, held in conditions.items()], axis=0)

    @cached_property
    def saturated(self) -> KDTree:
        """The positions of the masked pixels that are among the brightest."""
        model, sparse = self.diff.model, np.s_[::4, ::4]
        sky, sigma = np.median(model[sparse]), np.median(self.diff.uncertainty.array[sparse])
        level = sky + max(SATURATED_SIGMAS * sigma, SATURATED_HEIGHT * (model.max() - sky))
        y, x = np.nonzero(self.diff.mask)
        # The target may be saturated where the model is not, so its level counts too.
        bright = model[y, x] + self.diff.data[y, x].clip(0) > level
        x, y = x[bright], y[bright]
        # Unlike a cosmic ray, a star is bright on both axes through its peak.
        near = cutouts(model, x, y, 1) + cutouts(self.diff.data, x, y, 1).clip(0) - sky
        flank = np.minimum(near[:, 1, ::2].mean(axis=1), near[:, ::2, 1].mean(axis=1))
        return KDTree(np.column_stack([x, y])[flank > SATURATED_FLANK * (level - sky)])


def checked(diff: Any) -> DifferenceImage:
    """Return the argument, if it is a difference that can be measured."""
    if not isinstance(diff, DifferenceImage):
        raise DIAError(
            f"a {type(diff).__name__} has no kernel to measure it with; "
            "give the result of subtract or of DifferenceImage.read"
        )
    if not diff.solution.scale > 0:
        raise DIAError(
            f"the difference has a scale of {diff.solution.scale:.3g}, so fluxes cannot "
            "be put on the reference's scale; see its verdict, and repeat the subtraction"
        )
    return diff
