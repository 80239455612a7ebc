"""What must hold for any pair, tried on seeded random ones."""

import io
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from astropy_dbfdia import DIAError, DIAWarning, DifferenceImage, psf_photometry, subtract
from astropy_dbfdia.simulation import field_pair
from tests.images import night

seeds = pytest.mark.parametrize("seed", range(3))
protocols = pytest.mark.parametrize("protocol", ["paper", "robust"])
BORDER = 8
FLIPS = np.transpose, np.flipud, np.fliplr


def random_pair(seed):
    """Return a generator, and the data and variance of a target and a reference."""
    rng = np.random.default_rng(seed)
    pair = field_pair(
        rng,
        shape=tuple(rng.integers(110, 150, 2)),
        n_stars=90,
        target_fwhm=rng.uniform(3.3, 4.5),
        shift=tuple(rng.uniform(-0.4, 0.4, 2)),
        scale=rng.uniform(0.5, 2),
        flux_range=(3e3, 1e5),
    )
    return rng, [(pair.target, pair.target_variance), (pair.reference, pair.reference_variance)]


def frame(data, variance, mask=None):
    return CCDData(data, unit="adu", uncertainty=VarianceUncertainty(variance), mask=mask)


def run(frames, **options):
    return subtract(*(frame(*parts) for parts in frames), **options)


def assert_follows(diff, base, change=lambda image: image, *, exact):
    """Compare in units of the noise.

    The robust protocol samples its pixels on lattices, so a frame that is turned or cut
    is fitted on other pixels. The two models then differ by less than either one errs.
    """
    good = ~diff.mask & ~change(base.mask)
    gap = (diff.normalized - change(base.normalized))[good]
    if exact:
        assert_array_equal(diff.mask, change(base.mask))
        assert np.abs(gap).max() < 1e-6
    else:
        # How wide a border is masked depends on the kernel's faintest pixels.
        inside = (slice(BORDER, -BORDER),) * 2
        assert_array_equal(diff.mask[inside], change(base.mask)[inside])
        assert gap.std() < 2 * np.sqrt(base.solution.design.sum() / gap.size)


@seeds
@protocols
def test_transposition_and_flips(seed, protocol):
    _, frames = random_pair(seed)
    # A grid that is sized from the stars' faint wings may differ by a pixel.
    options = {"protocol": protocol, "kernel_radius": 7 if protocol == "paper" else None}
    base = run(frames, **options)
    for flip in FLIPS:
        diff = run([map(flip, parts) for parts in frames], **options)
        assert_follows(diff, base, flip, exact=protocol == "paper")
        assert diff.solution.scale == pytest.approx(
            base.solution.scale, abs=base.solution.scale_error
        )
        if protocol == "paper":
            assert_allclose(diff.solution.kernel, flip(base.solution.kernel), atol=1e-9)


@seeds
def test_whole_pixel_shifts(seed):
    rng, (target, reference) = random_pair(seed)
    dy, dx = rng.integers(1, 25, 2)
    moved = [np.pad(a, ((dy, 0), (dx, 3)), constant_values=np.nan) for a in reference]
    base, diff = run([target, reference]), run([target, moved])
    assert not diff.registration.resampled
    assert_follows(diff, base, exact=False)

    moved = [np.pad(a, ((dy, 0), (dx, 0)), constant_values=np.nan) for a in target]
    assert_follows(run([moved, reference])[dy:, dx:], base, exact=False)


@protocols
@pytest.mark.parametrize(("seed", "stated"), [(0, True), (2, False), (3, False)])
def test_a_change_of_units(seed, protocol, stated):
    rng, frames = random_pair(seed)

    def scaled(factors):
        images = (frame(d * k, v * k**2) for (d, v), k in zip(frames, factors, strict=True))
        return subtract(*(i if stated else i.data for i in images), protocol=protocol)

    factors = 10 ** rng.uniform(-20, 10, 2)
    base, diff = scaled((1, 1)), scaled(factors)
    assert_follows(diff, base, exact=True)
    assert diff.solution.scale == pytest.approx(base.solution.scale * factors[0] / factors[1])
    fluxes = [psf_photometry(d, [(50, 60)])["flux_fit"].value[0] for d in (diff, base)]
    assert fluxes[0] / factors[1] == pytest.approx(fluxes[1], rel=1e-4)


@seeds
@protocols
def test_an_added_sky_level(seed, protocol):
    rng, frames = random_pair(seed)
    levels = rng.uniform(-1000, 10000, 2)
    raised = [(data + level, v) for (data, v), level in zip(frames, levels, strict=True)]
    base, diff = run(frames, protocol=protocol), run(raised, protocol=protocol)
    assert_follows(diff, base, exact=True)
    change = levels[0] - base.solution.scale * levels[1]
    assert diff.solution.background == pytest.approx(base.solution.background + change)


@seeds
@protocols
def test_values_under_the_mask_never_matter(seed, protocol):
    rng, frames = random_pair(seed)
    masks = [rng.random(data.shape) < 0.001 for data, _ in frames]
    for mask in masks:
        y, x = rng.integers(0, 100, 2)
        mask[y : y + 9, x : x + 20] = True

    def hiding(*values):
        hidden = [
            [*(np.where(mask, rng.choice(values, mask.shape), a) for a in parts), mask]
            for parts, mask in zip(frames, masks, strict=True)
        ]
        return run(hidden, protocol=protocol)

    base, diff = hiding(300.0), hiding(0, np.nan, np.inf, -1e300, 1e300, 65535)
    for name in ("data", "mask", "normalized", "model"):
        assert_array_equal(getattr(diff, name), getattr(base, name))


KEYS = """GAIN EGAIN GAINA GAINB RDNOISE RON SATURATE MAXLIN EXPTIME BUNIT BSCALE BZERO BLANK
CTYPE1 CTYPE2 CRVAL1 CRVAL2 CRPIX1 CRPIX2 CDELT1 CDELT2 CD1_1 PC1_2 CUNIT1 A_ORDER PV2_1
LONPOLE RADESYS EQUINOX WCSAXES DATE-OBS MJD-OBS TIMESYS OBSGEO-X EXTNAME EXTVER BAYERPAT
HISTORY CONTINUE HIERARCH DIAFORM DIASCALE NAXIS NAXIS1 NAXIS3 BITPIX PCOUNT GROUPS"""
VALUES = """0|1|-1|2|3|139|0.5|1E-5|65535|1E30|1E-30|1E300|1E-300|-1E300|1E999|T|F||NaN
|(1, 2)|''|'abc'|'2.5'|'1,5'|'e-/s'|'electron'|'MJy/sr'|'mag'|'1e-300 adu'|'deg'|'RA---TAN-SIP'
|'GLON-CAR'|'FK4'|'2020-13-45'|'open|1.2.3|99999999999999999999999|'\xe9'|'more&'"""


@pytest.mark.parametrize("seed", range(6))
def test_a_generated_header_gives_a_result_or_a_dia_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    wcs = night.sky_wcs().to_header()
    frames = [night.hdu(data[:72, :72].astype("i2"), **wcs) for data in night.FRAMES.values()]
    values, n_results = VALUES.replace("\n", "").split("|"), 0
    for _ in range(12):
        role, stream = rng.integers(2), io.BytesIO()
        frames[role].writeto(stream)
        cards = {card.keyword: card.image for card in frames[role].header.cards}
        for key in rng.choice(KEYS.split(), rng.integers(1, 7)):
            cards[key] = f"{key:8}= {rng.choice(values):>20}".ljust(80)
        header = "".join([*cards.values(), "END"]).ljust(2880).encode("latin-1")
        (tmp_path / "a.fits").write_bytes(header + stream.getvalue()[2880:])
        inputs = [tmp_path / "a.fits" if n == role else frames[n] for n in range(2)]
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", DIAWarning)
            try:
                diff = subtract(*inputs)
            except DIAError:
                continue
            diff.write(tmp_path / "out.fits", overwrite=True)
            restored = DifferenceImage.read(tmp_path / "out.fits")
        assert np.isfinite(restored.normalized).all(), header
        assert fits.getheader(tmp_path / "out.fits")["DIASCALE"] != 0
        n_results += 1
    assert n_results >= 4
