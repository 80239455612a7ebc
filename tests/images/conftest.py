from tests.cli.conftest import fails

__all__ = ["fails"]
