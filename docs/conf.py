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

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
# Mathematics is written as code-hosting sites render it: $inline$, and fenced as `math`.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
# Types in docstrings are shapes, not names to look up.
napoleon_use_param = False
suppress_warnings = ["ref.python"]
# pytest runs the docstrings' examples, each in its own module.
doctest_test_doctest_blocks = ""
html_theme_options = {
    "description": "Robust Kalman and particle filtering",
    "page_width": "1150px",
    "body_max_width": "none",
    "font_family": "system-ui, sans-serif",
}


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
