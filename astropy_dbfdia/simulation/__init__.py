"""Seeded image pairs whose truth is known."""

from ._field import field_pair
from ._pair import SimulatedPair
from ._paper import paper_pair
from ._stars import render_stars

__all__ = ["SimulatedPair", "field_pair", "paper_pair", "render_stars"]
