"""The biological assemblies of a structure: which chains are copied, and by which rotations and shifts."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gemmi
import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.wording import shown

ROTATION_TOLERANCE = 0.02  # A rotation matrix that is printed with few digits is orthogonal to within this.


@dataclass(frozen=True, eq=False)
class Generator:
    """A rule that copies some `chains` (PDB) or `subchains` (mmCIF), or all of them if both are empty.

    There is one copy for each way to take one 4 × 4 operator from each of the `factors`. The last acts first.
    """

    chains: frozenset[str]
    subchains: frozenset[str]
    factors: tuple[list[Reals], ...]

    @property
    def copies(self) -> int:
        return math.prod(map(len, self.factors))

    def applies_to(self, chain: str, subchain: str) -> bool:
        return chain in self.chains or subchain in self.subchains or not (self.chains or self.subchains)

    def operators(self) -> Iterator[Reals]:
        return (functools.reduce(_product, choice) for choice in itertools.product(*self.factors))


Assemblies = dict[str, list[Generator]]


def pdb_assemblies(header: list[str]) -> Assemblies:
    """Read the assemblies from the REMARK 350 and MTRIX lines of a PDB file."""
    if not header:
        return {}
    structure = gemmi.read_pdb_string("\n".join([*header, ""]))
    found = {
        assembly.name: [
            Generator(frozenset(part.chains), frozenset(), ([_matrix(each.transform) for each in part.operators],))
            for part in assembly.generators
        ]
        for assembly in structure.assemblies
    }
    return found | _noncrystallographic_copies(structure)


def cif_assemblies(block: Any, structure: Any) -> Assemblies:
    """Read the assemblies of an mmCIF block. gemmi would keep only the first factor of a product like "(1-3)(4,5)"."""
    entries = [name for row in "123" for name in (*(f"matrix[{row}][{column}]" for column in "123"), f"vector[{row}]")]
    operators: dict[str, Reals] = {
        row.str(0): np.array([*map(gemmi.cif.as_number, list(row)[1:]), 0, 0, 0, 1]).reshape(4, 4)
        for row in block.find("_pdbx_struct_oper_list.", ["id", *entries])
    }
    found: Assemblies = {}
    for row in block.find("_pdbx_struct_assembly_gen.", ["assembly_id", "oper_expression", "asym_id_list"]):
        expression = re.sub(r"\s", "", row.str(1))
        factors = tuple(_listed_operators(part, operators) for part in re.findall(r"[^()]+", expression))
        subchains = frozenset(re.findall(r"[^\s,]+", row.str(2)))
        found.setdefault(row.str(0), []).append(Generator(frozenset(), subchains, factors or ([],)))
    return found | _noncrystallographic_copies(structure)


def require_operators(generators: list[Generator], name: str, source: str) -> None:
    matrices = [matrix for generator in generators for factor in generator.factors for matrix in factor]
    rotations = (matrix[:3, :3] for matrix in matrices)
    orthogonal = all(np.allclose(rotation @ rotation.T, np.eye(3), atol=ROTATION_TOLERANCE) for rotation in rotations)
    if not (all(generator.copies for generator in generators) and orthogonal and np.isfinite(matrices).all()):
        raise InputError(
            f"{source}: assembly {shown(name)} needs an operator that is missing, or is not a rotation and a shift. "
            "Fetch the file again, or fetch that of the whole assembly."
        )


def _listed_operators(text: str, operators: dict[str, Reals]) -> list[Reals]:
    """Return the operators of a list such as "1-3,7", or none if one of them is missing."""
    names: list[str] = []
    for item in filter(None, text.split(",")):
        span = re.fullmatch(r"(\d{1,9})-(\d{1,9})", item) if item not in operators else None
        names += map(str, range(int(span[1]), int(span[2]) + 1)[: len(operators) + 1]) if span else [item]
    return [operators[name] for name in names] if operators.keys() >= set(names) else []


def _noncrystallographic_copies(structure: Any) -> Assemblies:
    """Return the copies that MTRIX records call for and the file lacks, as an assembly named "ncs"."""
    absent = [_matrix(operator.tr) for operator in structure.ncs if not operator.given]
    absent = [matrix for matrix in absent if not np.allclose(matrix, np.eye(4))]
    return {"ncs": [Generator(frozenset(), frozenset(), ([np.eye(4), *absent],))]} if absent else {}


def transform(position: Reals, operator: Reals) -> Reals:
    """Rotate and shift a position. A matrix product would make its last bits, and so the job, differ between nodes."""
    x, y, z = position
    return np.asarray(operator[:3, 0] * x + operator[:3, 1] * y + operator[:3, 2] * z + operator[:3, 3])


def _product(first: Reals, second: Reals) -> Reals:
    """Multiply two operators, with the same result to the last bit on every processor."""
    return np.asarray((first[:, :, None] * second).sum(axis=1))


def _matrix(operator: Any) -> Reals:
    return np.vstack([np.column_stack([operator.mat.tolist(), operator.vec.tolist()]), [0, 0, 0, 1]])
