"""Measure how well a subtraction worked, and explain what is wrong with it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._errors import DIAError
from ..designers import Fixed
from ..images import mapping
from ..images.noise import NoiseModel, agrees
from ..images.sky import clipped_rms
from ..images.stars import Stars, cutouts
from ..kernel.grid import edge_share, touches_edge
from .calibration import NO_INFORMATION, sky_probes
from .fit import PairFit
from .options import Options
from .pair import Pair
from .planes import Planes
from .quality import Finding, Quality

# Pixels this many σ above the sky count as stars.
STAR_LEVEL = 5.0
# The residuals are measured on this many of the brightest stars.
N_BRIGHT = 20
# Each limit below is a pair: worth a note, and serious.
SCALE_ERROR = 0.01, 0.03
DOMINANT_FRACTION = 0.1, 0.5  # the first is the paper's rule
BRIGHT_RESIDUAL = 0.02, 0.05
REGISTRATION_RMS = 0.1, 0.2  # as parts of the FWHM
EDGE_SHARE = 0.02, 0.05  # of |K|


def diagnose(pair: Pair, fit: PairFit, planes: Planes, options: Options) -> Quality:
    """Return the verdict, or raise a `DIAError` if the frames have nothing in common."""
    if planes.mask.all():
        raise DIAError(
            f"no pixel is good in both {pair.names[0]} and {pair.names[1]}; check their masks"
        )
    at = sky_probes(planes.model, planes.mask)
    sky = float(np.median(planes.model[at] if len(at[0]) else planes.model))
    if not pair.registration.n_stars:
        _check_same_field(pair, planes, sky, options)

    y, x = fit.pixels.y, fit.pixels.x
    lit = (planes.model[y, x] > sky + STAR_LEVEL * planes.sigma[y, x]) & ~planes.mask[y, x]
    noise, reference_noise = planes.noises
    quality = Quality(
        sky_rms=_rms(planes, *at),
        star_rms=_rms(planes, y[lit], x[lit]),
        bright_residual=_bright_residual(pair, planes),
        noise_source=noise.source,
        reference_noise_source=reference_noise.source,
        noise_factor=noise.mismatch,
        reference_noise_factor=reference_noise.mismatch,
        fwhm=float(pair.fwhm[0]),
        reference_fwhm=float(pair.fwhm[1]),
        dominant_fraction=_dominant_fraction(pair, fit),
        masked_fraction=np.count_nonzero(planes.mask) / planes.mask.size,
        n_clipped=fit.n_clipped,
        n_rejected=fit.n_rejected,
    )
    findings = [
        *_noise_findings(pair, planes, quality, options),
        *_fit_findings(fit, planes, quality, options),
        *_registration_findings(pair, quality),
    ]
    return replace(quality, findings=tuple(findings))


def _rms(planes: Planes, y: np.ndarray, x: np.ndarray) -> float:
    return clipped_rms(planes.difference[y, x] / planes.sigma[y, x]) if len(x) else np.nan


def _stamps(stars: Stars, planes: Planes, radius: int) -> tuple[np.ndarray, ...]:
    """Return the model, difference and σ round the brightest stars that are not masked."""
    on_frame = mapping.inside(np.column_stack([stars.x, stars.y]), planes.mask.shape, radius)
    chosen = np.flatnonzero(on_frame & (stars.significance > 10))[: 20 * N_BRIGHT]
    masked = cutouts(planes.mask, stars.x[chosen], stars.y[chosen], radius)
    chosen = chosen[
        ~masked[:, radius - 1 : radius + 2, radius - 1 : radius + 2].any(axis=(1, 2))
    ]
    x, y = stars.x[chosen[:N_BRIGHT]], stars.y[chosen[:N_BRIGHT]]
    good = ~cutouts(planes.mask, x, y, radius)
    images = planes.model, planes.difference, planes.sigma
    return good, *(cutouts(image, x, y, radius).astype(float) for image in images)


def _check_same_field(pair: Pair, planes: Planes, sky: float, options: Options) -> None:
    radius = max(1, int(np.nan_to_num(pair.target_stars.fwhm)))
    good, model, difference, _ = _stamps(pair.target_stars, planes, radius)
    light = ((model + difference - sky) * good).sum(axis=(1, 2))
    explained = np.abs((difference * good).sum(axis=(1, 2))) < 0.5 * light
    if len(light) >= 4 and explained.mean() < 0.25:
        hint = (
            "" if pair.registration.method != "none" else ", or align them (protocol 'robust')"
        )
        if planes.solution.design.sum() < 2:
            hint += (
                f", and that designer {options.designer.name!r} and criterion "
                f"{options.criterion.name!r} work"
            )
        raise DIAError(
            f"{pair.names[1]} accounts for only {explained.sum()} of the {len(light)} "
            f"brightest stars in {pair.names[0]}; check that both show the same field{hint}"
        )


def _bright_residual(pair: Pair, planes: Planes) -> float:
    radius = max(2, int(min(pair.reach, 2 * np.nan_to_num(max(pair.fwhm)))))
    good, model, difference, sigma = _stamps(pair.stars, planes, radius)
    if len(model) == 0:
        return np.nan
    light = (model - np.quantile(model, 0.2, axis=(1, 2), keepdims=True)) * good
    variance = sigma**2 * good
    excess = (difference**2 * good - variance).sum(axis=(1, 2))
    # Only what is clearly more than chance counts.
    excess -= 2 * np.sqrt(2 * (variance**2).sum(axis=(1, 2)))
    power = (light**2).sum(axis=(1, 2))
    order = np.argsort(-power)[: max(3, len(power) // 2)]
    return float(np.median(np.sqrt(excess.clip(0) / power.clip(np.finfo(float).tiny))[order]))


def _dominant_fraction(pair: Pair, fit: PairFit) -> float:
    """Return the largest part of the fitted pixels' light that one star holds."""
    fitted = np.zeros(pair.fixed.data.shape, bool)
    fitted[fit.pixels.y, fit.pixels.x] = True
    stars, source, radius = pair.stars, pair.source, max(2, int(pair.reach))
    on_frame = mapping.inside(np.column_stack([stars.x, stars.y]), fitted.shape)
    chosen = np.flatnonzero(on_frame)[:200]
    x, y = stars.x[chosen], stars.y[chosen]
    stamps = cutouts(source.data, x + source.margin, y + source.margin, radius).astype(float)
    light = stamps - np.quantile(stamps, 0.25, axis=(1, 2), keepdims=True) if len(x) else stamps
    each = (light * cutouts(fitted, x, y, radius)).sum(axis=(1, 2)).clip(0)
    return float(each.max() / each.sum()) if each.any() else np.nan


def _noise_findings(
    pair: Pair, planes: Planes, quality: Quality, options: Options
) -> Iterator[Finding]:
    # The published model treats the reference as exact, so its noise does not matter.
    checked = list(zip(pair.names, planes.noises, strict=True))[: 2 if options.robust else 1]
    mismatched = [(name, noise) for name, noise in checked if noise.mismatch != 1]
    for name, noise in mismatched:
        yield _noise_finding(name, noise)
    if not mismatched and quality.sky_rms > NO_INFORMATION and not agrees(quality.sky_rms):
        remedy = "check the gain, read noise and uncertainties"
        if not options.robust:
            remedy += ", or use protocol 'robust', which counts the reference's noise"
        yield Finding(
            code="noise",
            message=f"the noise model is off by a factor of {quality.sky_rms:.2f} on "
            "the difference's sky",
            remedy=remedy,
            serious=True,
        )


def _noise_finding(name: str, noise: NoiseModel) -> Finding:
    stated = (noise.stated or noise).source
    what = {"arguments": "the given gain and read noise", "uncertainty": "its uncertainty"}
    outcome = "the measured noise was used" if noise.stated else "the stated noise was used"
    return Finding(
        code="noise",
        message=f"the noise model of {name} is off by a factor of {noise.mismatch:.3g}: "
        f"its sky scatters that many times as much as {what.get(stated, 'its header')} "
        f"would give, and {outcome}",
        remedy="check whether the frame was sky-subtracted, scaled, stacked or resampled",
        serious=stated != "header",
    )


def _fit_findings(
    fit: PairFit, planes: Planes, quality: Quality, options: Options
) -> Iterator[Finding]:
    solution = planes.solution
    error = solution.scale_error / solution.scale if solution.scale > 0 else np.inf
    if error > SCALE_ERROR[0]:
        size = f"uncertain by {error:.1%}" if error < 1 else "unknown"
        yield Finding(
            code="weak-signal",
            message=f"there is too little signal to fix the scale, which is {size}",
            remedy="use a larger part of the frames, with more unsaturated stars",
            serious=bool(error > SCALE_ERROR[1]),
        )
    if quality.dominant_fraction > DOMINANT_FRACTION[0]:
        yield Finding(
            code="dominant-star",
            message=f"one star dominates the fit, with {quality.dominant_fraction:.0%} of the "
            "flux, so a change in it is partly fitted away",
            remedy="use a larger part of the frames, or mask the star",
            serious=quality.dominant_fraction > DOMINANT_FRACTION[1],
        )
    share = edge_share(fit.terms[0])
    # Faint wings reach the edge of any grid, so they count only if the caller chose it.
    least = 0 if options.kernel_radius is not None else EDGE_SHARE[0]
    if touches_edge(fit.design) and share > least and not isinstance(options.designer, Fixed):
        yield Finding(
            code="grid-edge",
            message=f"the design reaches the edge of the grid, where {share:.1%} of "
            "the kernel lies",
            remedy=f"set kernel_radius above {len(fit.design) // 2}",
            serious=share > EDGE_SHARE[1],
        )
    if quality.bright_residual > BRIGHT_RESIDUAL[0]:
        yield Finding(
            code="residuals",
            message=f"bright stars leave residuals of {quality.bright_residual:.1%} "
            "of their light",
            remedy="check the saturation level and the registration, leave kernel_degree and "
            "convolve at 'auto', try scale_degree=1 under uneven cloud, and more "
            "seeds if the telescope jumped",
            serious=quality.bright_residual > BRIGHT_RESIDUAL[1],
        )


def _registration_findings(pair: Pair, quality: Quality) -> Iterator[Finding]:
    registration = pair.registration
    relative = registration.rms / max(quality.fwhm, quality.reference_fwhm)
    if registration.method == "unchecked":
        yield Finding(
            code="registration",
            message="there are too few stars to check the registration",
            remedy="use a larger part of the frames, or align them yourself and turn "
            "alignment off",
            serious=True,
        )
    elif relative > REGISTRATION_RMS[0]:
        yield Finding(
            code="registration",
            message="the registration is poor: stars scatter by "
            f"{registration.rms:.2f} pixels about it",
            remedy="give both frames a WCS that includes their distortion, or "
            "subtract smaller parts",
            serious=bool(relative > REGISTRATION_RMS[1]),
        )
