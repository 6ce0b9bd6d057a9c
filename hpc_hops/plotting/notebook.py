"""A result as a notebook shows it."""

from __future__ import annotations

import base64
import html

from hpc_hops.errors import HopsError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.summary import summary
from hpc_hops.plotting import style
from hpc_hops.plotting.spectra import plot


def as_html(result: ResultData) -> str:
    """The result's picture, summary and warnings. Within <pre>, a notebook takes no $ for a formula."""
    heading = f"{result.job.source}, {result.scan}" if result.scan else result.job.source
    lines = [heading, *summary(result), *(f"warning: {text}" for text in result.warnings)]
    try:
        picture = base64.b64encode(style.png_of(plot(result))).decode()
        image = f'<img src="data:image/png;base64,{picture}" alt="The spectra">'
    except HopsError as error:
        image = ""
        lines.append(f"There is no picture: {error}")
    words = html.escape("\n".join(lines))
    return f'<div>{image}<pre style="white-space: pre-wrap">{words}</pre></div>'
