"""Settings of the manual. `make docs` builds it, and runs the tutorial and the gallery."""

import logging
import sys
from pathlib import Path

import xspectral

# The gallery's cluster run imports the example script.
sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))

# A dependency of the theme would otherwise print the INFO messages of every library.
logging.basicConfig(handlers=[logging.lastResort])

project = "xspectral"
release = xspectral.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
# The gallery writes a notebook beside each of its pages, which is a download and not a source.
exclude_patterns = ["_build", "gallery/*.ipynb"]
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False

myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600  # The first fit compiles.

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "ignore_pattern": r"(cluster|demo)\.py$",  # These two are commands, not pages.
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}

html_theme = "furo"
html_title = f"xspectral {release}"
html_show_copyright = False
