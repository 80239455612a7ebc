"""The picture of one subtraction."""

import numpy as np
from astropy.nddata import CCDData
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .extras import Extras

# The normalised difference is drawn between plus and minus this many σ.
DIFFERENCE_RANGE = 6.0
MASKED_COLOUR = "0.6"


def draw(difference: CCDData, extras: Extras) -> Figure:
    """Draw the two frames and their difference above the kernel and the search."""
    solution = extras.solution
    figure, axes = plt.subplot_mosaic(
        [["target", "reference", "difference"], ["kernel", "trace", "trace"]],
        figsize=(13, 9),
        height_ratios=(4, 3),
        layout="constrained",
    )
    target = np.where(
        difference.mask & (solution.convolved == "target"),
        np.nan,
        difference.data + extras.model,
    )
    _frame(
        axes["target"],
        target,
        "Target" + (", convolved" if solution.convolved == "target" else ""),
    )
    _frame(axes["reference"], extras.reference, "Reference, registered")
    normalized = np.ma.array(
        difference.data / difference.uncertainty.array, mask=difference.mask
    )
    _signed(axes["difference"], normalized, DIFFERENCE_RANGE, "Difference / σ")
    for name in ("reference", "difference"):
        axes[name].sharex(axes["target"])
        axes[name].sharey(axes["target"])

    kernel, edge = np.ma.array(solution.kernel, mask=~solution.design), len(solution.design) / 2
    title = f"Kernel: {solution.design.sum()} basis functions"
    _signed(
        axes["kernel"],
        kernel,
        float(np.abs(solution.kernel).max()) or 1.0,
        title,
        (-edge, edge, -edge, edge),
    )
    _trace(axes["trace"], solution.trace)
    figure.suptitle(
        f"Scale {solution.scale:.4g} ± {solution.scale_error:.2g}; "
        f"{str(extras.quality).splitlines()[0]}"
    )
    return figure


def _frame(axes: Axes, data: np.ndarray, title: str) -> None:
    step = max(1, max(data.shape) // 512)
    finite = data[::step, ::step][np.isfinite(data[::step, ::step])]
    low, high = np.percentile(finite, (2, 99.9)) if finite.size else (0, 1)
    norm = ImageNormalize(
        vmin=low, vmax=high if high > low else low + 1, stretch=AsinhStretch(0.05)
    )
    image = axes.imshow(
        data, origin="lower", norm=norm, cmap=plt.get_cmap("gray").with_extremes(bad="#8a9bb0")
    )
    plt.colorbar(
        image,
        ax=axes,
        location="bottom",
        shrink=0.8,
        ticks=norm.inverse(np.array([0, 0.6, 1])),
        format="%.5g",
    )
    axes.set_title(title)


def _signed(
    axes: Axes,
    data: np.ndarray,
    limit: float,
    title: str,
    extent: tuple[float, float, float, float] | None = None,
) -> None:
    colours = plt.get_cmap("RdBu_r").with_extremes(bad=MASKED_COLOUR)
    image = axes.imshow(
        data, origin="lower", vmin=-limit, vmax=limit, cmap=colours, extent=extent
    )
    plt.colorbar(image, ax=axes, location="bottom", shrink=0.8)
    axes.set_title(title)


def _trace(axes: Axes, trace: np.ndarray) -> None:
    axes.plot(trace["n_basis"], trace["score"] - trace["score"][-1], ".-")
    axes.set_yscale("symlog", linthresh=1)
    axes.set(title="Search", xlabel="Basis functions", ylabel="Score above the chosen design's")
    axes.grid(alpha=0.3)
