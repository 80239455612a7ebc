"""What a difference holds beyond a `CCDData`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy import units as u

from ..images.mapping import Registration
from ..images.noise import NoiseModel
from ..kernel.solution import KernelSolution
from .quality import Quality


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The model, and what it takes to measure the difference. Images are on its grid.

    Attributes
    ----------
    reference : ndarray
        Registered but not convolved, in ``reference_unit``, and NaN where bad.
    reference_psf : ndarray or None
        The PSF that came with the reference, on the reference's own pixels.
    noises : tuple of NoiseModel
        Of the target and of the reference, each in its own unit.
    fitted : ndarray of bool
        The pixels of the kernel fit.
    information : ndarray
        Σ (starlight/σ)² over those, times each product of two polynomial terms.
    decorrelated : bool
        Whether the noise has been made white.
    """

    model: np.ndarray
    reference: np.ndarray
    reference_unit: u.UnitBase
    reference_psf: np.ndarray | None
    noises: tuple[NoiseModel, NoiseModel]
    fitted: np.ndarray
    information: np.ndarray
    solution: KernelSolution
    registration: Registration
    quality: Quality
    decorrelated: bool = False
    # Results that are slow to work out and follow from the rest, such as the PSF.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}

    def sliced(self, rows: slice, columns: slice) -> "Extras":
        """Return the same for a rectangle, whose slices count from the near end."""
        item = rows, columns
        origin = tuple(np.add(self.solution._origin, (columns.start, rows.start)).tolist())
        part = replace(
            self,
            model=self.model[item],
            reference=self.reference[item],
            noises=(self.noises[0].at(item), self.noises[1].at(item)),
            fitted=self.fitted[item],
            solution=replace(self.solution, _origin=origin),
            registration=replace(self.registration, _origin=origin),
        )
        # The whole frame has more stars for the PSF, for as long as it is to hand.
        part.cache["whole"] = self.cache.get("whole", self)
        return part
