"""Pieces that many messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

import numpy as np


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known word of which `word` is most likely a misspelling, if there is one."""
    lowered = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word.lower()[:100], lowered, 1, cutoff)
    return lowered[matches[0]] if matches else None


def listed(words: Iterable[object], last: str = "or") -> str:
    """Join words as in "a, b or c". A long list is cut short."""
    names = [str(word) for word in words]
    if len(names) > 20:
        return f"{', '.join(names[:12])} {last} {len(names) - 12} more"
    return "".join(names) if len(names) < 2 else f"{', '.join(names[:-1])} {last} {names[-1]}"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 site" and "1,200 sites"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def shown(value: object) -> str:
    """Quote a user's value, short enough for one line and with no control characters."""
    text = str(value).lower() if isinstance(value, bool) else " ".join(repr(value).split())
    return text if len(text) <= 50 else text[:47] + "..."


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def name_sites(sites: Sequence[int]) -> str:
    """Name ascending sites as users count them, as in "sites 1-3, 7"."""
    runs = np.split(np.add(sites, 1), np.flatnonzero(np.diff(sites) != 1) + 1)
    ranges = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"sites {ranges}" if len(sites) > 1 else f"site {ranges}"
