"""Bring two frames onto one grid, and decide which of them to convolve."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._errors import DIAError
from ..images import mapping
from ..images.frame import Frame
from ..images.mapping import Registration
from ..images.matching import Matcher
from ..images.noise import NoiseModel
from ..images.registration import leftover_shift, register, unaligned
from ..images.spikes import mask_spikes
from ..images.stars import (
    FWHM_PER_SIGMA,
    MOST_CENTROIDS,
    Profile,
    Stars,
    profile_stars,
    stack_profile,
)
from ..images.warp import fraction_left, onto_grid
from ..kernel.pixels import FitPixels
from .options import Options
from .prepared import Description, Prepared

# The target is convolved when its FWHM is below this part of the reference's. Milder
# sharpening costs little noise, and keeps the difference's pixels nearly independent.
SHARPER = 0.93
# It must be so by this many pixels too, since undersampled widths are unsure.
SHARPER_BY = 0.25
NEGLIGIBLE_SHIFT = 0.02
# The least half-width of a grid that is sized from the data, and the most it starts at.
LEAST_RADIUS, MOST_RADIUS = 4, 24
# How much such a grid gains when the design reaches its edge, and how often.
WIDENING, MOST_WIDENINGS = 3, 3


@dataclass(frozen=True)
class Source:
    """The frame to convolve, as ``factor`` × (frame − ``sky``), with a margin all round.

    ``noise`` is in those terms too. The factor brings the scale near 1, so that λ
    and the limits on the kernel mean the same in any units.
    """

    data: np.ndarray
    mask: np.ndarray
    noise: NoiseModel
    sigma: float
    margin: int
    sky: float
    factor: float

    @cached_property
    def variance(self) -> np.ndarray:
        """σ² of every pixel."""
        return self.noise.variance(self.data)

    @cached_property
    def bad(self) -> np.ndarray:
        """The flat indices of the masked pixels."""
        return np.flatnonzero(self.mask)

    @cached_property
    def doubt(self) -> np.ndarray:
        """How wrong each pixel may be: 0 if good, and more for a bad one in a star."""
        doubt = np.zeros(self.data.shape, np.uint8)
        doubt.ravel()[self.bad] = (self.data.ravel()[self.bad] / (10 * self.sigma)).clip(1, 250)
        return doubt

    @property
    def interior(self) -> tuple[slice, slice]:
        """The part without the margin."""
        (height, width), margin = self.data.shape, self.margin
        return slice(margin, height - margin), slice(margin, width - margin)


@dataclass(frozen=True)
class Pair:
    """Two frames on the target's grid: ``fixed`` is modelled by convolving ``source``.

    Attributes
    ----------
    swapped : bool
        Whether the source is the target.
    stars, target_stars : Stars
        The reference's stars and the target's, both on the target's grid.
    fwhm : tuple of float
        Of the target and the reference, in target pixels.
    reach : float
        How far the light of a star extends in the broader frame.
    radius : int
        The half-width of the grid to start with.
    """

    names: tuple[str, str]
    descriptions: tuple[Description, Description]
    fixed: Frame
    source: Source
    swapped: bool
    registration: Registration
    stars: Stars
    target_stars: Stars
    fwhm: tuple[float, float]
    reach: float
    radius: int

    @property
    def aliasing(self) -> float:
        """The part of a star's light that no kernel can match, for want of sampling.

        It is the sharper frame's Gaussian transfer function at the Nyquist frequency.
        """
        sigma = np.nan_to_num(min(self.fwhm), nan=10.0) / FWHM_PER_SIGMA
        return float(np.exp(-0.5 * (np.pi * sigma) ** 2))

    def pixels(self, x: np.ndarray, y: np.ndarray, radius: int) -> FitPixels:
        """Return the fit at some pixels, whose values have the sky removed."""
        values = self.fixed.data[y, x].astype(float) - self.fixed.sky
        return FitPixels(self.source.data, self.source.margin, x, y, values, radius)


def pair_frames(new: Prepared, old: Prepared, options: Options, *, align: bool) -> Pair:
    """Register a target and a reference, compare their stars, and prepare one to convolve."""
    target, target_stars, reference, stars = new.frame, new.stars, old.frame, old.stars
    names, shape = (target.name, reference.name), target.data.shape
    registration, shift = _registration(new, old, options, align)
    coefficients = registration._coefficients
    zoom = float(np.sqrt(mapping.pixel_area(coefficients, shape)))
    on_target = mapping.invert(coefficients, np.column_stack([stars.x, stars.y]), shape)
    own = stars
    stars = replace(own, x=on_target[:, 0], y=on_target[:, 1], fwhm=own.fwhm / zoom)

    usable = mapping.inside(on_target, shape, inset=3)
    if len(target_stars) and len(stars):
        # What is in the reference alone, such as a cosmic ray, says nothing of its stars.
        distance = KDTree(target_stars.positions).query(on_target[:MOST_CENTROIDS])[0]
        shared = np.zeros_like(usable)
        shared[:MOST_CENTROIDS] = distance < 2 + 1.5 * shift + target_stars.fwhm / 2
        usable &= shared if (usable & shared).any() else True
    if usable.any():
        best = profile_stars(own, usable)
        ours = stack_profile(target, stars.x[best], stars.y[best], own.significance[best])
        theirs = stack_profile(reference, own.x[best], own.y[best], own.significance[best])
        theirs = replace(theirs, fwhm=theirs.fwhm / zoom, reach=theirs.reach / zoom)
    else:
        ours = theirs = Profile(np.nan, LEAST_RADIUS, np.ones(1), 0.0)
    ratio = _flux_ratio(ours, theirs, target.sigma / reference.sigma) if options.robust else 1.0

    automatic = options.robust and options.convolve == "auto"
    swapped = options.convolve == "target" or (
        automatic and ours.fwhm < min(SHARPER * theirs.fwhm, theirs.fwhm - SHARPER_BY)
    )
    if options.radius is not None:
        radius = margin = options.radius
    else:
        radius = _radius(ours, theirs, shift, shape)
        margin = radius + WIDENING * MOST_WIDENINGS
    if min(shape) <= 2 * radius + 1:
        raise DIAError(
            f"{target.name} is {shape[1]} x {shape[0]} pixels, no larger than the kernel's "
            f"grid of {2 * radius + 1} x {2 * radius + 1}; give a larger frame or "
            "lower kernel_radius"
        )
    if options.robust and options.clip and (swapped or not old.despiked):
        mask_spikes(*((target, ours.flank) if swapped else (reference, theirs.flank)))
    if swapped:
        # The difference takes the place of the fixed frame's stars, which must be the target's.
        if np.abs(fraction_left(registration)).max() > NEGLIGIBLE_SHIFT:
            registration = replace(registration, resampled=True)
        fixed = onto_grid(reference, registration, 0, splines=old.splines)
        source = _source(onto_grid(target, unaligned(shape), margin), margin, 1 / ratio)
    else:
        moved = onto_grid(reference, registration, margin, splines=old.splines)
        fixed, source = target, _source(moved, margin, ratio)
    return Pair(
        names,
        (new.description, old.description),
        fixed,
        source,
        bool(swapped),
        registration,
        stars,
        target_stars,
        (ours.fwhm, theirs.fwhm),
        max(ours.reach, theirs.reach),
        radius,
    )


def _registration(
    new: Prepared, old: Prepared, options: Options, align: bool
) -> tuple[Registration, float]:
    """Return the mapping to apply, and the shift that it leaves for the kernel."""
    target, target_stars, reference, stars = new.frame, new.stars, old.frame, old.stars
    shape, other = target.data.shape, reference.data.shape
    for frame, found in ((reference, stars), (target, target_stars)):
        if (options.robust or align) and len(found) == 0:
            raise DIAError(
                f"no stars are found in {frame.name} (nothing reaches 5 sigma), so there is "
                "nothing to match; check for cloud, a closed shutter or a calibration frame"
            )
    matcher, names = Matcher(target_stars, stars, shape, other), (target.name, reference.name)
    if align:
        return register(matcher, names, (new.description.wcs, old.description.wcs)), 0.0
    if shape != other:
        raise DIAError(
            f"{target.name} is {shape[1]} x {shape[0]} pixels and {reference.name} is "
            f"{other[1]} x {other[0]}, but without alignment their shapes must be the same; "
            "crop or pad them to one grid, or use protocol 'robust' with alignment"
        )
    limit = MOST_RADIUS - LEAST_RADIUS if options.radius is None else max(options.radius, 1)
    return unaligned(shape), leftover_shift(matcher, names, limit)


def _flux_ratio(target: Profile, reference: Profile, noise_ratio: float) -> float:
    """Return a rough scale; the ratio of the noise serves if the stars give none."""
    lit = reference.flux > 0
    ratio = float(np.median(target.flux[lit] / reference.flux[lit])) if lit.any() else 0.0
    return ratio if 1e-4 < ratio / noise_ratio < 1e4 else noise_ratio


def _radius(target: Profile, reference: Profile, shift: float, shape: tuple[int, ...]) -> int:
    """Return a generous half-width: pixels that the search never visits cost little."""
    spread = np.sqrt(abs(target.reach**2 - reference.reach**2))
    # Real stars differ in their wings too, so broad ones need room even when alike.
    wanted = max(
        spread + 3, shift + LEAST_RADIUS, min(target.reach, reference.reach) + 1, LEAST_RADIUS
    )
    radius = min(int(np.ceil(wanted)), MOST_RADIUS)
    return max(min(radius, min(shape) // 6), 1)


def _source(frame: Frame, margin: int, factor: float) -> Source:
    data = frame.data
    if not 1e-7 < frame.sigma * factor < 1e9:
        data = data.astype(float)
    data -= frame.sky
    data *= factor
    noise = frame.noise.shifted(-frame.sky).converted(factor, factor**2)
    return Source(data, frame.mask, noise, frame.sigma * factor, margin, frame.sky, factor)
