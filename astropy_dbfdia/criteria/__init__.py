"""Selection criteria: which trial design wins."""

from ._base import SelectionCriterion
from ._hypothesis import DeltaChi2Test, FTest
from ._likelihood import BIC, BICI, TIC, AICc, Unregularized
from ._penalised import BICP, GICP

__all__ = [
    "BIC",
    "BICI",
    "BICP",
    "GICP",
    "TIC",
    "AICc",
    "DeltaChi2Test",
    "FTest",
    "SelectionCriterion",
    "Unregularized",
]
