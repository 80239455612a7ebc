"""Sphinx settings."""

from sphinx_astropy.conf.v1 import *  # noqa: F403

from astropy_dbfdia import PhotometryFlag, __version__

project = "astropy-dbfdia"
author = copyright = "The astropy-dbfdia developers"
version = release = __version__
html_title = f"{project} {release}"
html_theme_options = {"logotext1": "astropy", "logotext2": "-dbfdia", "logotext3": ":docs"}
exclude_patterns = ["_build", "example_plugin"]
# The manual builds with no network.
intersphinx_mapping = {}
automodsumm_inherited_members = False

# The enum is the one list of flags; photometry.rst shows this table.
flag_rows = "".join(
    f"   * - {flag.value}\n     - ``{flag.name}``\n     - {flag.description}\n"
    for flag in PhotometryFlag
)


def setup(app):
    def insert_flags(app, name, source):
        source[0] = source[0].replace(
            ".. table of PhotometryFlag", f".. list-table::\n\n{flag_rows}"
        )

    app.connect("source-read", insert_flags)
