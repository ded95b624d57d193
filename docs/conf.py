"""Sphinx settings, a directive that prints a command's help, and the look of the API."""

from typing import Any

import click
from docutils import nodes
from docutils.parsers.rst import Directive

import kalmanlib
from kalmanlib._cli.main import cli

project = "kalmanlib"
author = "The kalmanlib developers"
copyright = f"2026, {author}"
release = kalmanlib.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3
# Mathematics is written as code-hosting sites render it: $inline$, and fenced as `math`.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_context = {"builtin_methods": {*dir(tuple), *dir(Exception)}}
# On Windows and macOS, `fit` and `Fit` would share a file.
autosummary_filename_map = {"kalmanlib.fit": "kalmanlib.fit-function"}
napoleon_custom_sections = [("Attributes", "params_style")]
# Types in docstrings are shapes, not names to look up.
napoleon_use_param = False
napoleon_use_rtype = False
suppress_warnings = ["ref.python"]
# pytest runs the docstrings' examples, each in its own module.
doctest_test_doctest_blocks = ""
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "capture_repr": (),
}
html_theme = "furo"
html_title = f"kalmanlib {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
toc_object_entries_show_parents = "hide"


class CommandHelp(Directive):
    """The output of ``kalmanlib NAME --help``."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        (name,) = self.arguments
        root = click.Context(cli, info_name="kalmanlib", terminal_width=96)
        command = cli.get_command(root, name)
        text = command.get_help(click.Context(command, info_name=name, parent=root))
        return [nodes.literal_block(text, text, language="text")]


def hide_inner_signature(app: Any, what: str, name: str, *details: Any) -> tuple[str, None] | None:
    """A class with private fields is a result, which users never build."""
    signature = details[2] or ""
    return ("", None) if what == "class" and ", _" in signature else None


def keep_shape_in_line(app: Any, what: str, name: str, *details: Any) -> None:
    """Napoleon would make a paragraph "Type" of whatever precedes an attribute's first colon."""
    lines = details[2]
    if what in ("attribute", "property") and lines:
        lines[0] = lines[0].replace(": ", " \N{EN DASH} ")


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", hide_inner_signature)
    app.connect("autodoc-process-docstring", keep_shape_in_line, priority=400)
    app.add_directive("command-help", CommandHelp)
