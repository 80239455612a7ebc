"""An example plug-in for astropy-dbfdia, with one criterion and one designer."""

import numpy as np

from astropy_dbfdia import KernelDesigner, SelectionCriterion, hookimpl


class HannanQuinn(SelectionCriterion):
    """The Hannan-Quinn criterion, which is stricter than AIC and milder than BIC."""

    name = "hq"

    def score(self, fit):
        return fit.deviance + 2 * fit.n_parameters * np.log(np.log(fit.n_pixels))


class Box(KernelDesigner):
    """A rectangle that grows a side at a time, to follow a trail along a row or column."""

    name = "box"

    def run(self, search):
        if not search.try_pixels(np.ones_like(search.design)):
            return
        while search.try_designs(larger_boxes(search.design)):
            pass


def larger_boxes(box):
    """Yield the rectangle with each side in turn moved out, where the grid has room."""
    rows, columns = np.nonzero(box)
    y, x = np.indices(box.shape)
    beside_rows, beside_columns = np.isin(y, rows), np.isin(x, columns)
    for side in (
        beside_rows & (x == columns.min() - 1),
        beside_rows & (x == columns.max() + 1),
        beside_columns & (y == rows.min() - 1),
        beside_columns & (y == rows.max() + 1),
    ):
        if side.any():
            yield box | side


@hookimpl
def dbfdia_criteria():
    return [HannanQuinn]


@hookimpl
def dbfdia_designers():
    return [Box]
