"""The bias that a noisy reference causes, under each protocol.

Pairs are drawn as in the paper's set S1, whose reference is as noisy as its target: over
its whole range of star densities, and at 10 stars per 100 x 100 pixels. The target's gain
and read noise are given; the paper's protocol runs without clipping on a 19 x 19 grid.
The brightest star's residual is a fit of its true PSF, over the least possible error.
"""

import warnings

import numpy as np

from astropy_dbfdia import DIAWarning, subtract
from astropy_dbfdia.simulation import paper_pair, render_stars

from ._report import make_parser, positive, print_setup, print_table, print_target

SETS = {"S1": {}, "S1, sparse": {"log_density_range": (1, 1)}}
PROTOCOLS = {"robust": {}, "paper": {"clip": None, "kernel_radius": 9}}


def measure(pair, protocol):
    diff = subtract(
        pair.target,
        pair.reference,
        gain=1,
        read_noise=5,
        protocol=protocol,
        **PROTOCOLS[protocol],
    )
    x, y = pair.x[:1] + pair.shift[0], pair.y[:1] + pair.shift[1]
    psf = render_stars(diff.shape, x, y, [1.0], pair.target_fwhm)
    weights, solution = psf / pair.target_variance, diff.solution
    residual = (weights * diff.data).sum() / np.sqrt((weights * psf).sum())
    return solution.scale, (solution.scale - 1) / solution.scale_error, residual


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--pairs", type=positive, default=300, help="default: %(default)s")
    args = parser.parse_args()
    print_setup()
    warnings.simplefilter("ignore", DIAWarning)

    rows, targets = [], []
    for name, ranges in SETS.items():
        pairs = [paper_pair(seed, **ranges) for seed in range(args.pairs)]
        # The published model is shown where it fails, in sparse fields.
        for protocol in PROTOCOLS if ranges else ["robust"]:
            scales, pulls, residuals = np.transpose([measure(pair, protocol) for pair in pairs])
            error = residuals.std() / np.sqrt(len(pairs))
            bias = f"{residuals.mean():+.2f} +/- {error:.2f}"
            rows.append(
                [name, protocol, f"{np.median(scales) - 1:+.2%}", f"{pulls.std():.2f}", bias]
            )
            if protocol == "robust":
                targets.append(
                    (f"{name}: error of the median scale", np.median(scales) - 1, 0.01)
                )
                targets.append((f"{name}: mean residual, in sigma", residuals.mean(), 0.5))
    header = [
        f"Set ({args.pairs} pairs)",
        "Protocol",
        "Median scale - 1",
        "Scatter / scale_error",
    ]
    print_table([*header, "Brightest star's residual (sigma)"], rows)
    for what, value, limit in targets:
        print_target(what, abs(value), at_most=limit)


if __name__ == "__main__":
    main()
