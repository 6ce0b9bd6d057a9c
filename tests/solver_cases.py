"""Small models for the solvers' tests, with their exact answers from a dense matrix that is built here."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import wofz
from small_models import on_each_site

from hpc_hops.hierarchy.basis import fixed_operator
from hpc_hops.model import job as model
from hpc_hops.model.exponents import Exponents
from hpc_hops.model.units import Units
from hpc_hops.observables.absorption import Absorption
from hpc_hops.runtime.groups import split
from hpc_hops.solvers.interface import Problem, Response

GRID = np.linspace(11300, 12900, 161)
NONE = Exponents(np.zeros(0, complex), np.zeros(0, complex))
DAMPED = Exponents(np.array([6000 - 2500j, 5000 + 0j]), np.array([110 + 0j, 25 + 250j]))
UNDAMPED = Exponents(np.array([0.5 * 300**2 + 0j]), np.array([300j]))


@dataclass(frozen=True)
class Case:
    """A random aggregate near 12000 with the same exponents on every site, cut at `depth`."""

    sites: int = 3
    exponents: Exponents = DAMPED
    depth: int = 3
    seed: int = 1
    signals: tuple[str, ...] = ("absorption", "cd", "ld")
    frequencies: np.ndarray = field(default_factory=lambda: GRID)
    lorentzian: float = 0.0
    gaussian: float = 0.0
    form: str = "number-state"

    def aggregate(self) -> model.Aggregate:
        random = np.random.default_rng(self.seed)
        matrix = 60 * random.normal(size=(self.sites, self.sites))
        dipoles, positions = random.normal(size=(2, self.sites, 3))
        return model.Aggregate(12000 * np.eye(self.sites) + matrix + matrix.T, dipoles, 10 * positions)

    def dense(self) -> np.ndarray:
        """Return H − i k·w + Σ √p |n⟩⟨n| (b + b†), with the rows of k = 0 first."""
        modes = [(site, index) for site in range(self.sites) for index in range(len(self.exponents))]
        picks = (itertools.combinations_with_replacement(range(len(modes)), depth) for depth in range(self.depth + 1))
        states = {state: number for number, state in enumerate(itertools.chain(*picks))}
        matrix = np.kron(np.eye(len(states)), self.aggregate().hamiltonian).astype(complex)
        for state, number in states.items():
            rows = self.sites * number + np.arange(self.sites)
            matrix[rows, rows] -= 1j * sum(self.exponents.rates[modes[mode][1]] for mode in state)
            for mode, (site, index) in enumerate(modes):
                if (child := states.get(tuple(sorted((*state, mode))))) is not None:
                    link = np.sqrt(self.exponents.prefactors[index] * (state.count(mode) + 1))
                    matrix[rows[site], self.sites * child + site] = matrix[self.sites * child + site, rows[site]] = link
        return matrix

    def poles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, and their residues in each signal from the definitions by pairs of sites."""
        aggregate = self.aggregate()
        assert aggregate.positions is not None
        mu, centres = aggregate.dipoles, aggregate.positions
        pairs = {
            "absorption": mu @ mu.T,
            "ld": 1.5 * np.outer(mu[:, 2], mu[:, 2]) - 0.5 * mu @ mu.T,
            "cd": np.sum((centres[:, None] - centres) * np.cross(mu[:, None], mu), axis=2),
        }
        values, right = np.linalg.eig(self.dense())
        left = np.linalg.inv(right)[:, : self.sites]
        weights = np.array([pairs[name] for name in self.signals])
        return values, np.einsum("snm,nj,jm->sj", weights, right[: self.sites], left)

    def exact(self) -> np.ndarray:
        values, residues = self.poles()
        distances = self.frequencies + 0.5j * self.lorentzian - values[:, None]
        if not self.gaussian:
            return residues @ (1j / distances)
        sigma = self.gaussian / np.sqrt(8 * np.log(2))
        return residues @ wofz(distances / (np.sqrt(2) * sigma)) * np.sqrt(np.pi / 2) / sigma

    @contextmanager
    def problem(self, comm: MPI.Intracomm, tolerance: float, groups: int = 1, **solver: Any) -> Iterator[Problem]:
        spectrum = model.Spectrum(self.frequencies, self.signals, (0.0, 0.0, 1.0), self.lorentzian, self.gaussian)
        hierarchy = model.Hierarchy("depth", self.depth, form=self.form)
        job = model.Job(Units(), self.aggregate(), model.Bath(), spectrum, hierarchy, model.Solver(**solver))
        parts = split(comm, min(groups, comm.size))
        operator = fixed_operator(
            parts.comm, job.aggregate.hamiltonian, on_each_site([self.exponents] * self.sites), hierarchy
        )
        try:
            yield Problem(operator, parts, Absorption.make_readout(job), spectrum, job.solver, tolerance)
        finally:
            operator.destroy()
            parts.destroy()

    def solve(self, kind: type, comm: MPI.Intracomm, tolerance: float, groups: int = 1, **settings: Any) -> Response:
        with self.problem(comm, tolerance, groups, **settings) as problem:
            return finish(kind(problem))

    def errors(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Return the true and the claimed error of each signal."""
        exact = self.exact().real
        true = np.abs(response.values.real - exact).sum(axis=1) / np.abs(exact).sum(axis=1)
        return true, response.errors["solver"] + response.errors["transform"]


def finish(solver: Any) -> Response:
    try:
        while solver.advance(10.0) < 1:
            pass
        response: Response = solver.response()
        return response
    finally:
        solver.destroy()
