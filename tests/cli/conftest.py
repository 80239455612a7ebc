import pytest

from astropy_dbfdia.cli import main


@pytest.fixture
def fails(capsys):
    """Run a command that must fail in one line, and return the line."""

    def run(arguments, status=1):
        assert main(arguments) == status
        out, err = capsys.readouterr()
        assert out == ""
        assert err.startswith("dbfdia: error: ")
        assert err.count("\n") == 1
        return err

    return run
