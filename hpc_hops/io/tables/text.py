"""From a path to bytes, and from bytes to text, however the file was saved."""

from __future__ import annotations

import codecs
import re
import stat
from pathlib import Path

from hpc_hops.errors import InputError
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import nearest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Instruments pad a name in their header with NUL bytes. Among numbers, or a disk sector of them, they are damage.
PADDING = re.compile(r"([A-Za-z]{2}[^\0\r\n]{0,80})\0{1,511}(?=[\s,;\"])")
BYTES_PER_BYTE = 3  # Of memory: the least that the bytes of a file, its text and its numbers take together.
MANY_ZEROS, FEW_ZEROS = 0.3, 0.05  # Latin text in UTF-16 has zeros in half of its bytes, all on one side.


def first_bytes(path: Path, limit: int) -> bytes:
    """The start of a file, once it is known to be an ordinary, readable one of at most `limit` bytes."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            with path.open("rb") as file:
                start = file.read(256)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.{_similar(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a possible file name. Correct it.") from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: this is not an ordinary file. Give the path of one.")
    # Only the wanted dataset of an HDF5 file is ever read, so its own size does not matter.
    if status.st_size > limit and not start.startswith(HDF5_SIGNATURE):
        raise InputError(
            f"{path}: its {status.st_size / 2**20:,.0f} MiB are over the limit of {limit // 2**20:,} MiB. "
            "Keep large arrays in .npy or HDF5 files of their own."
        )
    return start


def _similar(path: Path) -> str:
    try:
        match = nearest(path.name, [entry.name for entry in path.parent.iterdir()], 0.8)
    except OSError:
        match = None
    return f" Did you mean {match}?" if match else " Check the path."


def read_text(path: Path, limit: int) -> str:
    """The file's text, with every line ending in a line feed."""
    first_bytes(path, limit)
    require_memory(BYTES_PER_BYTE * path.stat().st_size, f"{path}: reading it", "Keep large arrays in .npy files")
    text = _decode(path.read_bytes(), path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text and "\0" in (text := PADDING.sub(r"\1", text)):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: the file is damaged or not text. Save it again as plain text or CSV.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.replace("\u2028", "\n").replace("\u2029", "\n")


def _decode(data: bytes, path: Path) -> str:
    marked = next((name for mark, name in MARKS if data.startswith(mark)), None) or _unmarked_utf16(data[:2000])
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked not in (None, "utf-8-sig"):
            raise InputError(f"{path}: the {marked} text is cut off or damaged. Save it again.") from None
    # The code pages differ only in labels and comments: digits, signs and separators are the same in all of them.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > MANY_ZEROS * len(start) and min(even, odd) < FEW_ZEROS * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
