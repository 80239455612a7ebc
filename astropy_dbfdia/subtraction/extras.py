"""What a difference holds beyond a `CCDData`."""

from dataclasses import dataclass

import numpy as np

from ..images.mapping import Registration
from ..kernel.solution import KernelSolution
from .quality import Quality


@dataclass(frozen=True)
class Extras:
    """``reference`` is registered but not convolved, in its own unit, and NaN where bad."""

    model: np.ndarray
    reference: np.ndarray
    solution: KernelSolution
    registration: Registration
    quality: Quality
