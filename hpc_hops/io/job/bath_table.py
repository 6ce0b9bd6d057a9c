"""The [bath] table with its parts, and [disorder], whose correlations are given in the same way."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Sequence
from dataclasses import MISSING, Field, fields
from typing import Any

import numpy as np

from hpc_hops.arrays import Indices, Reals
from hpc_hops.io.job.aggregate_table import Sites
from hpc_hops.io.job.bath_files import read_modes, read_tabulated
from hpc_hops.io.job.by_residue import SiteNames
from hpc_hops.io.job.layouts import list_cells, matrix_of_size
from hpc_hops.io.job.schema import BATH_PARTS, CORRELATION, WAYS
from hpc_hops.io.job.section import Section
from hpc_hops.io.job.sources import source_of
from hpc_hops.model.aggregate import Aggregate
from hpc_hops.model.bath import Bath, BathPart, SiteCorrelation, correlation_by_distance
from hpc_hops.model.densities import KINDS, Density, RengerMarcus
from hpc_hops.model.disorder import Disorder, coupling_widths, disorder_of
from hpc_hops.model.formula import Formula, Given, bounded, built, gathered
from hpc_hops.model.limits import require_dense
from hpc_hops.model.units import WAVENUMBERS
from hpc_hops.wording import counted

PRINTED = 1e-5  # A matrix that was printed to six decimals may have a diagonal or an eigenvalue that is off by so much.


def read_bath(section: Section, sites: Sites) -> Formula[Bath]:
    if "pade_terms" in section and section.get("fit") == "correlation":
        raise section.error('has no part in fit = "correlation". Remove one of them.', "pade_terms")
    parts = []
    for kind, keys in BATH_PARTS.items():
        for part in section.parts(kind, keys):
            parts.append(_read_part(part, _read_density(kind, part), sites))
            if kind != "exponentials":
                section.need("temperature", "it as an energy" if section.units.natural else "it in kelvin")
    temperature = Formula(operator.mul, section.given("temperature", 0.0, "non-negative"), section.units.kelvin)
    return Formula(Bath, temperature, gathered(parts), **section.only("pade_terms", "fit"))


def _read_density(kind: str, part: Section) -> Formula[Density]:
    if kind == "modes":
        return read_modes(part)
    if kind == "table":
        return read_tabulated(part)
    keys: dict[str, Formula[Any]] = {}
    if KINDS[kind] is RengerMarcus and not part.units.natural:
        b777 = np.array(RengerMarcus.B777_MEV) * WAVENUMBERS["meV"] / WAVENUMBERS[part.units.energy]
        keys["frequencies"] = Given(part.path("frequencies"), b777)
    for field in fields(KINDS[kind]):  # type: ignore[arg-type]
        if field.name in part:
            keys[field.name] = part.given(field.name) if field.metadata["shape"] == "number" else _array(part, field)
        elif field.default is MISSING and field.name not in keys:
            part.need(field.name, field.metadata["help"])
    return Formula(built, part.name, KINDS[kind], **keys)


def _array(part: Section, field: Field[Any]) -> Formula[Reals]:
    given, power = part.get(field.name), field.metadata["power"]
    is_pairs = field.metadata["shape"] == "pairs"
    if is_pairs and _is_complex_list(given):
        part.values[field.name] = np.column_stack([np.real(given), np.imag(given)])
    source = source_of(part, field.name)
    cells = source.pair_cells(f"of numbers: {field.metadata['help']}") if is_pairs else list_cells(source)
    return source.array(cells, "energy" if power else None, power)


def _is_complex_list(given: Any) -> bool:
    """Whether Python code gave complex numbers where a job file has pairs."""
    numbers = np.iterable(given) and all(isinstance(item, int | float | complex | np.number) for item in given)
    return numbers and np.iscomplexobj(given)


def _read_part(part: Section, density: Formula[Density], sites: Sites) -> Formula[BathPart]:
    """Read how a part of the bath acts. Its weights and correlations follow the order in which it lists its sites."""
    for key, other in itertools.combinations(WAYS, 2):
        part.exclude(key, other)
    if "bonds" in part:
        part.exclude("bonds", "sites", "residues")
        sites.names.require_order(part, "bonds")
        bonds = _bonds(part, sites.names.count)
        return Formula(BathPart, density, tuple(map(int, np.unique(bonds))), bonds=bonds)
    listed = _listed_sites(part, sites.names)
    shared = None
    if part.get("shared", False) is not False:
        shared = Formula(np.take, _weights(part, len(listed), sites.names), np.argsort(listed))
    return Formula(BathPart, density, tuple(sorted(listed)), shared, _correlation(part, sites, listed))


def _listed_sites(part: Section, names: SiteNames) -> list[int]:
    """Return the sites on which a part acts, in the order in which it lists them."""
    part.exclude("residues", "sites")
    if "residues" in part:
        listed = names.named(part, "residues")
        # A name that stands for several residues leaves their order to the file.
        for key, given in part.only("shared", "correlation_matrix").items():
            if len(listed) > len(part.get("residues")) and not isinstance(given, int | float | np.number):
                names.require_order(part, key)
        return listed
    sites: dict[int, None] = {}
    for first, last in part.get("sites", [(1, names.count)]):
        if last > names.count:
            raise part.error(f"names site {last}, but sites count from 1 to {names.count}.", "sites")
        if twice := sites.keys() & range(first - 1, last):
            raise part.error(f"names site {min(twice) + 1} twice. Name it once.", "sites")
        sites |= dict.fromkeys(range(first - 1, last))
    if len(sites) < names.count or ("sites" in part and part.only("shared", "correlation_matrix")):
        names.require_order(part, "sites")
    return list(sites)


def _weights(part: Section, count: int, names: SiteNames) -> Formula[Reals]:
    if isinstance(part.get("shared"), int | float | np.number):  # That includes `true`, which is the weight 1.
        return Formula(np.resize, part.given("shared"), count)
    if part.only("sites", "residues"):
        source = source_of(part, "shared")
        weights = source.array(list_cells(source), None)
    else:
        weights = names.values(part, "shared", None)
    if len(weights.value) != count:
        problem = f"has {counted(len(weights.value), 'weight')} for {count} sites"
        raise source_of(part, "shared").error(f"{problem}. Give one for each, or name those that share it in `sites`.")
    return weights


def _bonds(part: Section, sites: int) -> Indices:
    source = source_of(part, "bonds")
    pairs = source.array(source.pair_cells("of sites, such as [[1, 2], [2, 3]]", alone=True), None).value
    if (odd := pairs[(pairs != pairs.round()) | (pairs < 1) | (pairs > sites)]).size:
        raise source.error(f"names site {odd[0]:g}, but sites count from 1 to {sites}.")
    bonds = np.sort(pairs.astype(np.int64), axis=1)
    if (alone := bonds[bonds[:, 0] == bonds[:, 1]]).size:
        raise source.error(f"joins site {alone[0, 0]} to itself. To move its energy, use `sites` instead.")
    distinct, counts = np.unique(bonds, axis=0, return_counts=True)
    if (twice := distinct[counts > 1]).size:
        raise source.error(f"names the pair of sites {twice[0, 0]} and {twice[0, 1]} twice. Name it once.")
    return np.asarray(distinct - 1)


def _correlation(section: Section, sites: Sites, listed: Sequence[int]) -> Formula[SiteCorrelation | None] | None:
    """Read the correlations of the `listed` sites, and put them in ascending order."""
    section.exclude("correlation_length", "correlation_matrix")
    if "correlation_matrix" in section or section.get("correlation_length"):
        require_dense(len(listed), section.origin.source)
    if "correlation_length" in section:
        length = section.given("correlation_length", bound="non-negative")
        return Formula(correlation_by_distance, length.key, length, sites.geometry, sorted(listed))
    if "correlation_matrix" not in section:
        return None
    source = source_of(section, "correlation_matrix")
    written = matrix_of_size(source, len(listed))
    has_all_sites = not section.only("sites", "residues")
    matrix = (sites.names.matrix(source, written, None) if has_all_sites else source.converted(written, None)).value
    site = int(np.abs(np.diag(matrix) - 1).argmax())
    if abs(matrix[site, site] - 1) > PRINTED:
        raise source.error(
            f"has {matrix[site, site]:.7g} in row {site + 1} of its diagonal, where a correlation matrix has 1. "
            "If it is a covariance, divide each entry C_nm by √(C_nn C_mm)."
        )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -PRINTED:
        raise source.error(
            f"is not positive semidefinite: its lowest eigenvalue is {lowest:.4g}, so no fluctuations have it. Save it "
            "with more digits, estimate all its entries from the same frames, or set its negative eigenvalues to zero."
        )
    order = np.argsort(listed)
    return Formula(SiteCorrelation, matrix[np.ix_(order, order)])


def read_disorder(section: Section, sites: Sites, aggregate: Formula[Aggregate]) -> Formula[Disorder | None]:
    count = sites.names.count
    if section.values and ("coupling_fwhm" not in section or section.only(*CORRELATION)):
        section.need("site_fwhm", "one width, or one for each site")
    widths = sites.names.values(section, "site_fwhm", "energy") if "site_fwhm" in section else Formula(np.zeros, 1)
    if len(widths.value) not in (1, count):
        problem = f"has {len(widths.value)} widths for {count} sites. Give one, or one for each."
        raise section.error(problem, "site_fwhm")
    if "samples" in section and section.get("method") == "exponent":
        raise section.error('has no part in method = "exponent". Remove one of them.', "samples")
    widths = Formula(bounded, section.path("site_fwhm"), Formula(np.resize, widths, count), "non-negative")
    correlation = _correlation(section, sites, range(count))
    of_couplings = None
    if "coupling_fwhm" in section:
        given = Formula(bounded, section.path("coupling_fwhm"), _coupling_fwhm(section, sites.names), "non-negative")
        of_couplings = Formula(coupling_widths, given, aggregate)
        if given.value.any() and of_couplings.value is None:
            section.warn("disorder.coupling_fwhm changes nothing: it acts only on couplings that are not zero.")
    return Formula(disorder_of, widths, correlation, of_couplings, **section.only("samples", "seed", "method"))


def _coupling_fwhm(section: Section, names: SiteNames) -> Formula[Reals]:
    """Read `coupling_fwhm`, as one width or as N × N."""
    source = source_of(section, "coupling_fwhm")
    if source.is_one_number:
        return source.array(source.cells, "energy")
    matrix = matrix_of_size(source, names.count, diagonal=False)
    if np.ptp(matrix) and np.diag(matrix).any():
        if "site_fwhm" not in section:
            raise source.error(
                "has a diagonal, which belongs to no coupling. Give that as site_fwhm, or set it to zero."
            )
        section.warn("disorder.coupling_fwhm has a diagonal, which was not used. Give that as site_fwhm.")
    return names.matrix(source, matrix, "energy", varies="values" in source.options)
