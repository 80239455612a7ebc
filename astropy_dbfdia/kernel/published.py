"""The paper's procedure for one constant kernel and background."""

import numpy as np

from .iterating import IteratingReferee
from .pixels import SMALL_FIT
from .referee import Referee
from .search import Designer, Selection, select_design
from .trials import Criterion
from .weighting import Weighting
from .workbench import Workbench

# The paper's number of iterations of the noise model (section 5.3).
ITERATIONS = 3


def design_kernel(bench: Workbench, designer: Designer, criterion: Criterion) -> Selection:
    """Select and fit a design, with the noise model iterated on the model image.

    In a small fit each trial design has its own iterations. In a large one that
    would cost minutes, so the whole search is iterated instead.
    """
    pixels, noise = bench.pixels, bench.noise
    if len(pixels) <= SMALL_FIT:
        return select_design(IteratingReferee(bench, criterion), designer)
    weighting = Weighting(pixels, bench.variance, gram=bench.initial)
    selection = select_design(Referee(weighting, criterion), designer)
    for _ in range(ITERATIONS - 1):
        model = selection.trial.model()
        weighting = Weighting(pixels, noise(model), model, weighting.initial)
        weighting.gram.require(np.flatnonzero(selection.trial.design))
        selection = select_design(Referee(weighting, criterion), designer)
    return selection
