"""Values that are given by residue, so that the order of a structure's file does not matter."""

from __future__ import annotations

import itertools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.io.job.layouts import axes_of, list_cells, vector_cells
from hpc_hops.io.job.schema import ARRAY
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import Source, source_of
from hpc_hops.io.job.values import Unexpected, number
from hpc_hops.io.structures.residues import Residue, ResidueIndex
from hpc_hops.io.tables.arrays import array_table
from hpc_hops.io.tables.table import Table
from hpc_hops.model.formula import Formula, Given, gathered
from hpc_hops.wording import listed, shown


class SiteNames:
    """The names by which an array can refer to the sites, and which put its entries into the order of the sites.

    `residues` has an entry for each site, which is None for a site that comes from no structure. `order_ambiguity` says
    why the order of the residues is unreliable, if it is. `labels` are those of the first array that named every site.
    Later arrays with the same labels are put in its order.
    """

    def __init__(self, residues: Sequence[Residue | None], order_ambiguity: str = "") -> None:
        self.residues = residues
        self.order_ambiguity = order_ambiguity
        self.labels: Sequence[str] = ()
        self._index = ResidueIndex(residues)

    @property
    def count(self) -> int:
        return len(self.residues)

    @classmethod
    def joined(cls, pieces: Sequence[SiteNames]) -> SiteNames:
        residues = [residue for piece in pieces for residue in piece.residues]
        return cls(residues, next((piece.order_ambiguity for piece in pieces if piece.order_ambiguity), ""))

    def values(
        self,
        section: Section,
        key: str,
        quantity: str | None,
        wavelengths: bool = False,
        fits: Callable[[int], bool] | None = None,
    ) -> Formula[Reals]:
        """Read a list of numbers. If it is by residue, it gets an entry for each site.

        `fits` says whether the rest of the job agrees with a number of sites, which shows whether the list starts
        with the number of a frame.
        """
        if inline := self._inline(section, key):
            residues = zip(inline.table.names, inline.table.values.flat, strict=True)
            numbers = gathered(Given(inline.options.path(name), value) for name, value in residues)
            values = inline.converted(Formula(np.array, numbers), quantity, wavelengths=wavelengths)
            return Formula(np.take, values, self._entries(inline, inline.table.names))
        source = source_of(section, key)
        table, by = source.table, source.options.get("by")
        if _has_serials(table) and (by == "residue" or (table.names and self._index.residues)):
            # Between blanks, a name such as "BCL 371" has become a word and a column of numbers.
            pairs = itertools.zip_longest(table.names, table.values[:, 0], fillvalue="")
            names = tuple(f"{name} {serial:g}".strip() for name, serial in pairs)
            source = replace(source, table=replace(table.columns([1]), names=names))
        values = source.array(list_cells(source, fits), quantity, wavelengths=wavelengths)
        count = len(values.value)
        names = source.table.names if len(source.table.values) == count else source.table.labels
        if by == "residue" or (by is None and self._index.residues and re.search(r"\bres", table.corner.lower())):
            return Formula(np.take, values, self._entries(source, names))
        return Formula(np.take, values, self._order(source, names, count, matters=bool(np.ptp(values.value) > 0)))

    def vectors(self, source: Source, quantity: str) -> Formula[Reals]:
        """Read N × 3 numbers, and put them in the order of the sites."""
        table = source.table
        vectors = source.array(vector_cells(source, self.count), quantity)
        names = table.names if len(table.names) == self.count and not axes_of(table.names) else table.labels
        return Formula(np.take, vectors, self._order(source, () if axes_of(names) else names, self.count), axis=0)

    def matrix(self, source: Source, matrix: Reals, quantity: str | None, varies: bool = False) -> Formula[Reals]:
        """Put the N × N matrix that was made of this source in the order of the sites.

        If it `varies`, each entry above the diagonal is a parameter, and its mirror image follows.
        """
        written = Formula(_mirrored, Given(source.options.name, matrix)) if varies else matrix
        values = source.converted(written, quantity)
        order = self._order(source, source.table.names or source.table.labels, len(matrix))
        return values if (np.diff(order) > 0).all() else Formula(operator.getitem, values, (order[:, None], order))

    def _order(self, source: Source, names: Sequence[str], count: int, matters: bool = True) -> Indices:
        """Return each site's entry among `count`: by `names` if those are the residues or labels, else by position."""
        by = source.options.get("by")
        if by != "position" and len(names) == count == len(self._index.residues) == self.count:
            found = [list(self._index.find(name)) for name in names]
            if not all(found):  # Perhaps they spell the residues' names in their own way.
                found = [list(self._index.find("".join(re.findall(r"\d+", name)[-1:]))) for name in names]
            counted = [re.sub(r"\D", "", name) for name in names] == [str(site + 1) for site in range(count)]
            if sorted(found) == [[site] for site in range(count)] and (by or not counted):
                source.options.origin.readings.append("  its rows were matched to the residues by their names")
                return np.argsort(np.ravel(found))
        if by == "residue":
            raise source.options.error("is by residue, but its labels do not name each residue once. Correct them.")
        if matters and by is None:
            self.require_order(source.options)
        labels = [re.sub(r"[\s_.-]", "", name).lower() for name in names]
        if by is None and len(set(labels)) == len(labels) == count and not self._index.residues:
            self.labels = self.labels or labels
            if labels != self.labels and set(labels) == set(self.labels):
                source.options.origin.readings.append("  its rows were matched to the sites by their labels")
                return np.argsort(labels)[np.argsort(np.argsort(self.labels))]
        return np.arange(count)

    def require_order(self, section: Section, key: str = "") -> None:
        """Refuse a key that goes by the order of the sites, while that order is unreliable."""
        if self.order_ambiguity:
            raise section.error(
                f"goes by the order of the sites, but {self.order_ambiguity}. Give it by residue, or in "
                '[[aggregate.structure]] set order = "residue" to sort them, or order = "file" to keep that order.',
                key,
            )

    def named(self, section: Section, key: str) -> list[int]:
        """Return the sites of a list of residues, in its order."""
        self._require_residues(section, key)
        found = [(name, self._index.find(name)) for name in section.get(key)]
        if unknown := [name for name, sites in found if not sites]:
            raise section.error(self._unknown(unknown), key)
        return list(dict.fromkeys(site for _, sites in found for site in sorted(sites)))

    def _inline(self, section: Section, key: str) -> Source | None:
        """Read a table such as { 371 = 12410, "*" = 12500 }, which may also have a unit."""
        given = section.get(key)
        if not isinstance(given, Mapping) or "file" in given or "values" in given:
            return None
        entries = {str(name): value for name, value in given.items() if name not in ARRAY}
        if not entries or not (self._index.residues or any(map(str.isdigit, "".join(entries)))):
            return None
        keys = {name: value for name, value in given.items() if name in ARRAY}
        options = Section(section.origin, section.path(key), keys, ARRAY)
        numbers = []
        for name, value in entries.items():
            try:
                numbers.append(number()(value))
            except Unexpected as problem:
                raise options.error(f"for the residue {shown(name)} {problem}") from None
        source = Source(replace(array_table(numbers, options.place()), names=tuple(entries)), options)
        source.layout()
        return source

    def _entries(self, source: Source, names: Sequence[str]) -> Indices:
        """Return for each site the entry that names it most specifically."""
        options = source.options
        self._require_residues(options)
        if not names:
            raise options.error("is by residue, but has no column that names them. Add one before the numbers.")
        entries, closeness = np.full(self.count, -1), np.full(self.count, -1)
        found = [self._index.find(name) for name in names]
        for entry in sorted(range(len(names)), key=lambda entry: -max(found[entry].values(), default=0)):
            for site, weight in found[entry].items():
                if weight == closeness[site]:
                    both = f"{shown(names[entries[site]])} and {shown(names[entry])}"
                    raise options.error(f"names {self._label(site)} twice, as {both}. Remove one of them.")
                if weight > closeness[site]:
                    entries[site], closeness[site] = entry, weight
        if unknown := [name for name, sites in zip(names, found, strict=True) if not sites]:
            if "file" not in options or (entries < 0).any():
                raise options.error(self._unknown(unknown))
            options.warn(
                f"{source.table.source}: the rows for {listed(map(shown, unknown), 'and')} match no site, and were "
                "passed over."
            )
        if (entries < 0).any():
            missing = listed((self._label(int(site)) for site in np.flatnonzero(entries < 0)), "and")
            raise options.error(
                f'has no value for {missing}. Add one for each, or one under "*" for all other residues.'
            )
        return entries

    def _require_residues(self, section: Section, key: str = "") -> None:
        if not self._index.residues:
            problem = "names residues, which only [[aggregate.structure]] has. Go by the sites' numbers."
            raise section.error(problem, key)

    def _label(self, site: int) -> str:
        residue = self.residues[site]
        return residue.label if residue else f"site {site + 1}"

    def _unknown(self, names: Sequence[str]) -> str:
        known = listed((residue.label for residue in self._index.residues.values()), "and")
        return f"names {listed(map(shown, names), 'and')}, which is no residue among the sites. They are {known}."


def _has_serials(table: Table) -> bool:
    """Whether the first of two columns could be the numbers of residues."""
    return table.values.shape[1] == 2 and np.array_equal(table.values[:, 0], np.round(table.values[:, 0]))


def _mirrored(matrix: Reals) -> Reals:
    return np.asarray(np.triu(matrix) + np.triu(matrix, 1).T)
