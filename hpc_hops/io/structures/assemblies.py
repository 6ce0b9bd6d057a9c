"""The biological assemblies of a structure: which chains are copied, and by which rotations and shifts."""

from __future__ import annotations

import functools
import itertools
import re
from typing import Any, NamedTuple

import gemmi
import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.model.limits import MAX_SITES

ROTATION_TOLERANCE = 0.02  # A rotation matrix that is printed with few digits is orthogonal to within this.


class Generator(NamedTuple):
    """A rule that copies some chains (in mmCIF, subchains), or all if none is named, once for each operator."""

    chains: list[str]
    operators: list[Reals]  # Each is 4 × 4. There are none if the file lacks one that the rule needs.

    @property
    def is_valid(self) -> bool:
        products = [operator[:3, :3] @ operator[:3, :3].T for operator in self.operators]
        is_complete = bool(products and np.isfinite(self.operators).all())
        return is_complete and np.allclose(products, np.eye(3), atol=ROTATION_TOLERANCE)


Assemblies = dict[str, list[Generator]]


def pdb_assemblies(header: list[str]) -> Assemblies:
    """Read the assemblies from the REMARK 350 and MTRIX lines of a PDB file."""
    structure = gemmi.read_pdb_string("\n".join([*header, ""]))
    found: Assemblies = {assembly.name: [] for assembly in structure.assemblies}
    for assembly in structure.assemblies:
        for part in assembly.generators:
            found[assembly.name].append(Generator(part.chains, [_matrix(each.transform) for each in part.operators]))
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
        factors = [_listed_operators(part, operators) for part in re.findall(r"[^()]+", "".join(row.str(1).split()))]
        # One product more than MAX_SITES is enough to show that the assembly is over the limit.
        choices = itertools.islice(itertools.product(*factors or [[]]), MAX_SITES + 1)
        products = [functools.reduce(_product, choice) for choice in choices]
        found.setdefault(row.str(0), []).append(Generator(re.findall(r"[^\s,]+", row.str(2)), products))
    return found | _noncrystallographic_copies(structure)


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
    return {"ncs": [Generator([], [np.eye(4), *absent])]} if absent else {}


def transform(position: Reals, operator: Reals) -> Reals:
    """Rotate and shift a position. A matrix product would make its last bits, and so the job, differ between nodes."""
    x, y, z = position
    return np.asarray(operator[:3, 0] * x + operator[:3, 1] * y + operator[:3, 2] * z + operator[:3, 3])


def _product(first: Reals, second: Reals) -> Reals:
    """Multiply two operators, with the same result to the last bit on every processor."""
    return np.asarray((first[:, :, None] * second).sum(axis=1))


def _matrix(operator: Any) -> Reals:
    return np.vstack([np.column_stack([operator.mat.tolist(), operator.vec.tolist()]), [0, 0, 0, 1]])
