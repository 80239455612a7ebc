"""The robust protocol: a pilot fit finds the weights and outliers for the real one."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _polynomial
from .._errors import DIAError
from ..criteria import BIC, SelectionCriterion
from ..designers import IKDA, KernelDesigner
from ..images.stars import FWHM_PER_SIGMA
from ..kernel.cells import Cells
from ..kernel.convolution import variance_kernel
from ..kernel.debias import debiased, noise_matrix
from ..kernel.grid import squared_distances, touches_edge
from ..kernel.referee import Referee
from ..kernel.search import Selection, select_design
from ..kernel.varying import VaryingFit, VaryingSystem
from ..kernel.weighting import Weighting
from . import footprint, outliers
from .fit import PairFit, spread_out
from .options import Options
from .pair import WIDENING, Pair
from .sample import Sample, choose_sample

# The highest degrees that "auto" tries: for the pilot, the kernel and the background
# under the stars. A degree also needs this many good stars for each of its terms.
PILOT_DEGREE, KERNEL_DEGREE, BACKGROUND_DEGREE = 2, 4, 3
STARS_PER_TERM = 4
GOOD_STAR = 10.0
# The most solutions for one design while the outliers settle.
PILOT_ROUNDS, FINAL_ROUNDS = 3, 2
# They have settled when the pixels that change sides hold less of the information.
SETTLED = 0.02
FEWEST_PIXELS = 30


@dataclass(frozen=True)
class _State:
    """What is known of each sampled pixel after a fit.

    ``dispersion`` is the reduced χ² on stars. ``coherence`` is the same for smooth
    patterns on bright stars, which also feel the source's correlated noise.
    """

    variance: np.ndarray
    keep: np.ndarray
    model: np.ndarray | None = None
    varying: np.ndarray | float = 0.0
    dispersion: float = 1.0
    coherence: float = 1.0
    n_clipped: int = 0
    n_rejected: int = 0


def fit_robust(pair: Pair, options: Options) -> PairFit:
    """Design and fit the kernel on the most informative pixels."""
    fitter = _Fitter(pair, choose_sample(pair), options)
    state = fitter.first_state()

    pilot = fitter.search(state, IKDA(seeds=3), BIC())
    _, state = fitter.solve(pilot, state, BIC(), pilot=True)

    selection = fitter.search(state, options.designer, options.criterion, pilot.trial.design)
    fit, state = fitter.solve(selection, state, options.criterion, pilot=False)
    design = selection.trial.design
    return PairFit(
        design=design,
        terms=spread_out(fit.kernel, design),
        background=fit.background,
        covariance=fit.covariance,
        regularization=selection.trial.regularization,
        trace=selection.trace,
        kernel_degree=fit.kernel_degree,
        scale_degree=fit.scale_degree,
        pixels=fitter.pixels.subset(state.keep),
        n_clipped=state.n_clipped,
        n_rejected=state.n_rejected,
    )


class _Fitter:
    """The steps of the fit, on one sample of pixels."""

    def __init__(self, pair: Pair, sample: Sample, options: Options) -> None:
        self.pair, self.sample, self.options = pair, sample, options
        self.pixels = pair.pixels(sample.x, sample.y, pair.radius)
        self.noise = pair.fixed.noise.at((sample.y, sample.x)).shifted(-pair.fixed.sky)
        self.near_bad = footprint.near_bad(pair.source, self.pixels)

    def first_state(self) -> _State:
        """Weigh and screen the pixels with a Gaussian guess at the kernel."""
        source, pixels = self.pair.source, self.pixels
        target, reference = np.nan_to_num(self.pair.fwhm)
        variance = max(abs(target**2 - reference**2) / FWHM_PER_SIGMA**2, 0.5)
        guess = np.exp(-squared_distances(pixels.radius) / (2 * variance))[None]
        guess /= guess.sum()
        keep = ~footprint.spoiled_at(source, guess, pixels, self.near_bad)
        own = self.noise.variance(pixels.values)
        if self.options.clip:
            at = pixels.y + source.margin, pixels.x + source.margin
            total = own + source.variance[at]
            changed = outliers.changed_by_aperture(
                self.sample, pixels.values, source.data[at], total, keep, self.options.clip
            )
            keep &= ~self.sample.of_stars(changed)
        return _State(own + footprint.variance_at(source, guess, pixels), keep)

    def search(
        self,
        state: _State,
        designer: KernelDesigner,
        criterion: SelectionCriterion,
        expected: np.ndarray | None = None,
    ) -> Selection:
        """Select a design for the kernel's constant part, widening the grid if need be."""
        keep = state.keep
        if keep.sum() < FEWEST_PIXELS:
            raise DIAError(
                f"only {keep.sum()} pixels are good in both {self.pair.names[0]} and "
                f"{self.pair.names[1]}; check their masks and the saturation level"
            )
        model = None if state.model is None else (state.model - state.varying)[keep]
        while True:
            pixels = replace(self.pixels, values=self.pixels.values - state.varying).subset(
                keep
            )
            weighting = Weighting(pixels, state.variance[keep] * state.dispersion, model)
            if expected is not None:
                padded = np.pad(expected, pixels.radius - len(expected) // 2)
                weighting.gram.require(np.flatnonzero(padded))
            selection = select_design(Referee(weighting, criterion), designer)
            expected = selection.trial.design
            if not expected.any():
                raise DIAError(
                    f"designer {designer.name!r} with criterion {criterion.name!r} finds no kernel "
                    f"that turns {self.pair.names[1]} into {self.pair.names[0]}; check that both "
                    "show the same stars, in the same place if alignment is off"
                )
            wider = pixels.radius + WIDENING
            if wider > self.pair.source.margin or not touches_edge(expected):
                return selection
            self.pixels = replace(self.pixels, radius=wider)

    def solve(
        self, selection: Selection, state: _State, criterion: SelectionCriterion, *, pilot: bool
    ) -> tuple[VaryingFit, _State]:
        """Solve for the varying kernel, and again while the outliers change."""
        design = selection.trial.design
        kernel_degrees, scale_degrees, background_degrees = self._degrees(state, pilot)
        cells = Cells(self.pixels, design, max(8, 2 * max(*kernel_degrees, *scale_degrees)))
        # λ was chosen against weights that were divided by the dispersion.
        strength = selection.trial.regularization * state.dispersion
        for _ in range(PILOT_ROUNDS if pilot else FINAL_ROUNDS):
            weights = state.keep / (state.variance * state.coherence)
            noise = self._source_noise(design, weights)
            system = VaryingSystem(
                cells, weights, strength / state.coherence, noise, background_degrees[-1]
            )
            fit = system.solve(criterion, kernel_degrees, scale_degrees, background_degrees)
            fit = debiased(fit, noise)
            previous, state = state, self._judged(fit, cells)
            information = self.pixels.values**2 / state.variance
            moved = information[state.keep != previous.keep].sum()
            if moved <= SETTLED * information[previous.keep].sum():
                break
        return fit, replace(state, keep=state.keep if pilot else previous.keep)

    def _degrees(self, state: _State, pilot: bool) -> tuple[list[int], list[int], list[int]]:
        options, sample = self.options, self.sample
        present = sample.per_star(state.keep) > 0
        n_stars = np.count_nonzero(present & (sample.stars.significance > GOOD_STAR))
        highest = PILOT_DEGREE if pilot else KERNEL_DEGREE
        affordable = [0] + [
            degree
            for degree in range(1, highest + 1)
            if n_stars >= STARS_PER_TERM * _polynomial.n_terms(degree)
        ]

        def allowed(given: int | None, automatic: list[int]) -> list[int]:
            return (
                automatic if given is None else [min(given, PILOT_DEGREE) if pilot else given]
            )

        backgrounds = list(range(BACKGROUND_DEGREE + 1))
        return (
            allowed(options.kernel_degree, affordable),
            allowed(options.scale_degree, affordable),
            backgrounds if options.background_degree is None else [options.background_degree],
        )

    def _source_noise(self, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return what the source's noise adds to the normal matrix, from some of the pixels."""
        source = self.pair.source
        step = max(1, len(weights) // 8000) | 1
        some = replace(self.pixels.subset(slice(None, None, step)), source=source.variance)
        diagonal = some.gather(np.flatnonzero(design)) @ weights[::step]
        diagonal *= weights.sum() / max(weights[::step].sum(), np.finfo(float).tiny)
        return noise_matrix(design, diagonal, source.noise.correlation)

    def _judged(self, fit: VaryingFit, cells: Cells) -> _State:
        """Return the weights and outliers that a fit implies."""
        pixels, source, sample = self.pixels, self.pair.source, self.sample
        terms = spread_out(fit.kernel, cells.design)
        light, constant = cells.convolved(fit.kernel), cells.convolved(fit.kernel[:1])
        model = light + fit.background @ cells.terms(_polynomial.degree_of(len(fit.background)))
        own, borrowed = self.noise.variance(model), footprint.variance_at(source, terms, pixels)
        variance = own + borrowed
        residuals, sigma = pixels.values - model, np.sqrt(variance)
        normalized, brightness = residuals / sigma, np.abs(light) / sigma

        keep = ~footprint.spoiled_at(source, terms, pixels, self.near_bad)
        n_clipped = n_rejected = 0
        if clip := self.options.clip:
            changed = outliers.changed_by_fit(
                sample, light, residuals, keep / variance, borrowed, clip
            )
            keep &= ~sample.of_stars(changed)
            clipped = outliers.clipped_pixels(normalized, brightness, keep, clip) & keep
            changed |= outliers.disturbed(sample, clipped)
            keep &= ~sample.of_stars(changed)
            n_clipped, n_rejected = int((clipped & keep).sum()), int(changed.sum())
            keep &= ~clipped

        squares = normalized[keep] ** 2
        emphasis = brightness[keep] + 1e-3
        # Smooth patterns feel the source's noise as if it had not been convolved.
        correlation = source.noise.correlation
        gain = max(variance_kernel(terms[0], correlation).sum(), np.finfo(float).tiny)
        smooth = own * self.pair.fixed.noise.correlation.sum()
        smooth += borrowed * (correlation.sum() * terms[0].sum() ** 2 / gain)
        inflation = max(1.0, np.average((smooth / variance)[keep], weights=emphasis))
        return _State(
            variance,
            keep,
            model,
            model - constant,
            _excess(squares, np.minimum(emphasis, 3.0)),
            _excess(squares, emphasis) * float(inflation),
            n_clipped,
            n_rejected,
        )


def _excess(squares: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted reduced χ², less its own standard error, and at least 1."""
    error = np.sqrt(2 * (weights @ weights)) / weights.sum()
    return max(1.0, float(np.average(squares, weights=weights) - error))
