"""Seeded image pairs whose truth is known, and the paper's measures of a fit to one."""

from ._field import field_pair
from ._metrics import ModelMetrics, model_metrics, photometric_metrics
from ._pair import SimulatedPair
from ._paper import paper_pair
from ._stars import render_stars

__all__ = [
    "ModelMetrics",
    "SimulatedPair",
    "field_pair",
    "model_metrics",
    "paper_pair",
    "photometric_metrics",
    "render_stars",
]
