import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from astropy_dbfdia import (
    DIAError,
    DIAWarning,
    KernelDesigner,
    SelectionCriterion,
    plugins,
    register,
    subtract,
)
from astropy_dbfdia.cli import main
from astropy_dbfdia.criteria import AICc
from astropy_dbfdia.simulation import field_pair

EXAMPLE = Path(__file__).parents[1] / "docs" / "example_plugin"

HANNAN_QUINN = """\
import numpy as np
from astropy_dbfdia import SelectionCriterion, hookimpl

class HannanQuinn(SelectionCriterion):
    name = "hq"
    def score(self, fit):   # lower is better
        return fit.deviance + 2 * fit.n_parameters * np.log(np.log(fit.n_pixels))

@hookimpl
def dbfdia_criteria():
    return [HannanQuinn]
"""
OTHER = HANNAN_QUINN.replace('"hq"', '"other"')

PAIR = field_pair(
    1,
    shape=(64, 64),
    n_stars=30,
    reference_fwhm=2.4,
    target_fwhm=3.0,
    scale=0.8,
    flux_range=(5e3, 5e4),
)


def run(**options):
    return subtract(
        PAIR.target, PAIR.reference, gain=1, read_noise=5, kernel_radius=3, **options
    )


def origins():
    return {plugin.name: plugin.origin for plugin in plugins.installed()}


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_registry", plugins._Registry())


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a module on the path, with the metadata that an installer would write."""
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def write(name, source):
        names.append(name)
        (tmp_path / f"{name}.py").write_text(source)
        info = tmp_path / f"{name}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[astropy_dbfdia]\n{name} = {name}\n")
        return info

    yield write
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("protocol", ["paper", "robust"])
@pytest.mark.parametrize("designer", ["ikda", "ckda", "fixed"])
def test_a_five_line_criterion_works_with_every_designer(designer, protocol, install):
    install("good", HANNAN_QUINN)
    difference = run(designer=designer, criterion="hq", protocol=protocol)
    assert difference.meta["DIACRIT"] == "hq"
    assert difference.solution.scale == pytest.approx(0.8, abs=0.03)


FAULTS = {
    "broken import": ("import no_such_module", "no_such_module"),
    "syntax error": ("def", "SyntaxError"),
    "exit on import": ("raise SystemExit(3)", "SystemExit"),
    "duplicate name": (HANNAN_QUINN.replace('"hq"', '"AICc"'), "already in use by AICc"),
    "misspelt hook": (OTHER.replace("dbfdia_criteria", "dbfdia_critera"), "dbfdia_critera"),
    "unmarked hook": (OTHER.replace("@hookimpl", ""), "not marked"),
    "no hook": ("", "no hook"),
    "hook with arguments": (OTHER.replace("criteria()", "criteria(extra)"), "extra"),
    "no return": (OTHER.replace("return [HannanQuinn]", "pass"), "returned None"),
    "no list": (OTHER.replace("[HannanQuinn]", "HannanQuinn"), "list of classes"),
    "instance": (OTHER.replace("[HannanQuinn]", "[HannanQuinn()]"), "the class itself"),
    "wrong hook": (OTHER.replace("dbfdia_criteria", "dbfdia_designers"), "KernelDesigner"),
    "no name": (HANNAN_QUINN.replace('name = "hq"', ""), "no name"),
    "no score": (OTHER.replace("def score", "def scores"), "lacks the method score"),
}


@pytest.mark.parametrize(("source", "words"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_plugin_is_named_and_the_others_load(source, words, install):
    install("faulty", source)
    install("good", HANNAN_QUINN)
    with pytest.warns(DIAWarning, match=f"plug-in 'faulty'.*faulty 1.2.*{words}") as caught:
        found = origins()
    assert len(caught) == 1
    assert (found["hq"], found["aicc"]) == ("good 1.2", "built-in")
    assert "other" not in found


def test_of_two_plugins_with_one_name_the_first_keeps_it(install):
    install("second", HANNAN_QUINN)
    install("first", HANNAN_QUINN)
    with pytest.warns(DIAWarning, match="plug-in 'second'.*already in use.*first 1.2"):
        assert origins()["hq"] == "first 1.2"


def test_malformed_metadata_stops_no_other_plugin(install):
    (install("faulty", "") / "entry_points.txt").write_text("[astropy_dbfdia]\nnonsense\n")
    install("good", HANNAN_QUINN)
    with pytest.warns(DIAWarning, match="entry points of faulty"):
        assert "hq" in origins()


def test_the_others_load_when_warnings_are_errors(install):
    install("faulty", "import no_such_module")
    install("good", HANNAN_QUINN)
    with warnings.catch_warnings(action="error"), pytest.raises(DIAWarning):
        origins()
    assert "hq" in origins()


def test_the_command_lists_plugins_and_reports_faults(install, capsys):
    install("faulty", "import no_such_module")
    install("good", HANNAN_QUINN)
    assert main(["plugins"]) == 0
    out, err = capsys.readouterr()
    assert "criterion hq good 1.2 good.HannanQuinn" in " ".join(out.split())
    assert err.startswith("dbfdia: warning: plug-in 'faulty'")
    assert err.count("\n") == 1


@pytest.mark.parametrize("protocol", ["paper", "robust"])
@pytest.mark.parametrize(
    ("scores", "words"),
    [
        (lambda fit: fit.chi2 * np.nan, "NaN"),
        (lambda fit: fit.chi2.sum(), "shape"),
        (lambda fit: fit.chi2[1:], "shape"),
        (lambda fit: None, "NoneType"),
    ],
)
def test_unusable_scores_name_the_plugin(scores, words, protocol):
    @register
    class Faulty(SelectionCriterion):
        name = "faulty"
        score = staticmethod(scores)

    with pytest.raises(DIAError, match=f"'faulty'.*{words}"):
        run(criterion="faulty", protocol=protocol)


@pytest.mark.parametrize("values", [(), (-1,), (np.nan,), 1.0, "1", (1, (2, 3))])
def test_unusable_regularizations_name_the_plugin(values):
    class Faulty(AICc):
        name = "faulty"
        regularizations = values

    with pytest.raises(DIAError, match="'faulty' has unusable regularizations"):
        run(criterion=Faulty())


def test_a_failing_constructor_names_the_plugin():
    @register
    class Faulty(AICc):
        name = "faulty"

        def __init__(self):
            raise KeyError("setting")

    with pytest.raises(DIAError, match="'faulty'.*KeyError"):
        run(criterion="faulty")


@pytest.mark.parametrize(
    ("kind", "known"), [("criterion", "aicc, tic.*hq"), ("designer", "ckda, ikda, fixed")]
)
def test_an_unknown_name_lists_the_known_ones(kind, known, install):
    install("good", HANNAN_QUINN)
    with pytest.raises(DIAError, match=f"no {kind} named 'nonesuch'.*{known}"):
        run(**{kind: "nonesuch"})


def test_registering_from_a_script_and_running_it_again():
    for reach in (1, 2):

        @register
        class Disc(KernelDesigner):
            name = "disc"
            size = reach

            def run(self, search):
                search.adopt(search.distances <= self.size)

    assert origins()["disc"] == "registered"
    assert run(designer="Disc", protocol="paper").solution.design.sum() == 13


@pytest.mark.parametrize(
    ("cls", "words"),
    [(type("Copy", (AICc,), {}), "already in use"), (dict, "subclass"), (AICc(), "subclass")],
)
def test_what_cannot_be_registered(cls, words):
    with pytest.raises(DIAError, match=words):
        register(cls)


def test_the_example_installs_and_works(tmp_path):
    source, site = shutil.copytree(EXAMPLE, tmp_path / "source"), tmp_path / "site"
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))

    def python(*arguments):
        result = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": path},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    offline = "--no-deps", "--no-build-isolation", "--no-index"
    python("-m", "pip", "install", *offline, "--target", site, source)
    fits.writeto(tmp_path / "t.fits", PAIR.target)
    fits.writeto(tmp_path / "r.fits", PAIR.reference)

    listing = " ".join(python("-m", "astropy_dbfdia", "plugins").split())
    assert "designer box dbfdia-example 1.0" in listing
    assert "criterion hq dbfdia-example 1.0" in listing

    command = "subtract t.fits r.fits -o d.fits --designer box --criterion hq"
    assert "box-hq" in python("-m", "astropy_dbfdia", *command.split())

    script = (
        "from astropy_dbfdia import subtract\n"
        "diff = subtract('t.fits', 'r.fits', designer='box', criterion='hq')\n"
        "print(diff.solution.scale)"
    )
    assert float(python("-c", script)) == pytest.approx(0.8, abs=0.03)

    assert "2 passed" in python("-m", "pytest", source)
