"""The package's one exception and one warning."""

from astropy.utils.exceptions import AstropyUserWarning


class DIAError(ValueError):
    """The input cannot be used; the message names the cause and a remedy."""

    __module__ = "astropy_dbfdia"


class DIAWarning(AstropyUserWarning):
    """A result was produced, but there is a reason to doubt it."""

    __module__ = "astropy_dbfdia"
