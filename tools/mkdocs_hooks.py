"""Let the Python reference write `::: hpc_hops.run`, whichever module defines that name.

The package loads its public names lazily, so mkdocstrings, which only reads the source, cannot find them by itself.
"""

import re

import hpc_hops


def full_directive(match: re.Match) -> str:
    target = getattr(hpc_hops, match[1])
    return f"::: {target.__module__}.{target.__name__}"


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"^::: hpc_hops\.(\w+)$", full_directive, markdown, flags=re.MULTILINE)
