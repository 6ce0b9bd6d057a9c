"""The keys that say how a part of the bath, or the disorder, acts on the sites."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.errors import InputError
from hpc_hops.io.job.by_residue import Sites
from hpc_hops.io.job.layouts import as_list, as_matrix, in_order
from hpc_hops.io.job.schema import WAYS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.model.couplings import off_diagonal, squared_distances
from hpc_hops.model.job import Aggregate, SiteCorrelation
from hpc_hops.model.limits import MAX_MAGNITUDE, MAX_RANDOM_NUMBERS
from hpc_hops.model.units import Units
from hpc_hops.runtime.memory import require_dense

# A matrix that was printed to six decimals may have a diagonal or an eigenvalue that is off by so much.
PRINTED = 1e-5


def read_coupling(part: Section, units: Units, aggregate: Aggregate, named: Sites) -> dict[str, Any]:
    """The fields of a `BathPart` but its density. Weights and a matrix follow the order in which sites are listed."""
    for key, other in itertools.combinations(WAYS, 2):
        part.exclude(key, other)
    if "bonds" in part:
        part.exclude("bonds", "sites", "residues")
        named.require_order(part, "bonds")
        bonds = _bonds(part, units, aggregate.sites)
        return {"sites": tuple(map(int, np.unique(bonds))), "bonds": bonds}
    listed = _listed_sites(part, named)
    fields: dict[str, Any] = {"sites": tuple(sorted(listed))}
    if "shared" in part and part.get("shared") is not False:
        fields["shared"] = _weights(part, units, listed, named)[np.argsort(listed)]
    return fields | {"correlation": read_correlation(part, units, aggregate, named, listed)}


def read_correlation(
    section: Section, units: Units, aggregate: Aggregate, named: Sites, listed: Sequence[int]
) -> SiteCorrelation | None:
    """Among the `listed` sites, in rising order. None if they are independent."""
    section.exclude("correlation_length", "correlation_matrix")
    if "correlation_matrix" in section:
        require_dense(len(listed), section.origin.source)
        order = np.argsort(listed)
        return SiteCorrelation(_correlation_matrix(section, units, named, len(listed))[np.ix_(order, order)])
    if not (length := section.get("correlation_length")):
        return None
    require_dense(len(listed), section.origin.source)
    if length == MAX_MAGNITUDE:
        return SiteCorrelation(np.ones((len(listed),) * 2), length)
    if aggregate.positions is None:
        raise section.error("needs the centre of each site. Give aggregate.positions.", "correlation_length")
    squares = squared_distances(aggregate.positions[sorted(listed)], slice(None))
    return SiteCorrelation(np.exp(-np.sqrt(squares) / length), length)


def read_coupling_widths(section: Section, units: Units, aggregate: Aggregate, named: Sites) -> Reals | None:
    """N × N, and zero wherever the coupling is. None if no coupling has a width."""
    if "coupling_fwhm" not in section:
        return None
    source, sites = source_of(section, "coupling_fwhm"), aggregate.sites
    if "values" in source.options and source.table.values.shape == (1, 1):
        widths = source.converted(source.table.values, units, "energy")
    else:
        widths = as_matrix(source, lambda count: count == sites, diagonal=False)
        if len(widths) != sites:
            problem = f"is {len(widths)} × {len(widths)}, but there are {sites} sites. Give one width, or N × N."
            raise section.error(problem, "coupling_fwhm")
        widths = in_order(source, source.converted(widths, units, "energy"), named.order)
    if (widths < 0).any():
        raise section.error(f"must be non-negative, not {widths.min():g}.", "coupling_fwhm")
    spread = widths * (off_diagonal(aggregate.hamiltonian) != 0)
    if np.ptp(widths) and np.diag(widths).any():
        if "site_fwhm" not in section:
            problem = "has a diagonal, which belongs to no coupling. Give that as site_fwhm, or set it to zero."
            raise section.error(problem, "coupling_fwhm")
        section.warn(f"{section.path('coupling_fwhm')} has a diagonal, which was not used. Give that as site_fwhm.")
    if widths.any() and not spread.any():
        section.warn(f"{section.path('coupling_fwhm')} changes nothing: it acts only on couplings that are not zero.")
    if spread.any() and sites + (count := np.count_nonzero(spread) // 2) > MAX_RANDOM_NUMBERS:
        raise section.error(
            f"spreads {count:,} couplings, over the limit of {MAX_RANDOM_NUMBERS - sites:,}. Give it as a matrix, "
            "with zeros for the weak ones.",
            "coupling_fwhm",
        )
    return spread if spread.any() else None


def _listed_sites(part: Section, named: Sites) -> list[int]:
    part.exclude("residues", "sites")
    if "residues" in part:
        listed = list(named.named(part, "residues"))
        # A name that stands for several residues leaves their order to the file.
        for key, given in part.only("shared", "correlation_matrix").items():
            if len(listed) > len(part.get("residues")) and not isinstance(given, int | float | np.number):
                named.require_order(part, key)
        return listed
    count = len(named.residues)
    sites: dict[int, None] = {}
    for first, last in part.get("sites", [(1, count)]):
        if last > count:
            raise part.error(f"names site {last}, but sites count from 1 to {count}.", "sites")
        if twice := sites.keys() & range(first - 1, last):
            raise part.error(f"names site {min(twice) + 1} twice. Name it once.", "sites")
        sites |= dict.fromkeys(range(first - 1, last))
    if len(sites) < count or ("sites" in part and part.only("shared", "correlation_matrix")):
        named.require_order(part, "sites")
    return list(sites)


def _has_all_sites(section: Section) -> bool:
    return "sites" not in section and "residues" not in section


def _in_file(section: Section, key: str) -> str:
    """Starts a message about an array that is not inline."""
    given = section.get(key)
    file = given.get("file") if isinstance(given, Mapping) else given
    return f"in {file} " if isinstance(file, str | PathLike) else ""


def _weights(part: Section, units: Units, listed: Sequence[int], named: Sites) -> Reals:
    given = part.get("shared")
    if given is True or isinstance(given, int | float | np.number):
        part.values["shared"] = [float(given)] * len(listed)
    if _has_all_sites(part):
        weights = named.values(part, "shared", units, None)
    else:
        source = source_of(part, "shared")
        weights = source.converted(as_list(source), units, None)
    if len(weights) != len(listed):
        raise part.error(
            f"{_in_file(part, 'shared')}has {len(weights)} weight{'s' * (len(weights) > 1)} for {len(listed)} sites. "
            "Give one for each, or name those that share it in `sites`.",
            "shared",
        )
    return weights + 0.0


def _bonds(part: Section, units: Units, sites: int) -> Indices:
    def refusal(problem: str) -> InputError:
        return part.error(_in_file(part, "bonds") + problem, "bonds")

    source = source_of(part, "bonds")
    source.layout()
    source.table.require_full()
    pairs = source.converted(source.table.values, units, None)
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


def _correlation_matrix(section: Section, units: Units, named: Sites, count: int) -> Reals:
    key = "correlation_matrix"
    source = source_of(section, key)
    matrix = source.converted(as_matrix(source, lambda sites: sites == count), units, None)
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
    return in_order(source, matrix, named.order) if _has_all_sites(section) else matrix
