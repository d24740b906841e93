"""The site that `make docs` builds from these pages. It loads nothing from the network."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE / "_sphinx"), str(HERE.parent)]

project = "ncp-torch"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_reference", "mathml", "navigation"]
exclude_patterns = ["_sphinx"]

# Only the Markdown that Git hosts render too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_space = False
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: x' is a derivative
highlight_language = "text"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["_sphinx/static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {
    "top_of_page_buttons": [],
    "light_css_variables": {"color-brand-primary": "#1f5f9f", "color-brand-content": "#1f5f9f"},
    "dark_css_variables": {"color-brand-primary": "#7fb6ea", "color-brand-content": "#7fb6ea"},
}
for colours in ("light_css_variables", "dark_css_variables"):
    html_theme_options[colours]["color-brand-visited"] = "var(--color-brand-content)"
