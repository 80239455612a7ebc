"""Simulated survey fields, as FITS files."""

from astropy.io import fits

from astropy_dbfdia.simulation import field_pair

DEPTH = 10
SURVEY_SIZE = 2048

# Star counts are for a frame of SURVEY_SIZE; other sizes keep the density.
FIELDS = {
    "well-sampled": {"n_stars": 5000},
    "undersampled": {"n_stars": 5000, "reference_fwhm": 1.8, "target_fwhm": 2.3},
    "crowded": {"n_stars": 100_000},
    "varying": {"n_stars": 5000, "seeing_variation": 0.15},
}


def draw(name, size, seed=1):
    options = {"reference_fwhm": 3.0, "target_fwhm": 3.9} | FIELDS[name]
    options["n_stars"] = round(options["n_stars"] * (size / SURVEY_SIZE) ** 2)
    return field_pair(seed, shape=(size, size), depth=DEPTH, **options)


def write(pair, folder, dtype="float32"):
    """Write the target and the reference, and return their paths."""
    paths = folder / "target.fits", folder / "reference.fits"
    for path, data, depth in zip(paths, (pair.target, pair.reference), (1, DEPTH), strict=True):
        # The mean of N frames has N times the gain and sqrt(N) times the noise in electrons.
        header = fits.Header()
        header["GAIN"] = pair.gain * depth, "[e-/ADU]"
        header["RDNOISE"] = pair.read_noise * pair.gain * depth**0.5, "[e-]"
        fits.writeto(path, data.astype(dtype), header, overwrite=True)
    return paths
