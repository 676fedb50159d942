"""The site. What only Sphinx understands is added here, so that the pages stay plain Markdown."""

import inspect
import pkgutil
import re

import jade_torch

project, release = "jade_torch", jade_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"jade_torch {release}", False
myst_heading_anchors = 3
default_role = "literal"
add_module_names, toc_object_entries_show_parents = False, "hide"
autodoc_default_options = {"members": True, "member-order": "bysource"}
# These serve the package's other modules, and are no part of the interface.
autodoc_default_options["exclude-members"] = (
    "polish, follows_search, uncorrected, manifold, run, from_starts, num_blocks, heard, "
    "on_before_batch_transfer, on_validation_epoch_end, "
    "on_save_checkpoint, on_before_optimizer_step"
)
autodoc_typehints, autodoc_inherit_docstrings, autodoc_preserve_defaults = "none", False, True
napoleon_custom_sections = [("Attributes", "params_style"), ("Returns", "returns_style")]

CONTENTS = {
    "Start": "self examples",
    "The solver": "method unrolled comparing benchmarks likelihood architecture",
    "Your recording": "recordings sound radar faults calibration time frames places signals shapes",
    "Reference": "reference interface formats upgrading",
}
SCRIPT = re.compile(r"^\[\w+\.py\]\((examples/\w+\.py)\)$", re.MULTILINE)
NAME = re.compile(r"^- `(jade_torch\.[\w.]+)`$", re.MULTILINE)


def documented(name: re.Match[str]) -> str:
    kind = "class" if inspect.isclass(pkgutil.resolve_name(name[1])) else "function"
    return f"```{{eval-rst}}\n.. auto{kind}:: {name[1]}\n```"


def completed(app: object, page: str, source: list[str]) -> None:
    """Show each example's script, each name's docstring, and the table of contents."""
    source[0] = SCRIPT.sub(r"\g<0>\n\n```{literalinclude} \1\n```", NAME.sub(documented, source[0]))
    for caption, pages in CONTENTS.items() if page == "index" else ():
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages.split(), "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def without_fields(app: object, what: str, name: str, member: object, *_: object) -> bool | None:
    """A named tuple's fields are in its own docstring."""
    return True if (getattr(member, "__doc__", None) or "").startswith("Alias for field") else None


def with_plain_bars(*arguments: object) -> None:
    """In a docstring, |x| is a magnitude."""
    *_, lines = arguments
    lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app) -> None:
    app.connect("source-read", completed)
    app.connect("autodoc-skip-member", without_fields)
    app.connect("autodoc-process-docstring", with_plain_bars)
