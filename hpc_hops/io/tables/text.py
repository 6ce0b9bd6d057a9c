"""Open a user's file, and decode its text however it was saved."""

from __future__ import annotations

import math
import re
import stat
from pathlib import Path

from hpc_hops.errors import InputError
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import nearest

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
MEMORY_PER_BYTE = 3  # The bytes of a file, its text and its numbers take at least this many times its size.
# The likely encodings, each with its rank. charset-normalizer's own ranking is made for prose: it takes a table in
# UTF-8 for cp1252 if it has many "−", and a short one for Chinese in UTF-16.
ENCODINGS = {
    **dict.fromkeys(["ascii", "utf_8"], 0),
    "cp1252": 1,
    "cp932": 2,  # JASCO and Shimadzu write this on Japanese computers.
    "latin_1": 3,  # This accepts any byte, and the digits are the same in all code pages.
    **dict.fromkeys(["utf_16", "utf_32", "utf_16_le", "utf_16_be"], 4),
}
GARBLED = 3  # charset-normalizer's "chaos" is 4 for UTF-16 that is read byte by byte, and seldom above 1 for a table.
# Instruments pad a name in their header with NUL bytes. Among numbers, or a whole disk sector of them, they are damage.
PADDED_NAME = r"([A-Za-z]{2}[^\0\r\n]{0,80})\0{1,511}(?=[\s,;\"])"
LOOK_ALIKES = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-"),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", ""),
    **dict.fromkeys("\u201c\u201d", '"'),
    "\uff0c": ",",
    "\uff0e": ".",
}


def first_bytes(path: Path, limit: int) -> bytes:
    """Check that the path is an ordinary, readable file of at most `limit` bytes, and return its first bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise OSError(0, "it is not an ordinary file")
        with path.open("rb") as file:
            start = file.read(256)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. {_similar_name(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible file name. Correct it.") from None
    # Only the wanted dataset of an HDF5 file is ever read, so its own size does not matter.
    if status.st_size > limit and not start.startswith(HDF5_SIGNATURE):
        raise InputError(
            f"{path}: its {status.st_size / 2**20:,.0f} MiB are over the limit of {limit // 2**20:,} MiB. "
            "Keep large arrays in .npy or HDF5 files of their own."
        )
    return start


def _similar_name(path: Path) -> str:
    try:
        match = nearest(path.name, [entry.name for entry in path.parent.iterdir()], 0.8)
    except OSError:
        match = None
    return f"Did you mean {match}?" if match else "Check the path."


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with line feeds as its only line ends."""
    first_bytes(path, limit)
    require_memory(MEMORY_PER_BYTE * path.stat().st_size, f"{path}: reading it", "Keep large arrays in .npy files")
    return decode(path.read_bytes(), path)


def decode(data: bytes, path: Path) -> str:
    """Return the bytes of a file as text, with line feeds as its only line ends."""
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=list(ENCODINGS), threshold=math.inf, preemptive_behaviour=False)
    text = str(min(matches, key=lambda match: (match.chaos > GARBLED, ENCODINGS[match.encoding])))
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    if "\0" in text:
        text = re.sub(PADDED_NAME, r"\1", text)
    if "\0" in text:
        raise InputError(
            f"{path}, line {line_number(text, text.index(chr(0)))}: the file is damaged, cut off or not text. Save it "
            "again as plain text or CSV."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u2028", "\n").replace("\u2029", "\n")


def line_number(text: str, offset: int) -> int:
    """Return the number, from 1, of the line in which this character of the text stands."""
    return text.count("\n", 0, offset) + 1


def ascii_signs(text: str) -> str:
    """Replace the typographic minus signs, quotes and invisible marks that word processors put into numbers."""
    for character, plain in LOOK_ALIKES.items():
        text = text.replace(character, plain)
    return text
