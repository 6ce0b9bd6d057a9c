"""The biological assemblies of a structure: which chains are copied, and by which rotations and shifts."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.wording import shown

NCS = "ncs"  # The name given to the copies that MTRIX records, or their like in mmCIF, call for.
ORTHOGONAL = 0.02  # A rotation that is printed with few digits misses by less than this.


@dataclass(frozen=True, eq=False)
class Generator:
    """Copies of some `chains` (PDB) or `subchains` (mmCIF), or of all if both are empty.

    There is one copy for each way to take one 4 × 4 operator from each of the `factors`. The last acts first.
    """

    chains: frozenset[str]
    subchains: frozenset[str]
    factors: tuple[list[Reals], ...]

    def __len__(self) -> int:
        return min(math.prod(map(len, self.factors)), 2**62)

    def takes(self, chain: str, subchain: str) -> bool:
        return chain in self.chains or subchain in self.subchains or not (self.chains or self.subchains)

    def operators(self) -> Iterator[Reals]:
        return (functools.reduce(_product, choice) for choice in itertools.product(*self.factors))


Assemblies = dict[str, list[Generator]]


def pdb_assemblies(header: list[str]) -> Assemblies:
    """From the REMARK 350 and MTRIX lines."""
    if not header:
        return {}
    import gemmi

    structure = gemmi.read_pdb_string("\n".join([*header, ""]))
    found = {
        assembly.name: [
            Generator(frozenset(part.chains), frozenset(), ([_matrix(each.transform) for each in part.operators],))
            for part in assembly.generators
        ]
        for assembly in structure.assemblies
    }
    return found | _ncs(structure)


def cif_assemblies(block: Any, structure: Any) -> Assemblies:
    """gemmi keeps only the first factor of an expression such as "(1-3)(4,5)", so the expressions are read here."""
    from gemmi.cif import as_number

    entries = [name for row in "123" for name in (*(f"matrix[{row}][{column}]" for column in "123"), f"vector[{row}]")]
    operators: dict[str, Reals] = {
        row.str(0): np.array([*map(as_number, list(row)[1:]), 0, 0, 0, 1]).reshape(4, 4)
        for row in block.find("_pdbx_struct_oper_list.", ["id", *entries])
    }
    found: Assemblies = {}
    for row in block.find("_pdbx_struct_assembly_gen.", ["assembly_id", "oper_expression", "asym_id_list"]):
        expression = re.sub(r"\s", "", row.str(1))
        factors = tuple(_factor(part, operators) for part in re.findall(r"[^()]+", expression))
        subchains = frozenset(re.findall(r"[^\s,]+", row.str(2)))
        found.setdefault(row.str(0), []).append(Generator(frozenset(), subchains, factors or ([],)))
    return found | _ncs(structure)


def require_operators(generators: list[Generator], name: str, source: str) -> None:
    matrices = [matrix for generator in generators for factor in generator.factors for matrix in factor]
    turns = all(np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=ORTHOGONAL) for matrix in matrices)
    if not (all(map(len, generators)) and turns and np.isfinite(matrices).all()):
        raise InputError(
            f"{source}: assembly {shown(name)} needs an operator that is missing, or is not a rotation and a shift. "
            "Fetch the file again, or fetch that of the whole assembly."
        )


def _factor(text: str, operators: dict[str, Reals]) -> list[Reals]:
    """Empty if an operator is missing."""
    names: list[str] = []
    for item in filter(None, text.split(",")):
        span = re.fullmatch(r"(\d{1,9})-(\d{1,9})", item) if item not in operators else None
        names += map(str, range(int(span[1]), int(span[2]) + 1)[: len(operators) + 1]) if span else [item]
    return [operators[name] for name in names] if operators.keys() >= set(names) else []


def _ncs(structure: Any) -> Assemblies:
    absent = [_matrix(operator.tr) for operator in structure.ncs if not operator.given]
    absent = [matrix for matrix in absent if not np.allclose(matrix, np.eye(4))]
    return {NCS: [Generator(frozenset(), frozenset(), ([np.eye(4), *absent],))]} if absent else {}


def _product(first: Reals, second: Reals) -> Reals:
    """The same to the last bit on every processor, which a matrix product is not."""
    return np.asarray((first[:, :, None] * second).sum(axis=1))


def _matrix(transform: Any) -> Reals:
    return np.vstack([np.column_stack([transform.mat.tolist(), transform.vec.tolist()]), [0, 0, 0, 1]])
