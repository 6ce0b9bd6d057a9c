"""The excited states of an aggregate: the arrays that the solvers use, and the description that they are built from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hpc_hops.arrays import Flags, ReadOnlyArrays, Reals
from hpc_hops.model.bath import Bath
from hpc_hops.model.couplings import CouplingMatrix, CouplingRule, NoCouplings
from hpc_hops.model.geometry import Builder, Geometry
from hpc_hops.model.given import Given, InvalidValue
from hpc_hops.model.limits import LEAST_DIPOLE
from hpc_hops.model.units import DEBYES, ROTATIONAL_STRENGTH, Units

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Aggregate(ReadOnlyArrays):
    """H_nm with vertical energies on its diagonal (N × N), transition dipoles μ_n and centres R_n (N × 3).

    `labels` say where built sites came from, such as a residue. They are only for display, and may be empty.
    `energies_are` is how the user gave the energies, and so how a prepared model takes new ones.
    `magnetic_dipoles` (N × 3) are in Bohr magnetons, each about its own site's centre.
    If there is a `coupling_rule`, it makes all couplings but those of the `fixed_pairs` follow a change of the dipoles.
    """

    hamiltonian: Reals
    dipoles: Reals
    positions: Reals | None = None
    labels: tuple[str, ...] = ()
    energies_are: str = "vertical"
    magnetic_dipoles: Reals | None = None
    coupling_rule: CouplingRule | None = None
    fixed_pairs: tuple[Pair, ...] = ()

    @property
    def sites(self) -> int:
        return len(self.hamiltonian)

    @property
    def arrays(self) -> tuple[Reals | None, ...]:
        """All that a spectrum depends on."""
        return self.hamiltonian, self.dipoles, self.positions, self.magnetic_dipoles

    def with_energies(self, vertical: Reals) -> Aggregate:
        hamiltonian = self.hamiltonian.copy()
        np.fill_diagonal(hamiltonian, vertical)
        return replace(self, hamiltonian=hamiltonian)

    def with_fixed_couplings(self, couplings: Mapping[Pair, float]) -> Aggregate:
        """Return the aggregate with these couplings and their mirror images, which no longer follow the dipoles."""
        hamiltonian = self.hamiltonian.copy()
        for (first, second), value in couplings.items():
            hamiltonian[first, second] = hamiltonian[second, first] = value
        return replace(self, hamiltonian=hamiltonian, fixed_pairs=tuple(dict.fromkeys([*self.fixed_pairs, *couplings])))

    def with_dipoles(self, dipoles: Reals) -> Aggregate:
        if self.coupling_rule is None:
            return replace(self, dipoles=dipoles)
        couplings = self.coupling_rule.matrix(Geometry(dipoles, self.positions)) + 0.0  # Adding zero turns −0 into 0.
        return replace(self, hamiltonian=np.where(self._computed(), couplings, self.hamiltonian), dipoles=dipoles)

    def coupling_slopes(self) -> Reals:
        """Return ∂V_nm/∂μ_n as N × 3 × N. The aggregate must have a `coupling_rule`."""
        assert self.coupling_rule is not None
        slopes = self.coupling_rule.dipole_slopes(Geometry(self.dipoles, self.positions))
        return np.where(self._computed()[:, None], slopes, 0.0)

    def _computed(self) -> Flags:
        """Mark the entries of H that the coupling rule gives."""
        computed = ~np.eye(self.sites, dtype=bool)
        first, second = np.array(self.fixed_pairs, int).reshape(-1, 2).T
        computed[first, second] = computed[second, first] = False
        return computed


@dataclass(frozen=True, eq=False)
class CommonOrigin(ReadOnlyArrays):
    """The `point` about which a calculation took all magnetic dipoles, with the sites as they were in that calculation.

    Those are kept here so that each site keeps its own moment when energies, dipoles or positions are varied.
    """

    point: Given
    energies: Reals
    dipoles: Reals
    positions: Reals
    units: Units

    def orbital_moments(self) -> Reals:
        """Return π ν̃_n r_n × μ_n in Bohr magnetons, which a site at r_n from the point adds to its own moment."""
        size = 2 * self.units.rotational_strength / (ROTATIONAL_STRENGTH * DEBYES[self.units.dipole])
        return np.asarray(size * self.energies[:, None] * np.cross(self.positions - self.point.array(), self.dipoles))


@dataclass(frozen=True, eq=False)
class MagneticDipoles:
    """Magnetic transition dipoles, each about its own site's centre unless they have a common `origin`."""

    moments: Given
    origin: CommonOrigin | None = None

    def about_sites(self) -> Reals:
        return self.moments.array() if self.origin is None else self.moments.array() - self.origin.orbital_moments()


@dataclass(frozen=True, eq=False)
class AggregateDescription:
    """An aggregate as the table [aggregate] gives it. The `builders` place the sites, one after the other.

    H is either a whole `hamiltonian`, or has the `energies` (else those of the builders) and the `couplings`, in which
    the builders' couplings between neighbours take precedence. Single `entries` of H take precedence over all that.
    """

    builders: tuple[Builder, ...]
    hamiltonian: Given | None = None
    energies: Given | None = None
    couplings: CouplingRule = field(default_factory=NoCouplings)
    entries: dict[Pair, float] = field(default_factory=dict)
    energies_are: str = "vertical"
    magnetic: MagneticDipoles | None = None

    @property
    def sites(self) -> int:
        return sum(builder.sites for builder in self.builders)

    def geometry(self) -> Geometry:
        pieces = [builder.geometry() for builder in self.builders]
        dipoles = np.concatenate([piece.dipoles for piece in pieces])
        if np.abs(dipoles).max() < LEAST_DIPOLE:
            raise InvalidValue("aggregate.dipoles are all zero, so nothing absorbs. Give at least one site a dipole.")
        centres = [piece.positions for piece in pieces if piece.positions is not None]
        if not centres and self.magnetic is not None and self.sites == 1:
            centres = [np.zeros((1, 3))]  # The CD of one molecule is the same anywhere.
        labels = tuple(label for piece in pieces for label in piece.labels)
        return Geometry(dipoles, np.concatenate(centres) if centres else None, labels)

    def site_energies(self) -> Reals:
        """Return the energies as they are given, whether vertical or zero-phonon."""
        if self.hamiltonian is not None:
            energies = np.array(np.diag(self.hamiltonian.array()))
        elif self.energies is not None:
            energies = np.array(self.energies.array())
        else:
            energies = np.concatenate([each.energy.array() for each in self.builders if each.energy is not None])
        for (first, second), value in self.entries.items():
            if first == second:
                energies[first] = value
        return energies

    def vertical_energies(self, bath: Bath) -> Reals:
        if self.energies_are == "vertical":
            return self.site_energies()
        return self.site_energies() + bath.reorganizations(self.sites)

    def build(self, bath: Bath) -> Aggregate:
        """Return the aggregate. It depends on the bath only if the energies are zero-phonon ones."""
        geometry = self.geometry()
        fixed = self._fixed_couplings()
        if self.hamiltonian is not None and not self.entries and self.energies_are == "vertical":
            hamiltonian = self.hamiltonian.array()  # A large matrix that needs no change is not copied.
        else:
            rule = self.couplings if self.hamiltonian is None else CouplingMatrix(self.hamiltonian)
            hamiltonian = rule.matrix(geometry)
            for (first, second), value in fixed.items():
                hamiltonian[first, second] = hamiltonian[second, first] = value
            hamiltonian += 0.0  # Turns −0 into 0.
            np.fill_diagonal(hamiltonian, self.vertical_energies(bath))
        return Aggregate(
            hamiltonian,
            geometry.dipoles,
            geometry.positions,
            labels=geometry.labels,
            energies_are=self.energies_are,
            magnetic_dipoles=None if self.magnetic is None else self.magnetic.about_sites(),
            coupling_rule=self.couplings if self.couplings.follows_dipoles else None,
            fixed_pairs=tuple(fixed),
        )

    def sharing_matrix_with(self, aggregate: Aggregate) -> AggregateDescription:
        """Return a description of the same aggregate that holds no N × N array beside that aggregate's own."""
        matrix = self.couplings.couplings if isinstance(self.couplings, CouplingMatrix) else self.hamiltonian
        if matrix is None or matrix.written is aggregate.hamiltonian:
            return self
        energies = self.energies if self.hamiltonian is None else Given("", self.site_energies())
        couplings = CouplingMatrix(Given("", aggregate.hamiltonian))
        return replace(self, hamiltonian=None, energies=energies, couplings=couplings)

    def _fixed_couplings(self) -> dict[Pair, float]:
        couplings: dict[Pair, float] = {}
        start = 0
        for builder in self.builders:
            if builder.coupling is not None:
                pairs = (start + np.sort(builder.neighbours(), axis=1)).tolist()
                couplings.update(zip(map(tuple, pairs), builder.coupling.array().tolist(), strict=True))
            start += builder.sites
        return couplings | {pair: value for pair, value in self.entries.items() if pair[0] != pair[1]}
