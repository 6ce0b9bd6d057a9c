"""No damage to one cell or one row gives other numbers in silence.

The file is refused, or gives the numbers of the whole one, or comes with a warning that the whole one lacks. Damage
that leaves a flawless table, such as one digit for another or a row cut out, is beyond any reader and is not tried.
"""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass

import numpy as np
import openpyxl
import pytest

from hpc_hops.errors import InputError
from hpc_hops.io.job.load import make_job
from hpc_hops.io.spectra.measured import read_spectrum

SITE = {"hamiltonian": [[12000]], "dipoles": [[4, 0, 0]]}
SPECTRUM = {"range": [-1e5, 1e5], "points": 2}
NAMES = (None, ("wag", "bend", "twist", "rock"), ("ring breathing", "wag", "out of plane", "CO stretch"),
         ("BChl 1", "BChl 2", "BChl 3", "BChl 4"), ("Chl1", "Chl2", "Chl3", "Chl4"))  # fmt: skip


def of_job(job, *arrays):
    return np.concatenate([np.ravel(array) for array in arrays]), job.warnings


def dipoles(path, **keys):
    aggregate = {"energies": 12000, "couplings": 0, "dipoles": {"file": path, **keys}}
    return of_job(job := make_job(aggregate=aggregate, spectrum=SPECTRUM), job.aggregate.dipoles)


def hamiltonian(path):
    job = make_job(aggregate={"hamiltonian": path, "dipoles": np.ones((4, 3))}, spectrum=SPECTRUM)
    return of_job(job, job.aggregate.hamiltonian)


def frequencies(path, **keys):
    job = make_job(aggregate=SITE, spectrum={"frequencies": {"file": path, **keys}})
    return of_job(job, job.spectrum.frequencies)


def modes(path):
    part = {"file": path, "columns": ["frequency", "huang_rhys"], "damping": 5}
    job = make_job(aggregate=SITE, bath={"temperature": 77, "modes": part}, spectrum=SPECTRUM)
    return of_job(job, job.bath.parts[0].density.frequencies, job.bath.parts[0].density.reorganizations)


def measured(path):
    found = read_spectrum(path)
    return np.concatenate([found.places, *found.columns.values()]), found.warnings


@dataclass(frozen=True)
class Role:
    read: object
    heading: tuple
    rows: tuple
    columns: tuple = ()


def rows_of(text):
    return tuple(tuple(row.split()) for row in text.split(";"))


VECTORS = rows_of("-0.741 -0.561 -3.696; -0.857 2.504 -0.107; 1.197 0.957 0.211; -0.799 -0.534 -2.277")
SITES = rows_of("0.5 12410 80; 0.6 12530 90; 0.4 12210 70; 0.3 12320 60")
MATRIX = rows_of("12410 -87.7 5.5 -5.9; -87.7 12530 30.8 8.2; 5.5 30.8 12210 -53.5; -5.9 8.2 -53.5 12320")
ROLES = {
    "dipoles": Role(dipoles, ("x", "y", "z"), VECTORS),
    "whole dipoles": Role(dipoles, ("x", "y", "z"), rows_of("4 0 1; 1 1 2; 0 4 0; 3 1 2")),
    "chosen column": Role(frequencies, ("S", "E", "fwhm"), SITES, (2,)),
    "hamiltonian": Role(hamiltonian, ("a", "b", "c", "d"), MATRIX),
    "list": Role(frequencies, ("energy",), rows_of("12410.5; 12530; 12210.25; 12320")),
    "modes": Role(modes, ("frequency", "S"), rows_of("180 0.25; 750 0.012; 1175 0.018; 1520 0.009")),
    "measured": Role(measured, ("nm", "Abs"), rows_of("700 0.01; 698 0.25; 696 0.75; 694 0.5")),
}  # fmt: skip

OF_CELL = {
    "blank": lambda cell: "",
    "dash": lambda cell: "-",
    "n/a": lambda cell: "n/a",
    "nan": lambda cell: "NaN",
    "question": lambda cell: "?",
    "error": lambda cell: "#REF!",
    "too narrow": lambda cell: "#####",
    "overflow": lambda cell: "*******",
    "word": lambda cell: "unknown",
    "letter first": lambda cell: f"O{cell}",
    "letter last": lambda cell: f"{cell}x",
    "letter inside": lambda cell: f"{cell[:-1]}l{cell[-1]}",
    "shift key first": lambda cell: f"!{cell}",
    "shift key inside": lambda cell: f"{cell[:-1]}#{cell[-1]}",
    "two points": lambda cell: f"{cell}.1.2",
    "star": lambda cell: f"{cell}*",
    "about": lambda cell: f"~{cell}",
    "bracketed": lambda cell: f"{cell}(3)",
    "unit": lambda cell: f"{cell}cm-1",
    "date": lambda cell: "03.05.2024",
    "split": lambda cell: f"{cell} 5",
}
OF_ROW = {
    "comment": lambda cells: [f"#{cells[0]}", *cells[1:]],
    "all dashes": lambda cells: ["-"] * len(cells),
    "all n/a": lambda cells: ["n/a"] * len(cells),
    "all spoilt": lambda cells: [f"{cell}x" for cell in cells],
    "cell more": lambda cells: [*cells, "7.5"],
    "cell more first": lambda cells: ["7.5", *cells],
    "remark first": lambda cells: ["see", "our", "note", *cells],
    "other delimiter": lambda cells: ["|".join(cells)],
    "twice as long": lambda cells: [*cells, *cells],
}


def damaged_rows(row, named):
    """Each damage with a name. A name alone may be anything, so only numbers are spoilt."""
    for column in range(named, len(row)):
        for name, spoil in OF_CELL.items():
            yield f"{name} in {column}", [*row[:column], spoil(row[column]), *row[column + 1 :]]
        if len(row) > 1:
            yield f"without {column}", [*row[:column], *row[column + 1 :]]
        if 0 < column < len(row) - 1 or (named and column):
            yield f"cut at {column}", list(row[:column])
    for name, spoil in OF_ROW.items():
        yield name, spoil(list(row))
    if named:
        yield "only the name", [row[0], *[""] * (len(row) - 1)]


def save(path, rows, delimiter):
    if delimiter != "xlsx":
        return path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(
            [float(cell) if cell.lstrip("-").replace(".", "", 1).isdecimal() else cell or None for cell in row]
        )
    return book.save(path)


def leaves_a_flawless_table(role, names, heading, place, damage, row):
    """An empty first or last line is no row, and one word with no digit over a table without a heading is a heading."""
    text = "".join(row)
    return (not text and place in (0, 3)) or (
        place == 0
        and not any(map(str.isdigit, text))
        and not heading
        and (
            damage.startswith("word")
            if not names
            else damage in ("only the name", "cut at 1") or len(role.rows[0]) == 1
        )
    )


def silent_damages(path, role, delimiter, names, heading, share=1.0):
    rows = [[name, *row] for name, row in zip(names, role.rows, strict=True)] if names else list(map(list, role.rows))
    top = [["name"] * bool(names) + list(role.heading)] * heading
    keys = {"columns": [column + bool(names) for column in role.columns]} if role.columns else {}
    save(path, top + rows, delimiter)
    expected, usual = role.read(path, **keys)
    chance = random.Random(repr((role.heading, delimiter, names, heading)))
    for place, row in enumerate(rows):
        for damage, spoilt in damaged_rows(row, bool(names)):
            if chance.random() > share or leaves_a_flawless_table(role, names, heading, place, damage, spoilt):
                continue
            save(path, top + rows[:place] + [spoilt] + rows[place + 1 :], delimiter)
            try:
                found, warnings = role.read(path, **keys)
            except InputError as error:
                assert path.name in str(error) or "aggregate" in str(error) or "bath" in str(error)
                continue
            if not np.array_equal(found, expected) and not any(
                path.name in text for text in set(warnings) - set(usual)
            ):
                yield place, damage, spoilt


def layouts(role, delimiter):
    for names, heading in itertools.product(NAMES, (False, True)):
        # Between blanks and tabs "BChl 1" is two cells, and `columns` would count the words of other names.
        several_cells = names and " " in names[0] and delimiter in " \t" and (names[0][-1] == "1" or role.columns)
        if not several_cells:
            yield names, heading


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";", "xlsx"])
@pytest.mark.parametrize("role", ROLES)
def test_damage_is_never_silent(tmp_path, role, delimiter):
    share = 0.01 if delimiter == "xlsx" else 0.1
    for names, heading in layouts(ROLES[role], delimiter):
        assert not list(silent_damages(tmp_path / "table.dat", ROLES[role], delimiter, names, heading, share)), names
