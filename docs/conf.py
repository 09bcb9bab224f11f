"""The manual as a site: `make docs`.

The pages are plain Markdown. The sidebar, the docstrings and shown scripts are added here, as they are read.
"""

import importlib
import re
from importlib.metadata import version as installed
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring

project = "stmpc-gym"
release = installed(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx_copybutton"]

# The source folder is the checkout, so that the pages' relative links hold on the site too.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*.ipynb", "baselines/results/*.md"]
exclude_patterns = [".*", "build", "runs"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebook holds its output, and the tests run it
highlight_language = "text"
smartquotes_action = "D"  # dashes only: quotes stay straight, as in code

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_preserve_defaults = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".gp, .go"

_IMPORTED_TWICE = {
    "stmpc_gym": {"Scenario", "Loop", "GilbertElliott"},
    "stmpc_gym.envs": {"Trace", "Decision"},
    "stmpc_gym.sb3": {"train"},
}


def _sidebar(index: str) -> str:
    """One group per section of the first page, with the pages that it lists."""
    groups = ""
    for section in index.split("\n## ")[1:]:
        if pages := re.findall(r"^- \[(.+?)\]\((.+?)\.\w+\)", section, re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            groups += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}```\n"
    return groups


def _with_docstrings(section: re.Match[str]) -> str:
    module = importlib.import_module(name := section[1])
    names = [each for each in module.__all__ if each not in _IMPORTED_TWICE.get(name, ())]
    lines = [f".. module:: {name}"]
    for each in names:
        if isinstance(value := getattr(module, each), type):
            lines.append(f".. autoclass:: {each}\n   :members:\n   :special-members: __call__")
            if bases := [base for base in value.__mro__[1:] if base.__module__.startswith("stmpc_gym")]:
                # A public parent is described by itself. What a private one gives is described here.
                public = [base.__name__ for base in bases if base.__name__ in names]
                lines[-1] += "\n   :show-inheritance:" if public else "\n   :inherited-members: Env, tuple"
        elif callable(value):
            lines.append(f".. autofunction:: {each}")
    return section[0] + "\n```{eval-rst}\n" + "\n\n".join(lines) + "\n```\n"


def _extend(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += _sidebar(source[0])
    source[0] = re.sub(
        r"^<!-- show (\S+) -->$",
        r"```{literalinclude} \1\n:language: python\n```",
        source[0],
        flags=re.MULTILINE,
    )
    if page == "docs/reference":
        source[0] = re.sub(r"^## (\S+)\n(?:(?!## ).*\n)+", _with_docstrings, source[0], flags=re.MULTILINE)


def _format_docstring(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """As the napoleon extension would, but that takes the words before a property's colon for its type."""
    linked = [re.sub(r"docs/([\w-]+)\.md", r":doc:`\1`", line) for line in lines]
    lines[:] = GoogleDocstring(linked, Config(napoleon_use_ivar=True)).lines()  # type: ignore[arg-type]


def _is_skipped(app: Sphinx, kind: str, name: str, value: object, *_: object) -> bool | None:
    """A named tuple's fields are described in its docstring."""
    return (value.__doc__ or "").startswith("Alias for field") or None


def _add_entrance(app: Sphinx, error: Exception | None) -> None:
    Path(app.outdir, "index.html").write_text(
        f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    )


def setup(app: Sphinx) -> None:
    app.connect("source-read", _extend)
    app.connect("autodoc-process-docstring", _format_docstring)
    app.connect("autodoc-skip-member", _is_skipped)
    app.connect("build-finished", _add_entrance)
