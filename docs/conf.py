"""Sphinx settings. With no network, build with ``-D disable_intersphinx=1``."""

import doctest

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, intersphinx_mapping

from saf_photutils._version import __version__

project = "saf_photutils"
author = "The saf_photutils developers"
copyright = f"2026, {author}"
version = release = __version__

extensions = list(dict.fromkeys([*extensions, "matplotlib.sphinxext.plot_directive"]))
exclude_patterns = ["_build"]
intersphinx_mapping = {
    **intersphinx_mapping,
    "photutils": ("https://photutils.readthedocs.io/en/stable/", None),
}

# The diagrams would need graphviz.
automodapi_inheritance_diagram = False
automodsumm_inherited_members = True

# The plot directive parses examples with doctest, which does not know doctest-plus's flags.
doctest.register_optionflag("SHOW_WARNINGS")
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_include_source = True

html_title = f"{project} {release}"
