"""A result as a notebook shows it."""

from __future__ import annotations

import base64
import html

from hpc_hops.errors import HopsError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.summary import summary
from hpc_hops.plotting.spectra import plot


def as_html(result: ResultData) -> str:
    """The result's picture, summary and warnings. Within <pre>, a notebook takes no $ for a formula."""
    heading = f"{result.job.source}, {result.scan}" if result.scan else result.job.source
    lines = [heading, *summary(result), *(f"warning: {text}" for text in result.warnings)]
    try:
        figure = plot(result)
    except HopsError as error:
        image = ""
        lines.append(f"There is no picture: {error}")
    else:
        from hpc_hops.plotting.figure import screen_png

        image = f'<img src="data:image/png;base64,{base64.b64encode(screen_png(figure)).decode()}" alt="The spectra">'
    words = html.escape("\n".join(lines))
    return f'<div>{image}<pre style="white-space: pre-wrap">{words}</pre></div>'
