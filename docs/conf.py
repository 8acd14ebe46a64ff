"""The Sphinx site, which `make docs` builds from the README and the pages of this folder."""

import re
import shutil
from importlib.metadata import version as version_of
from pathlib import Path

project = "jcsmc-gym"
version = release = version_of(project)
html_title = f"{project} {version}"
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["site.css"], ["site.css"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_default_options = {"members": True, "inherited-members": True}
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"


def add_directives(app, page, source):
    """GitHub would show Sphinx's directives as text, so the pages hold only comments that stand for them."""
    text = re.sub(r"<!-- (auto\w+): ([\w.]+) -->", r"```{eval-rst}\n.. \1:: \2\n```", source[0])
    if page == root_doc:
        for caption, rows in re.findall(r"^\| (.+) \| Topic \|\n((?:\|.*\n)+)", text, re.MULTILINE):
            pages = re.findall(r"^\| \[(.+)\]\((docs/.+?)\.md\) \|", rows, re.MULTILINE)
            entries = "".join(f"{title} <{name}>\n" for title, name in pages)
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n"
    source[0] = text


def skip_libraries_members(app, what, name, member, skip, options):
    """A class shows what it inherits from this project, and not from pydantic, Gymnasium or Stable-Baselines3."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    is_ours = (getattr(function, "__module__", None) or "").startswith(("jcsmc_gym", "baselines", "agents"))
    return skip or (what != "module" and not (callable(function) and is_ours))


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_directives)
    app.connect("autodoc-skip-member", skip_libraries_members)
    app.connect("build-finished", add_index)
