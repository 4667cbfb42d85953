"""Sphinx's settings for ``make docs``."""

project = "ehtclosure"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": True}
napoleon_use_ivar = True
add_module_names = False
html_show_copyright = False
html_theme_options = {
    "description": "VLBI images with error bars",
    "page_width": "1150px",
    "sidebar_width": "260px",
}
