"""The paper's experiment: many simulated pairs, each subtracted by many methods."""

from ._methods import PAPER_METHODS
from ._pipeline import run_study
from ._result import Study

__all__ = ["PAPER_METHODS", "Study", "run_study"]
