"""Whether fluxes, their errors and detections are true, and how fast fluxes are measured.

Each case subtracts 400 x 400 fields of 250 constant stars of 300 to 300,000 ADU, at a
scale of 0.8, with the true gain and read noise in the headers. Bright stars are above
30,000 ADU and faint ones below 5,000; their pull is flux_fit / flux_err.

The same fields are subtracted again with changes. A star of 200,000 ADU gains or loses
half its flux, and a transient of 10,000 ADU appears on the core of a galaxy. Sixteen
sources, of both signs, are each 7 times the flux_err at their place.

False detections are all those in the constant fields at a threshold of 4 sigma, beside the
number of such peaks that Gaussian noise under the same filter would have.

Speed is for 20,000 random positions on a 2048 x 2048 difference whose kernel varies, once
its PSF has been measured.
"""

import time
import warnings

import numpy as np
from scipy import special

from astropy_dbfdia import (
    DIAWarning,
    detect_sources,
    psf_photometry,
    significance_map,
    subtract,
)
from astropy_dbfdia.simulation import field_pair, render_stars
from tests import scenes

from ._report import make_parser, positive, print_setup, print_table, print_target

SHAPE, SCALE, SHIFT = (400, 400), 0.8, np.array([0.3, -0.4])
SEEING = {"equal": (3.0, 3.0), "worse": (4.2, 3.0), "better": (2.8, 3.8)}
VARIABLE, GALAXY = np.array([[100.2, 100.3], [300.4, 299.8]])
PLACES = np.array([(x, y) for x in range(50, 400, 100) for y in range(50, 400, 100)]) + 0.3
LOW_THRESHOLD = 4.0


def expected_peaks(significance):
    """Return the peaks of either sign in a smooth Gaussian field with this map's roughness."""
    values = np.ma.array(significance.data, mask=significance.mask)
    roughness = -2 * np.log((values[1:] * values[:-1]).mean() / (values**2).mean())
    density = roughness * LOW_THRESHOLD * np.exp(-(LOW_THRESHOLD**2) / 2) / (2 * np.pi) ** 1.5
    return 2 * values.count() * min(density, special.ndtr(-LOW_THRESHOLD))


def trial(seed, fwhm, depth):
    x, y, flux = scenes.catalogue(seed, SHAPE, 250, 300, 3e5)
    taken = np.vstack([VARIABLE, GALAXY, PLACES])
    clear = np.hypot(x - taken[:, :1], y - taken[:, 1:]).min(axis=0) > 12
    stars, flux = (
        np.vstack([VARIABLE, np.column_stack([x, y])[clear]]),
        np.append(2e5, flux[clear]),
    )

    def light(shift, width):
        galaxy = render_stars(SHAPE, *(GALAXY + shift)[:, None], [3e5], np.hypot(width, 14))
        return render_stars(SHAPE, *(stars + shift).T, flux, width) + galaxy

    steady = SCALE * light(SHIFT, fwhm[0])
    reference = scenes.observe(light(0, fwhm[1]), 3 * seed + 1, depth)
    diff = subtract(scenes.observe(steady, 3 * seed + 2), reference)
    table = psf_photometry(diff, stars + SHIFT)
    pulls, good = (table["flux_fit"] / table["flux_err"]).value, table["flags"] == 0
    false = (
        len(detect_sources(diff, threshold=LOW_THRESHOLD)),
        expected_peaks(significance_map(diff)),
    )

    faint = 7 * psf_photometry(diff, PLACES + SHIFT)["flux_err"].value * np.resize([1, -1], 16)
    changes = np.array([(-1) ** seed * 1e5, 1e4, *faint])
    changed = steady + SCALE * render_stars(SHAPE, *(taken + SHIFT).T, changes, fwhm[0])
    diff = subtract(scenes.observe(changed, 3 * seed + 3), reference)
    recovered = psf_photometry(diff, taken[:2] + SHIFT)["flux_fit"].value / changes[:2]
    found = detect_sources(diff)
    found = found[found["flags"] == 0]
    misses = np.hypot(found["x_fit"].data - PLACES[:, :1], found["y_fit"].data - PLACES[:, 1:])
    completeness = (misses.min(axis=1) < 3).mean()
    return (
        pulls[good & (flux > 3e4)],
        pulls[good & (flux < 5e3)],
        [*recovered, completeness, *false],
    )


def speed():
    pair = field_pair(1, shape=(2048, 2048), n_stars=5000, seeing_variation=0.15)
    diff = subtract(pair.target.astype("f4"), pair.reference.astype("f4"))
    positions, seconds = np.random.default_rng(0).uniform(0, 2047, (20_000, 2)), []
    for _ in range(3):
        start = time.perf_counter()
        psf_photometry(diff, positions)
        seconds.append(time.perf_counter() - start)
    return len(positions) / min(seconds[1:])


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--fields", type=positive, default=10, help="default: %(default)s")
    args = parser.parse_args()
    print_setup()
    warnings.simplefilter("ignore", DIAWarning)

    rows = []
    for case, (seeing, depth) in enumerate((s, d) for s in SEEING for d in (1, 10)):
        seeds = range(case * args.fields, (case + 1) * args.fields)
        bright, faint, rest = zip(
            *(trial(seed, SEEING[seeing], depth) for seed in seeds), strict=True
        )
        pulls = [
            f"{p.mean():+.2f}, {p.std():.2f}" for p in map(np.concatenate, (bright, faint))
        ]
        star, galaxy, complete, false, expected = np.mean(rest, axis=0)
        counts = f"{false * args.fields:.0f} / {expected * args.fields:.0f}"
        rows.append(
            [seeing, depth, *pulls, f"{star:.3f}", f"{galaxy:.3f}", f"{complete:.1%}", counts]
        )
    header = ["Seeing", "Depth", "Bright pull", "Faint pull", "Variable", "On galaxy"]
    print_table([*header, "Found", "False / expected"], rows)
    print_target("Stars a second", speed(), at_least=10_000)


if __name__ == "__main__":
    main()
