"""The excited states of an aggregate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_hops.arrays import Flags, ReadOnlyArrays, Reals
from hpc_hops.model.bath import Bath
from hpc_hops.model.couplings import CouplingRule
from hpc_hops.model.formula import InvalidValue
from hpc_hops.model.geometry import Geometry, Pair
from hpc_hops.model.limits import LEAST_DIPOLE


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
        _require_bright(dipoles)
        if self.coupling_rule is None:
            return replace(self, dipoles=dipoles)
        couplings = self.coupling_rule.matrix(Geometry(dipoles, self.positions))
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


def assembled(
    geometry: Geometry,
    energies: Reals,
    couplings: Reals | CouplingRule | None,
    fixed: Mapping[Pair, float],
    magnetic_dipoles: Reals | None,
    zero_phonon_of: Bath | None,
) -> Aggregate:
    """Return the aggregate with these site `energies`, and with `couplings` from a matrix, from a rule, or none.

    The `fixed` couplings take precedence. If the energies are the zero-phonon ones of a bath, its λ is added to them.
    """
    _require_bright(geometry.dipoles)
    rule = None
    if isinstance(couplings, CouplingRule):
        rule, couplings = couplings, couplings.matrix(geometry)
    elif couplings is None:
        couplings = np.zeros((len(energies),) * 2)
    if zero_phonon_of is not None:
        energies = energies + zero_phonon_of.reorganizations(len(energies))
    meaning = "vertical" if zero_phonon_of is None else "zero-phonon"
    aggregate = Aggregate(
        couplings, geometry.dipoles, geometry.positions, geometry.labels, meaning, magnetic_dipoles, rule
    )
    del couplings  # No more than two copies of a large matrix are held at a time, and none is made without need.
    if fixed:
        aggregate = aggregate.with_fixed_couplings(fixed)
    return aggregate if np.array_equal(np.diag(aggregate.hamiltonian), energies) else aggregate.with_energies(energies)


def _require_bright(dipoles: Reals) -> None:
    if np.abs(dipoles).max() < LEAST_DIPOLE:
        raise InvalidValue("aggregate.dipoles are all zero, so nothing absorbs. Give at least one site a dipole.")
