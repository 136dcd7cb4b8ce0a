"""A Sphinx extension for what the book needs and _config.yml cannot say."""

import re
from typing import Any

from sphinx.application import Sphinx


def plain_docstring(
    app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    """Let docstrings write |x| for an absolute value and x_{i} for a subscript."""
    for index, line in enumerate(lines):
        line = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)
        lines[index] = re.sub(r"_\{(.+?)\}", r"\\ :sub:`\1`\\ ", line)


def drop_thebe(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Jupyter Book adds Thebe's scripts even when it is off, and twice, which is an error."""
    scripts = context["script_files"]
    scripts[:] = [each for each in scripts if "thebe" not in f"{each.filename}{each.attributes}"]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", plain_docstring)
    app.connect("html-page-context", drop_thebe)
    return {"parallel_read_safe": True}
