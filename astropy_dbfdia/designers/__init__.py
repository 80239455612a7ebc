"""Kernel designers: which designs to try."""

from ._base import KernelDesigner
from ._circular import CKDA
from ._fixed import Fixed
from ._irregular import IKDA

__all__ = ["CKDA", "IKDA", "Fixed", "KernelDesigner"]
