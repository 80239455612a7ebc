"""Compare trial designs with the current one, as cheaply as the decision allows."""

from dataclasses import dataclass

import numpy as np

from .design_fit import DesignFit, IteratedFit, NoiseFunction
from .extensions import Extensions, PenalisedExtensions
from .pixels import FitPixels
from .trials import Criterion, TrialFits, judge
from .weighting import Weighting


@dataclass(frozen=True)
class Trial:
    """A fitted design at the λ that the criterion prefers for it."""

    fit: DesignFit
    index: int = 0
    # Spares a factorisation when the screening has already given it.
    screened_chi2: float | None = None

    @property
    def design(self) -> np.ndarray:
        """The design."""
        return self.fit.design

    @property
    def regularization(self) -> float:
        """The chosen λ."""
        return float(self.fit.regularization[self.index])

    @property
    def chi2(self) -> float:
        """χ² of the fit."""
        return (
            float(self.fit.chi2[self.index])
            if self.screened_chi2 is None
            else self.screened_chi2
        )

    @property
    def kernel(self) -> np.ndarray:
        """The fitted kernel."""
        kernel = np.zeros(self.design.shape)
        kernel[self.design] = self.fit.coefficients[self.index, :-1]
        return kernel

    def model(self) -> np.ndarray:
        """Return the model at the fitted pixels."""
        return self.fit.model(self.index)


class Referee:
    """Judges all trial designs under one set of pixel variances."""

    # A screening at the current λ is followed by a full choice of λ for this many.
    FINALISTS = 3

    def __init__(self, weighting: Weighting, criterion: Criterion) -> None:
        self.weighting = weighting
        self.pixels = weighting.pixels
        self.criterion = criterion
        self.strengths = np.unique(np.asarray(criterion.regularizations, float))
        empty = np.zeros((self.pixels.side,) * 2, bool)
        self.current = Trial(DesignFit(weighting, empty, self.strengths[:1]))

    def best_of(self, designs: list[np.ndarray]) -> tuple[Trial, float]:
        """Return the best of some designs, and by how much it beats the current one."""
        trials = [self._fit(design) for design in designs]
        gains = self._gains(trials)
        return trials[int(gains.argmax())], float(gains.max())

    def best_extension(self, columns: np.ndarray, margin: float) -> tuple[Trial, float]:
        """Return the best design that adds one of these columns, and its gain."""
        columns, gains, chi2 = self._screen(columns)
        designs = [self._extended(column) for column in columns[: self.FINALISTS]]
        if len(self.strengths) > 1:
            return self.best_of(designs)
        return Trial(DesignFit(self.weighting, designs[0], self.strengths), 0, chi2), gains[0]

    def accept(self, trial: Trial) -> None:
        """Make a trial the current design."""
        self.current = trial

    def conclude(self) -> tuple[Trial, float]:
        """Return the current design and its score."""
        return self.current, float(self._scores([])[0])

    def _extended(self, column: int) -> np.ndarray:
        design = self.current.design.copy()
        design.flat[column] = True
        return design

    def _screen(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the columns, best first, the gain that each promises, and the best's χ²."""
        arguments = self.weighting, self.current.design, columns
        strength = self.current.regularization
        batch = (
            PenalisedExtensions(*arguments, strength) if strength else Extensions(*arguments)
        )
        gains = _below_first(judge(self.criterion, TrialFits(len(self.pixels), [batch])))
        order = np.argsort(-gains, kind="stable")
        return columns[order], gains[order], float(batch.chi2[1 + order[0]])

    def _fit(self, design: np.ndarray) -> Trial:
        return self._tuned(DesignFit(self.weighting, design, self.strengths))

    def _tuned(self, fit: DesignFit) -> Trial:
        if len(fit.regularization) == 1:
            return Trial(fit)
        current = self._incumbent()
        batch = TrialFits(len(self.pixels), [current.fit, fit], [current.index, slice(None)])
        return Trial(fit, int(judge(self.criterion, batch)[1:].argmin()))

    def _incumbent(self) -> Trial:
        return self.current

    def _scores(self, trials: list[Trial]) -> np.ndarray:
        trials = [self._incumbent(), *trials]
        fits, indices = [trial.fit for trial in trials], [trial.index for trial in trials]
        return judge(self.criterion, TrialFits(len(self.pixels), fits, indices))

    def _gains(self, trials: list[Trial]) -> np.ndarray:
        return _below_first(self._scores(trials))


class IteratingReferee(Referee):
    """Gives each trial design its own iterated noise model, as the paper does.

    Candidates are screened under the weights of a recent model, and only those
    that the screening cannot tell apart are refitted from the pixels.
    """

    # How far a screened gain may be out: a floor, and a part of the gain itself.
    # A trace is less sure, because it is screened with the current residuals.
    DOUBT = 0.4
    DOUBT_WITH_TRACE = 1.0
    RELATIVE_DOUBT = 0.05
    # The most candidates refitted in a step that clearly gains, and in any other.
    REFITS = 4
    LAST_REFITS = 12
    # The weights are renewed when χ² has fallen by this much since they were set.
    STALE = 30.0
    # Steps of λ either side of the last that are tried, with a few distant values.
    WINDOW = 2
    DISTANT = 4
    # Past this N_dat N_κ², which is 200 basis functions at the paper's size, close calls
    # are left to the screening, and the weights are renewed only as χ² falls by a part.
    AFFORDABLE = 4e8
    COSTLY_STALE = 0.1

    def __init__(self, pixels: FitPixels, noise: NoiseFunction, criterion: Criterion) -> None:
        super().__init__(Weighting(pixels, noise(pixels.values)), criterion)
        self._noise = noise
        self._weighted_at = np.inf

    def best_extension(self, columns: np.ndarray, margin: float) -> tuple[Trial, float]:
        """Return the best design that adds one of these columns, and its gain."""
        columns, promised, chi2 = self._screen(columns)
        if self._costly:
            fit = DesignFit(
                self.weighting,
                self._extended(columns[0]),
                np.array([self.current.regularization]),
            )
            return Trial(fit, 0, chi2), promised[0]
        if not np.isfinite(promised[0]):
            return self.best_of([self._extended(columns[0])])
        doubt = self.DOUBT_WITH_TRACE if self.weighting.residuals_used else self.DOUBT
        doubt += self.RELATIVE_DOUBT * abs(promised[0])
        close = np.count_nonzero(promised > promised[0] - doubt)
        if len(self.strengths) == 1:
            unrivalled = close == 1 and promised[0] - margin > doubt
            if unrivalled or promised[0] - margin < -2 * doubt:
                fit = DesignFit(self.weighting, self._extended(columns[0]), self.strengths)
                return Trial(fit, 0, chi2), promised[0]

        best, best_gain, surprise = self.current, -np.inf, 0.0
        for count, (column, promise) in enumerate(zip(columns, promised, strict=True)):
            limit = self.REFITS if best_gain > margin else self.LAST_REFITS
            if count >= limit or promise + max(doubt, surprise) < best_gain:
                break
            trial, gain = self.best_of([self._extended(column)])
            surprise = max(surprise, gain - promise)
            if gain > best_gain:
                best, best_gain = trial, gain
        return best, best_gain

    def accept(self, trial: Trial) -> None:
        """Make a trial the current design, and renew the weights if they are stale."""
        self.current = trial
        fall = abs(self._weighted_at - trial.chi2)
        if self._costly:
            stale = fall > self.COSTLY_STALE * trial.chi2
        else:
            stale = fall > self.STALE or self.weighting.residuals_used
        if stale:
            model = trial.model()
            variance = self._noise(model)
            self.weighting = Weighting(
                self.pixels, variance, model, self.weighting.initial, rings=int(self._costly)
            )
            self._weighted_at = float(((self.pixels.values - model) ** 2 / variance).sum())

    def conclude(self) -> tuple[Trial, float]:
        """Return the current design and its score."""
        if not isinstance(self.current.fit, IteratedFit):
            self.current = self._fit(self.current.design)
        return super().conclude()

    @property
    def _costly(self) -> bool:
        return bool(
            len(self.pixels) * np.count_nonzero(self.current.design) ** 2 > self.AFFORDABLE
        )

    def _incumbent(self) -> Trial:
        if not isinstance(self.current.fit, IteratedFit):
            strength = self.current.fit.regularization[[self.current.index]]
            self.current = Trial(self._iterated(self.current.design, strength, strength[0]))
        return self.current

    def _iterated(self, design: np.ndarray, strengths: np.ndarray, pivot: float) -> IteratedFit:
        return IteratedFit(self.weighting, design, strengths, self._noise, pivot)

    def _fit(self, design: np.ndarray) -> Trial:
        """Fit a design, following λ downhill from the value that Gram matrices suggest."""
        if len(self.strengths) == 1:
            return Trial(self._iterated(design, self.strengths, self.strengths[0]))
        n_changed = np.count_nonzero(design ^ self.current.design)
        if n_changed == 1 and self.current.design.sum() > 2 * self.WINDOW:
            start = self.current.regularization
            distant = np.linspace(0, len(self.strengths) - 1, self.DISTANT).astype(int)
        else:
            start = super()._fit(design).regularization
            distant = np.arange(0, len(self.strengths), 2 * self.WINDOW)
        centre, visited = int(np.searchsorted(self.strengths, start)), set()
        while True:
            visited.add(centre)
            near = np.arange(centre - self.WINDOW, centre + self.WINDOW + 1)
            tried = np.union1d(near.clip(0, len(self.strengths) - 1), distant)
            fit = self._iterated(design, self.strengths[tried], self.strengths[centre])
            trial = self._tuned(fit)
            best = int(tried[trial.index])
            if abs(best - centre) < self.WINDOW or best in visited:
                return trial
            centre, distant = best, np.arange(0, len(self.strengths), 2 * self.WINDOW)


def _below_first(scores: np.ndarray) -> np.ndarray:
    """Return how far each score is below the first; -inf for one that is ruled out."""
    allowed = np.isfinite(scores[1:])
    return np.where(allowed, scores[0] - np.where(allowed, scores[1:], 0), -np.inf)
