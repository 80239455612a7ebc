import numpy as np
import pytest
from astropy.nddata import CCDData

from astropy_dbfdia import LightCurves
from astropy_dbfdia.cli import main


def test_the_two_steps_give_the_one_step_s_curves(frames, finished, tmp_path, capsys):
    reference, output = str(tmp_path / "stack.fits"), str(tmp_path / "out")
    assert main(["reference", str(frames), "-o", reference, "-j", "1"]) == 0
    assert "of 8 frames" in capsys.readouterr().out
    stacks = (CCDData.read(path) for path in (reference, finished.folder / "reference.fits"))
    np.testing.assert_array_equal(*(stack.data for stack in stacks))

    files = list(map(str, sorted(frames.iterdir())))
    assert main(["lightcurves", *files, "--reference", reference, "-o", output, "-j", "1"]) == 0
    assert "in 8 frames (8 ok)" in capsys.readouterr().out
    top = finished.stars["id"][0]
    np.testing.assert_array_equal(LightCurves.read(output)[top]["flux"], finished[top]["flux"])


def test_positions_in_every_form(frames, earlier, finished, tmp_path, capsys):
    sky = finished.reference.wcs.pixel_to_world(40, 50).to_string("hmsdms", sep=":").split()
    (tmp_path / "list.csv").write_text("X;Y\n61;71\n")
    arguments = ["lightcurves", str(frames), "-o", str(earlier), "-j", "1", "-q", "--one-based"]
    arguments += ["--at", "21", "31", "--at", *sky, "--positions", str(tmp_path / "list.csv")]
    assert main(arguments) == 0
    assert capsys.readouterr().out == ""
    stars = LightCurves.read(earlier).stars
    found = sorted((row["x"], row["y"]) for row in stars[stars["origin"] == "requested"])
    np.testing.assert_allclose(found, [(20, 30), (40, 50), (60, 70)], atol=1e-3)


@pytest.mark.parametrize(
    ("more", "words"),
    [(["--at", "left", "up"], "not a position"), (["--jobs", "0"], "jobs=0")],
)
def test_a_bad_option_is_one_line(frames, tmp_path, fails, more, words):
    assert words in fails(["lightcurves", str(frames), "-o", str(tmp_path / "out"), *more])
    assert not (tmp_path / "out").exists()


def test_an_empty_folder_and_an_existing_file(frames, tmp_path, fails):
    assert "holds no file" in fails(["lightcurves", str(tmp_path), "-o", str(tmp_path / "o")])
    (tmp_path / "mine.fits").write_text("mine")
    assert "exists" in fails(["reference", str(frames), "-o", str(tmp_path / "mine.fits")])


def test_a_reference_takes_no_flag_that_only_a_kernel_needs(frames, tmp_path, capsys):
    arguments = ["reference", str(frames), "-o", str(tmp_path / "stack.fits")]
    assert main([*arguments, "--designer", "ckda"]) == 2
    assert "unrecognized arguments: --designer" in capsys.readouterr().err


def test_a_series_may_be_aligned_under_the_paper_s_protocol(frames, tmp_path, fails):
    arguments = ["lightcurves", str(frames), "-o", str(tmp_path), "--protocol", "paper"]
    assert "jobs=0" in fails([*arguments, "--align", "--jobs", "0"])
