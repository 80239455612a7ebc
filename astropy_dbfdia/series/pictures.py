"""Draw a light curve, and scatter against magnitude."""

from typing import Any

import numpy as np

FIGURE: dict[str, Any] = {"figsize": (8, 4.5), "dpi": 120, "layout": "constrained"}
N_LABELLED = 5


def draw_curve(axes: Any, curves: Any, star: int | None = None) -> None:
    """Draw one star of a `LightCurves`, by default the most variable."""
    star = int(curves.stars["id"][0]) if star is None else star
    curve = curves.star(star)
    row = curves.stars[curves.stars["id"] == star][0]
    barycentric = "bjd_tdb" in curve.colnames
    days = np.array(curve["bjd_tdb"]) if barycentric else curve.time.jd
    start, good = int(days.min()), np.array(curve["flags"]) == 0
    flux, error = curve["flux"].value, curve["flux_err"].value
    axes.errorbar(
        days[good] - start, flux[good], error[good], fmt="o", ms=3, lw=0.8, color="C0"
    )
    if (flagged := ~good & np.isfinite(flux)).any():
        axes.plot(
            days[flagged] - start,
            flux[flagged],
            "x",
            ms=4,
            color="0.6",
            label="flagged",
            scaley=not good.any(),
        )
        axes.legend()
    axes.set(
        xlabel=f"{'BJD (TDB)' if barycentric else 'JD (UTC)'} − {start}",
        ylabel=f"Flux ({curve['flux'].unit})" if str(curve["flux"].unit) else "Flux",
        title=f"Star {star} at ({row['x']:.1f}, {row['y']:.1f}), "
        f"variability {row['variability']:.1f}",
    )


def draw_scatter(axes: Any, curves: Any) -> None:
    """Draw the scatter and the typical error of each star of a `LightCurves`."""
    stars = curves.stars
    flux, scatter, error = (
        stars[name].value for name in ("median_flux", "scatter", "median_err")
    )
    # A short curve's scatter is itself too uncertain to show.
    long = np.array(stars["n_points"]) >= stars["n_points"].max() / 4
    shown = np.flatnonzero((flux > error) & (scatter > 0) & long)
    magnitude, size = (
        -2.5 * np.log10(flux[shown]),
        np.clip(100 / np.sqrt(len(shown) + 1), 1, 12),
    )
    axes.scatter(
        magnitude, 100 * error[shown] / flux[shown], size, "C1", lw=0, label="median error"
    )
    relative = 100 * scatter[shown] / flux[shown]
    axes.scatter(magnitude, relative, size, "C0", lw=0, label="robust scatter")
    for place in np.flatnonzero(np.array(stars["variability"])[shown] > 1)[:N_LABELLED]:
        point = magnitude[place], relative[place]
        axes.plot(*point, "o", mfc="none", color="C3")
        axes.annotate(
            stars["id"][shown[place]], point, (5, 3), textcoords="offset points", color="C3"
        )
    axes.set(
        yscale="log" if len(shown) else "linear",
        xlabel="Instrumental magnitude, −2.5 log₁₀ flux",
        ylabel="Part of the flux (%)",
        title=f"{len(shown)} stars; the most variable are ringed",
    )
    axes.legend(loc="upper left", markerscale=np.sqrt(12 / size))
