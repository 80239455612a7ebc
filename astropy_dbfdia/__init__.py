"""Difference image analysis with kernels designed by information criteria."""

from ._errors import DIAError, DIAWarning
