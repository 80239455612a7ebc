"""Sphinx settings."""

import doctest
import tempfile

from sphinx_astropy.conf.v2 import *  # noqa: F403

from astropy_dbfdia import PhotometryFlag, __version__

project = "astropy-dbfdia"
author = copyright = "The astropy-dbfdia developers"
version = release = __version__
exclude_patterns = ["_build", "example_plugin"]
# The manual builds with no network.
intersphinx_mapping = {}
automodsumm_inherited_members = False
autoclass_content = "class"

html_title = f"{project} {release}"
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": []}
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_sidebars = {"**": ["contents.html"]}
templates_path = ["_templates"]

# The plot directive parses the examples, and must know this flag of pytest-doctestplus.
doctest.register_optionflag("IGNORE_OUTPUT")
plot_include_source = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.figsize": (8, 4), "figure.constrained_layout.use": True}
plot_apply_rcparams = True

# The enum is the one list of flags; photometry.rst shows this table.
flag_rows = "".join(
    f"   * - {flag.value}\n     - ``{flag.name}``\n     - {flag.description}\n"
    for flag in PhotometryFlag
)


def setup(app):
    scratch = tempfile.TemporaryDirectory(prefix="dbfdia-docs-")

    def prepare_page(app, name, source):
        source[0] = source[0].replace(
            ".. table of PhotometryFlag", f".. list-table::\n\n{flag_rows}"
        )
        # The tutorials write files, so each page runs in an empty folder of its own.
        app.config.plot_working_directory = tempfile.mkdtemp(dir=scratch.name)

    app.connect("source-read", prepare_page)
    app.connect("build-finished", lambda app, error: scratch.cleanup())
