"""Saturated pixels, and stand-in values for bad ones."""

import numpy as np

# Response is no longer linear this close to where the pixels clip.
LINEAR_RANGE = 0.9
# Bad pixels are filled from their neighbours this far in; the rest get the sky.
FILL_DEPTH = 3


def find_saturation(data: np.ndarray, sky: float, sigma: float) -> float | None:
    """Return the level above which pixels are saturated, if they pile up at the top.

    An unclipped star has a quarter as many pixels in the top 3% of its height as in
    the next 12%, and a ring or a trail has fewer than as many.
    """
    top = float(data.max())
    height = top - sky
    if height < 50 * sigma:
        return None
    high = data[data > top - 0.15 * height]
    n_top = np.count_nonzero(high > top - 0.03 * height)
    piled_up = n_top >= 6 and n_top > 1.2 * (len(high) - n_top)
    # Whole numbers that repeat at the very top, or that fill a converter's range.
    clipped = top == round(top) and (
        top in (2**14 - 1, 2**15 - 1, 2**16 - 1) or np.count_nonzero(high == top) >= 3
    )
    return sky + LINEAR_RANGE * height if piled_up or clipped else None


def widen(mask: np.ndarray) -> np.ndarray:
    """Add the pixels that touch a mask, diagonals included."""
    tall = mask.copy()
    tall[1:] |= mask[:-1]
    tall[:-1] |= mask[1:]
    wide = tall.copy()
    wide[:, 1:] |= tall[:, :-1]
    wide[:, :-1] |= tall[:, 1:]
    return wide


def fill(data: np.ndarray, mask: np.ndarray, sky: float) -> None:
    """Replace masked pixels, in place, by the mean of their good neighbours."""
    data[mask] = sky
    known = ~mask
    height, width = data.shape
    for _ in range(FILL_DEPTH):
        y, x = np.divmod(np.flatnonzero(widen(known) > known), width)
        if len(y) == 0:
            return
        total, count = np.zeros(len(y)), np.zeros(len(y))
        for dy, dx in np.ndindex(3, 3):
            index = (y + dy - 1).clip(0, height - 1), (x + dx - 1).clip(0, width - 1)
            weight = known[index] * (1.0 if 1 in (dy, dx) else 0.25)
            total += weight * data[index]
            count += weight
        data[y, x] = total / count
        known[y, x] = True
