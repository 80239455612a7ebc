"""The methods compared by the scatter of real light curves, after section 6 of the paper.

The frames are those of benchmarks.bulge. The reference is a stack of five of the sharpest;
the targets are evenly spaced among the others. All are cut to one square of sky, by whole
pixels. Each method then makes the light curves of every star with light_curves.

A star counts if all the methods measure it without a flag in three quarters of the frames,
and only those points are used. Its scatter is their standard deviation. The table gives the
median over stars of that scatter divided by the first method's, with a 95% interval from
resampling the frames, since all the stars share them.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import signal
from scipy.spatial import KDTree

from astropy_dbfdia import DIAWarning, build_reference, light_curves

from ._report import make_parser, positive, print_setup, print_table, progress

SHARPEST = (27, 100, 101, 103, 104)
# The square's centre on frame 0100. At the default size it leaves out the microlensing event.
CENTRAL_FRAME, CENTRE = 100, (197, 256)
METHODS = (
    "robust",
    "robust-ikda-tic",
    "robust-ikda-bic",
    "robust-ckda-aicc",
    "robust-19x19-gicp",
    "ikda-aicc",
    "ckda-aicc",
    "19x19-gicp",
    "19x19-unreg",
)
# Stars by rank of brightness, as parts of the list.
GROUPS = {"Brightest tenth": (0, 0.1), "Next 40%": (0.1, 0.5), "Fainter half": (0.5, 1)}
RESAMPLES = 500
# As in dbfdia study.
PAPER = {"protocol": "paper", "clip": None, "kernel_radius": 9}


def options_of(method):
    """Return the options of a method, named as in dbfdia study."""
    words = method.replace("19x19", "fixed").replace("unreg", "none").split("-")
    protocol = {"protocol": words.pop(0)} if words[0] == "robust" else PAPER
    return protocol | dict(zip(("designer", "criterion"), words, strict=False))


def stars_only(image):
    low, high = np.percentile(image, [80, 99])
    clipped = image.clip(low, high)
    return clipped - clipped.mean()


def cut_out(path, pattern, size):
    """Return the part of a frame round CENTRE, where ``pattern`` is the central frame."""
    data, header = fits.getdata(path, header=True)
    match = signal.correlate(stars_only(data), pattern, method="fft")
    shift = np.array(np.unravel_index(match.argmax(), match.shape)) + 1 - pattern.shape
    top, left = (CENTRE[::-1] + shift - size // 2).clip(0, np.subtract(data.shape, size))
    return CCDData(data[top : top + size, left : left + size], meta=header, unit="adu")


def measure(frames, reference, method):
    """Return the stars, their fluxes and errors in each frame (NaN if flagged), and more."""
    start = time.process_time()
    curves = light_curves(frames, reference=reference, jobs=1, **options_of(method))
    seconds = (time.process_time() - start) / len(frames)
    values = np.full((2, len(curves), len(frames)), np.nan)
    for row, curve in enumerate(curves):
        good = curve[curve["flags"] == 0]
        values[:, row, good["frame"] - 1] = good["flux_diff"].value, good["flux_err"].value
    progress(f"{method}: {len(curves)} stars, {seconds:.2f} s a frame")
    return curves.stars, values, seconds


def common_curves(runs):
    """Return fluxes and errors by method, star (brightest first) and frame."""
    stars = runs[0][0]
    order = np.argsort(-stars["flux"])
    points = np.column_stack([stars["x"], stars["y"]])[order]
    matched = []
    for own, values, _ in runs:
        distance, index = KDTree(np.column_stack([own["x"], own["y"]])).query(points)
        matched.append(np.where(distance[:, None] < 0.5, values[:, index], np.nan))
    values = np.array(matched)
    good = np.isfinite(values).all(axis=(0, 1))
    values = np.where(good, values, np.nan)[:, :, good.mean(axis=1) >= 0.75]
    return values[:, 0], values[:, 1]


def ratios(flux):
    """Return the median ratio of scatter to the first method's, by group and method."""
    scatter = np.nanstd(flux, axis=-1)
    ratio, count = scatter / scatter[0], flux.shape[1]
    parts = (slice(round(low * count), round(high * count)) for low, high in GROUPS.values())
    return np.array([np.nanmedian(ratio[:, part], axis=1) for part in parts])


def main():
    parser = make_parser(__doc__)
    parser.add_argument(
        "--count", type=positive, default=20, help="default: %(default)s frames"
    )
    parser.add_argument(
        "--size", type=positive, default=128, help="default: %(default)s pixels"
    )
    parser.add_argument("--methods", nargs="+", default=METHODS, help="as in dbfdia study")
    args = parser.parse_args()
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    data = Path(os.environ.get("DBFDIA_DATA", default))
    paths = {int(path.stem[-4:]): path for path in data.glob("bulge/AKB13475I????.fits")}
    if not paths.keys() > set(SHARPEST):
        parser.exit(1, f"{data / 'bulge'} lacks the bulge frames; see benchmarks.bulge.\n")
    print_setup()
    warnings.simplefilter("ignore", DIAWarning)

    others = sorted(paths.keys() - set(SHARPEST))
    picks = np.unique(np.linspace(0, len(others) - 1, args.count).round().astype(int))
    pattern = stars_only(fits.getdata(paths[CENTRAL_FRAME]))
    frames = [cut_out(paths[others[pick]], pattern, args.size) for pick in picks]
    stacked = [cut_out(paths[number], pattern, args.size) for number in SHARPEST]
    reference = build_reference(stacked, jobs=1)
    runs = [measure(frames, reference, method) for method in args.methods]

    flux, error = common_curves(runs)
    # A resample may by chance have no two different points of some star.
    warnings.simplefilter("ignore", RuntimeWarning)
    draws = np.random.default_rng(0).integers(len(frames), size=(RESAMPLES, len(frames)))
    low, high = np.nanpercentile([ratios(flux[..., d]) for d in draws], [2.5, 97.5], axis=0)
    cells = np.stack([ratios(flux), low, high], axis=-1).transpose(1, 0, 2)
    rows = [
        [method, *("{:.3f} ({:.3f}, {:.3f})".format(*cell) for cell in own), f"{run[2]:.2f}"]
        for method, own, run in zip(args.methods, cells, runs, strict=True)
    ]
    print_table(["Method", *GROUPS, "CPU s a frame"], rows)
    used = np.isfinite(flux[0]).any(axis=0).sum()
    excess = np.median(np.nanstd(flux[0], axis=1, ddof=1) / np.nanmedian(error[0], axis=1))
    print(f"{flux.shape[1]} stars in {used} frames of {args.size} x {args.size} pixels.")
    print(f"With {args.methods[0]}, the median star scatters by {excess:.2f} times its error.")


if __name__ == "__main__":
    main()
