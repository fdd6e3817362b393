"""The site: sphinx-build -W -c docs . site

Its sources are the project's own Markdown files and notebooks, which hold no markup for it, and a
page for each public name.
"""

import inspect
import re
import shutil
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
]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "docs/reference/*", "notebooks/*", "validation/*.md"]
exclude_patterns = ["notebooks/*.py"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # notebooks/run.py runs them
default_role, smartquotes = "literal", False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = numpydoc_show_class_members = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "pymc_sphinx_theme", project
# The theme's defaults are PyMC's own links, search service and analytics.
html_theme_options = {
    "navbar_start": ["navbar-logo"],
    "navbar_end": ["theme-switcher"],
    "secondary_sidebar_items": ["page-toc"],
    "header_links_before_dropdown": 7,
    "logo": {"text": project},
    "use_search_override": False,
    "google_analytics_id": "",
}
html_sidebars = {name: [] for name in ("README", "docs/tutorial")}
html_show_sourcelink = False

# The pages under each of these. Under the others stand those in their tables' first column.
CONTENTS = {
    "README": [
        "Tutorial <docs/tutorial>",
        "docs/guides",
        "notebooks/README",
        "docs/api",
        "validation/README",
        "CHANGELOG",
        "CONTRIBUTING",
    ],
    "CONTRIBUTING": ["docs/architecture"],
    "docs/api": ["reference/*"],
}
INDEXES = ("docs/guides", "notebooks/README", "validation/README")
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


def add_contents(app, name: str, source: list[str]) -> None:
    groups = {"": CONTENTS.get(name, [])}
    for part in re.split(r"^## ", source[0], flags=re.MULTILINE) if name in INDEXES else ():
        cells = " ".join(re.findall(r"^\|(.*?)\|", part, re.MULTILINE))
        caption = "" if part.startswith("#") else f":caption: {part.splitlines()[0]}\n"
        groups[caption] = re.findall(r"\((\S+)\.(?:md|ipynb)\)", cells)
    for caption, pages in groups.items():
        if pages:
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n{caption}\n{'\n'.join(pages)}\n```\n"


def keep_formulas(app, what, name, value, options, lines: list[str]) -> None:
    """A docstring's indented paragraph is a formula, whose lines and spaces matter."""
    lines[:] = re.sub(r"(?m)^(\S.*)\n\n(?=    )", r"\1\n\n::\n\n", "\n".join(lines)).split("\n")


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


def add_index(app, error) -> None:
    if not error:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("config-inited", write_reference, priority=100)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", keep_formulas, priority=100)
    app.connect("doctree-read", link_names)
    app.connect("build-finished", add_index)
