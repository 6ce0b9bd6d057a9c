"""The keys that say how a part of the bath, or the disorder, acts on the sites."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.layouts import as_matrix, list_cells
from hpc_hops.io.job.schema import WAYS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.model.bath import DensityDescription, PartDescription, SiteCorrelation
from hpc_hops.model.given import Given
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import require_dense
from hpc_hops.wording import counted

# A matrix that was printed to six decimals may have a diagonal or an eigenvalue that is off by so much.
PRINTED = 1e-5


def read_part(part: Section, density: DensityDescription, units: Units, names: SiteNames) -> PartDescription:
    """Read how a part of the bath acts. Its weights and correlations follow the order in which it lists its sites."""
    for key, other in itertools.combinations(WAYS, 2):
        part.exclude(key, other)
    if "bonds" in part:
        part.exclude("bonds", "sites", "residues")
        names.require_order(part, "bonds")
        bonds = _bonds(part, units, len(names.residues))
        return PartDescription(part.name, density, tuple(map(int, np.unique(bonds))), bonds=bonds)
    listed = _listed_sites(part, names)
    shared = None
    if part.get("shared", False) is not False:
        shared = _weights(part, units, len(listed), names).taken(np.argsort(listed))
    correlation = read_correlation(part, units, names, listed)
    return PartDescription(part.name, density, tuple(sorted(listed)), shared, correlation)


def read_correlation(
    section: Section, units: Units, names: SiteNames, listed: Sequence[int]
) -> SiteCorrelation | Given | None:
    """Return the correlation matrix of the `listed` sites in ascending order, or a correlation length, or None."""
    section.exclude("correlation_length", "correlation_matrix")
    if "correlation_matrix" in section or section.get("correlation_length"):
        require_dense(len(listed), section.origin.source)
    if "correlation_matrix" in section:
        order = np.argsort(listed)
        return SiteCorrelation(_correlation_matrix(section, units, names, len(listed))[np.ix_(order, order)])
    return section.given("correlation_length", bound="non-negative") if "correlation_length" in section else None


def read_coupling_widths(section: Section, units: Units, names: SiteNames) -> Given | None:
    """Return `coupling_fwhm`, as one width or as N × N."""
    if "coupling_fwhm" not in section:
        return None
    source, sites = source_of(section, "coupling_fwhm"), len(names.residues)
    if source.is_one_number:
        return source.given(source.cells, units, "energy").bounded("non-negative")
    matrix = as_matrix(source, lambda count: count == sites, diagonal=False)
    if len(matrix) != sites:
        problem = f"is {len(matrix)} × {len(matrix)}, but there are {sites} sites. Give one width, or N × N."
        raise section.error(problem, "coupling_fwhm")
    widths = names.matrix(source, matrix, units, "energy").bounded("non-negative")
    if np.ptp(widths.array()) and np.diag(matrix).any():
        if "site_fwhm" not in section:
            problem = "has a diagonal, which belongs to no coupling. Give that as site_fwhm, or set it to zero."
            raise section.error(problem, "coupling_fwhm")
        section.warn(f"{section.path('coupling_fwhm')} has a diagonal, which was not used. Give that as site_fwhm.")
    if "values" in source.options:  # An entry above the diagonal can then be varied, and its mirror image follows.
        cells = np.arange(sites**2).reshape(sites, sites)
        return replace(widths, form="array", cells=np.minimum(cells, cells.T))
    return widths


def _listed_sites(part: Section, names: SiteNames) -> list[int]:
    """Return the sites on which a part acts, in the order in which it lists them."""
    part.exclude("residues", "sites")
    if "residues" in part:
        listed = list(names.named(part, "residues"))
        # A name that stands for several residues leaves their order to the file.
        for key, given in part.only("shared", "correlation_matrix").items():
            if len(listed) > len(part.get("residues")) and not isinstance(given, int | float | np.number):
                names.require_order(part, key)
        return listed
    count = len(names.residues)
    sites: dict[int, None] = {}
    for first, last in part.get("sites", [(1, count)]):
        if last > count:
            raise part.error(f"names site {last}, but sites count from 1 to {count}.", "sites")
        if twice := sites.keys() & range(first - 1, last):
            raise part.error(f"names site {min(twice) + 1} twice. Name it once.", "sites")
        sites |= dict.fromkeys(range(first - 1, last))
    if len(sites) < count or ("sites" in part and part.only("shared", "correlation_matrix")):
        names.require_order(part, "sites")
    return list(sites)


def _has_all_sites(section: Section) -> bool:
    return "sites" not in section and "residues" not in section


def _in_file(section: Section, key: str) -> str:
    """Return the words that start a message about an array in a file, or nothing for one that is inline."""
    given = section.get(key)
    file = given.get("file") if isinstance(given, Mapping) else given
    return f"in {file} " if isinstance(file, str | PathLike) else ""


def _weights(part: Section, units: Units, count: int, names: SiteNames) -> Given:
    if isinstance(part.get("shared"), int | float | np.number):  # That includes `true`, which is the weight 1.
        return part.given("shared").repeated(count)
    if _has_all_sites(part):
        weights = names.values(part, "shared", units, None)
    else:
        source = source_of(part, "shared")
        weights = source.given(list_cells(source), units, None)
    if len(weights) != count:
        raise part.error(
            f"{_in_file(part, 'shared')}has {counted(len(weights), 'weight')} for {count} sites. "
            "Give one for each, or name those that share it in `sites`.",
            "shared",
        )
    return weights


def _bonds(part: Section, units: Units, sites: int) -> Indices:
    def refusal(problem: str) -> InputError:
        return part.error(_in_file(part, "bonds") + problem, "bonds")

    source = source_of(part, "bonds")
    source.layout()
    source.table.require_full()
    pairs = source.scaled(source.table.values, units, None).array()
    pairs = pairs.reshape(1, 2) if pairs.size == 2 else pairs
    if pairs.shape[1] != 2:
        raise refusal(f"is {source.table.size}, but must be pairs of sites, such as [[1, 2], [2, 3]].")
    if (odd := pairs[(pairs != pairs.round()) | (pairs < 1) | (pairs > sites)]).size:
        raise refusal(f"names site {odd[0]:g}, but sites count from 1 to {sites}.")
    bonds = np.sort(pairs.astype(np.int64), axis=1)
    if (alone := bonds[bonds[:, 0] == bonds[:, 1]]).size:
        raise refusal(f"joins site {alone[0, 0]} to itself. To move its energy, use `sites` instead.")
    distinct, counts = np.unique(bonds, axis=0, return_counts=True)
    if (twice := distinct[counts > 1]).size:
        raise refusal(f"names the pair of sites {twice[0, 0]} and {twice[0, 1]} twice. Name it once.")
    return np.asarray(distinct - 1)


def _correlation_matrix(section: Section, units: Units, names: SiteNames, count: int) -> Reals:
    key = "correlation_matrix"
    source = source_of(section, key)
    written = as_matrix(source, lambda sites: sites == count)
    if _has_all_sites(section) and len(written) == count:
        matrix = names.matrix(source, written, units, None).array()
    else:
        matrix = source.scaled(written, units, None).array()
    start = _in_file(section, key)
    if len(matrix) != count:
        raise section.error(f"{start}is {len(matrix)} × {len(matrix)}, but it must cover {count} sites.", key)
    site = int(np.abs(np.diag(matrix) - 1).argmax())
    if abs(matrix[site, site] - 1) > PRINTED:
        raise section.error(
            f"{start}has {matrix[site, site]:.7g} in row {site + 1} of its diagonal, where a correlation matrix has 1. "
            "If it is a covariance, divide each entry C_nm by √(C_nn C_mm).",
            key,
        )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -PRINTED:
        raise section.error(
            f"{start}is not positive semidefinite: its lowest eigenvalue is {lowest:.4g}, so no fluctuations have it. "
            "Save it with more digits, estimate all its entries from the same frames, or set its negative eigenvalues "
            "to zero.",
            key,
        )
    return matrix
