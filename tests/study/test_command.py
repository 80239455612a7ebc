"""A tiny study from the command line, with every method of the paper."""

import numpy as np
from astropy.table import Table
from matplotlib.image import imread

from astropy_dbfdia.cli import main
from astropy_dbfdia.study import PAPER_METHODS, Study

RANGES = "--fwhm 3 4 --kernel-fwhm 1.5 2 --sky 400 500 --signal-to-noise 100 1000"


def test_a_tiny_study_of_all_19_methods(tmp_path, capsys):
    assert (
        main([*f"study --pairs 1 --seed 3 --jobs 1 {RANGES}".split(), "-o", str(tmp_path)]) == 0
    )
    results = Table.read(tmp_path / "results.ecsv")
    assert len(set(PAPER_METHODS)) == 19
    assert {"ikda-aicc", "ckda-f", "19x19-unreg", "19x19-gicp"} < set(PAPER_METHODS)
    assert results["method"].tolist() == 2 * list(PAPER_METHODS)
    assert results["set"].tolist() == 19 * ["S1"] + 19 * ["S10"]
    assert (results.meta["format"], results.meta["seed"]) == (1, 3)
    assert results.meta["sky_range"] == [400, 500]

    shallow, deep = results[:19], results[19:]
    assert (deep["mse"] < shallow["mse"]).all()
    assert np.abs(deep["scale"] - 1).max() < 0.03
    assert deep["method"][deep["mfv"].argmin()] == "19x19-unreg"
    assert set(deep["n_basis"][-3:]) == {361}
    assert all(name.endswith("icp") for name in deep["method"][deep["regularization"] > 0])

    printed = capsys.readouterr().out
    assert str(Study.read(tmp_path)) in printed
    ranked = [line.split()[0] for line in printed.split("\n\n")[1].splitlines()[3:]]
    assert ranked[0] == deep["method"][deep["mse"].argmin()]
    assert ranked[-1] == "19x19-unreg"
    for name in ("metrics", "mpb", "mpv", "designs"):
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.05


def test_worker_processes_take_the_flags(tmp_path, capsys, blank_figures):
    flags = "--methods ckda-bic --methods ckda-f --sets S3 --gain 2 --read-noise 1 --quiet"
    flags += " --centred faintest --log-density 1 1 --kernel-radius 1 --kernel-fwhm 3 4"
    assert main([*f"study --pairs 2 --jobs 2 {flags}".split(), "-o", str(tmp_path)]) == 0
    results = Study.read(tmp_path).results
    assert capsys.readouterr() == ("", "")
    assert results["method"].tolist() == ["ckda-f", "ckda-bic"] * 2
    assert (set(results["set"]), set(results["n_stars"])) == ({"S3"}, {20})
    assert results["at_edge"].all()
    assert results["n_basis"].max() == 9
    assert [results.meta[k] for k in ("gain", "read_noise", "centred")] == [2, 1, "faintest"]


def test_an_unknown_method_is_one_line(tmp_path, capsys):
    assert main(["study", "--pairs", "1", "--methods", "best", "-o", str(tmp_path)]) == 1
    error = capsys.readouterr().err
    assert error.startswith("dbfdia: error: there is no method named 'best'")
    assert error.count("\n") == 1
