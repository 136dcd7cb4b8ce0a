"""A Sphinx extension that lets docstrings write |x| for an absolute value."""

import re

from sphinx.application import Sphinx


def escape_bars(
    app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    # reStructuredText would take |x| for a substitution. Text in backquotes stays as it is.
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", escape_bars)
    return {"parallel_read_safe": True}
