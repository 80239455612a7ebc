"""Difference image analysis with kernels designed by information criteria.

`subtract` takes two frames and returns a `DifferenceImage`. The method is that of
Bramich, Horne et al. (2016).
"""

from ._errors import DIAError, DIAWarning
from ._version import __version__
from .criteria import SelectionCriterion
from .designers import KernelDesigner
from .images.mapping import Registration
from .kernel.search import DesignSearch
from .kernel.solution import KernelSolution
from .kernel.trials import TrialFits
from .plugins import hookimpl, register
from .subtraction.difference import DifferenceImage
from .subtraction.pipeline import subtract
from .subtraction.quality import Finding, Quality

__all__ = [
    "DIAError",
    "DIAWarning",
    "DesignSearch",
    "DifferenceImage",
    "Finding",
    "KernelDesigner",
    "KernelSolution",
    "Quality",
    "Registration",
    "SelectionCriterion",
    "TrialFits",
    "__version__",
    "hookimpl",
    "register",
    "subtract",
]
