"""Run the ``dbfdia`` command as ``python -m astropy_dbfdia``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
