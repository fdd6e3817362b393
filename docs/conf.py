"""The site: sphinx-build -W -c docs . site

Its sources are the project's own Markdown files and notebooks, in the order of contents.yml, and a
page for each public name.
"""

import inspect
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import desc_signature, pending_xref

import pymc_slm as slm

project, release = "pymc-slm", slm.__version__
copyright = "the pymc-slm developers"
extensions = [
    "sphinx.ext.autodoc",
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
external_toc_path = "docs/contents.yml"
include_patterns = ["*.md", "docs/**.md", "docs/reference/*", "notebooks/*", "validation/*.md"]
exclude_patterns = ["notebooks/*.py"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # notebooks/run.py runs them
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
numpydoc_show_class_members = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "pymc_sphinx_theme", project
html_theme_options = {"navbar_start": ["navbar-logo"], "logo": {"text": project}}
html_sidebars = {name: [] for name in ("README", "docs/tutorial")}
html_show_sourcelink = False

DATASETS = {f"datasets.{name}": getattr(slm.datasets, name) for name in slm.datasets.__all__}
PUBLIC = {name: getattr(slm, name) for name in slm.__all__ if name != "datasets"} | DATASETS


def write_reference(app, config) -> None:
    (folder := Path(app.confdir, "reference")).mkdir(exist_ok=True)
    for stale in folder.iterdir():
        stale.unlink()
    for name, value in PUBLIC.items():
        is_class = inspect.isclass(value)
        lines = [name, "=" * len(name), "", f".. auto{'class' if is_class else 'function'}::"]
        text = "\n".join(lines) + f" pymc_slm.{name}\n" + "   :members:\n" * is_class
        (folder / f"{name}.rst").write_text(text, "utf-8")


def link_names(app, doctree) -> None:
    """A public name in code style links to its page, so the sources need no markup for that."""
    for node in list(doctree.findall(nodes.literal)):
        name = node.astext().removeprefix("slm.")
        is_free = not isinstance(
            node.parent, nodes.reference | nodes.title | pending_xref | desc_signature
        )
        if name in PUBLIC and is_free:
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=f"pymc_slm.{name}")
            node.replace_self(link)
            link += node


def setup(app) -> None:
    app.connect("config-inited", write_reference, priority=100)
    app.connect("doctree-read", link_names)
