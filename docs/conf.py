import riccatix

project, release = "riccatix", riccatix.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme = "furo"
html_title = "riccatix"
html_show_copyright = False

# A prime in a formula is not a quotation mark.
smartquotes_action = "D"
highlight_language = "text"
