"""Sphinx settings, and a directive that prints the command line's own help."""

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


def setup(app: Any) -> None:
    app.add_directive("command-help", CommandHelp)
