"""The parts of the manual that its examples do not run."""

import re
import shlex
from pathlib import Path

import pytest

from astropy_dbfdia.cli import _parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("docs/**/*.rst")}
# A line with square brackets shows a command's form, and is not one to type.
COMMANDS = [
    line
    for text in PAGES.values()
    for line in re.findall(r"\$ dbfdia (\w.*)", text.replace("\\\n", ""))
    if "[-" not in line
]


@pytest.mark.parametrize("line", sorted(set(COMMANDS)))
def test_each_command_shown_is_one_that_the_program_takes(line):
    words = shlex.split(line, comments=True)
    assert _parser().parse_args(words).run.__module__.endswith(words[0])


def test_the_table_of_equations_names_code_that_exists():
    rows = re.findall(r"- ``([\w/]+\.py)``\n +- ``(\w+)``", PAGES["method.rst"])
    assert len(rows) > 20
    for file, name in rows:
        source = (ROOT / "astropy_dbfdia" / file).read_text(encoding="utf-8")
        assert re.search(rf"(def|class) {name}\b", source), f"{file} has no {name}"
