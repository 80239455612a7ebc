"""Errors, detections and injected sources on real frames, with default options.

The frames are those of docs/contributing.rst. "Sky" is the robust rms of the normalised
difference. Into each of some bulge frames go 36 sources of 30,000 ADU, on a jittered grid.
Their PSF is measured on that frame alone, so it owes nothing to the kernel. They are then
measured against frame 0100. Their true flux on its scale is their own over the ratio of
bright stars' PSF fluxes in the two frames. The same is also given with the kernel's scale,
which misses faint wings where a crowded field lets the background take them.
"""

import warnings

import numpy as np
from astropy.io import fits
from photutils.centroids import centroid_com
from photutils.detection import find_peaks

from astropy_dbfdia import detect_sources, psf_photometry, reference_psf, subtract
from tests.scenes import robust_rms

from . import bulge
from ._report import make_parser, number, positive, print_setup, print_table, print_target

FLUX = 30_000
PAIRS = {
    "DECam 04a - 18a": ("decam/DEC-OBS04a.mini.fits", "decam/DEC-OBS18a.mini.fits"),
    "ESO 085-030": ("eso085/aligned_eso085-030-004.fit", "eso085/aligned_eso085-030-005.fit"),
}


def star_fluxes(data, psf, points):
    """Fit the PSF, its two gradients and a constant at each (x, y); NaN if saturated."""
    fluxes = np.full(len(points), np.nan)
    for index, (x, y) in enumerate(points):
        rows, columns = np.mgrid[int(y) - 8 : int(y) + 10, int(x) - 8 : int(x) + 10]
        inside = min(x, y) > 20 and max(x, y) < len(data) - 20
        if inside and (pixels := data[rows, columns]).max() < bulge.SATURATION:
            image = psf.evaluate(columns, rows, 1, x, y)
            basis = np.reshape([image, *np.gradient(image), np.ones_like(image)], (4, -1))
            fluxes[index] = np.linalg.lstsq(basis.T, pixels.ravel())[0][0]
    return fluxes


def stellar_scale(data, psf, reference, registration):
    """Return a frame's scale from PSF photometry of it and of the reference."""
    pixels = fits.getdata(reference).astype(float)
    peaks = find_peaks(
        pixels, np.median(pixels) + 5000, box_size=15, centroid_func=centroid_com
    )
    points = np.column_stack([peaks["x_centroid"], peaks["y_centroid"]])
    ours = star_fluxes(data, psf, np.column_stack(registration.to_target(*points.T)))
    theirs = star_fluxes(pixels, reference_psf(subtract(reference, reference)), points)
    return np.nanmedian(ours / theirs)


def recovered(path, reference, rng):
    """Return measured over true flux in one frame, with the stars' scale and the kernel's."""
    data, header = fits.getdata(path, header=True)
    psf, light = reference_psf(subtract(path, path)), np.zeros(data.shape)
    points = np.mgrid[90:421:66, 90:421:66].reshape(2, -1).T + rng.uniform(-9, 9, (36, 2))
    for x, y in points:
        rows, columns = np.mgrid[int(y) - 40 : int(y) + 41, int(x) - 40 : int(x) + 41]
        light[rows, columns] += psf.evaluate(columns, rows, FLUX, x, y)
    gain = header["GAIN"]
    light = light.clip(max=0) + rng.poisson(light.clip(0) * gain) / gain
    # Saturated pixels stay as they are.
    target = np.where(data > bulge.SATURATION, data, data + light)
    diff = subtract(fits.PrimaryHDU(target, header), reference)
    table = psf_photometry(diff, points)
    scales = stellar_scale(data, psf, reference, diff.registration), diff.solution.scale
    return np.multiply(scales, table["flux_fit"].value[table["flags"] == 0].mean() / FLUX)


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--count", type=positive, default=8, help="default: %(default)s frames")
    args = parser.parse_args()
    paths = bulge.frame_paths(parser)
    reference = paths.pop(bulge.REFERENCE)
    print_setup()
    warnings.simplefilter("ignore")

    rows = []
    for name, files in PAIRS.items():
        diff = subtract(*(reference.parents[1] / file for file in files))
        found = detect_sources(diff)
        clean = found[found["flags"] == 0]
        top = "({x_fit:.1f}, {y_fit:.1f}), {significance:.1f} sigma".format(**clean[0])
        rows.append([name, number(robust_rms(diff)), len(found), len(clean), top])
    print_table(["Pair", "Sky", "Detections", "Unflagged", "Strongest unflagged"], rows)

    rng, frames = np.random.default_rng(0), bulge.spread(sorted(paths), args.count)
    ratios = np.transpose([recovered(paths[frame], reference, rng) for frame in frames])
    rows = [
        [name, *(number(figure(values), ".3f") for figure in (np.mean, np.min, np.max))]
        for name, values in zip(("the stars", "the kernel"), ratios, strict=True)
    ]
    print_table(["Scale from", "Recovered / injected", "Lowest frame", "Highest"], rows)
    print_target(
        "Mean error of injected sources, %", 100 * abs(ratios[0].mean() - 1), at_most=2
    )


if __name__ == "__main__":
    main()
