import numpy as np
import pytest

from astropy_dbfdia import KernelDesigner, SelectionCriterion, plugins
from astropy_dbfdia.criteria import BICP, AICc, FTest
from astropy_dbfdia.designers import CKDA, IKDA, Fixed
from astropy_dbfdia.testing import check_criterion, check_designer


def criterion(score, **attributes):
    return type("Mine", (SelectionCriterion,), {"name": "mine", "score": score} | attributes)


def designer(run, **attributes):
    return type("Mine", (KernelDesigner,), {"name": "mine", "run": run} | attributes)


def aic(self, fit):
    return fit.deviance + 2 * fit.n_parameters


def remembers_its_pixels(self, fit):
    self.n_pixels = getattr(self, "n_pixels", fit.n_pixels)
    return fit.deviance + fit.n_parameters * np.log(self.n_pixels)


def noisy(self, fit):
    return aic(self, fit) + np.random.default_rng().random(len(fit))


def remembers_its_runs(self, search):
    self.runs = getattr(self, "runs", 0) + 1
    search.adopt(search.distances <= (2 if self.runs < 6 else 3))


@pytest.mark.parametrize(
    ("check", "plugin"),
    [
        (check_criterion, criterion(aic)),
        (check_criterion, AICc),
        (check_criterion, BICP),
        (check_criterion, FTest(level=0.05)),
        (check_designer, CKDA),
        (check_designer, IKDA(seeds=2)),
        (check_designer, Fixed(np.ones((3, 3), bool))),
    ],
)
def test_a_sound_plugin_passes_and_is_not_registered(check, plugin):
    before = plugins.installed()
    check(plugin)
    assert plugins.installed() == before


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        (IKDA, "not a subclass of SelectionCriterion"),
        (SelectionCriterion, "lacks the method score"),
        (criterion(aic, name=""), "no name"),
        (criterion(aic, name="BIC"), "name of the built-in"),
        (criterion(aic, __init__=lambda self, weight: None), "without arguments"),
        (criterion(aic, regularizations=(-1,)), "regularizations"),
        (criterion(lambda self, fit: fit.chi2.sum()), "one number for each"),
        (criterion(lambda self, fit: fit.chi2 * np.nan), "NaN"),
        (criterion(lambda self, fit: fit.chisq), "AttributeError.*chisq"),
        (criterion(lambda self, fit: -aic(self, fit)), "lower score is better"),
        (criterion(noisy), "deterministic"),
        (criterion(remembers_its_pixels), "no state between runs"),
    ],
)
def test_a_faulty_criterion_is_told_what_to_fix(plugin, words):
    with pytest.raises(AssertionError, match=words):
        check_criterion(plugin)


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        (AICc(), "not a subclass of KernelDesigner"),
        (designer(IKDA.run, name="ikda"), "name of the built-in"),
        (designer(CKDA.run, radius="wide"), "radius"),
        (designer(lambda self, search: None), "goes on proposing"),
        (designer(lambda self, s: s.try_pixels(s.distances == 0)), "goes on proposing"),
        (designer(lambda self, search: search.adopt(search.distances)), "boolean array"),
        (designer(lambda self, search: search.adopt(np.ones((7, 7), bool))), "shape"),
        (designer(remembers_its_runs), "no state between runs"),
    ],
)
def test_a_faulty_designer_is_told_what_to_fix(plugin, words):
    with pytest.raises(AssertionError, match=words):
        check_designer(plugin)
